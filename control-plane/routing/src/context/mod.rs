//! What a routing protocol may use of its node.

mod frames;
mod links;

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use rand::RngExt;
use rand_chacha::ChaCha8Rng;
use xdpmesh_common::config::{MAX_IFACES, NodeConfig};
use xdpmesh_common::route::{Hop, RouteEntry};
use xdpmesh_common::tables::RestartState;
use xdpmesh_common::{Link, Mac, MeshAddr, NodeAddr};

use crate::admission::Admission;
use crate::auth::{Guard, MAX_TRAILER_LEN};
use crate::concerns::Concerns;
use crate::encapsulation::Codec;
use crate::fib::Fib;
use crate::fib::NextHop;
use crate::icmp::{self, Problem};
pub(crate) use crate::link::{DEAD_INTERVAL, LOSSY_COPIES};
use crate::link::{LinkMonitor, LinkReports};
use crate::outbox::Outbox;
use crate::paths::Paths;
use crate::rate::{Rate, RateLimiter};
use crate::recent::Recent;
use crate::retirement::Retirements;
use crate::salvage::Salvage;
use crate::wire::{self, ENVELOPE_LEN, WireError};
use crate::{Instant, Limits, Maps, Output, Stat, Stats};

/// The largest control packet. It is kept small because neighbours may have a smaller MTU than this node.
const MAX_CONTROL_PACKET: usize = 1200;
const ICMP_RATE: Rate = Rate { per_second: 100, burst: 256 };

/// The parts of a router that every protocol shares.
#[derive(Clone)]
pub(crate) struct Services {
    pub config: NodeConfig,
    pub limits: Limits,
    /// The envelope kind of the protocol's frames.
    pub kind: u8,
    pub codec: Option<&'static dyn Codec>,
    pub admission: Admission,
    /// The protocol frames that wait until their link has answered an echo.
    pub held_frames: VecDeque<HeldFrame>,
    /// Whether the routes that are being dropped are only suspected, and so may linger.
    pub is_suspicion: bool,
    /// The number of the last protocol broadcast on each interface.
    pub broadcasts: [u8; MAX_IFACES],
    /// The links whose counters the caller is to read from the radio.
    pub station_queries: BTreeSet<Link>,
    pub fib: Fib,
    pub paths: Paths,
    pub links: LinkMonitor,
    pub outbox: Outbox,
    pub salvage: Salvage,
    pub outputs: VecDeque<Output>,
    pub rng: ChaCha8Rng,
    pub stats: Stats,
    pub concerns: Concerns,
    pub guard: Option<Guard>,
    /// Whether another router has this node's address, and neither will move.
    pub has_twin: bool,
    pub retirements: Retirements,
    /// The destinations that are being sought over distrusted links too.
    pub last_resorts: Recent,
    /// The destinations that the current frame marks as last-resort searches.
    pub marked: Vec<NodeAddr>,
    pub limiters: RateLimiters,
}

#[derive(Clone, Debug)]
pub(crate) struct HeldFrame {
    pub from: Link,
    pub since: Instant,
    pub bytes: Vec<u8>,
}

#[derive(Clone, Default)]
pub(crate) struct RateLimiters {
    pub errors: RateLimiter,
    /// Unreachable errors have their own limiter, so that a scan cannot starve path MTU discovery.
    unreachable: RateLimiter,
    other_icmp: RateLimiter,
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

    /// Returns when this router started. It may take routes from then on, because its dataplane checks admission.
    pub fn hold_down_ends(&self) -> Instant {
        self.node.admission.started()
    }

    pub fn rng(&mut self) -> &mut ChaCha8Rng {
        &mut self.node.rng
    }

    pub fn count(&mut self, stat: Stat) {
        self.node.stats.count(stat);
    }

    /// Counts a message that is ignored because the table that `full` names has no room.
    pub fn count_full(&mut self, full: Stat) {
        self.count(full);
        self.count(Stat::DropTableFull);
    }

