//! The orderings of all destinations: kept in step with the dataplane, and forgotten when that is safe.

use std::collections::BTreeMap;
use std::time::Duration;

use xdpmesh_common::config::ROUTE_LIFETIME_MS;
use xdpmesh_common::{Link, NodeAddr};

use super::ordering::{Label, Ordering, Successor};
use super::wire::Advert;
use crate::protocol::{Context, NextHop};
use crate::time::Timers;
use crate::{Instant, Stat};

pub(super) const ROUTE_LIFETIME: Duration = Duration::from_millis(ROUTE_LIFETIME_MS as u64);
/// A label outlasts by this long whatever could have kept a neighbour's route
/// through this node alive. One lifetime would do if no packet were ever lost.
const LABEL_LIFETIME: Duration = ROUTE_LIFETIME.saturating_mul(3);
pub const MAX_DESTINATIONS: usize = 4096;

static UNLABELLED: Ordering = Ordering::UNLABELLED;

#[derive(Clone, Debug, Default)]
pub(super) struct Table {
    orderings: BTreeMap<NodeAddr, Ordering>,
    timers: Timers<NodeAddr>,
}

impl Table {
    pub fn get(&self, dest: NodeAddr) -> Option<&Ordering> {
        self.orderings.get(&dest)
    }

    /// The ordering as it is now: with the lifetimes that traffic has extended, and nothing expired.
    pub fn current(&mut self, cx: &mut Context<'_>, dest: NodeAddr) -> &Ordering {
        let Some(ordering) = self.orderings.get_mut(&dest) else { return &UNLABELLED };
        for hop in cx.route(dest).unwrap_or_default().hops() {
            ordering.extend(hop.link, cx.now.nearest(hop.expires));
        }
        if ordering.remove_expired(cx.now) {
            publish(cx, &mut self.timers, dest, ordering);
        }
        ordering
    }

    /// Takes the sender of `advert` as a successor, if SAC allows.
    pub fn learn(&mut self, cx: &mut Context<'_>, dest: NodeAddr, link: Link, advert: Advert) -> bool {
        if dest == cx.addr().node || advert.lifetime.is_zero() {
            return false;
        }
        if !self.orderings.contains_key(&dest) {
            if cx.route(dest).is_some_and(|entry| entry.is_static()) {
                return false;
            }
            if self.orderings.len() >= MAX_DESTINATIONS {
                cx.count(Stat::DropTableFull);
                return false;
            }
        }
        self.current(cx, dest);
        let mut ordering = self.get(dest).unwrap_or(&UNLABELLED).clone();
        let accepted = ordering.accept(Successor {
            link,
            label: advert.label,
            distance: advert.distance.saturating_add(1),
            expires: cx.now + advert.lifetime.min(ROUTE_LIFETIME),
        });
        if accepted {
            publish(cx, &mut self.timers, dest, &ordering);
            self.orderings.insert(dest, ordering);
        }
        accepted
    }

    /// The only source of adverts for other nodes' routes. `choose` takes a label, and
    /// the successors that it puts out of order leave the dataplane before this returns.
    pub fn advertise(
        &mut self,
        cx: &mut Context<'_>,
        dest: NodeAddr,
        choose: impl FnOnce(&mut Ordering) -> Option<Label>,
    ) -> Option<Advert> {
        self.current(cx, dest);
        let ordering = self.orderings.get_mut(&dest)?;
        let label = choose(ordering)?;
        publish(cx, &mut self.timers, dest, ordering);
        let distance = ordering.successors().first()?.distance;
        Some(Advert { label, distance, lifetime: remaining(ordering, cx.now) })
    }

    /// True if that was the last successor of a route which neighbours may be using.
    pub fn remove_successor(&mut self, cx: &mut Context<'_>, dest: NodeAddr, link: Link) -> bool {
        self.current(cx, dest);
        let Some(ordering) = self.orderings.get_mut(&dest) else { return false };
        if ordering.remove(link).is_none() {
            return false;
        }
        publish(cx, &mut self.timers, dest, ordering);
        ordering.successors().is_empty() && ordering.advertised() != Label::INFINITY
    }

    pub fn routed_by(&self, link: Link) -> Vec<NodeAddr> {
        let uses_link = |ordering: &Ordering| ordering.successors().iter().any(|successor| successor.link == link);
        self.orderings.iter().filter(|(_, ordering)| uses_link(ordering)).map(|(&dest, _)| dest).collect()
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.timers.next()
    }

    pub fn handle_timer(&mut self, cx: &mut Context<'_>) {
        while let Some(dest) = self.timers.pop_due(cx.now) {
            let ordering = self.current(cx, dest);
            let touched = cx.route(dest).map_or(cx.now, |entry| cx.now.nearest(entry.touched));
            let next = next_review(ordering, touched);
            if next > cx.now {
                self.timers.set(dest, next);
            } else {
                self.timers.cancel(dest);
                self.orderings.remove(&dest);
                cx.uninstall(dest);
            }
        }
    }
}

/// How long the route lasts if nothing uses it.
pub(super) fn remaining(ordering: &Ordering, now: Instant) -> Duration {
    ordering.successors().iter().map(|successor| successor.expires - now).max().unwrap_or_default()
}

/// Only the nearest successors carry traffic. The write also marks the entry as touched.
fn publish(cx: &mut Context<'_>, timers: &mut Timers<NodeAddr>, dest: NodeAddr, ordering: &Ordering) {
    let successors = ordering.successors();
    let hop =
        |s: &Successor| NextHop { link: s.link, expires: s.expires, active: s.distance == successors[0].distance };
    cx.install(dest, &successors.iter().map(hop).collect::<Vec<_>>());
    timers.set(dest, next_review(ordering, cx.now));
}

/// When a successor expires or, with none left, when the label may be forgotten.
fn next_review(ordering: &Ordering, touched: Instant) -> Instant {
    let hold = if ordering.advertised() == Label::INFINITY { Duration::ZERO } else { LABEL_LIFETIME };
    ordering.successors().iter().map(|successor| successor.expires).min().unwrap_or(touched + hold)
}
