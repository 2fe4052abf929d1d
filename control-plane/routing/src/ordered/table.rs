//! This node's route entries, which are kept in step with the dataplane and forgotten when that is safe.

use std::collections::BTreeMap;
use std::time::Duration;

use xdpmesh_common::tables::RestartState;
use xdpmesh_common::{Link, NodeAddr};

use super::{Successor, Successors, restart};
use crate::paths::Candidate;
use crate::protocol::{Context, NextHop};
use crate::time::LABEL_LIFETIME;
use crate::time::Timers;
use crate::{Instant, Stat};

/// One node's part of one destination's successor graph.
pub(crate) trait OrderedEntry: Clone {
    type Label: Copy + Ord;

    fn successors(&self) -> &Successors<Self::Label>;

    /// Gives access for removing successors and extending their lifetimes. Only the protocol's rules may add one.
    fn successors_mut(&mut self) -> &mut Successors<Self::Label>;

    /// Whether neighbours may route through this node.
    fn has_advertised(&self) -> bool;

    fn note_successor_lost(&mut self) {}

    /// Returns the label and the predecessors, which a later daemon needs besides the successors.
    fn label_and_predecessors(&self) -> (Self::Label, &[Link]);
    fn restore(&mut self, label: Self::Label, predecessors: &[Link]);

    fn number(label: Self::Label) -> u128;
    fn label(number: u128) -> Self::Label;
}

#[derive(Clone, Debug, Hash)]
pub(crate) struct Table<E> {
    entries: BTreeMap<NodeAddr, E>,
    timers: Timers<NodeAddr>,
    /// The route entry for a destination that is not in the table.
    blank: E,
}

impl<E: OrderedEntry> Table<E> {
    pub fn new(blank: E) -> Self {
        Self { entries: BTreeMap::new(), timers: Timers::default(), blank }
    }

    pub fn get(&self, dest: NodeAddr) -> Option<&E> {
        self.entries.get(&dest)
    }

    /// Returns the route entry, after applying the lifetimes that traffic has extended and dropping expired hops.
    pub fn current(&mut self, cx: &mut Context<'_>, dest: NodeAddr) -> &E {
        let Some(entry) = self.entries.get_mut(&dest) else { return &self.blank };
        for hop in cx.route(dest).unwrap_or_default().hops() {
            entry.successors_mut().extend(hop.link, cx.now.nearest(hop.expires));
        }
        if entry.successors_mut().retain(|successor| cx.now < successor.expires) {
            entry.note_successor_lost();
            publish(cx, &mut self.timers, dest, entry);
        }
        entry
    }

    /// Lets `accept` add a successor, and keeps the changes if `accept` returns true.
    pub fn learn(&mut self, cx: &mut Context<'_>, dest: NodeAddr, accept: impl FnOnce(&mut E) -> bool) -> bool {
        if dest == cx.addr().node {
            return false;
        }
        if !self.entries.contains_key(&dest) {
            if cx.route(dest).is_some_and(|entry| entry.is_static()) {
                return false;
            }
            if self.entries.len() >= cx.max_routes() {
                cx.count_full(Stat::FullRoutes);
                return false;
            }
        }
        let mut entry = self.current(cx, dest).clone();
        let accepted = accept(&mut entry);
        if accepted {
            publish(cx, &mut self.timers, dest, &entry);
            self.entries.insert(dest, entry);
        }
        accepted
    }

    /// Applies a change that adds no successor. A destination that is not in the table stays out of it.
    pub fn change(&mut self, cx: &mut Context<'_>, dest: NodeAddr, change: impl FnOnce(&mut E)) {
        if let Some(entry) = self.entries.get_mut(&dest) {
            change(entry);
            publish(cx, &mut self.timers, dest, entry);
        }
    }

    /// Returns the label, distance and lifetime to advertise. Every advert for another node's route comes from here.
    /// `choose` picks the label, and the successors that it puts out of order leave the dataplane before this returns.
    pub fn advertise(
        &mut self,
        cx: &mut Context<'_>,
        dest: NodeAddr,
        choose: impl FnOnce(&mut E) -> Option<E::Label>,
    ) -> Option<(E::Label, u8, Duration)> {
        self.current(cx, dest);
        let entry = self.entries.get_mut(&dest)?;
        let label = choose(entry)?;
        publish(cx, &mut self.timers, dest, entry);
        Some((label, entry.successors().distance()?, entry.successors().remaining(cx.now)))
    }

