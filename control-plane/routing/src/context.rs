//! What a routing protocol may use of its node.

use std::collections::VecDeque;
use std::time::Duration;

use rand::RngExt;
use rand_chacha::ChaCha8Rng;
use xdpmesh_common::config::NodeConfig;
use xdpmesh_common::route::{Hop, RouteEntry};
use xdpmesh_common::{Link, Mac, MeshAddr, NodeAddr};

use crate::auth::{Guard, MAX_TRAILER_LEN};
use crate::carrier::Carrier;
use crate::fib::Fib;
use crate::fib::NextHop;
use crate::icmp::{self, Problem};
use crate::link::LinkMonitor;
use crate::ordered::{MIN_OFFERED_LIFETIME, ROUTE_LIFETIME};
use crate::outbox::Outbox;
use crate::rate::{Pace, Rate};
use crate::recent::Recent;
use crate::salvage::Salvage;
use crate::wire::{self, ENVELOPE_LEN, WireError};
use crate::{Instant, Limits, Maps, Output, Stat, Stats};

/// Neighbours may have a smaller MTU than this node.
const MAX_CONTROL_PACKET: usize = 1200;
const ICMP_RATE: Rate = Rate { per_second: 100, burst: 256 };
/// Time for a flood and its reply.
const LAST_RESORT_WINDOW: Duration = Duration::from_secs(1);

/// The parts of a router that every protocol shares.
#[derive(Clone)]
pub(crate) struct Services {
    pub config: NodeConfig,
    pub limits: Limits,
    /// The protocol's.
    pub kind: u8,
    pub carrier: Option<&'static dyn Carrier>,
    pub hold_down_ends: Instant,
    pub fib: Fib,
    pub links: LinkMonitor,
    pub outbox: Outbox,
    pub salvage: Salvage,
    pub outputs: VecDeque<Output>,
    pub rng: ChaCha8Rng,
    pub stats: Stats,
    pub guard: Option<Guard>,
    /// The destinations that are being sought over distrusted links too.
    pub last_resorts: Recent,
    /// Those that the frame in hand says so of.
    pub marked: Vec<NodeAddr>,
    pub paces: Paces,
}

#[derive(Clone, Default)]
pub(crate) struct Paces {
    pub errors: Pace,
    /// Apart, so that a scan does not keep path MTU discovery from working.
    unreachable: Pace,
    other_icmp: Pace,
}

/// A protocol's view of its node, during one input.
pub struct Context<'a> {
    pub now: Instant,
    pub(crate) maps: &'a mut dyn Maps,
    pub(crate) node: &'a mut Services,
}

