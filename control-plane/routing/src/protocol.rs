//! What a routing protocol provides, and what it may use.

use std::collections::VecDeque;
use std::hash::{Hash, Hasher};
use std::time::Duration;

use rand::RngExt;
use rand_chacha::ChaCha8Rng;
use xdpmesh_common::config::NodeConfig;
use xdpmesh_common::event::Event;
use xdpmesh_common::packet::Ipv4;
use xdpmesh_common::route::RouteEntry;
use xdpmesh_common::{Link, Mac, MeshAddr, NodeAddr};

use crate::fib::Fib;
pub use crate::fib::NextHop;
use crate::icmp::{self, Problem};
use crate::link::LinkMonitor;
use crate::outbox::Outbox;
use crate::salvage::Salvage;
use crate::wire::{ENVELOPE_LEN, WireError};
use crate::{HOLD_DOWN, Instant, Limits, Maps, Output, Stat, Stats};

/// Neighbours may have a smaller MTU than this node.
const MAX_CONTROL_PACKET: usize = 1200;

/// One try of a search: its hop limit, and how many milliseconds it waits for a reply.
pub type Attempt = (u8, u64);

/// DOS, section IV.
const EXPANDING_RING: [Attempt; 5] = [(2, 60), (6, 140), (30, 500), (30, 1000), (30, 1000)];

pub trait Protocol {
    fn name(&self) -> &'static str;

    /// The envelope kind of its frames.
    fn kind(&self) -> u8;

    /// The body of a frame from a neighbour, `overheard` if it was for another station.
    ///
    /// # Errors
    /// If it is malformed, in which case none of it takes effect.
    fn handle_frame(&mut self, cx: &mut Context<'_>, from: Link, overheard: bool, body: &[u8])
    -> Result<(), WireError>;

    /// Makes one attempt to find a route, at most `hop_limit` hops far.
    fn request_route(&mut self, cx: &mut Context<'_>, dest: NodeAddr, hop_limit: u8);

    /// The dataplane had no next hop for a packet: a `relayed` one, or a local one.
    fn handle_miss(&mut self, cx: &mut Context<'_>, dest: NodeAddr, relayed: bool);

    /// No route may use `link` once this returns.
    fn handle_link_lost(&mut self, cx: &mut Context<'_>, link: Link);

    fn handle_timer(&mut self, cx: &mut Context<'_>);

    fn deadline(&self) -> Option<Instant>;

    fn describe(&self, dest: NodeAddr) -> Option<RouteDetail>;

    /// How long after its start a router takes no route. With none, its neighbours keep their routes through it.
    fn hold_down(&self) -> Duration {
        HOLD_DOWN
    }

    fn attempts(&self) -> &'static [Attempt] {
        &EXPANDING_RING
    }

    /// `packet` starts a search. True if it leaves at once, as the first attempt.
    fn searches_with(&mut self, _cx: &mut Context<'_>, _packet: &Ipv4) -> bool {
        false
    }

    /// No packets for `dest` are held any longer.
    fn handle_search_ended(&mut self, _cx: &mut Context<'_>, _dest: NodeAddr) {}

    /// Each report of the dataplane, before the router acts on it.
    fn handle_event(&mut self, _cx: &mut Context<'_>, _event: Event<'_>) {}

    /// An echo has shown that `link` works both ways. True if searches should ask again at once.
    fn handle_link_answered(&mut self, _cx: &mut Context<'_>, _link: Link) -> bool {
        false
    }

    /// For a model checker.
    fn as_checkable(&self) -> Option<&dyn Checkable> {
        None
    }
}

/// A protocol whose states can be copied and told apart.
pub trait Checkable {
    fn duplicate(&self) -> Box<dyn Protocol>;
    fn hash_state(&self, hasher: &mut dyn Hasher);
}

impl<P: Protocol + Clone + Hash + 'static> Checkable for P {
    fn duplicate(&self) -> Box<dyn Protocol> {
        Box::new(self.clone())
    }

    fn hash_state(&self, mut hasher: &mut dyn Hasher) {
        self.hash(&mut hasher);
    }
}

/// What a protocol knows about a route beyond the dataplane's entry.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RouteDetail {
    /// This node's place in the loop-free order, if it has taken one.
    pub label: Option<u128>,
    pub hops: Vec<HopDetail>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HopDetail {
    pub link: Link,
    pub label: u128,
    pub distance: u8,
}

/// The parts of a router that every protocol shares.
#[derive(Clone)]
pub(crate) struct Services {
    pub config: NodeConfig,
    pub limits: Limits,
    pub hold_down_ends: Instant,
    pub fib: Fib,
    pub links: LinkMonitor,
    pub outbox: Outbox,
    pub salvage: Salvage,
    pub outputs: VecDeque<Output>,
    pub rng: ChaCha8Rng,
    pub stats: Stats,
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
        self.node.fib.install(self.maps, &mut self.node.links, self.now, dest, hops);
    }

    pub fn uninstall(&mut self, dest: NodeAddr) {
        self.node.fib.remove(self.maps, &mut self.node.links, dest);
    }

    pub fn send(&mut self, to: Link, message: &[u8]) {
        self.queue(to, message, self.now);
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
        let mtu = usize::from(self.node.config.iface(to.iface).mtu).min(MAX_CONTROL_PACKET);
        self.node.outbox.push(to, message, due, mtu.saturating_sub(ENVELOPE_LEN));
    }

    pub(crate) fn has_usable_route(&self, dest: NodeAddr) -> bool {
        let now = self.now.millis();
        let learned = || self.maps.learned(dest).map(|route| route.hops.as_entry(self.node.config.learning(), now));
        let is_usable = |entry: RouteEntry| entry.is_usable(now);
        self.route(dest).is_some_and(is_usable) || learned().is_some_and(is_usable)
    }

    pub(crate) fn send_icmp(&mut self, problem: Problem, packet: &[u8]) {
        if let Some((to, message)) = icmp::error(self.addr(), problem, packet) {
            self.count(Stat::IcmpSent);
            self.node.outputs.push_back(Output::Icmp { to, message });
        }
    }
}
