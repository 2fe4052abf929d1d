//! The rate of a link whose driver does not know it, such as a tunnel or a cable to a radio.
//!
//! While a queue stands in front of the link, the link delivers all that it can, and so shows its rate.

use std::time::Duration;

use xdpmesh_common::link_counts::OWNERSHIP_MS;

use super::cost::{Counts, PACKET_BITS};
use crate::Instant;

/// A queue stands if it delays an echo this much, and holds this many frames.
const STANDING: (Duration, f64) = (Duration::from_millis(8), 3.0);
/// A longer delay looks like a queue too. So the queue must also drop frames, or be at least this long.
const BLOATED: (Duration, f64) = (Duration::from_millis(100), 32.0);
/// A measurement covers at least this time, and this many frames.
const SAMPLE: (Duration, u32) = (Duration::from_millis(300), 30);
/// How long a measurement is believed. Only load can show that a link has become faster.
const LIFETIME: Duration = Duration::from_secs(300);

/// The counts at one answer, and when that answer came.
#[derive(Clone, Copy, Debug)]
struct Reading {
    counts: Counts,
    answered: Instant,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Bottleneck {
    last: Option<Counts>,
    /// The reading at which the present sample began, and whether a queue has stood ever since.
    sample: Option<(Reading, bool)>,
    is_at_rate: bool,
    /// The rate in bit/s, and when it was measured.
    measured: Option<(u64, Instant)>,
}

impl Bottleneck {
    pub fn rate(&self) -> Option<u64> {
        self.measured.map(|(rate, _)| rate)
    }

    /// Returns whether the link's rate is known, and it delivers all that it can now. A queue that has stood for long
    /// no longer shows in the round trips.
    pub fn is_full(&self) -> bool {
        self.measured.is_some() && (self.is_at_rate || self.sample.is_some_and(|(_, is_standing)| is_standing))
    }

    pub fn expire(&mut self, now: Instant) {
        self.measured.take_if(|(_, at)| now - *at > LIFETIME);
    }

    /// Learns from an answered echo that has waited in queues for `queued`. Frames are taken to be of full size, which
    /// errs towards a higher rate.
    pub fn note_answer(&mut self, counts: Counts, queued: Duration, now: Instant) {
        let Some(last) = self.last.replace(counts).filter(|last| last.at < counts.at) else { return };
        // The neighbour's count starts anew after its restart, and after a long pause.
        let has_fallen = counts.received.wrapping_sub(last.received).cast_signed() < 0;
        if has_fallen || (counts.at - last.at).as_millis() >= (OWNERSHIP_MS / 2).into() {
            return self.sample = None;
        }
        let waiting = f64::from(counts.sent.wrapping_sub(last.sent)) * queued.div_duration_f64(counts.at - last.at);
        let is_at_least = |(delay, frames): (Duration, f64)| queued >= delay && waiting >= frames;
        let next = (Reading { counts, answered: now }, is_at_least(STANDING));
        let Some((first, is_standing)) = self.sample.filter(|&(_, was_standing)| was_standing == next.1) else {
            return self.sample = Some(next);
        };
        let (span, sent) = (now - first.answered, counts.sent.wrapping_sub(first.counts.sent));
        let delivered = counts.received.wrapping_sub(first.counts.received);
        if span < SAMPLE.0 || delivered < SAMPLE.1 {
            return;
        }
        let rate = (f64::from(delivered) * PACKET_BITS / span.as_secs_f64()) as u64;
        self.is_at_rate = self.rate().is_some_and(|known| rate >= known - known / 10);
        let is_limit = is_standing && (delivered < sent || is_at_least(BLOATED));
        if is_limit || self.rate().is_some_and(|known| rate > known) {
            self.measured = Some((rate, now));
        }
        self.sample = Some(next);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Answers an echo every 100 ms for a second, each after `sent` frames of which `delivered` arrive.
    fn run(link: &mut Bottleneck, [sent, delivered]: [u32; 2], queued_ms: u64) -> Option<u64> {
        for _ in 0..10 {
            let last = link.last.unwrap_or(Counts { sent: 0, received: 0, at: Instant::default() });
            let at = last.at + Duration::from_millis(100);
            let counts = Counts { sent: last.sent + sent, received: last.received + delivered, at };
            link.note_answer(counts, Duration::from_millis(queued_ms), at);
        }
        link.rate().map(|rate| (rate + 500) / 1000)
    }

    #[test]
    fn only_a_queue_that_drops_or_is_bloated_shows_the_rate() {
        let fresh = |frames, queued_ms| run(&mut Bottleneck::default(), frames, queued_ms);
        assert_eq!([fresh([21, 20], 50), fresh([20, 20], 400)], [Some(2400); 2]);
        assert_eq!([fresh([20, 20], 50), fresh([20, 15], 1), fresh([1, 1], 400)], [None; 3]);
    }

    #[test]
    fn a_count_that_starts_anew_leaves_the_rate_alone() {
        let mut link = Bottleneck::default();
        run(&mut link, [21, 20], 50);
        run(&mut link, [10, 10], 0);
        let last = link.last.unwrap();
        let at = last.at + Duration::from_millis(400);
        link.note_answer(Counts { sent: last.sent + 10, received: 0, at }, Duration::ZERO, at);
        assert_eq!(run(&mut link, [10, 10], 0), Some(2400));
    }

    #[test]
    fn a_higher_delivery_raises_the_rate_and_time_forgets_it() {
        let mut link = Bottleneck::default();
        assert_eq!(
            [([21, 20], 50), ([10, 10], 0), ([40, 40], 0)].map(|(frames, ms)| run(&mut link, frames, ms)),
            [Some(2400), Some(2400), Some(4800)]
        );
        link.expire(Instant(2 * LIFETIME));
        assert_eq!(link.rate(), None);
    }
}
