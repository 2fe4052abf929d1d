//! How busy is the channel of one interface? Every measurement here ages.

use std::time::Duration;

use crate::Instant;

/// An echo and its reply take this long at 1 Mbit/s, each after RTS and CTS. The rest of a round trip is distance.
const MAX_AIRTIME: Duration = Duration::from_millis(4);
const CROWDED_ROUND: Duration = Duration::from_millis(10);
/// Of fewer samples, even the quickest may have waited for a CPU.
const MIN_SAMPLES: u8 = 4;
const QUEUE_DELAY: Duration = Duration::from_millis(5);
/// With no sample for this long, the channel is taken to be quiet.
const MEMORY: Duration = Duration::from_secs(6);
const CONGESTED_SLOWDOWN: u32 = 3;
/// How long an answer may take: for each neighbour on a crowded channel, and at most on a congested one.
const PATIENCE: [Duration; 2] = [Duration::from_millis(15), Duration::from_millis(450)];
/// On a congested channel, an answer may take this many round trips, and echoes are this many apart.
const PATIENT_ROUND_TRIPS: u32 = 6;
const ROUND_TRIPS_PER_ECHO: u32 = 40;
const MAX_ECHO_GAP: Duration = Duration::from_secs(4);
const MANY_NEIGHBORS: u32 = 7;
const BACKLOG_MEMORY: Duration = Duration::from_secs(5);
/// Congestion among many neighbours comes in waves, so they stay sparing for this long after one.
const OVERLOAD_MEMORY: Duration = Duration::from_secs(120);
/// A round trip within this shows a neighbour nearby, and is remembered for that long.
const NEARBY: (Duration, Duration) = (Duration::from_millis(8), Duration::from_secs(600));

const SATURATED_SLOWDOWN: u32 = 10;
/// A flood slows itself, and the middle of a mesh is slower than the edge that measures it.
const ROUND_TRIPS_PER_HOP: u32 = 8;
const MAX_AWAITED_HOPS: u32 = 8;
const MAX_WAIT: Duration = Duration::from_secs(1);
/// A sample counts for the least round trip for one to two periods.
const PERIOD: Duration = Duration::from_secs(15);

/// The shortest and the longest of the recent round trips.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Extremes {
    periods: [Option<(Duration, Duration)>; 2],
    period_ends: Instant,
}

impl Extremes {
    pub fn note(&mut self, sample: Duration, now: Instant) {
        if self.period_ends <= now {
            self.periods = [None, self.periods[0].filter(|_| now - self.period_ends < PERIOD)];
            self.period_ends = now + PERIOD;
        }
        let (least, most) = self.periods[0].unwrap_or((sample, sample));
        self.periods[0] = Some((least.min(sample), most.max(sample)));
    }

    pub fn least(&self) -> Duration {
        self.periods.iter().flatten().map(|&(least, _)| least).min().unwrap_or_default()
    }

