//! Routers and the real forwarding function on a shared medium and a virtual
//! clock. After every step it checks that the next hops which routers write form no loop.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use etherparse::PacketBuilder;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use xdpmesh_common::config::{Learning, NodeConfig};
use xdpmesh_common::control::BootId;
use xdpmesh_common::{Link, Mac, MeshAddr, NodeAddr};
use xdpmesh_routing::ProtocolConfig;
use xdpmesh_routing::aodv::AodvConfig;
use xdpmesh_routing::dir::DirConfig;
use xdpmesh_routing::dos::DosConfig;
use xdpmesh_routing::dsr::DsrConfig;
use xdpmesh_routing::mraodv::MraodvConfig;
use xdpmesh_routing::testing::{self, Effect, Host, node_config};
use xdpmesh_routing::{Concern, HOLD_DOWN, Input, Instant, Maps, Metric, Output, Router};

pub const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub fn addr(node: usize) -> NodeAddr {
    NodeAddr(NodeAddr::new(10, 42, 0, 1).0 + node as u32)
}

pub fn mac(node: usize) -> Mac {
    Mac([2, 0, 0, 0, 0, node as u8])
}

pub fn is_control(frame: &[u8]) -> bool {
    is_envelope(frame) || frame[23] == 17 && frame[34..36] == 654u16.to_be_bytes() || frame[23] == 48 && frame[38] != 96
}

pub fn is_envelope(frame: &[u8]) -> bool {
    frame[12..14] == [0x88, 0xb5]
}

/// One direction of a link.
#[derive(Clone, Copy)]
pub struct Path {
    pub delay: Duration,
    /// The largest random extra delay, which reorders frames.
    pub jitter: Duration,
    pub loss: f64,
    /// The loss that unicast frames suffer on top of `loss`.
    pub unicast_loss: f64,
    /// The same for broadcasts.
    pub broadcast_loss: f64,
    /// How long each data frame occupies the link. Frames queue behind it, and data is dropped after 50 ms of that.
    pub airtime: Duration,
    /// How long control frames wait behind a backlog of data, which keeps arriving meanwhile.
    pub backlog: Duration,
}

pub const SOUND: Path = Path {
    delay: Duration::from_millis(1),
    jitter: Duration::ZERO,
    loss: 0.0,
    unicast_loss: 0.0,
    broadcast_loss: 0.0,
    airtime: Duration::ZERO,
    backlog: Duration::ZERO,
};

#[derive(Clone, Copy, Debug)]
pub enum Setup {
    Dos(DosConfig),
    Dir,
    Ecmf { echoes: bool },
    Aodv,
    Mraodv { mnh: bool },
    Dsr { suppression: bool },
}

impl Setup {
    fn config(self) -> ProtocolConfig {
        match self {
            Self::Dos(config) => ProtocolConfig::Dos(config),
            Self::Dir => ProtocolConfig::Dir(DirConfig::default()),
            Self::Ecmf { .. } => ProtocolConfig::Ecmf(Learning::PAPER),
            Self::Aodv => ProtocolConfig::Aodv(AodvConfig::default()),
            Self::Mraodv { mnh } => {
                let mut config = MraodvConfig::default();
                config.mnh = mnh;
                ProtocolConfig::Mraodv(config)
            }
            Self::Dsr { suppression } => {
                let mut config = DsrConfig::default();
                config.suppresses_replies = suppression;
                ProtocolConfig::Dsr(config)
            }
        }
    }
}

pub const DOS: fn() -> Setup = || Setup::Dos(DosConfig::default());
pub const MRAODV: fn() -> Setup = || Setup::Mraodv { mnh: false };
pub const MNH: fn() -> Setup = || Setup::Mraodv { mnh: true };
pub const DSR: fn() -> Setup = || Setup::Dsr { suppression: true };
/// The protocols that have labels to guard.
pub const ORDERED: [fn() -> Setup; 5] = [DOS, || Setup::Dir, || Setup::Aodv, MRAODV, MNH];
pub const ON_DEMAND: [fn() -> Setup; 6] = [DOS, || Setup::Dir, || Setup::Aodv, MRAODV, MNH, DSR];
pub const ALL: [fn() -> Setup; 7] =
    [DOS, || Setup::Dir, || Setup::Aodv, MRAODV, MNH, DSR, || Setup::Ecmf { echoes: true }];

