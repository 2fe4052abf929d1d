//! What an echo costs where this node is, and how long a hop takes. On a slow channel that many
//! share, echoes at the full rate would leave no air for anything else.

use std::time::Duration;

use super::probe::{ECHO_INTERVAL, QUEUE_DELAY};
use crate::Instant;

/// An echo and its reply at 1 Mbit/s, each after RTS and CTS. The rest of a longer round trip is distance.
const MAX_AIRTIME: Duration = Duration::from_millis(4);
const CROWDED_ROUND: Duration = Duration::from_millis(10);
/// Of fewer, even the quickest may have waited for a CPU.
const MIN_SAMPLES: u8 = 4;
const MANY_NEIGHBORS: usize = 8;
const ROUNDS_PER_ECHO: u32 = 5;
/// Three still fit the dead interval.
const MAX_ECHO_INTERVAL: Duration = Duration::from_millis(300);
/// With no sample for so many rounds, the channel is taken to be quiet. The more nodes share it, the worse a wrong guess is.
const MEMORY_ROUNDS: u32 = 500;
const SATURATED_SLOWDOWN: u32 = 10;
/// A flood slows itself, and the middle of a mesh is slower than the edge that measures it.
const ROUND_TRIPS_PER_HOP: u32 = 8;
const MAX_AWAITED_HOPS: u32 = 8;
const MAX_WAIT: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Channel {
    /// Of all links. It stands for the air that one echo and its reply take.
    least_round_trip: Option<Duration>,
    smoothed_round_trip: Duration,
    /// For this node and each neighbour to do one echo.
    round: Duration,
    /// Round trips have varied. A delay that is always the same is distance, and takes no air.
    is_shared: bool,
    neighbors: usize,
    samples: u8,
    last_sample: Instant,
}

impl Channel {
    pub(super) fn note_round_trip(&mut self, sample: Duration, now: Instant) {
        let least = *self.least_round_trip.insert(self.least_round_trip.map_or(sample, |least| least.min(sample)));
        self.smoothed_round_trip = (self.smoothed_round_trip * 7 + sample) / 8;
        self.is_shared |= sample > least + least / 4;
        (self.samples, self.last_sample) = (self.samples.saturating_add(1), now);
    }

    pub(super) fn update(&mut self, neighbors: usize, now: Instant) {
        let least = self.least_round_trip.unwrap_or_default();
        self.neighbors = neighbors;
        self.round = least.min(MAX_AIRTIME) * (neighbors as u32 + 1);
        if now - self.last_sample > self.round * MEMORY_ROUNDS {
            self.smoothed_round_trip = least;
        }
    }

    pub fn is_crowded(&self) -> bool {
        self.is_shared && self.samples >= MIN_SAMPLES && self.round > CROWDED_ROUND
    }

    /// Frames wait for the air. A loss or a late reply then says little about a link, and more frames would add to the cause.
    pub fn is_busy(&self) -> bool {
        self.is_crowded() && self.least_round_trip.is_some_and(|least| self.smoothed_round_trip > least + QUEUE_DELAY)
    }

    /// After a cold start, the trials that one flood sets off among many neighbours could be what jams the channel.
    pub(super) fn has_room_for_trials(&self) -> bool {
        !self.is_busy() && (self.samples >= MIN_SAMPLES || self.neighbors < MANY_NEIGHBORS)
    }

    /// The channel carries all that it can.
    pub fn is_saturated(&self) -> bool {
        self.is_crowded()
            && self.least_round_trip.is_some_and(|least| self.smoothed_round_trip > least * SATURATED_SLOWDOWN)
    }

    pub(super) fn echo_interval(&self) -> Duration {
        if self.is_crowded() { (self.round * ROUNDS_PER_ECHO).min(MAX_ECHO_INTERVAL) } else { ECHO_INTERVAL }
    }

    /// How long a request with `hop_limit` and its reply may take.
    pub fn time_to_answer(&self, hop_limit: u8) -> Duration {
        let hops = u32::from(hop_limit).min(MAX_AWAITED_HOPS);
        if self.is_busy() {
            (self.smoothed_round_trip * ROUND_TRIPS_PER_HOP * hops).min(MAX_WAIT)
        } else {
            Duration::ZERO
        }
    }
}
