//! A node's next hops to one destination, each with the label that it advertised.

use std::hash::{Hash, Hasher};
use std::time::Duration;

use xdpmesh_common::route::MAX_HOPS;
use xdpmesh_common::{Link, NodeAddr};

use super::hash_by_link;
use crate::Instant;
use crate::metric::PathCost;
use crate::protocol::{Context, HopDetail};

#[derive(Clone, Copy, Debug, Hash)]
pub(crate) struct Successor<L> {
    pub link: Link,
    pub label: L,
    /// Hops to the destination, this one included.
    pub distance: u8,
    pub expires: Instant,
    /// The cost of the neighbour's own route.
    pub onward: PathCost,
    /// The cost to the destination, this hop included.
    pub cost: PathCost,
}

impl<L> Successor<L> {
    /// Returns the sender of the current frame as a successor to `dest`, which is `distance` hops away by it.
    pub fn offered(cx: &Context<'_>, dest: NodeAddr, link: Link, label: L, distance: u8, lifetime: Duration) -> Self {
        let onward = cx.offered_cost(link, dest, distance.saturating_sub(1));
        Self { link, label, distance, expires: cx.end_of(lifetime), onward, cost: onward + cx.link_cost(link) }
    }

    /// Returns a successor whose cost is its distance.
    #[cfg(test)]
    pub fn by_hops(link: Link, label: L, distance: u8) -> Self {
        let cost = PathCost(distance.into());
        Self { link, label, distance, expires: Instant::default(), onward: cost - PathCost(1), cost }
    }
}

/// The successors to one destination, cheapest first.
#[derive(Clone, Debug)]
pub(crate) struct Successors<L>(Vec<Successor<L>>);

/// Ignores the order among equally cheap successors, which only spreads flows as long as none is evicted.
impl<L: Hash> Hash for Successors<L> {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        hash_by_link(&self.0, |successor| successor.link, hasher);
    }
}

impl<L: Copy + Ord> Successors<L> {
    pub const NONE: Self = Self(Vec::new());

    pub fn iter(&self) -> impl Iterator<Item = &Successor<L>> {
        self.0.iter()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Returns the distance by the cheapest successor.
    pub fn distance(&self) -> Option<u8> {
        self.0.first().map(|cheapest| cheapest.distance)
    }

    pub fn lowest(&self) -> Option<L> {
        self.iter().map(|successor| successor.label).min()
    }

    /// How long the route lasts if nothing uses it.
    pub fn remaining(&self, now: Instant) -> Duration {
        self.iter().map(|successor| successor.expires - now).max().unwrap_or_default()
    }

    pub fn insert(&mut self, mut new: Successor<L>) {
        if let Some(old) = self.remove(new.link) {
            // A label never rises while it is in use, so the lower one is the later.
            new.label = new.label.min(old.label);
            new.expires = new.expires.max(old.expires);
        }
        let index = self.0.partition_point(|other| other.cost <= new.cost);
        self.0.insert(index, new);
        if self.0.len() > MAX_HOPS {
            // Evict the dearest successor, unless it has the lowest label, which a request may depend on.
            let is_needed = self.0[..MAX_HOPS].iter().all(|s| s.label > self.0[MAX_HOPS].label);
            self.0.remove(MAX_HOPS - usize::from(is_needed));
        }
    }

    pub fn remove(&mut self, link: Link) -> Option<Successor<L>> {
        let index = self.0.iter().position(|successor| successor.link == link)?;
        Some(self.0.remove(index))
    }

    /// Returns true if any successor was removed.
    pub fn retain(&mut self, keep: impl Fn(&Successor<L>) -> bool) -> bool {
        self.0.extract_if(.., |successor| !keep(successor)).count() > 0
    }

    /// Sets the cost of the successor on `link`, and that of its own route if it is `told`. Returns whether that changes it.
    pub fn reprice(&mut self, link: Link, link_cost: PathCost, told: Option<PathCost>) -> bool {
        let Some(successor) = self.0.iter_mut().find(|successor| successor.link == link) else { return false };
        successor.onward = told.unwrap_or(successor.onward);
        let old = std::mem::replace(&mut successor.cost, successor.onward + link_cost);
        let has_changed = old != successor.cost;
        self.0.sort_by_key(|successor| successor.cost);
        has_changed
    }

    pub fn extend(&mut self, link: Link, expires: Instant) {
        for successor in self.0.iter_mut().filter(|successor| successor.link == link) {
            successor.expires = successor.expires.max(expires);
        }
    }

    pub fn describe(&self, number: impl Fn(L) -> u128) -> Vec<HopDetail> {
        self.iter().map(|s| HopDetail { link: s.link, label: number(s.label), distance: s.distance }).collect()
    }
}
