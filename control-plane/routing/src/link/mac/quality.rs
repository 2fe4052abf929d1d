//! Link quality and its moving threshold (DOS, section IV, algorithms 1 and 2).
//! A use is a unicast, and a loss is one that the MAC has given up.

use std::time::Duration;

use crate::Instant;

const BUCKET: Duration = Duration::from_secs(1);
/// The weight of history in algorithm 1. The paper's formula gives it to the new
/// value; its prose, and algorithm 2, give it to the old one.
const PERIODIC_WEIGHT: f64 = 0.75;
const INSTANT_WEIGHT: f64 = 0.4;
/// Algorithm 2 judges from this many uses on.
const MIN_USES: u32 = 2;
/// After this many idle buckets, quality is within 0.1% of 1.
const MEMORY_BUCKETS: u32 = 25;

#[derive(Clone, Copy, Debug, Default)]
struct Bucket {
    uses: u32,
    losses: u32,
}

#[derive(Clone, Debug)]
pub(in crate::link) struct Quality {
    value: f64,
    last: Bucket,
    current: Bucket,
    bucket_ends: Instant,
}

impl Quality {
    pub fn new(now: Instant) -> Self {
        Self { value: 1.0, last: Bucket::default(), current: Bucket::default(), bucket_ends: now + BUCKET }
    }

    pub fn value(&self) -> f64 {
        self.value
    }

    pub fn record(&mut self, now: Instant, answered: usize, lost: usize) {
        self.close_buckets(now);
        self.current.uses += (answered + lost) as u32;
        self.current.losses += lost as u32;
        if lost > 0 && self.uses() >= MIN_USES {
            self.blend(INSTANT_WEIGHT);
        }
    }

    /// Algorithm 1, for each second that has passed. An idle link needs no timer for it.
    fn close_buckets(&mut self, now: Instant) {
        if now - self.bucket_ends > BUCKET * MEMORY_BUCKETS {
            *self = Self::new(now);
        }
        while self.bucket_ends <= now {
            self.blend(PERIODIC_WEIGHT);
            self.last = std::mem::take(&mut self.current);
            self.bucket_ends = self.bucket_ends + BUCKET;
        }
    }

    fn uses(&self) -> u32 {
        self.last.uses + self.current.uses
    }

    fn blend(&mut self, history: f64) {
        let losses = f64::from(self.last.losses + self.current.losses);
        let recent = 1.0 - losses / f64::from(self.uses().max(1));
        self.value = history * self.value + (1.0 - history) * recent;
    }
}

const TARGET: f64 = 0.85;
const FLOOR: f64 = 0.7;
// The paper gives the directions, not the steps.
const FALL_PER_REQUEST: f64 = 0.02;
const RISE_PER_LOSS: f64 = 0.002;
const RISE_PER_SECOND: f64 = 0.005;

/// LQ_THRESH: a node that keeps having to ask for routes settles for worse links.
#[derive(Clone, Debug)]
pub(in crate::link) struct Threshold {
    value: f64,
    since: Instant,
}

impl Default for Threshold {
    fn default() -> Self {
        Self { value: TARGET, since: Instant::default() }
    }
}

impl Threshold {
    pub fn at(&self, now: Instant) -> f64 {
        (self.value + RISE_PER_SECOND * (now - self.since).as_secs_f64()).min(TARGET)
    }

    pub fn note_request(&mut self, now: Instant) {
        self.shift(now, -FALL_PER_REQUEST);
    }

    pub fn note_loss(&mut self, now: Instant) {
        self.shift(now, RISE_PER_LOSS);
    }

    fn shift(&mut self, now: Instant, step: f64) {
        *self = Self { value: (self.at(now) + step).clamp(FLOOR, TARGET), since: now };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(seconds: f64) -> Instant {
        Instant(Duration::from_secs_f64(seconds))
    }

    #[track_caller]
    fn assert_near(actual: f64, expected: f64) {
        assert!((actual - expected).abs() < 1e-9, "{actual} is not {expected}");
    }

    #[test]
    fn a_loss_counts_at_once_and_fades_slowly() {
        let mut quality = Quality::new(at(0.0));
        quality.record(at(0.5), 15, 5);
        assert_near(quality.value(), 0.4 + 0.6 * 0.75);
        quality.record(at(1.0), 0, 0);
        assert_near(quality.value(), 0.75 * 0.85 + 0.25 * 0.75);
        quality.record(at(60.0), 0, 0);
        assert_near(quality.value(), 1.0);
    }

    #[test]
    fn the_loss_of_the_only_frame_is_no_verdict() {
        let mut quality = Quality::new(at(0.0));
        quality.record(at(0.5), 0, 1);
        assert_near(quality.value(), 1.0);
    }

    #[test]
    fn requests_lower_the_threshold_to_its_floor_and_time_and_losses_raise_it() {
        let mut threshold = Threshold::default();
        threshold.note_request(at(1.0));
        assert_near(threshold.at(at(1.0)), 0.83);
        (0..20).for_each(|_| threshold.note_request(at(1.0)));
        assert_near(threshold.at(at(1.0)), 0.7);
        threshold.note_loss(at(1.0));
        assert_near(threshold.at(at(11.0)), 0.752);
        assert_near(threshold.at(at(100.0)), 0.85);
    }
}