impl Context<'_> {
    pub fn addr(&self) -> MeshAddr {
        self.node.config.addr
    }

    /// Until then, neighbours may still route through an earlier run of this node.
    pub fn hold_down_ends(&self) -> Instant {
        self.node.hold_down_ends
    }

    /// When a route that is offered for `lifetime` ends, unless traffic uses it. Where spare hops
    /// lapse, the rest of its path soon will, and then it must not be offered to others.
    pub(crate) fn end_of(&self, lifetime: Duration) -> Instant {
        self.now
            + lifetime.min(if self.node.links.drops_spares() {
                MIN_OFFERED_LIFETIME - Duration::from_millis(1)
            } else {
                ROUTE_LIFETIME
            })
    }

    pub fn rng(&mut self) -> &mut ChaCha8Rng {
        &mut self.node.rng
    }

    pub fn count(&mut self, stat: Stat) {
        self.node.stats.count(stat);
    }

    /// A message is ignored because the table that `full` names has no room.
    pub fn count_full(&mut self, full: Stat) {
        self.count(full);
        self.count(Stat::DropTableFull);
    }

    /// The link on which a neighbour was heard last.
    pub fn link_to(&self, neighbor: NodeAddr) -> Option<Link> {
        let links = self.node.links.neighbors().filter(|known| known.addr == neighbor);
        links.max_by_key(|known| known.last_frame).map(|known| known.link)
    }

    pub fn neighbor_on(&self, link: Link) -> Option<NodeAddr> {
        self.node.links.neighbors().find(|known| known.link == link).map(|known| known.addr)
    }

    /// # Errors
    /// If one of `nodes` cannot be a node of this mesh.
    pub fn check_nodes(&self, mut nodes: impl Iterator<Item = NodeAddr>) -> Result<(), WireError> {
        nodes.find(|&node| !self.addr().contains(node)).map_or(Ok(()), |stranger| Err(WireError::Foreign(stranger)))
    }

    /// The dataplane's entry, with the timestamps that traffic has left in it.
    pub fn route(&self, dest: NodeAddr) -> Option<RouteEntry> {
        self.maps.route(dest)
    }

    /// Replaces the next hops. With none, the entry stays to record passing traffic.
    pub fn install(&mut self, dest: NodeAddr, hops: &[NextHop]) {
        self.node.fib.install(self.maps, &mut self.node.links, self.now, dest, hops, false);
    }

    /// An entry that does not expire, by which source routes are followed.
    pub fn install_neighbor(&mut self, neighbor: NodeAddr, link: Link) {
        let hop = NextHop { link, expires: self.now, active: true };
        self.node.fib.install(self.maps, &mut self.node.links, self.now, neighbor, &[hop], true);
    }

    pub fn uninstall(&mut self, dest: NodeAddr) {
        self.node.fib.remove(self.maps, &mut self.node.links, dest);
    }

    /// Whether to act on a request for `dest` that came over `from`.
    pub fn heeds_request(&mut self, from: Link, dest: NodeAddr) -> bool {
        let is_allowed = self.node.links.allows_request(from, self.now);
        if !is_allowed {
            self.count(Stat::RequestsLimited);
        }
        self.set_last_resort(dest, self.node.marked.contains(&dest));
        is_allowed && self.heeds(from, dest, true)
    }

    /// Whether to take an offer of a route to `dest`, which came over `from` in a search for `sought`.
    pub fn heeds_offer(&mut self, from: Link, dest: NodeAddr, sought: NodeAddr) -> bool {
        let links = &self.node.links;
        let has_better =
            || self.route(dest).is_some_and(|entry| entry.hops().iter().any(|hop| !links.is_distrusted(hop.link)));
        !links.is_distrusted(from) || self.heeds(from, sought, !has_better())
    }

    /// Whether to take a reply that its search cannot do without, even if this node has a better route.
    pub fn heeds_sole_reply(&mut self, from: Link, dest: NodeAddr) -> bool {
        !self.node.links.is_shunned(from, self.now) || self.heeds(from, dest, true)
    }

    fn heeds(&mut self, from: Link, sought: NodeAddr, is_needed: bool) -> bool {
        let is_heeded = !self.node.links.is_distrusted(from)
            || is_needed && self.is_last_resort(sought) && self.node.links.tolerate(from, self.now);
        if !is_heeded {
            self.count(Stat::DropDistrusted);
        }
        is_heeded
    }

    pub fn is_last_resort(&self, dest: NodeAddr) -> bool {
        self.node.last_resorts.has(dest, self.now)
    }

    pub(crate) fn set_last_resort(&mut self, dest: NodeAddr, is_last_resort: bool) {
        if is_last_resort {
            self.node.last_resorts.note(dest, self.now, LAST_RESORT_WINDOW);
        } else {
            self.node.last_resorts.forget(dest);
        }
    }

    /// Like [`Self::broadcast`], and passes on that the search for `dest` is a last resort.
    pub fn broadcast_request(&mut self, dest: NodeAddr, message: &[u8], jitter: Duration) {
        let mark = if self.is_last_resort(dest) { wire::last_resort_item(dest) } else { Vec::new() };
        self.broadcast(&[message, &mark].concat(), jitter);
    }

    pub fn send(&mut self, to: Link, message: &[u8]) {
        self.rely_on(to);
        self.queue(to, message, self.now);
    }

    /// A search depends on `link`, so it is tried unless it has just passed a unicast.
    pub fn rely_on(&mut self, link: Link) {
        self.node.links.note_unicast(link, self.now);
    }

    /// Tells this node's protocol and boot ID to those that cannot read its [`Carrier`]'s packets: to routers of
    /// another protocol, and to dataplanes with no daemon.
    pub fn greet(&mut self) {
        if self.node.carrier.is_some() {
            self.broadcast(&[], Duration::ZERO);
        }
    }

    pub fn has_keys(&self) -> bool {
        self.node.guard.is_some()
    }

    /// Sends on every interface, after a random wait of up to `jitter`.
    pub fn broadcast(&mut self, message: &[u8], jitter: Duration) {
        let due = self.now + jitter.mul_f64(self.node.rng.random());
        let config = self.node.config;
        for (iface, _) in config.ifaces() {
            self.queue(Link { iface, mac: Mac::BROADCAST }, message, due);
        }
    }

    fn queue(&mut self, to: Link, message: &[u8], due: Instant) {
        // A standard's packet has one message.
        let room = if self.node.carrier.is_some() { 0 } else { self.room(to.iface) };
        self.node.outbox.push(to, message, due, room);
    }

    /// For the messages of one frame.
    pub(crate) fn room(&self, iface: u8) -> usize {
        let mtu = usize::from(self.node.config.link_mtu(iface)).min(MAX_CONTROL_PACKET);
        mtu.saturating_sub(ENVELOPE_LEN + wire::MTU_ITEM_LEN + MAX_TRAILER_LEN)
    }

    /// Whether a packet for `dest` has left by `link` so lately that it may have been lost with it.
    pub(crate) fn has_just_sent(&self, dest: NodeAddr, link: Link) -> bool {
        const IN_USE_MS: u32 = 1500;
        let is_it = |hop: &Hop| hop.link == link && hop.used.is_within(IN_USE_MS, self.now.millis());
        self.route(dest).is_some_and(|entry| entry.hops().iter().any(is_it))
    }

    pub(crate) fn has_usable_route(&self, dest: NodeAddr) -> bool {
        let now = self.now.millis();
        let learned = || self.maps.learned(dest).map(|route| route.hops.as_entry(self.node.config.learning(), now));
        let is_usable = |entry: RouteEntry| entry.is_usable(now);
        self.route(dest).is_some_and(is_usable) || learned().is_some_and(is_usable)
    }

    pub(crate) fn send_icmp(&mut self, problem: Problem, packet: &[u8]) {
        let Some((to, message)) = icmp::error(self.addr(), problem, packet) else { return };
        if self.allows_icmp(matches!(problem, Problem::Unreachable)) {
            self.node.outputs.push_back(Output::Icmp { to, message });
        }
    }

    /// Counts it as sent, or as limited.
    pub(crate) fn allows_icmp(&mut self, is_unreachable: bool) -> bool {
        let Paces { unreachable, other_icmp, .. } = &mut self.node.paces;
        let is_allowed = if is_unreachable { unreachable } else { other_icmp }.allows(ICMP_RATE, self.now);
        self.count(if is_allowed { Stat::IcmpSent } else { Stat::IcmpLimited });
        is_allowed
    }
}
