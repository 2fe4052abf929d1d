//! Time as the caller supplies it, and deadlines.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Add, Sub};
use std::time::Duration;

use xdpmesh_common::Millis;
use xdpmesh_common::config::ROUTE_LIFETIME_MS;

pub(crate) const ROUTE_LIFETIME: Duration = Duration::from_millis(ROUTE_LIFETIME_MS as u64);
/// A route about to expire is not offered: it might not outlast the reply.
pub(crate) const MIN_OFFERED_LIFETIME: Duration = Duration::from_secs(1);

/// By this long after a node last extended a neighbour's route through it, that route has ended. This covers a frame's
/// wait in a queue, the route's lifetime, and then the neighbour's lease or its time with no daemon.
pub(crate) const LABEL_LIFETIME: Duration = Duration::from_secs(40);

/// A reading of the monotonic clock that the dataplane also uses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Instant(pub Duration);

impl Instant {
    pub fn millis(self) -> Millis {
        Millis(self.0.as_millis() as u32)
    }

    /// The instant nearest to this one at which the dataplane's clock reads `stamp`.
    pub fn nearest(self, stamp: Millis) -> Self {
        let millis = (self.0.as_millis() as u64).saturating_add_signed(stamp.since(self.millis()).into());
        Self(Duration::from_millis(millis))
    }
}

impl Add<Duration> for Instant {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self(self.0 + span)
    }
}

/// Saturates at zero if `earlier` is in fact later.
impl Sub for Instant {
    type Output = Duration;

    fn sub(self, earlier: Self) -> Duration {
        self.0.saturating_sub(earlier.0)
    }
}

pub(crate) fn earliest(deadlines: impl IntoIterator<Item = Option<Instant>>) -> Option<Instant> {
    deadlines.into_iter().flatten().min()
}

/// A set of deadlines, with at most one for each key.
#[derive(Clone, Debug, Hash)]
pub(crate) struct Timers<K> {
    by_key: BTreeMap<K, Instant>,
    by_time: BTreeSet<(Instant, K)>,
}

impl<K> Default for Timers<K> {
    fn default() -> Self {
        Self { by_key: BTreeMap::new(), by_time: BTreeSet::new() }
    }
}

impl<K: Copy + Ord> Timers<K> {
    pub fn set(&mut self, key: K, at: Instant) {
        self.cancel(key);
        self.by_key.insert(key, at);
        self.by_time.insert((at, key));
    }

    pub fn cancel(&mut self, key: K) {
        if let Some(at) = self.by_key.remove(&key) {
            self.by_time.remove(&(at, key));
        }
    }

    pub fn get(&self, key: K) -> Option<Instant> {
        self.by_key.get(&key).copied()
    }

    pub fn keys(&self) -> impl Iterator<Item = K> {
        self.by_key.keys().copied()
    }

    pub fn len(&self) -> usize {
        self.by_key.len()
    }

    pub fn next(&self) -> Option<Instant> {
        self.by_time.first().map(|&(at, _)| at)
    }

    pub fn pop_due(&mut self, now: Instant) -> Option<K> {
        let &(_, key) = self.by_time.first().filter(|&&(at, _)| at <= now)?;
        self.cancel(key);
        Some(key)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stamps_convert_across_the_wrap_of_the_dataplane_clock() {
        let now = Instant(Duration::from_millis((1 << 32) + 5));
        assert_eq!(now - now.nearest(Millis(u32::MAX)), Duration::from_millis(6));
        assert_eq!(now.nearest(Millis(25)) - now, Duration::from_millis(20));
    }
}
