//! When a route in use is refreshed, and when its spare next hop is renewed.
//!
//! A route that is due is marked as stale in the dataplane, which reports the next local packet that takes it. So only
//! a source refreshes a route, and only while it has traffic.

use std::time::Duration;

use rand::RngExt;
use xdpmesh_common::NodeAddr;
use xdpmesh_common::route::Hop;

use super::Route;
use super::choice::{Candidate, is_in_use};
use super::wire::{Purpose, Search, put_cost};
use crate::metric::PathCost;
use crate::protocol::{Context, Protocol};
use crate::rate::Rate;
use crate::{Instant, Stat};

/// The time to the first refresh: of a route that was repaired or has a dear link, and of any other.
const FIRST_GAP: [Duration; 2] = [Duration::from_secs(2), Duration::from_secs(8)];
/// The gap doubles up to this. Where floods are dear, it is this from the start.
const MAX_GAP: Duration = Duration::from_secs(60);
/// A node puts its routine refreshes off while it sends and relays this many. That keeps their load on each node the
/// same, however many flows the mesh has.
const REFRESH_RATE: Rate = Rate { per_second: 2, burst: 6 };
/// Rising costs cause refreshes at least this far apart.
const MIN_GAP: Duration = Duration::from_millis(400);
/// Where floods are dear, a rise causes a refresh only if the route costs this many times what its hops could.
const DEAR_ROUTE: f64 = 2.0;
/// A route that costs this many times what its hops could is refreshed at once, and is reported even on a busy channel.
const POOR_ROUTE: f64 = 4.0;
/// A cost has risen once it is this many times what it was.
pub(crate) const RISE: f64 = 1.3;
/// A smaller fall than this factor is taken for noise, so that the way back up causes no refresh.
const FALL: f64 = 1.5;
/// A spare next hop is renewed this long before it expires.
const RENEWAL_LEAD: Duration = Duration::from_millis(1500);
/// A flow that pauses for longer than this gains little from a spare, since a search takes less.
const ACTIVE_FLOW_MS: u32 = 500;

#[derive(Clone, Copy, Debug)]
pub(super) struct Refresh {
    gap: Duration,
    pub last: Option<Instant>,
    /// Whether the next local packet is to be followed by an introduction.
    needs_introduction: bool,
    /// The cost at the last rise or fall.
    reference: PathCost,
    /// When the next cost update may be repeated. It is `None` unless neighbours may have missed a rise.
    repeat_from: Option<Instant>,
}

impl Refresh {
    pub fn start(cx: &mut Context<'_>, dest: NodeAddr, hops: &[Candidate]) -> Self {
        // A search ends with the first ring that reaches the destination, and a better path may lie outside it.
        let is_dear = costs_more_than(cx, hops, RISE);
        let gap = FIRST_GAP[usize::from(!is_dear && !cx.node.fib.is_missed(dest, cx.now))];
        schedule(cx, dest, if costs_more_than(cx, hops, POOR_ROUTE) { MIN_GAP } else { gap });
        Self {
            gap,
            last: None,
            needs_introduction: false,
            repeat_from: None,
            reference: hops.iter().map(|hop| hop.cost).min().unwrap_or_default(),
        }
    }

    /// Acts on a change of the route's next hops or of their costs.
    pub fn follow(&mut self, cx: &mut Context<'_>, dest: NodeAddr, hops: &[Candidate], is_advertised: bool) {
        let Some(cost) = hops.iter().map(|hop| hop.cost).min() else { return };
        if cost.times(FALL) < self.reference {
            (self.reference, self.repeat_from) = (cost, None);
        }
        if cost > self.reference.times(RISE)
            && cx.route(dest).is_some_and(|entry| is_in_use(&entry, cx.now))
            && (!cx.are_floods_dear() || costs_more_than(cx, hops, DEAR_ROUTE))
        {
            (self.reference, self.gap) = (cost, FIRST_GAP[0] / 2);
            let earliest = self.last.map_or(cx.now, |last| last + MIN_GAP);
            let due = cx.node.paths.refreshes.get(dest).map_or(earliest, |due| due.min(earliest));
            cx.node.paths.refreshes.set(dest, due);
            self.repeat_from = is_advertised.then_some(cx.now + MIN_GAP);
            if is_advertised && (!cx.must_spare_airtime() || costs_more_than(cx, hops, POOR_ROUTE)) {
                send_cost_update(cx, dest, cost);
            }
        }
        schedule_renewal(cx, dest, hops.iter().map(|hop| hop.expires).collect());
    }
}

fn send_cost_update(cx: &mut Context<'_>, dest: NodeAddr, cost: PathCost) {
    let mut item = Vec::new();
    put_cost(&mut item, dest, cost);
    cx.count(Stat::CostUpdatesSent);
    cx.broadcast(&item, Duration::ZERO);
}

/// Returns whether each of `hops` costs over `factor` times what it would with this node's best link all the way.
fn costs_more_than(cx: &Context<'_>, hops: &[Candidate], factor: f64) -> bool {
    let best_link = cx.best_link_cost();
    let least = |hop: &Candidate| best_link.min(cx.node.links.sound_price(hop.link));
    hops.iter().all(|hop| hop.cost > least(hop).times(factor * f64::from(hop.distance)))
}