    /// # Errors
    /// Fails if one of `nodes` cannot be a node of this mesh.
    pub fn check_nodes(&self, mut nodes: impl Iterator<Item = NodeAddr>) -> Result<(), WireError> {
        nodes.find(|&node| !self.addr().contains(node)).map_or(Ok(()), |stranger| Err(WireError::Foreign(stranger)))
    }

    /// Returns the dataplane's route entry, with the timestamps that traffic has left in it.
    pub fn route(&self, dest: NodeAddr) -> Option<RouteEntry> {
        self.maps.route(dest)
    }

    /// Replaces the next hops. With none, the entry stays to record passing traffic.
    pub fn install(&mut self, dest: NodeAddr, hops: &[NextHop]) {
        self.node.fib.install(self.maps, &mut self.node.links, self.now, dest, hops, false);
    }

    /// Installs a neighbour's route entry, which does not expire. The dataplane follows source routes by it.
    pub fn install_neighbor(&mut self, neighbor: NodeAddr, link: Link) {
        let hop = NextHop { link, expires: self.now, active: true };
        self.node.fib.install(self.maps, &mut self.node.links, self.now, neighbor, &[hop], true);
    }

    /// Sets whether local packets for `neighbor` take the source route in its restart state.
    pub(crate) fn set_detoured(&mut self, neighbor: NodeAddr, is_detoured: bool) {
        self.node.fib.set_detoured(self.maps, self.now, neighbor, is_detoured);
    }

    pub fn uninstall(&mut self, dest: NodeAddr) {
        self.node.fib.remove(self.maps, &mut self.node.links, dest);
    }

    /// Takes over an earlier daemon's entry for `dest`, with the hops that pass `keep`.
    pub(crate) fn adopt(&mut self, dest: NodeAddr, keep: impl Fn(Link) -> bool) {
        self.node.fib.adopt(self.maps, &mut self.node.links, self.now, dest, keep);
    }

    /// Call it before dropping the last next hop of `dest`. Returns whether that hop goes on carrying data, as it does
    /// when its link, or one further on, is only suspected.
    pub(crate) fn linger(&mut self, dest: NodeAddr, link: Link) -> bool {
        self.node.is_suspicion && self.node.fib.linger(self.maps, &mut self.node.links, self.now, dest, link)
    }

    /// Returns whether the route to `dest` has lately broken while it carried traffic.
    pub(crate) fn was_route_broken(&self, dest: NodeAddr) -> bool {
        self.node.fib.is_missed(dest, self.now)
    }

    pub(crate) fn is_lingering(&self, dest: NodeAddr) -> bool {
        self.node.fib.is_lingering(dest)
    }

    /// Call it when `link` is reported not to lead to `dest`. Returns whether that has ended a lingering route.
    pub(crate) fn break_lingering(&mut self, dest: NodeAddr, link: Link) -> bool {
        !self.node.is_suspicion && self.node.fib.break_lingering(self.maps, &mut self.node.links, self.now, dest, link)
    }

    /// Runs `act`, in which routes are dropped on suspicion if `is_suspicion`.
    pub(crate) fn on_suspicion<T>(&mut self, is_suspicion: bool, act: impl FnOnce(&mut Self) -> T) -> T {
        self.node.is_suspicion = is_suspicion;
        let result = act(self);
        self.node.is_suspicion = false;
        result
    }

    /// Returns how many destinations the protocol may have in the dataplane.
    pub(crate) fn max_routes(&self) -> usize {
        (self.node.limits.routes as usize).saturating_sub(self.node.fib.orphans())
    }

    /// Whether the dataplane can outlive this router, so that restart state is worth writing.
    #[expect(deprecated, reason = "maps from another crate may implement only the released method")]
    pub(crate) fn keeps_restart_state(&self) -> bool {
        self.maps.keeps_notes()
    }

