//! Which next hops carry a route's traffic. A move needs a clear gain, so that flows do not swing between paths.

use std::time::Duration;

use xdpmesh_common::route::{Hop, RouteEntry};
use xdpmesh_common::{Link, NodeAddr};

use crate::metric::PathCost;
use crate::protocol::Context;
use crate::{Instant, Stat};

/// The replies to one search come within this time, and each may change the choice.
const SETTLING: Duration = Duration::from_millis(200);
/// A route that has carried no packet for this long has no flow to disturb.
const IN_USE_MS: u32 = 5000;
/// Flows leave a next hop that costs this many times the cheapest.
const GAIN: f64 = 1.2;
/// For this long after a move, it takes this larger factor. A flow's own load makes its path look worse.
const AFTER_A_MOVE: (Duration, f64) = (Duration::from_secs(60), 2.0);

/// A next hop that the protocol's rules allow.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Candidate {
    pub link: Link,
    /// The cost of the whole path by this hop.
    pub cost: PathCost,
    pub distance: u8,
    pub expires: Instant,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Choice {
    settles: Instant,
    held_until: Instant,
}

impl Choice {
    pub fn new(now: Instant) -> Self {
        Self { settles: now + SETTLING, held_until: now }
    }

    /// Returns how many times the cheapest path's cost makes the flows leave a path.
    pub fn gain(&self, now: Instant) -> f64 {
        if now < self.held_until { AFTER_A_MOVE.1 } else { GAIN }
    }

    fn note_move(&mut self, cx: &mut Context<'_>) {
        cx.count(Stat::RoutesImproved);
        self.held_until = cx.now + AFTER_A_MOVE.0;
    }

    /// Returns whether a route with a single path, which costs `present`, is to change to one that costs `offered`.
    pub fn moves(&mut self, cx: &mut Context<'_>, dest: NodeAddr, present: PathCost, offered: PathCost) -> bool {
        if cx.now < self.settles || !cx.route(dest).is_some_and(|entry| is_in_use(&entry, cx.now)) {
            return offered < present;
        }
        let moves = offered.times(self.gain(cx.now)) < present;
        if moves {
            self.note_move(cx);
        }
        moves
    }

    /// Returns for each of `hops` whether it is to carry traffic. This node last sent a refresh at `refreshed`.
    pub fn choose(
        &mut self,
        cx: &mut Context<'_>,
        dest: NodeAddr,
        hops: &[Candidate],
        refreshed: Option<Instant>,
    ) -> Vec<bool> {
        let entry = cx.route(dest).unwrap_or_default();
        let was_active = |hop: &Candidate| entry.hops().iter().any(|old| old.link == hop.link && old.weight > 0);
        let Some(least) = hops.iter().map(|hop| hop.cost).min() else { return Vec::new() };
        if cx.now < self.settles || !is_in_use(&entry, cx.now) || !hops.iter().any(was_active) {
            // Under AODV, a refresh's reply replaces the next hop.
            if refreshed.is_some_and(|at| cx.now - at < SETTLING) && !hops.iter().any(was_active) {
                self.note_move(cx);
            }
            return hops.iter().map(|hop| hop.cost <= least.with_tolerance()).collect();
        }
        let gain = self.gain(cx.now);
        let stays = |hop: &Candidate| was_active(hop) && hop.cost <= least.times(gain);
        let before = Vec::from_iter(hops.iter().map(was_active));
        let after = if hops.iter().any(stays) {
            Vec::from_iter(hops.iter().map(stays))
        } else {
            let now = cx.now;
            let takes_over = |hop: &Candidate| hop.cost <= least.with_tolerance() && cx.node.links.prove(hop.link, now);
            Vec::from_iter(hops.iter().map(takes_over))
        };
        if after == before || !after.contains(&true) {
            return before;
        }
        self.note_move(cx);
        after
    }
}

pub(crate) fn is_in_use(entry: &RouteEntry, now: Instant) -> bool {
    entry.hops().iter().any(|hop: &Hop| hop.used.is_within(IN_USE_MS, now.millis()))
}
