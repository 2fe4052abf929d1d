//! Decides when each frame leaves a delay line. The caller supplies the time.

use std::collections::VecDeque;
use std::time::Duration;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde::{Deserialize, Serialize};

use super::{Rate, Transmitter};

/// The most bytes that one direction holds, which bounds the memory of a long delay with no rate.
const MAX_BYTES: usize = 32 << 20;

/// The settings that the kernel's bridge cannot apply. The default takes no time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Timing {
    pub delay: Duration,
    pub jitter: Duration,
    pub rate: Option<Rate>,
}

pub struct Schedule {
    timing: Timing,
    transmitter: Transmitter,
    /// The frames with their due times. Only the first may leave, so none overtakes another.
    frames: VecDeque<(Duration, Vec<u8>)>,
    bytes: usize,
    rng: ChaCha8Rng,
}

impl Schedule {
    /// Makes a schedule that takes no time yet.
    pub fn new(seed: u64) -> Self {
        let (timing, transmitter, frames) = Default::default();
        Self { timing, transmitter, frames, bytes: 0, rng: ChaCha8Rng::seed_from_u64(seed) }
    }

    /// Sets the timing of later frames. A timing that takes no time also releases the frames that wait.
    pub fn set(&mut self, timing: Timing) {
        self.timing = timing;
        if timing == Timing::default() {
            self.transmitter = Transmitter::default();
            self.frames.iter_mut().for_each(|(due, _)| *due = Duration::ZERO);
        }
    }

    /// Takes a frame, or drops it if there is no room. An overheard frame belongs to another link, so it uses none of
    /// this link's rate, and cannot fill more than half of its memory.
    pub fn push(&mut self, now: Duration, frame: &[u8], is_overheard: bool) {
        if self.bytes + frame.len() > if is_overheard { MAX_BYTES / 2 } else { MAX_BYTES } {
            return;
        }
        let mut sent = now;
        if let Some(rate) = self.timing.rate.filter(|_| !is_overheard) {
            let span = rate.transmission_time(frame.len());
            let Some(start) = self.transmitter.enqueue(now, span) else { return };
            sent = start + span;
        }
        let due = sent + self.timing.delay + self.timing.jitter.mul_f64(self.rng.random());
        self.bytes += frame.len();
        self.frames.push_back((due, frame.to_vec()));
    }

    pub fn next_due(&self) -> Option<Duration> {
        self.frames.front().map(|&(due, _)| due)
    }

    pub fn pop_due(&mut self, now: Duration) -> Option<Vec<u8>> {
        let (_, frame) = self.frames.pop_front_if(|(due, _)| *due <= now)?;
        self.bytes -= frame.len();
        Some(frame)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: Duration = Duration::ZERO;
    const MS: Duration = Duration::from_millis(1);

    fn schedule(timing: Timing) -> Schedule {
        let mut schedule = Schedule::new(1);
        schedule.set(timing);
        schedule
    }

    fn due_by(schedule: &mut Schedule, now: Duration) -> Vec<u8> {
        std::iter::from_fn(|| schedule.pop_due(now)).map(|frame| frame[0]).collect()
    }

    #[test]
    fn a_rate_spaces_frames_and_a_full_queue_drops_the_newest() {
        let mut line = schedule(Timing { delay: 10_000 * MS, rate: "8mbit".parse().ok(), ..Timing::default() });
        (0..150).for_each(|number| line.push(START, &[number; 1000], false));
        line.push(MS, &[200; 1000], false);
        assert_eq!(line.next_due(), Some(10_001 * MS));
        assert_eq!(due_by(&mut line, 10_003 * MS), [0, 1, 2]);
        assert!(due_by(&mut line, Duration::MAX).into_iter().eq((3..100).chain([200])));
    }

    #[test]
    fn jitter_keeps_frames_in_order() {
        let mut line = schedule(Timing { jitter: 50 * MS, ..Timing::default() });
        (0..100).for_each(|number| line.push(START, &[number], false));
        assert!(!line.frames.iter().is_sorted_by_key(|(due, _)| due), "some frames are due before earlier ones");
        assert!((0..=50).flat_map(|millis| due_by(&mut line, millis * MS)).eq(0..100));
    }

    #[test]
    fn overheard_frames_leave_room_for_the_links_own() {
        let mut line = schedule(Timing { delay: MS, rate: "1gbit".parse().ok(), ..Timing::default() });
        let frame = vec![0; 1 << 20];
        (0..200).for_each(|_| line.push(START, &frame, true));
        assert_eq!(line.frames.len(), 16);
        (0..200).for_each(|_| line.push(START, &frame, false));
        assert_eq!(line.frames.len(), 32);
        line.set(Timing::default());
        assert_eq!((due_by(&mut line, START).len(), line.bytes), (32, 0));
    }
}