pub struct Node {
    pub router: Router,
    pub host: Host,
    /// The time and number of each packet that its applications got.
    pub received: Vec<(Instant, u32)>,
    pub icmp: Vec<Vec<u8>>,
    pub concerns: BTreeSet<Concern>,
    pub booted: Instant,
}

pub struct Net {
    pub now: Instant,
    pub nodes: Vec<Node>,
    pub paths: BTreeMap<(usize, usize), Path>,
    /// The time, sender and bytes of every frame sent.
    pub air: Vec<(Instant, usize, Vec<u8>)>,
    pub rng: ChaCha8Rng,
    /// Whether radios hand up frames for other stations.
    pub overhearing: bool,
    /// Whether a frame from one node is lost on its way to another.
    pub drops: fn(usize, usize, &[u8]) -> bool,
    /// The key file that each node reads at its next start.
    pub keys: BTreeMap<usize, String>,
    /// The address that a node takes at its next start, in place of its usual one.
    pub addresses: BTreeMap<usize, NodeAddr>,
    /// The routers whose first LAN is one and the same.
    pub lan: BTreeSet<usize>,
    /// The sender and bytes of every frame that a router has sent there.
    pub on_lan: Vec<(usize, Vec<u8>)>,
    in_flight: BTreeMap<(Instant, usize, usize), Vec<u8>>,
    busy_until: BTreeMap<(usize, usize), Instant>,
    metric: Metric,
    setup: Setup,
    seed: u64,
    pub packets_sent: u32,
}

impl Net {
    /// Returns DOS routers that have just started.
    pub fn cold(edges: &[(usize, usize)], config: DosConfig, seed: u64) -> Self {
        Self::start(edges, Setup::Dos(config), seed)
    }

    pub fn start(edges: &[(usize, usize)], setup: Setup, seed: u64) -> Self {
        let mut net = Self {
            // The run starts shortly before the dataplane's clock wraps.
            now: Instant(ms(u64::from(u32::MAX) - 5000)),
            nodes: Vec::new(),
            paths: BTreeMap::new(),
            air: Vec::new(),
            rng: ChaCha8Rng::seed_from_u64(seed),
            overhearing: true,
            drops: |_, _, _| false,
            keys: BTreeMap::new(),
            addresses: BTreeMap::new(),
            lan: BTreeSet::new(),
            on_lan: Vec::new(),
            in_flight: BTreeMap::new(),
            busy_until: BTreeMap::new(),
            metric: Metric::Airtime,
            setup,
            seed,
            packets_sent: 0,
        };
        for node in 0..=edges.iter().map(|&(a, b)| a.max(b)).max().unwrap() {
            let node = net.boot(node);
            net.nodes.push(node);
        }
        edges.iter().for_each(|&(a, b)| net.join(a, b, SOUND));
        net
    }

    /// Returns routers that are past their hold-down.
    pub fn ready(edges: &[(usize, usize)], setup: Setup, seed: u64) -> Self {
        let mut net = Self::start(edges, setup, seed);
        net.run(HOLD_DOWN);
        net
    }

    /// Starts all routers anew with the papers' metric.
    pub fn by_hops(mut self) -> Self {
        self.metric = Metric::Hops;
        (0..self.nodes.len()).for_each(|node| self.reboot(node));
        self.run(HOLD_DOWN);
        self
    }

    pub fn seeded(edges: &[(usize, usize)], seed: u64) -> Self {
        Self::ready(edges, Setup::Dos(DosConfig::default()), seed)
    }

    pub fn dir(edges: &[(usize, usize)]) -> Self {
        Self::ready(edges, Setup::Dir, 1)
    }

    pub fn new(edges: &[(usize, usize)]) -> Self {
        Self::seeded(edges, 1)
    }

    fn boot(&mut self, node: usize) -> Node {
        let own = self.addresses.get(&node).copied().unwrap_or(addr(node));
        let mut config = node_config(MeshAddr::new(own, 16).unwrap(), BootId(self.rng.random()), mac(node));
        self.setup.config().configure(&mut config);
        config.set_sends_echoes(!matches!(self.setup, Setup::Ecmf { echoes: false }));
        Node {
            router: self.router(node, config, self.now),
            host: Host::new(self.rng.random()),
            received: Vec::new(),
            icmp: Vec::new(),
            concerns: BTreeSet::new(),
            booted: self.now,
        }
    }

    fn router(&mut self, node: usize, config: NodeConfig, booted: Instant) -> Router {
        let router =
            Router::new(config, self.setup.config().build(), self.rng.random(), booted).with_metric(self.metric);
        match self.keys.get(&node) {
            Some(text) => router.with_keys(text.parse().unwrap(), self.now),
            None => router,
        }
    }

