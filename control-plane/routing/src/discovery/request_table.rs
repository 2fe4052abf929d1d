//! What a node keeps about the requests that it has seen lately.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::time::Duration;

use crate::Instant;
use crate::time::Timers;

/// How long a request stays in the table: RFC 3561's `PATH_DISCOVERY_TIME`. A copy that waits longer than this in a
/// queue restarts the flood.
const REQUEST_LIFETIME: Duration = Duration::from_millis(5600);
const MAX_REQUESTS: usize = 2048;

#[derive(Clone, Debug, Hash)]
pub(crate) struct RequestTable<K, V> {
    values: BTreeMap<K, V>,
    expiry: Timers<K>,
}

impl<K, V> Default for RequestTable<K, V> {
    fn default() -> Self {
        Self { values: BTreeMap::new(), expiry: Timers::default() }
    }
}

impl<K: Copy + Ord, V> RequestTable<K, V> {
    pub fn get_mut(&mut self, key: K) -> Option<&mut V> {
        self.values.get_mut(&key)
    }

    pub fn get(&self, key: K) -> Option<&V> {
        self.values.get(&key)
    }

    pub fn is_full(&self) -> bool {
        self.values.len() >= MAX_REQUESTS
    }

    pub fn range(&self, keys: RangeInclusive<K>) -> impl Iterator<Item = (&K, &V)> {
        self.values.range(keys)
    }

    pub fn range_mut(&mut self, keys: RangeInclusive<K>) -> impl Iterator<Item = &mut V> {
        self.values.range_mut(keys).map(|(_, value)| value)
    }

    /// Returns `None` if the table is full.
    pub fn insert(&mut self, key: K, value: V, now: Instant) -> Option<&mut V> {
        if self.is_full() && !self.values.contains_key(&key) {
            return None;
        }
        self.expiry.set(key, now + REQUEST_LIFETIME);
        Some(self.values.entry(key).insert_entry(value).into_mut())
    }

    /// Returns `None` if `key` is new and the table is full.
    pub fn get_or_default(&mut self, key: K, now: Instant) -> Option<&mut V>
    where
        V: Default,
    {
        if self.values.contains_key(&key) { self.get_mut(key) } else { self.insert(key, V::default(), now) }
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = (&K, &mut V)> {
        self.values.iter_mut()
    }

    /// Removes and returns the entries that `is_wanted` selects.
    pub fn take(&mut self, is_wanted: impl Fn(&K, &V) -> bool) -> Vec<V> {
        let taken = self.values.extract_if(.., |key, value| is_wanted(key, value));
        taken.inspect(|&(key, _)| self.expiry.cancel(key)).map(|(_, value)| value).collect()
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.expiry.next()
    }

    pub fn expire(&mut self, now: Instant) {
        while let Some(key) = self.expiry.pop_due(now) {
            self.values.remove(&key);
        }
    }
}