/// Sources that have started together drift apart by the jitter.
fn schedule(cx: &mut Context<'_>, dest: NodeAddr, gap: Duration) {
    let wait = if cx.are_floods_dear() { MAX_GAP } else { gap }.mul_f64(cx.rng().random_range(0.75..1.0));
    cx.node.paths.refreshes.set(dest, cx.now + wait);
}

/// Sets the timer for when the route is about to have only one next hop left.
fn schedule_renewal(cx: &mut Context<'_>, dest: NodeAddr, mut expiries: Vec<Instant>) {
    expiries.sort_unstable();
    match expiries.iter().nth_back(1).map(|&expires| Instant(expires.0.saturating_sub(RENEWAL_LEAD))) {
        Some(due) if due > cx.now => cx.node.paths.spares.set(dest, due),
        _ => cx.node.paths.spares.cancel(dest),
    }
}

impl Context<'_> {
    /// Counts a refresh that this node is to send or relay. Returns whether it is within the rate.
    pub(super) fn allows_refresh(&mut self) -> bool {
        self.node.paths.refresh_limiter.allows(REFRESH_RATE, self.now)
    }

    /// Repeats a cost update if the budget of `search` shows that its origin has missed it. That origin would otherwise
    /// keep its route for good, because no other path beats the cost that it believes in.
    pub(super) fn correct_budget(&mut self, search: &Search) {
        let (dest, now) = (search.dest, self.now);
        let Some(route) = self.node.paths.routes.get(&dest).copied() else { return };
        let Purpose::Refresh { budget } = search.purpose else { return };
        if route.refresh.repeat_from.is_some_and(|from| from <= now)
            && search.cost + route.cost > budget.times(RISE)
            && self.route(dest).is_some_and(|entry| is_in_use(&entry, now))
        {
            let refresh = Refresh { repeat_from: Some(now + MIN_GAP), ..route.refresh };
            self.node.paths.routes.insert(dest, Route { refresh, ..route });
            send_cost_update(self, dest, route.cost);
        }
    }

    /// Records that `dest` has not heard of this node's new route to it, and so probably has none back.
    pub(crate) fn introduce_on_use(&mut self, dest: NodeAddr) {
        if let Some(route) = self.node.paths.routes.get_mut(&dest) {
            route.refresh.needs_introduction = true;
            self.node.fib.set_stale(self.maps, self.now, dest, true);
        }
    }

    /// Puts the next refresh of `dest` off. Another source's refresh has just found its best path through this node.
    pub(crate) fn note_refreshed(&mut self, dest: NodeAddr) {
        if let Some(route) = self.node.paths.routes.get(&dest).copied() {
            self.node.fib.set_stale(self.maps, self.now, dest, route.refresh.needs_introduction);
            schedule(self, dest, route.refresh.gap);
        }
    }
}

/// Refreshes the stale route to `dest`, which a local packet has just taken, or introduces this node along it.
pub(crate) fn refresh(cx: &mut Context<'_>, protocol: &mut dyn Protocol, dest: NodeAddr) {
    cx.node.fib.set_stale(cx.maps, cx.now, dest, false);
    let Some(route) = cx.node.paths.routes.get_mut(&dest) else { return };
    if std::mem::take(&mut route.refresh.needs_introduction) {
        if cx.node.paths.refreshes.get(dest).is_none() {
            schedule(cx, dest, FIRST_GAP[0]);
        }
        return protocol.introduce(cx, dest);
    }
    let (mut route, is_routine) = (*route, route.refresh.gap > FIRST_GAP[0]);
    if !cx.allows_refresh() && is_routine {
        return schedule(cx, dest, route.refresh.gap);
    }
    (route.refresh.gap, route.refresh.last) = ((2 * route.refresh.gap).min(MAX_GAP), Some(cx.now));
    cx.node.paths.routes.insert(dest, route);
    schedule(cx, dest, route.refresh.gap);
    // A detour has at least two links, so none can beat a direct link that costs no more than two of the best.
    let is_unbeatable = route.is_direct && route.cost <= PathCost::LEAST.times(2.0).with_tolerance();
    if !is_unbeatable && !cx.is_channel_saturated() {
        cx.count(Stat::Refreshes);
        protocol.refresh_route(cx, dest);
    }
}

pub(crate) fn handle_timer(cx: &mut Context<'_>, protocol: &mut dyn Protocol) {
    while let Some(dest) = cx.node.paths.refreshes.pop_due(cx.now) {
        cx.node.fib.set_stale(cx.maps, cx.now, dest, true);
    }
    while let Some(dest) = cx.node.paths.spares.pop_due(cx.now) {
        let (entry, now) = (cx.route(dest).unwrap_or_default(), cx.now);
        let is_busy = |hop: &&Hop| hop.used.is_within(ACTIVE_FLOW_MS, now.millis());
        schedule_renewal(cx, dest, entry.hops().iter().map(|hop| now.nearest(hop.expires)).collect());
        let is_wanted = entry.hops().iter().any(|hop| is_busy(&hop)) && !cx.are_floods_dear();
        let is_ending =
            |hop: &&Hop| (Duration::from_millis(1)..=RENEWAL_LEAD).contains(&(now.nearest(hop.expires) - now));
        if let Some(spare) = entry.hops().iter().find(is_ending)
            && is_wanted
            && cx.node.paths.spares.get(dest).is_none()
            && cx.node.links.tells_costs(spare.link)
        {
            protocol.renew_spare(cx, dest, spare.link);
        }
    }
    super::flood::send_due(cx, cx.now);
}
