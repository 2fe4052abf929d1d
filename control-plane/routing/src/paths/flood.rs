//! Passing a request on: more than once where links are weak, and not at all where enough neighbours have.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rand::RngExt;
use xdpmesh_common::{Link, NodeAddr};

use super::wire::{Purpose, Search, put_cached};
use crate::metric::PathCost;
use crate::protocol::{Context, MAX_SEARCH_HOPS};
use crate::rate::{Rate, RateLimiter};
use crate::time::Timers;
use crate::{Instant, Stat, wire};

/// How often a last resort's request is broadcast, and the longest gap between two of its broadcasts.
const REPEATS: (u8, Duration) = (4, Duration::from_millis(10));
/// How many weak neighbours get a request by unicast: usually, and as a last resort.
const UNICASTS: [usize; 2] = [3, 8];
/// The rate of all these extra frames, which bounds what a scan of absent addresses costs.
const EXTRA_RATE: Rate = Rate { per_second: 25, burst: 100 };
/// With this many neighbours a cell is dense, and a flood reaches each of its nodes many times.
const DENSE: usize = 10;
/// In a dense cell, a relay waits this many times longer, and keeps silent once it has heard this many copies.
const SUPPRESSION: (u32, usize) = (4, 4);
/// A flood is dear if one packet from each neighbour takes longer than this.
const DEAR_FLOOD: Duration = Duration::from_millis(25);
/// Further requests are broadcast once, by the outbox.
const MAX_PENDING: usize = 512;
/// A later copy of a search is worth relaying again if it saves this many of the best links. Jitter explains less.
const WORTH_RELAYING: f64 = 2.5;

type Key = (NodeAddr, NodeAddr);

#[derive(Clone, Debug)]
struct Pending {
    message: Vec<u8>,
    is_last_resort: bool,
    /// The neighbours that have the request already.
    heard: BTreeSet<Link>,
    broadcasts: u8,
}

/// The requests that wait to leave, by destination and origin.
#[derive(Clone, Debug, Default)]
pub(crate) struct Floods {
    pending: BTreeMap<Key, Pending>,
    timers: Timers<Key>,
    extras: RateLimiter,
    /// The neighbours whose next frame has a last resort's reply, and so is repeated.
    repeated: BTreeSet<Link>,
}

impl Floods {
    pub fn deadline(&self) -> Option<Instant> {
        self.timers.next()
    }
}

