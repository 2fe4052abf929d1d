//! One stream's damping state, and the default rule's reading of it.
//!
//! A window is a ring of words. Each word stands alone: it names a block of 32
//! IDs, the time it last admitted one, and which it has seen. So one
//! compare-exchange decides a packet, on any number of CPUs, and there is no
//! "highest ID" for a wrap-around or a restart to confuse. An ID whose block
//! has left the ring is admitted: late packets are never dropped for lateness.

use super::{STALE_MS, Sighting};
use crate::Millis;
use crate::word::Word;

pub const WORDS: usize = 16;
const BLOCK_IDS: u16 = 32;
/// How many consecutive IDs a window remembers.
pub const WINDOW_IDS: usize = WORDS * BLOCK_IDS as usize;

const TIME_BITS: u32 = 21;
const TIME_MASK: u32 = (1 << TIME_BITS) - 1;
/// A packet that loses this many races for its word is admitted unrecorded.
const ATTEMPTS: usize = 4;
/// A BPF program cannot wait for a lock without end.
const LOCK_ATTEMPTS: usize = 32;

#[derive(Debug)]
#[repr(C)]
pub struct Window([Word; WORDS]);

impl Default for Window {
    #[inline(always)]
    fn default() -> Self {
        Self([const { Word::new(0) }; WORDS])
    }
}

impl Window {
    /// All zero in a new stream. Other CPUs may be changing them.
    #[inline(always)]
    pub fn words(&self) -> &[Word; WORDS] {
        &self.0
    }

    /// Runs `judge` on all words but one, which keeps other CPUs out meanwhile.
    /// A packet that cannot get its turn is admitted unrecorded.
    #[inline(always)]
    pub fn exclusively(&self, judge: impl FnOnce(&[Word; WORDS - 1]) -> Sighting) -> Sighting {
        let [lock, words @ ..] = &self.0;
        if !(0..LOCK_ATTEMPTS).any(|_| lock.compare_exchange(0, 1) == 0) {
            return Sighting::New;
        }
        let sighting = judge(words);
        lock.compare_exchange(1, 0);
        sighting
    }

    /// Records `id`, unless it is a duplicate.
    #[inline(always)]
    pub fn admit(&self, id: u16, now: Millis) -> Sighting {
        let block = u32::from(id / BLOCK_IDS);
        let bit = 1u32 << (id % BLOCK_IDS);
        let word = &self.0[block as usize % WORDS];
        let label = block << TIME_BITS | now.0 & TIME_MASK;

        let mut old = word.load();
        for _ in 0..ATTEMPTS {
            let old_label = (old >> 32) as u32;
            let seen = if is_current(old_label, label) { old as u32 } else { 0 };
            if seen & bit != 0 {
                return Sighting::Duplicate;
            }
            let was = word.compare_exchange(old, u64::from(label) << 32 | u64::from(seen | bit));
            if was == old {
                return if old_label == label { Sighting::New } else { Sighting::FirstOfTick };
            }
            old = was;
        }
        Sighting::New
    }
}

/// Whether a word labelled `old` is about the same block as `new`, and not stale.
#[inline(always)]
fn is_current(old: u32, new: u32) -> bool {
    // Offset by STALE_MS, since another CPU may have stamped a later time.
    let age = new.wrapping_sub(old).wrapping_add(STALE_MS) & TIME_MASK;
    (old ^ new) >> TIME_BITS == 0 && age < 2 * STALE_MS
}

#[cfg(test)]
mod tests {
    use super::*;

    fn admits(window: &Window, id: u16, now: u32) -> bool {
        window.admit(id, Millis(now)) != Sighting::Duplicate
    }

    #[test]
    fn each_id_passes_once_through_many_wrap_arounds() {
        let window = Window::default();
        for n in 0..300_000u32 {
            assert!(admits(&window, n as u16, n / 3000), "packet {n}");
            assert!(!admits(&window, n as u16, n / 3000), "copy of {n}");
        }
    }

    #[test]
    fn a_whole_window_is_remembered_in_any_order() {
        let window = Window::default();
        let ids = (0..WINDOW_IDS as u16).map(|n| (n.wrapping_mul(77) % 512).wrapping_sub(256));
        assert!(ids.clone().all(|id| admits(&window, id, 5)));
        assert!(ids.clone().all(|id| !admits(&window, id, 5)));
    }

    #[test]
    fn a_packet_from_beyond_the_window_passes_once() {
        let window = Window::default();
        assert!((1..2000).all(|id| admits(&window, id, 5)));
        assert!(admits(&window, 0, 5));
        assert!(!admits(&window, 0, 5));
    }

    #[test]
    fn dropped_packets_do_not_keep_a_window_fresh() {
        let window = Window::default();
        let passed: Vec<u32> = (1000..1500).filter(|&now| admits(&window, 7, now)).collect();
        assert_eq!(passed, [1000, 1200, 1400]);
    }

    #[test]
    fn the_clock_may_wrap_or_lag_another_cpu() {
        let window = Window::default();
        assert!(admits(&window, 7, u32::MAX));
        assert!(!admits(&window, 7, 3));
        assert!(!admits(&window, 7, u32::MAX - 4));
    }

    #[test]
    fn of_two_cpus_with_the_same_packet_one_wins() {
        for round in 0..200 {
            let window = Window::default();
            let start = std::sync::Barrier::new(2);
            let race = || {
                start.wait();
                (0..WINDOW_IDS as u16).filter(|&id| admits(&window, id, 5)).count()
            };
            let admitted = std::thread::scope(|scope| {
                let other = scope.spawn(race);
                race() + other.join().unwrap()
            });
            assert_eq!(admitted, WINDOW_IDS, "round {round}");
        }
    }
}
