//! What a node keeps about the requests that it has seen lately.

use std::collections::BTreeMap;

use crate::Instant;
use crate::ordered::{MAX_REQUESTS, REQUEST_LIFETIME};
use crate::time::Timers;

#[derive(Clone, Debug, Hash)]
pub(crate) struct Remembered<K, V> {
    values: BTreeMap<K, V>,
    expiry: Timers<K>,
}

impl<K, V> Default for Remembered<K, V> {
    fn default() -> Self {
        Self { values: BTreeMap::new(), expiry: Timers::default() }
    }
}

impl<K: Copy + Ord, V> Remembered<K, V> {
    pub fn get_mut(&mut self, key: K) -> Option<&mut V> {
        self.values.get_mut(&key)
    }

    /// None if there is no room.
    pub fn insert(&mut self, key: K, value: V, now: Instant) -> Option<&mut V> {
        if self.values.len() >= MAX_REQUESTS && !self.values.contains_key(&key) {
            return None;
        }
        self.expiry.set(key, now + REQUEST_LIFETIME);
        Some(self.values.entry(key).insert_entry(value).into_mut())
    }

    /// The same.
    pub fn get_or_default(&mut self, key: K, now: Instant) -> Option<&mut V>
    where
        V: Default,
    {
        if self.values.contains_key(&key) { self.get_mut(key) } else { self.insert(key, V::default(), now) }
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = (&K, &mut V)> {
        self.values.iter_mut()
    }

    /// Removes those that `is_wanted` picks, and returns them.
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