    /// Returns true if `link` was the last successor of a route that neighbours may be using.
    pub fn remove_successor(&mut self, cx: &mut Context<'_>, dest: NodeAddr, link: Link) -> bool {
        if cx.break_lingering(dest, link) {
            return self.get(dest).is_some_and(E::has_advertised);
        }
        self.current(cx, dest);
        let Some(entry) = self.entries.get_mut(&dest) else { return false };
        if entry.successors_mut().remove(link).is_none() {
            return false;
        }
        if entry.successors().is_empty() {
            cx.linger(dest, link);
        }
        entry.note_successor_lost();
        publish(cx, &mut self.timers, dest, entry);
        entry.successors().is_empty() && entry.has_advertised()
    }

    /// Takes over what an earlier daemon has left for `dest`.
    pub fn resume(&mut self, cx: &mut Context<'_>, dest: NodeAddr, state: &RestartState) {
        let mut entry = self.blank.clone();
        restart::read(cx, dest, state, &mut entry);
        let is_kept = |link: Link| entry.successors().iter().any(|successor| successor.link == link);
        cx.adopt(dest, is_kept);
        publish(cx, &mut self.timers, dest, &entry);
        self.entries.insert(dest, entry);
    }

    /// Follows a change in the cost of `link`.
    pub fn handle_link_cost(&mut self, cx: &mut Context<'_>, link: Link) {
        let cost = cx.link_cost(link);
        for dest in self.routed_by(link) {
            self.current(cx, dest);
            self.change(cx, dest, |entry| _ = entry.successors_mut().reprice(link, cost, None));
        }
    }

    /// Takes the cost that the current frame tells for `dest`, if its sender is a successor.
    pub fn handle_route_cost(&mut self, cx: &mut Context<'_>, from: Link, dest: NodeAddr) {
        self.current(cx, dest);
        if let Some(entry) = self.entries.get_mut(&dest)
            && entry.successors_mut().reprice(from, cx.link_cost(from), Some(cx.offered_cost(from, dest, 0)))
        {
            publish(cx, &mut self.timers, dest, entry);
        }
    }

    pub fn routed_by(&self, link: Link) -> Vec<NodeAddr> {
        let uses_link = |entry: &E| entry.successors().iter().any(|successor| successor.link == link);
        self.entries.iter().filter(|(_, entry)| uses_link(entry)).map(|(&dest, _)| dest).collect()
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.timers.next()
    }

    pub fn handle_timer(&mut self, cx: &mut Context<'_>) {
        while let Some(dest) = self.timers.pop_due(cx.now) {
            let entry = self.current(cx, dest);
            let touched = cx.route(dest).map_or(cx.now, |entry| cx.now.nearest(entry.touched));
            let next = next_review(entry, touched);
            if next > cx.now {
                self.timers.set(dest, next);
            } else {
                self.timers.cancel(dest);
                self.entries.remove(&dest);
                cx.uninstall(dest);
                cx.save_restart_state(dest, None);
            }
        }
    }
}

/// Installs `entry`, and marks it as touched. Only the cheapest successors carry traffic.
fn publish<E: OrderedEntry>(cx: &mut Context<'_>, timers: &mut Timers<NodeAddr>, dest: NodeAddr, entry: &E) {
    // Save the restart state first, so that a later daemon never finds a route without its label.
    if cx.keeps_restart_state() {
        cx.save_restart_state(dest, Some(&restart::write(cx, entry)));
    }
    let candidate = |&Successor { link, cost, distance, expires, .. }: &Successor<E::Label>| Candidate {
        link,
        cost,
        distance,
        expires,
    };
    let candidates = Vec::from_iter(entry.successors().iter().map(candidate));
    let active = cx.choose_hops(dest, &candidates, entry.has_advertised());
    let hop = |(&Candidate { link, expires, .. }, active): (&Candidate, bool)| NextHop { link, expires, active };
    let mut hops = Vec::from_iter(candidates.iter().zip(active).map(hop));
    if cx.uses_costs() {
        // Flows are hashed onto the hops in their order, so a new order would move them.
        let old = cx.route(dest).unwrap_or_default();
        hops.sort_by_key(|hop| old.hops().iter().position(|old| old.link == hop.link).unwrap_or(usize::MAX));
    }
    cx.install(dest, &hops);
    timers.set(dest, next_review(entry, cx.now));
}

/// Returns when the first successor expires or, with none left, when the label may be forgotten.
fn next_review(entry: &impl OrderedEntry, touched: Instant) -> Instant {
    let hold = if entry.has_advertised() { LABEL_LIFETIME } else { Duration::ZERO };
    entry.successors().iter().map(|successor| successor.expires).min().unwrap_or(touched + hold)
}
