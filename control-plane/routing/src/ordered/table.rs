//! This node's place for every destination: kept in step with the dataplane, and forgotten when that is safe.

use std::collections::BTreeMap;
use std::time::Duration;

use xdpmesh_common::config::ROUTE_LIFETIME_MS;
use xdpmesh_common::tables::Note;
use xdpmesh_common::{Link, NodeAddr};

use super::{Successor, Successors, note};
use crate::protocol::{Context, NextHop};
use crate::time::Timers;
use crate::{Instant, Stat};

pub(crate) const ROUTE_LIFETIME: Duration = Duration::from_millis(ROUTE_LIFETIME_MS as u64);
/// A label outlasts by this long whatever could have kept a neighbour's route
/// through this node alive. One lifetime would do if no packet were ever lost.
const LABEL_LIFETIME: Duration = ROUTE_LIFETIME.saturating_mul(3);
pub const MAX_DESTINATIONS: usize = 4096;

/// One node's part of one destination's successor graph.
pub(crate) trait Place: Clone {
    type Label: Copy + Ord;

    fn successors(&self) -> &Successors<Self::Label>;

    /// For removing successors and extending their lives. Only the protocol's rules add one.
    fn successors_mut(&mut self) -> &mut Successors<Self::Label>;

    /// Whether neighbours may route through this node.
    fn has_advertised(&self) -> bool;

    fn note_successor_lost(&mut self) {}

    /// Its own label and its predecessors: all but the successors that a later daemon needs.
    fn standing(&self) -> (Self::Label, &[Link]);
    fn restore(&mut self, label: Self::Label, predecessors: &[Link]);

    fn number(label: Self::Label) -> u128;
    fn label(number: u128) -> Self::Label;
}

#[derive(Clone, Debug, Hash)]
pub(crate) struct Table<P> {
    places: BTreeMap<NodeAddr, P>,
    timers: Timers<NodeAddr>,
    /// The place for a destination that is not in the table.
    blank: P,
}

impl<P: Place> Table<P> {
    pub fn new(blank: P) -> Self {
        Self { places: BTreeMap::new(), timers: Timers::default(), blank }
    }

    pub fn get(&self, dest: NodeAddr) -> Option<&P> {
        self.places.get(&dest)
    }

    /// The place as it is now: with the lifetimes that traffic has extended, and nothing expired.
    pub fn current(&mut self, cx: &mut Context<'_>, dest: NodeAddr) -> &P {
        let Some(place) = self.places.get_mut(&dest) else { return &self.blank };
        for hop in cx.route(dest).unwrap_or_default().hops() {
            place.successors_mut().extend(hop.link, cx.now.nearest(hop.expires));
        }
        if place.successors_mut().retain(|successor| cx.now < successor.expires) {
            place.note_successor_lost();
            publish(cx, &mut self.timers, dest, place);
        }
        place
    }

    /// Lets `accept` add a successor, and keeps its changes if it says that it has.
    pub fn learn(&mut self, cx: &mut Context<'_>, dest: NodeAddr, accept: impl FnOnce(&mut P) -> bool) -> bool {
        if dest == cx.addr().node {
            return false;
        }
        if !self.places.contains_key(&dest) {
            if cx.route(dest).is_some_and(|entry| entry.is_static()) {
                return false;
            }
            if self.places.len() >= cx.node.limits.routes as usize {
                cx.count_full(Stat::FullRoutes);
                return false;
            }
        }
        let mut place = self.current(cx, dest).clone();
        let accepted = accept(&mut place);
        if accepted {
            publish(cx, &mut self.timers, dest, &place);
            self.places.insert(dest, place);
        }
        accepted
    }

    /// For a change that adds no successor. A destination that is not in the table stays out of it.
    pub fn change(&mut self, cx: &mut Context<'_>, dest: NodeAddr, change: impl FnOnce(&mut P)) {
        if let Some(place) = self.places.get_mut(&dest) {
            change(place);
            publish(cx, &mut self.timers, dest, place);
        }
    }

