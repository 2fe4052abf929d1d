//! Choosing paths by cost, under any protocol that has costs. docs/design/paths.md describes the whole.
//!
//! Costs travel in items beside a protocol's messages, which a router that does not know them skips. They never bear on
//! freedom from loops: they only choose among next hops that the protocol's rules allow.

mod choice;
mod delayed;
mod flood;
mod refresh;
mod wire;

use std::collections::BTreeMap;

use xdpmesh_common::{Link, NodeAddr};

use self::choice::Choice;
pub(crate) use self::choice::{Candidate, is_in_use};
use self::delayed::Delayed;
use self::flood::Floods;
#[cfg(feature = "memory")]
pub(crate) use self::flood::send_due as send_floods;
use self::refresh::Refresh;
pub(crate) use self::refresh::{RISE, handle_timer, refresh};
pub(crate) use self::wire::{PathItems, Purpose, Search, put_hop_costs};
use crate::Instant;
use crate::metric::PathCost;
use crate::protocol::Context;
use crate::rate::RateLimiter;
use crate::time::{Timers, earliest};

/// What is kept about one route that has a next hop.
#[derive(Clone, Copy, Debug)]
struct Route {
    /// The cost by the cheapest next hop.
    cost: PathCost,
    /// Whether that next hop is the destination.
    is_direct: bool,
    choice: Choice,
    refresh: Refresh,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Paths {
    /// The protocol's table bounds this one.
    routes: BTreeMap<NodeAddr, Route>,
    refreshes: Timers<NodeAddr>,
    spares: Timers<NodeAddr>,
    /// It counts the refreshes that this node sends or relays.
    refresh_limiter: RateLimiter,
    floods: Floods,
    pub delayed: Delayed,
    /// The items of the frame that the protocol is reading.
    pub frame: PathItems,
}

impl Paths {
    pub fn cost(&self, dest: NodeAddr) -> Option<PathCost> {
        self.routes.get(&dest).map(|route| route.cost)
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.refreshes.next(), self.spares.next(), self.floods.deadline(), self.delayed.deadline()])
    }
}

impl Context<'_> {
    pub(crate) fn uses_costs(&self) -> bool {
        self.node.links.uses_costs()
    }

    pub(crate) fn link_cost(&self, link: Link) -> PathCost {
        if self.uses_costs() { self.node.links.price(link) } else { PathCost(1) }
    }

    /// Returns what the neighbour on `link` pays for sending to this node.
    pub(crate) fn inbound_cost(&self, link: Link) -> PathCost {
        if self.uses_costs() { self.node.links.inbound_price(link) } else { PathCost(1) }
    }

    /// Returns the cost of this node's best link.
    pub(crate) fn best_link_cost(&self) -> PathCost {
        self.node.links.least_inbound_price().unwrap_or(PathCost::LEAST)
    }

    /// Returns the cost of each hop of the path that the current frame's message lists.
    pub(crate) fn told_hop_costs(&self) -> &[Option<PathCost>] {
        &self.node.paths.frame.hop_costs
    }

    /// Returns the cost of `hops` beyond `link` that nobody has told. They are taken to be like that link.
    pub(crate) fn assumed_cost(&self, link: Link, hops: u8) -> PathCost {
        if self.uses_costs() { self.node.links.sound_price(link) } else { PathCost(1) }.times(hops.into())
    }

    /// Returns the cost of the route to `dest`, of `hops`, that the current frame offers.
    pub(crate) fn offered_cost(&self, from: Link, dest: NodeAddr, hops: u8) -> PathCost {
        let told = self.node.paths.frame.costs.iter().rfind(|&&(about, _)| about == dest);
        told.map_or_else(|| self.assumed_cost(from, hops), |&(_, cost)| cost)
    }

    /// Returns `message`, which offers this node's route to `dest`, with that route's cost.
    pub(crate) fn with_cost(&self, mut message: Vec<u8>, dest: NodeAddr) -> Vec<u8> {
        if let Some(cost) = self.node.paths.cost(dest) {
            wire::put_cost(&mut message, dest, cost);
        }
        message
    }

    /// Returns which of a route's next hops are to carry traffic. Call it before each write of the route.
    /// `is_advertised` says whether neighbours may depend on the route.
    pub(crate) fn choose_hops(&mut self, dest: NodeAddr, hops: &[Candidate], is_advertised: bool) -> Vec<bool> {
        let least = hops.iter().map(|hop| hop.cost).min();
        let Some(mut route) = self.route_by(dest, hops) else {
            return hops.iter().map(|hop| Some(hop.cost) == least).collect();
        };
        let active = route.choice.choose(self, dest, hops, route.refresh.last);
        route.refresh.follow(self, dest, hops, is_advertised);
        self.node.paths.routes.insert(dest, route);
        active
    }

    /// Records the one path that the protocol itself has chosen for `dest`, or that it has none.
    pub(crate) fn follow_path(&mut self, dest: NodeAddr, path: Option<Candidate>) {
        if let Some(mut route) = self.route_by(dest, path.as_slice()) {
            route.refresh.follow(self, dest, path.as_slice(), false);
            self.node.paths.routes.insert(dest, route);
        }
    }

    /// Returns whether the route to `dest` is to leave that path for one that costs `offered`.
    pub(crate) fn moves_to(&mut self, dest: NodeAddr, offered: PathCost) -> bool {
        let Some(mut route) = self.node.paths.routes.get(&dest).copied() else { return true };
        let moves = route.choice.moves(self, dest, route.cost, offered);
        self.node.paths.routes.insert(dest, route);
        moves
    }

    /// Returns the state of the route that has `hops`. Forgets it if it has none, or if routes do not go by cost.
    fn route_by(&mut self, dest: NodeAddr, hops: &[Candidate]) -> Option<Route> {
        let Some(cheapest) = hops.iter().min_by_key(|hop| hop.cost).filter(|_| self.uses_costs()) else {
            let paths = &mut self.node.paths;
            paths.routes.remove(&dest);
            paths.refreshes.cancel(dest);
            paths.spares.cancel(dest);
            return None;
        };
        let (cost, is_direct) = (cheapest.cost, cheapest.distance == 1);
        Some(match self.node.paths.routes.get(&dest) {
            Some(&known) => Route { cost, is_direct, ..known },
            None => Route { cost, is_direct, choice: Choice::new(self.now), refresh: Refresh::start(self, dest, hops) },
        })
    }
}