    pub fn crash(&mut self, node: usize) {
        self.nodes[node].host.crashed = Some(self.now);
    }

    /// The daemon stops running, and what comes for it waits.
    pub fn stall(&mut self, node: usize) {
        self.nodes[node].host.crashed = Some(self.now);
        self.nodes[node].host.queue_inputs();
    }

    /// Returns how many inputs have waited.
    pub fn wake(&mut self, node: usize) -> usize {
        let mut count = 0;
        self.step(node, |node| count = node.wake());
        count
    }

    /// A new daemon takes over the dataplane.
    pub fn resume(&mut self, node: usize) {
        self.nodes[node].router = self.router(node, *self.nodes[node].router.config(), self.nodes[node].booted);
        self.step(node, |node| node.resume());
    }

    pub fn reboot(&mut self, node: usize) {
        self.nodes[node] = self.boot(node);
    }

    pub fn join(&mut self, a: usize, b: usize, path: Path) {
        self.paths.extend([((a, b), path), ((b, a), path)]);
    }

    pub fn cut(&mut self, a: usize, b: usize) {
        self.paths.retain(|&ends, _| ends != (a, b) && ends != (b, a));
    }

    /// An application sends one numbered UDP packet.
    pub fn send_from_port(&mut self, from: usize, to: usize, port: u16) {
        let mut frame = Vec::new();
        let builder = PacketBuilder::ethernet2([6; 6], [6; 6]);
        let builder = builder.ipv4(addr(from).0.to_be_bytes(), addr(to).0.to_be_bytes(), 64).udp(port, 9);
        builder.write(&mut frame, &self.packets_sent.to_be_bytes()).unwrap();
        self.packets_sent += 1;
        self.leave(from, frame);
    }

    pub fn send(&mut self, from: usize, to: usize) {
        self.send_from_port(from, to, 5000);
    }

    /// Sends 200 packets a second.
    pub fn flow(&mut self, from: usize, to: usize, span: Duration) {
        for _ in 0..span.as_millis() / 5 {
            self.send(from, to);
            self.run(ms(5));
        }
    }

    pub fn run(&mut self, span: Duration) {
        let end = self.now + span;
        for _ in 0..1_000_000 {
            let arrival = self.in_flight.keys().next().map(|key| key.0);
            let timer = (0..self.nodes.len())
                .filter(|&n| self.nodes[n].host.crashed.is_none())
                .filter_map(|n| Some((self.nodes[n].router.deadline()?, n)))
                .min();
            match timer {
                Some((at, node)) if at <= end && arrival.is_none_or(|arrival| at < arrival) => {
                    self.now = self.now.max(at);
                    self.input(node, Input::Timer);
                }
                _ if arrival.is_some_and(|arrival| arrival <= end) => {
                    let ((at, _, node), frame) = self.in_flight.pop_first().unwrap();
                    self.now = at;
                    self.arrive(node, frame);
                }
                _ => return self.now = end,
            }
        }
        panic!("the routers spin (seed {})", self.seed);
    }

    pub fn leave(&mut self, node: usize, frame: Vec<u8>) {
        self.step(node, |node| node.send(frame));
    }

    pub fn arrive(&mut self, node: usize, frame: Vec<u8>) {
        self.step(node, |node| node.hear(frame));
    }

    pub fn input(&mut self, node: usize, input: Input<'_>) {
        self.step(node, |node| node.handle(input));
    }