    /// Stores what the next daemon must know about `dest`, or removes it.
    #[expect(deprecated, reason = "maps from another crate may implement only the released method")]
    pub(crate) fn save_restart_state(&mut self, dest: NodeAddr, state: Option<&RestartState>) {
        self.maps.set_note(dest, state);
    }

    /// Broadcasts like [`Self::broadcast`], and adds a mark if the search for `dest` is a last resort.
    pub fn broadcast_request(&mut self, dest: NodeAddr, message: &[u8], jitter: Duration) {
        let mark = if self.is_last_resort(dest) { wire::last_resort_item(dest) } else { Vec::new() };
        self.broadcast(&[message, &mark].concat(), jitter);
    }

    pub fn send(&mut self, to: Link, message: &[u8]) {
        self.rely_on(to);
        self.queue(to, message, self.now);
    }

    /// Announces this node's protocol and boot ID to neighbours that cannot read its [`Codec`]'s packets: routers of
    /// another protocol, and dataplanes with no daemon.
    pub fn greet(&mut self) {
        if self.node.codec.is_some() {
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

    pub(crate) fn queue(&mut self, to: Link, message: &[u8], due: Instant) {
        // A packet in a standard's format holds only one message.
        let room = if self.node.codec.is_some() { 0 } else { self.room(to.iface) };
        let mark: &[u8] = if self.node.is_suspicion { &wire::SUSPICION_ITEM } else { &[] };
        self.node.outbox.push(to, &[message, mark].concat(), due, room);
    }

    /// Returns how many bytes of messages fit one frame on `iface`.
    pub(crate) fn room(&self, iface: u8) -> usize {
        let mtu = usize::from(self.node.config.link_mtu(iface)).min(MAX_CONTROL_PACKET);
        let reports = if self.uses_costs() { LinkReports::MAX_LEN } else { 0 };
        mtu.saturating_sub(ENVELOPE_LEN + wire::MTU_ITEM_LEN + wire::SenderItem::LEN + reports + MAX_TRAILER_LEN)
    }

    /// Returns whether a packet for `dest` left by `link` so recently that a link failure may have lost it.
    pub(crate) fn has_just_sent(&self, dest: NodeAddr, link: Link) -> bool {
        const IN_USE_MS: u32 = 1500;
        let is_it = |hop: &Hop| hop.link == link && hop.used.is_within(IN_USE_MS, self.now.millis());
        self.route(dest).is_some_and(|entry| entry.hops().iter().any(is_it))
    }

    /// Returns whether a relayed packet for `dest` has left by `link`, and can be resent if another route turns up.
    pub(crate) fn may_salvage(&self, dest: NodeAddr, link: Link) -> bool {
        self.node.salvage.at_risk(link).any(|[source, to]| to == dest && source != self.addr().node)
    }

    pub(crate) fn has_usable_route(&self, dest: NodeAddr) -> bool {
        let now = self.now.millis();
        let learned = || self.maps.learned(dest).map(|route| route.hops.as_entry(self.node.config.learning(), now));
        let is_usable = |entry: RouteEntry| entry.is_usable(now) && !entry.is_lingering();
        self.route(dest).is_some_and(is_usable) || learned().is_some_and(is_usable)
    }

    pub(crate) fn send_icmp(&mut self, problem: Problem, packet: &[u8]) {
        let Some((to, message)) = icmp::error(self.addr(), problem, packet) else { return };
        if self.allows_icmp(matches!(problem, Problem::Unreachable)) {
            self.node.outputs.push_back(Output::Icmp { to, message });
        }
    }

    /// Returns whether the rate limiter allows an ICMP error, and counts the error as sent or as limited.
    pub(crate) fn allows_icmp(&mut self, is_unreachable: bool) -> bool {
        let RateLimiters { unreachable, other_icmp, .. } = &mut self.node.limiters;
        let is_allowed = if is_unreachable { unreachable } else { other_icmp }.allows(ICMP_RATE, self.now);
        self.count(if is_allowed { Stat::IcmpSent } else { Stat::IcmpLimited });
        is_allowed
    }
}
