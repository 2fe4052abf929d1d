//! The damping rules. To add a rule, write a function and add a line to the list, both in this file. The command line
//! and the lab read that list. See docs/design/damping.md.

use super::{Arrival, STALE_MS, Sighting, WORDS, Window};
use crate::Millis;

macro_rules! rules {
    ($($variant:ident = $name:literal => $admit:ident,)*) => {
        /// How a node recognises a duplicate.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[repr(u8)]
        pub enum Rule { $($variant,)* }

        impl Rule {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }

            /// Judges `packet` by the rule that has this `number`.
            #[inline(always)]
            pub(crate) fn admit(number: u8, window: &Window, packet: Arrival) -> Sighting {
                $(if number == Self::$variant as u8 { return $admit(window, packet); })*
                Sighting::FirstOfTick
            }
        }
    };
}

// The first rule is the default.
rules! {
    Window = "window" => sliding_window,
    LastK = "last-k" => last_k,
    Off = "off" => off,
}

#[inline(always)]
fn sliding_window(window: &Window, packet: Arrival) -> Sighting {
    window.admit(packet.id, packet.now)
}

impl Rule {
    /// Whether `--damping-k` may be given. A rule of your own may read it.
    pub fn takes_k(self) -> bool {
        !matches!(self, Self::Window | Self::Off)
    }
}

/// The most IDs that a window can list: one of its words is the lock, and another holds the time and the count.
pub const MAX_K: u8 = WORDS as u8 - 2;

/// ECMF, section V: drop an ID that is among the last k, or smaller than all of them.
#[inline(always)]
fn last_k(window: &Window, Arrival { id, k, now, .. }: Arrival) -> Sighting {
    window.exclusively(|[head, ids @ ..]| {
        let (last_admitted, count) = (Millis((head.load() >> 32) as u32), head.load() as u32);
        let count = if now.is_within(STALE_MS, last_admitted) { count } else { 0 };
        let k = u32::from(k);

        // IDs wrap, so "smaller" means behind by less than half of their range. The top bit of the difference shows
        // that.
        let mut behind_all = if count >= k { 0x8000 } else { 0 };
        for (_, seen) in (0..count).zip(ids) {
            let ahead = id.wrapping_sub(seen.load() as u16);
            if ahead == 0 {
                return Sighting::Duplicate;
            }
            behind_all &= ahead;
        }
        if behind_all != 0 {
            return Sighting::Duplicate;
        }

        // The IDs are kept newest first and all shift by one, because Linux 6.1's verifier loses track of a computed
        // index here.
        let mut newer = u64::from(id);
        for index in ids.iter() {
            let older = index.load();
            index.store(newer);
            newer = older;
        }
        head.store(u64::from(now.0) << 32 | u64::from(k.min(count + 1)));
        if last_admitted == now { Sighting::New } else { Sighting::FirstOfTick }
    })
}

/// Admits every packet, and records only the time.
#[inline(always)]
fn off(window: &Window, packet: Arrival) -> Sighting {
    let [last_admitted, ..] = window.words();
    if last_admitted.load() == packet.now.0.into() {
        return Sighting::New;
    }
    last_admitted.store(packet.now.0.into());
    Sighting::FirstOfTick
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn admits(rule: Rule, window: &Window, k: u8, id: u16, now: u32) -> bool {
        Rule::admit(rule as u8, window, Arrival { id, ttl: 64, k, now: Millis(now) }) != Sighting::Duplicate
    }

    fn passed(rule: Rule, ids: &[u16]) -> Vec<u16> {
        let window = Window::default();
        ids.iter().copied().filter(|&id| admits(rule, &window, 3, id, 1000)).collect()
    }

    #[test]
    fn last_3_tolerates_two_overtakers_and_the_window_more() {
        let ids = [1, 3, 4, 2, 2, 6, 7, 8, 5, 8];
        assert_eq!(passed(Rule::LastK, &ids), [1, 3, 4, 2, 6, 7, 8]);
        assert_eq!(passed(Rule::Window, &ids), [1, 3, 4, 2, 6, 7, 8, 5]);
        assert_eq!(passed(Rule::Off, &ids), ids);
    }

    #[test]
    fn last_k_survives_wrap_arounds() {
        let window = Window::default();
        for n in 0..200_000u32 {
            assert!(admits(Rule::LastK, &window, 3, n as u16, n / 3000), "packet {n}");
            assert!(!admits(Rule::LastK, &window, 3, n as u16, n / 3000), "copy of {n}");
        }
    }

    #[test]
    fn under_every_rule_a_source_that_restarts_its_ids_is_heard_within_200_ms() {
        for &rule in Rule::ALL {
            let window = Window::default();
            assert!((0..500).all(|id| admits(rule, &window, 3, id, 1000)));
            let heard = (0..500).find(|&id| admits(rule, &window, 3, id, 1000 + u32::from(id)));
            assert!(heard.is_some_and(|millis| millis <= 200), "{rule:?}: {heard:?}");
        }
    }

    proptest! {
        #[test]
        fn last_k_is_the_papers_sentence(k in 1..=MAX_K, ids in prop::collection::vec(0..40u16, 0..100)) {
            let (window, mut admitted) = (Window::default(), Vec::new());
            for id in ids {
                let last = &admitted[admitted.len().saturating_sub(k.into())..];
                let drop = last.contains(&id) || (last.len() == k.into() && last.iter().all(|&seen| id < seen));
                prop_assert_eq!(admits(Rule::LastK, &window, k, id, 1000), !drop);
                admitted.extend((!drop).then_some(id));
            }
        }
    }
}