    /// Lets one node act, and carries out what it has done.
    pub fn step(&mut self, node: usize, act: impl FnOnce(&mut testing::Node<'_>)) {
        let Node { router, host, .. } = &mut self.nodes[node];
        let admitted = (router.config().checks_admission(), host.tables.admitted.clone());
        act(&mut testing::Node::new(router, host, self.now));
        let effects = host.take_effects();
        // An admission opens hops that were in the tables already.
        if admitted.0 != router.config().checks_admission() || admitted.1 != host.tables.admitted {
            for dest in Vec::from_iter(host.tables.routes.keys().copied()) {
                self.assert_no_loop_through(node, dest);
            }
        }
        for effect in effects {
            match effect {
                Effect::Transmit(frame) => self.transmit(node, frame),
                Effect::Lan(0, frame) if self.lan.contains(&node) => self.send_on_lan(Some(node), frame),
                Effect::Deliver(frame) => {
                    self.nodes[node].received.push((self.now, u32::from_be_bytes(*frame.last_chunk().unwrap())))
                }
                Effect::Written(dest, Some(entry))
                    if !entry.hops().is_empty() && !matches!(self.setup, Setup::Dsr { .. }) =>
                {
                    self.assert_no_loop_through(node, dest)
                }
                Effect::Other(Output::Icmp { message, .. }) => self.nodes[node].icmp.push(message),
                Effect::Other(Output::Concern { concern, .. }) => _ = self.nodes[node].concerns.insert(concern),
                _ => {}
            }
        }
    }

    /// A router sends on the LAN, or with `None` a host.
    pub fn send_on_lan(&mut self, from: Option<usize>, frame: Vec<u8>) {
        self.on_lan.extend(from.map(|router| (router, frame.clone())));
        for router in self.lan.clone().into_iter().filter(|&router| Some(router) != from) {
            self.step(router, |node| node.hear_on_lan(0, frame.clone()));
        }
    }

    fn transmit(&mut self, from: usize, frame: Vec<u8>) {
        for (&(_, to), path) in self.paths.range((from, 0)..(from + 1, 0)) {
            let is_unicast = frame[..6] != Mac::BROADCAST.0;
            let is_wanted = self.overhearing || frame[..6] == mac(to).0 || !is_unicast;
            let loss =
                1.0 - (1.0 - path.loss) * (1.0 - if is_unicast { path.unicast_loss } else { path.broadcast_loss });
            if is_wanted && !(self.drops)(from, to, &frame) && !self.rng.random_bool(loss) {
                let backlog = if is_control(&frame) { path.backlog } else { Duration::ZERO };
                let busy_until = self.busy_until.entry((from, to)).or_default();
                let queued = *busy_until - self.now;
                if !is_control(&frame) && frame[..6] == mac(to).0 {
                    if queued > ms(50) {
                        continue;
                    }
                    *busy_until = self.now + queued + path.airtime;
                }
                let at = self.now + queued + path.delay + backlog + path.jitter.mul_f64(self.rng.random());
                self.in_flight.insert((at, self.air.len(), to), frame.clone());
            }
        }
        self.air.push((self.now, from, frame));
    }

    fn assert_no_loop_through(&self, start: usize, dest: NodeAddr) {
        let (mut reached, mut frontier) = (BTreeSet::new(), vec![start]);
        while let Some(node) = frontier.pop() {
            // A dataplane with no daemon blocks a hop that could loop, but leaves it in the table.
            if self.nodes.get(node).is_some_and(|node| node.host.crashed.is_some()) {
                continue;
            }
            let hops = self.hops_to(node, dest, 0).into_iter().filter(|&next| self.admits(next, node));
            frontier.extend(hops.filter(|&next| reached.insert(next)));
        }
        assert!(!reached.contains(&start), "a loop to {dest} through node {start} (seed {})", self.seed);
    }

    /// Returns whether the dataplane of `relay` would relay a packet from `sender`.
    pub fn admits(&self, relay: usize, sender: usize) -> bool {
        let Some(Node { router, host, .. }) = self.nodes.get(relay) else { return true };
        !router.config().checks_admission() || host.admitted(Link { iface: 0, mac: mac(sender) }).is_some()
    }

    pub fn hops_to(&self, node: usize, dest: NodeAddr, min_weight: u8) -> Vec<usize> {
        let entry =
            self.nodes.get(node).and_then(|Node { host: Host { tables, .. }, .. }| match tables.learned.get(&dest) {
                Some(route) => Some(route.hops.as_entry(Learning::PAPER, self.now.millis())),
                None => tables.routes.get(&dest).copied(),
            });
        let entry = entry.unwrap_or_default();
        let hops = entry.hops().iter().filter(|hop| hop.weight >= min_weight);
        hops.map(|hop| hop.link.mac.0[5].into()).collect::<BTreeSet<_>>().into_iter().collect()
    }
}

pub fn line(nodes: usize) -> Vec<(usize, usize)> {
    (1..nodes).map(|node| (node - 1, node)).collect()
}

pub fn grid(side: usize) -> Vec<(usize, usize)> {
    let across = (0..side * side).filter(|node| node % side > 0).map(|node| (node - 1, node));
    across.chain((side..side * side).map(|node| (node - side, node))).collect()
}

/// Two paths from 0 to 3, by 1 and by 2.
pub const DIAMOND: [(usize, usize); 4] = [(0, 1), (0, 2), (1, 3), (2, 3)];