    /// The only source of adverts for other nodes' routes: a label, a distance and a lifetime. `choose`
    /// takes the label, and the successors that it puts out of order leave the dataplane before this returns.
    pub fn advertise(
        &mut self,
        cx: &mut Context<'_>,
        dest: NodeAddr,
        choose: impl FnOnce(&mut P) -> Option<P::Label>,
    ) -> Option<(P::Label, u8, Duration)> {
        self.current(cx, dest);
        let place = self.places.get_mut(&dest)?;
        let label = choose(place)?;
        publish(cx, &mut self.timers, dest, place);
        Some((label, place.successors().distance()?, place.successors().remaining(cx.now)))
    }

    /// True if that was the last successor of a route which neighbours may be using.
    pub fn remove_successor(&mut self, cx: &mut Context<'_>, dest: NodeAddr, link: Link) -> bool {
        self.current(cx, dest);
        let Some(place) = self.places.get_mut(&dest) else { return false };
        if place.successors_mut().remove(link).is_none() {
            return false;
        }
        place.note_successor_lost();
        publish(cx, &mut self.timers, dest, place);
        place.successors().is_empty() && place.has_advertised()
    }

    /// Takes over what an earlier daemon has left for `dest`.
    pub fn resume(&mut self, cx: &mut Context<'_>, dest: NodeAddr, note: &Note) {
        let mut place = self.blank.clone();
        note::read(cx, dest, note, &mut place);
        let is_kept = |link: Link| place.successors().iter().any(|successor| successor.link == link);
        cx.node.fib.adopt(cx.maps, &mut cx.node.links, cx.now, dest, is_kept);
        publish(cx, &mut self.timers, dest, &place);
        self.places.insert(dest, place);
    }

    pub fn expire_link(&mut self, cx: &mut Context<'_>, link: Link) {
        self.routed_by(link).into_iter().for_each(|dest| _ = self.remove_successor(cx, dest, link));
    }

    pub fn routed_by(&self, link: Link) -> Vec<NodeAddr> {
        let uses_link = |place: &P| place.successors().iter().any(|successor| successor.link == link);
        self.places.iter().filter(|(_, place)| uses_link(place)).map(|(&dest, _)| dest).collect()
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.timers.next()
    }

    pub fn handle_timer(&mut self, cx: &mut Context<'_>) {
        while let Some(dest) = self.timers.pop_due(cx.now) {
            let place = self.current(cx, dest);
            let touched = cx.route(dest).map_or(cx.now, |entry| cx.now.nearest(entry.touched));
            let next = next_review(place, touched);
            if next > cx.now {
                self.timers.set(dest, next);
            } else {
                self.timers.cancel(dest);
                self.places.remove(&dest);
                cx.uninstall(dest);
                cx.maps.set_note(dest, None);
            }
        }
    }
}

/// Only the nearest successors carry traffic. The write also marks the entry as touched.
fn publish<P: Place>(cx: &mut Context<'_>, timers: &mut Timers<NodeAddr>, dest: NodeAddr, place: &P) {
    // First, so that a later daemon finds no route without its label.
    if cx.maps.keeps_notes() {
        cx.maps.set_note(dest, Some(&note::write(cx, place)));
    }
    let least = place.successors().distance();
    let hop = |s: &Successor<P::Label>| NextHop { link: s.link, expires: s.expires, active: Some(s.distance) == least };
    cx.install(dest, &place.successors().iter().map(hop).collect::<Vec<_>>());
    timers.set(dest, next_review(place, cx.now));
}

/// When a successor expires or, with none left, when the label may be forgotten.
fn next_review(place: &impl Place, touched: Instant) -> Instant {
    let hold = if place.has_advertised() { LABEL_LIFETIME } else { Duration::ZERO };
    place.successors().iter().map(|successor| successor.expires).min().unwrap_or(touched + hold)
}
