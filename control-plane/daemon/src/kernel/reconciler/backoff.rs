//! Holds back the repairs that fail, or that someone keeps undoing.

use std::collections::BTreeMap;
use std::time::Duration;

use xdpmesh_routing::Instant;

use super::repair::Part;

/// How often a part is mended at once, before the router takes it for a fight.
const FREE_REPAIRS: u32 = 8;
/// A failure is retried at once this often, since an interface may only have been on its way out.
const FREE_FAILURES: u32 = 2;
/// The wait after that doubles from the first of these to the second.
const WAITS: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(600)];
/// A part that has stayed in order this long starts afresh.
const PEACE: Duration = Duration::from_secs(5);

#[derive(Clone, Debug, Default)]
struct History {
    repairs: u32,
    failures: u32,
    error: Option<String>,
    last: Instant,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Backoff(BTreeMap<Part, History>);

impl Backoff {
    /// Returns the time until which the part must be left alone, if that lies ahead.
    pub fn held_until(&self, part: Part, now: Instant) -> Option<Instant> {
        let history = self.0.get(&part)?;
        let excess = history.repairs.checked_sub(FREE_REPAIRS).max(history.failures.checked_sub(FREE_FAILURES))?;
        Some(history.last + WAITS[0].saturating_mul(2u32.saturating_pow(excess)).min(WAITS[1])).filter(|&at| at > now)
    }

    /// Returns why the part's last repair has failed, if it has.
    pub fn error(&self, part: Part) -> Option<&str> {
        self.0.get(&part)?.error.as_deref()
    }

    /// Returns whether the part has been mended so often lately that someone must be undoing it.
    pub fn is_contested(&self, part: Part) -> bool {
        self.0.get(&part).is_some_and(|history| history.repairs >= FREE_REPAIRS)
    }

    pub fn contested(&self) -> impl Iterator<Item = Part> {
        self.0.keys().copied().filter(|&part| self.is_contested(part))
    }

    /// Records a try. A repair `is_expected` if the router itself has asked for the change.
    pub fn note(&mut self, part: Part, error: Option<String>, is_expected: bool, now: Instant) {
        let history = self.0.entry(part).or_default();
        history.failures = if error.is_some() { history.failures.saturating_add(1) } else { 0 };
        history.repairs = history.repairs.saturating_add((error.is_none() && !is_expected).into());
        (history.error, history.last) = (error, now);
    }

    /// Forgets the parts that need no repair, unless they were mended lately.
    pub fn forget_sound(&mut self, needs_repair: impl Fn(Part) -> bool, now: Instant) {
        self.0.retain(|&part, history| needs_repair(part) || history.repairs > 0 && now - history.last < PEACE);
    }

    pub fn forget_interface(&mut self, ifindex: u32) {
        self.0.retain(|part, _| part.ifindex() != Some(ifindex));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns how often a part is tried in a day, if it needs a repair every 100 ms.
    fn tries_in_a_day(error: Option<&str>) -> (usize, Backoff, Instant) {
        let (mut backoff, mut tries, mut now) = (Backoff::default(), 0, Instant::default());
        for _ in 0..864_000 {
            now = now + Duration::from_millis(100);
            backoff.forget_sound(|_| true, now);
            if backoff.held_until(Part::Address, now).is_none() {
                backoff.note(Part::Address, error.map(String::from), false, now);
                tries += 1;
            }
        }
        (tries, backoff, now)
    }

    #[test]
    fn a_fight_dies_down_to_one_repair_in_ten_minutes_and_peace_ends_it() {
        let (tries, mut backoff, now) = tries_in_a_day(None);
        assert_eq!(tries, 8 + 10 + 142);
        assert!(backoff.is_contested(Part::Address) && backoff.held_until(Part::Link, now).is_none());
        backoff.forget_sound(|_| false, now + WAITS[1]);
        assert!(!backoff.is_contested(Part::Address));
    }

    #[test]
    fn so_does_a_failure_which_is_remembered() {
        let (tries, backoff, _) = tries_in_a_day(Some("no"));
        assert_eq!((tries, backoff.error(Part::Address)), (2 + 10 + 142, Some("no")));
    }
}