    /// A delay that is always the same is distance, and takes no airtime from others.
    fn have_varied(&self) -> bool {
        self.periods.iter().flatten().any(|&(_, most)| most > self.least() * 5 / 4)
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Channel {
    /// The least round trip stands for the airtime of one echo and its reply.
    extremes: Extremes,
    smoothed: Duration,
    neighbors: u32,
    samples: u8,
    last_sample: Instant,
    backlog_until: Instant,
    nearby_until: Instant,
    overloaded_until: Instant,
    /// Whether the driver reports the fate of each control frame.
    pub(super) reports_status: bool,
}

impl Channel {
    pub(super) fn note_round_trip(&mut self, sample: Duration, now: Instant) {
        self.extremes.note(sample, now);
        self.update(self.neighbors, now);
        // Samples are rare on a congested channel, so each weighs more.
        let weight = (now - self.last_sample).div_duration_f64(MEMORY).clamp(0.125, 0.5);
        self.smoothed = self.smoothed.mul_f64(1.0 - weight) + sample.mul_f64(weight);
        (self.samples, self.last_sample) = (self.samples.saturating_add(1), now);
        if sample <= NEARBY.0 {
            self.nearby_until = now + NEARBY.1;
        }
        if self.is_blind_cell() && self.is_congested(now) {
            self.overloaded_until = now + OVERLOAD_MEMORY;
        }
    }

    pub(super) fn update(&mut self, neighbors: u32, now: Instant) {
        self.neighbors = neighbors;
        if now - self.last_sample > MEMORY {
            self.smoothed = self.extremes.least();
        }
    }

    /// Returns how long this node and each of its neighbours take to do one echo each.
    fn round(&self) -> Duration {
        self.extremes.least().min(MAX_AIRTIME) * (self.neighbors + 1)
    }

    /// Returns whether many nodes share a slow channel.
    pub fn is_crowded(&self) -> bool {
        self.samples >= MIN_SAMPLES && self.round() > CROWDED_ROUND && self.extremes.have_varied()
    }

    /// Returns whether the channel is crowded, and frames wait for it.
    pub fn is_busy(&self) -> bool {
        self.is_crowded() && self.smoothed > self.extremes.least() + QUEUE_DELAY
    }

    /// Returns whether frames wait so long that losses and late answers tell of the load, and not of their link.
    pub fn is_congested(&self, now: Instant) -> bool {
        // A queue that never empties raises the least round trip too. Many neighbours do not all move far away at once.
        let never_empties = self.is_blind_cell() && self.extremes.least() > NEARBY.0 && now < self.nearby_until;
        let is_slowed = self.smoothed > self.extremes.least() * CONGESTED_SLOWDOWN;
        now < self.backlog_until || self.is_crowded() && (is_slowed || never_empties)
    }

    /// Returns whether many neighbours share the channel, and only round trips tell of its load.
    fn is_blind_cell(&self) -> bool {
        !self.reports_status && self.neighbors >= MANY_NEIGHBORS
    }

    /// Returns whether such a channel has lately been congested. Extra frames in a lull would bring the next wave.
    pub fn is_overloaded(&self, now: Instant) -> bool {
        now < self.overloaded_until
    }

    /// Returns whether the channel's load may explain a lost frame.
    pub(super) fn hides_loss(&self, now: Instant) -> bool {
        self.is_congested(now) || self.is_overloaded(now)
    }

    /// Returns how long an answer may take here without that saying anything about its link.
    pub(super) fn patience(&self, now: Instant) -> Duration {
        // Among many neighbours, the first floods may jam the channel before it is measured.
        let may_be_crowded = self.is_crowded() || self.samples < MIN_SAMPLES && self.neighbors >= MANY_NEIGHBORS;
        let of_neighbors = PATIENCE[0] * self.neighbors.min(MANY_NEIGHBORS * 2) * u32::from(may_be_crowded);
        of_neighbors.max((self.congestion(now) * PATIENT_ROUND_TRIPS).min(PATIENCE[1]))
    }

    /// Returns how far apart a link's regular echoes must be, so that they add little to the channel's load.
    pub(super) fn echo_gap(&self, now: Instant) -> Duration {
        (self.congestion(now) * ROUND_TRIPS_PER_ECHO).min(MAX_ECHO_GAP)
    }

    /// Returns the smoothed round trip if the channel is congested, and otherwise zero.
    fn congestion(&self, now: Instant) -> Duration {
        if self.is_congested(now) { self.smoothed } else { Duration::ZERO }
    }

    /// Records that data waits for the radio. Control frames overtake it, so round trips do not show that.
    pub(super) fn note_backlog(&mut self, now: Instant) {
        self.backlog_until = now + BACKLOG_MEMORY;
    }

    /// Returns whether the channel carries all that it can.
    pub fn is_saturated(&self) -> bool {
        self.is_crowded() && self.smoothed > self.extremes.least() * SATURATED_SLOWDOWN
    }

    /// Returns how long a request with `hop_limit` and its reply may take.
    pub fn time_to_answer(&self, hop_limit: u8) -> Duration {
        let hops = u32::from(hop_limit).min(MAX_AWAITED_HOPS);
        if self.is_busy() { (self.smoothed * ROUND_TRIPS_PER_HOP * hops).min(MAX_WAIT) } else { Duration::ZERO }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn feed(channel: &mut Channel, seconds: std::ops::Range<u64>, millis: [u64; 2]) {
        for (tenth, sample) in (seconds.start * 10..seconds.end * 10).zip(millis.into_iter().cycle()) {
            let now = Instant(Duration::from_millis(100 * tenth));
            channel.note_round_trip(Duration::from_millis(sample), now);
            channel.update(5, now);
        }
    }

    #[test]
    fn among_many_neighbors_a_queue_that_never_empties_stays_congestion_but_distance_is_none() {
        for (first, is_load) in [([3, 4], true), ([40, 60], false)] {
            let (mut channel, at) = (Channel::default(), |tenth: u64| Instant(Duration::from_millis(100 * tenth)));
            channel.update(12, at(0));
            for tenth in 0..900 {
                let millis = if tenth < 50 { first } else { [40, 60] }[tenth as usize % 2];
                channel.note_round_trip(Duration::from_millis(millis), at(tenth));
            }
            assert_eq!([channel.is_congested(at(900)), channel.is_overloaded(at(1100))], [is_load; 2]);
            assert!(!channel.is_overloaded(at(2100)));
        }
    }

    #[test]
    fn a_delay_that_has_risen_for_good_stops_looking_like_load() {
        let mut channel = Channel::default();
        feed(&mut channel, 0..5, [3, 4]);
        assert_eq!((channel.is_crowded(), channel.is_busy()), (true, false));
        feed(&mut channel, 5..10, [40, 40]);
        assert!(channel.is_saturated() && channel.time_to_answer(2) > Duration::from_millis(600));
        feed(&mut channel, 10..35, [40, 40]);
        assert_eq!((channel.is_crowded(), channel.time_to_answer(2)), (false, Duration::ZERO));
    }
}