impl Context<'_> {
    pub(crate) fn new_search(&self, dest: NodeAddr, purpose: Purpose) -> Search {
        Search { dest, origin: self.addr().node, purpose, cost: PathCost(0) }
    }

    /// Returns a refresh of the route to `dest`, and the hop limit that covers its budget. If it `wants_spares`, paths of
    /// about the route's cost are answered too. Otherwise only a path that is worth a move is.
    pub(crate) fn new_refresh(&self, dest: NodeAddr, wants_spares: bool) -> (Search, u8) {
        let budget = self.node.paths.routes.get(&dest).map_or(PathCost(0), |route| {
            if wants_spares { route.cost.with_tolerance() } else { route.cost.times(1.0 / route.choice.gain(self.now)) }
        });
        let hop_limit = (budget.0 / PathCost::LEAST.0).clamp(1, MAX_SEARCH_HOPS.into()) as u8;
        (self.new_search(dest, Purpose::Refresh { budget }), hop_limit)
    }

    /// Returns the search of a request in the current frame, whose sender is `hops` from the origin. Returns `None` if
    /// the request has cost more than its origin will pay.
    pub(crate) fn receive_search(&mut self, from: Link, dest: NodeAddr, origin: NodeAddr, hops: u8) -> Option<Search> {
        if let Some(pending) = self.node.paths.floods.pending.get_mut(&(dest, origin)) {
            pending.heard.insert(from);
        }
        let told = self.node.paths.frame.searches.iter().rfind(|search| (search.dest, search.origin) == (dest, origin));
        let assumed = Search { dest, origin, purpose: Purpose::Find, cost: self.assumed_cost(from, hops) };
        let search = told.copied().unwrap_or(assumed);
        let search = Search { cost: search.cost + self.inbound_cost(from), ..search };
        self.correct_budget(&search);
        let onward = if dest == self.addr().node { PathCost(0) } else { PathCost::LEAST };
        Some(search).filter(|search| !search.exceeds_budget_with(onward))
    }

    /// Returns whether a copy of `search` that has cost `cost` is worth more messages than one that has cost `known`.
    pub(crate) fn is_clear_gain(&self, search: &Search, cost: PathCost, known: PathCost) -> bool {
        if !self.uses_costs() || cost.with_tolerance() >= known {
            return false;
        }
        let is_waiting = self.node.paths.floods.pending.get(&(search.dest, search.origin));
        search.is_refresh()
            || is_waiting.is_some_and(|it| it.broadcasts == 0)
            || !self.is_channel_overloaded() && known - cost > self.best_link_cost().times(WORTH_RELAYING)
    }

    /// Broadcasts a request after a random wait of up to `jitter`. It replaces an earlier copy that is still waiting.
    /// The neighbours in `heard` have the request already.
    pub(crate) fn flood(&mut self, search: Search, mut message: Vec<u8>, heard: &[Link], jitter: Duration) {
        if self.uses_costs() {
            search.emit(&mut message);
        }
        let key = (search.dest, search.origin);
        if !self.uses_costs() || self.node.paths.floods.pending.len() >= MAX_PENDING {
            return self.broadcast_request(search.dest, &message, jitter);
        }
        if search.is_refresh() && search.origin != self.addr().node {
            self.allows_refresh();
        }
        if search.is_refresh() && !self.are_floods_dear() {
            self.node.links.test_poor_links(self.now);
        }
        let is_last_resort = search.purpose == Purpose::Find && self.is_last_resort(search.dest);
        if is_last_resort {
            message.extend(wire::last_resort_item(search.dest));
        }
        let jitter = if self.is_dense() { jitter * SUPPRESSION.0 } else { jitter };
        let due = self.now + jitter.mul_f64(self.rng().random());
        let floods = &mut self.node.paths.floods;
        floods
            .pending
            .insert(key, Pending { message, is_last_resort, heard: heard.iter().copied().collect(), broadcasts: 0 });
        floods.timers.set(key, floods.timers.get(key).map_or(due, |earlier| earlier.min(due)));
    }

    /// Sends a request to one neighbour.
    pub(crate) fn send_request(&mut self, to: Link, search: Search, mut message: Vec<u8>) {
        if self.uses_costs() {
            search.emit(&mut message);
        }
        self.send(to, &message);
    }

    /// Returns `reply` with a mark that the request which it answers has not reached `dest`.
    pub(crate) fn marked_as_cached(&self, mut reply: Vec<u8>, dest: NodeAddr) -> Vec<u8> {
        if self.uses_costs() {
            put_cached(&mut reply, dest);
        }
        reply
    }

    /// Returns whether the current frame's reply for `dest` has that mark.
    pub(crate) fn is_reply_cached(&self, dest: NodeAddr) -> bool {
        self.node.paths.frame.cached.contains(&dest)
    }

    /// Sends a reply that offers this node's route to `dest`.
    pub(crate) fn send_reply(&mut self, to: Link, dest: NodeAddr, message: Vec<u8>) {
        if self.uses_costs() && self.is_last_resort(dest) && !self.must_spare_airtime() {
            self.node.paths.floods.repeated.insert(to);
        }
        self.send(to, &self.with_cost(message, dest));
    }

    /// Returns whether a broadcast is too likely to be lost to carry a reply for `dest` over `link`.
    pub(crate) fn needs_unicast(&self, link: Link, dest: NodeAddr) -> bool {
        let links = &self.node.links;
        self.uses_costs()
            && (self.is_last_resort(dest) || links.copies_for(link) > 1 || links.weak_links().contains(&link))
    }

    /// Returns how many times to send the next protocol frame for `to`.
    pub(crate) fn copies_for(&mut self, to: Link) -> usize {
        let is_repeated = self.node.paths.floods.repeated.remove(&to);
        if self.must_spare_airtime() {
            1
        } else {
            self.node.links.copies_for(to).max(if is_repeated { REPEATS.0.into() } else { 1 })
        }
    }

    /// Returns whether a flood takes a noticeable share of the channel, so that only a search is worth one.
    pub(crate) fn are_floods_dear(&self) -> bool {
        let best_link = self.node.links.least_inbound_price().unwrap_or_default();
        self.is_channel_crowded() || best_link.airtime() * self.node.links.working_links() as u32 > DEAR_FLOOD
    }

    fn is_dense(&self) -> bool {
        self.node.links.working_links() >= DENSE
    }

    fn allows_extra_frame(&mut self) -> bool {
        !self.must_spare_airtime() && self.node.paths.floods.extras.allows(EXTRA_RATE, self.now)
    }
}

/// Moves the requests that are due by `due_by` to the outbox.
pub(crate) fn send_due(cx: &mut Context<'_>, due_by: Instant) {
    while let Some(key @ (dest, _)) = cx.node.paths.floods.timers.pop_due(due_by) {
        let Some(mut pending) = cx.node.paths.floods.pending.remove(&key) else { continue };
        let (is_dense, to_dest) = (cx.is_dense(), cx.link_to(dest));
        if is_dense && pending.heard.len() >= SUPPRESSION.1 && !pending.is_last_resort && to_dest.is_none() {
            cx.count(Stat::RelaysSuppressed);
            continue;
        }
        cx.broadcast(&pending.message, Duration::ZERO);
        if pending.broadcasts == 0 {
            let mut weak = cx.node.links.weak_links();
            if pending.is_last_resort && !is_dense {
                weak.extend(cx.node.links.former_weak_links(cx.now));
            }
            let is_sparing = is_dense || cx.are_floods_dear() && !pending.is_last_resort;
            weak.retain(|&link| !pending.heard.contains(&link) && (!is_sparing || Some(link) == to_dest));
            weak.sort_by_key(|&link| Some(link) != to_dest);
            for link in weak.into_iter().take(UNICASTS[usize::from(pending.is_last_resort)]) {
                if cx.allows_extra_frame() {
                    cx.count(Stat::RequestsRepeated);
                    cx.queue(link, &pending.message, cx.now);
                }
            }
        }
        pending.broadcasts += 1;
        if pending.is_last_resort && pending.broadcasts < REPEATS.0 && !is_dense && cx.allows_extra_frame() {
            cx.count(Stat::RequestsRepeated);
            let due = cx.now + REPEATS.1.mul_f64(cx.rng().random_range(0.5..1.0));
            cx.node.paths.floods.timers.set(key, due);
            cx.node.paths.floods.pending.insert(key, pending);
        }
    }
}
