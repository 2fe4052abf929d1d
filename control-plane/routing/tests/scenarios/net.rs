//! Routers and the real forwarding function on a shared medium and a virtual
//! clock. After every step it checks that the next hops which routers write form no loop.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use etherparse::PacketBuilder;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use xdpmesh_common::config::{Iface, Learning, NodeConfig};
use xdpmesh_common::control::{BootId, KIND_DIR, KIND_DOS};
use xdpmesh_common::counters::Counter;
use xdpmesh_common::forward::{Hook, Verdict, originate, receive};
use xdpmesh_common::memory::MemoryTables;
use xdpmesh_common::{Mac, MeshAddr, NodeAddr};
use xdpmesh_routing::dir::{self, Dir, DirConfig};
use xdpmesh_routing::dos::wire::Message;
use xdpmesh_routing::dos::{Dos, DosConfig};
use xdpmesh_routing::ecmf::Ecmf;
use xdpmesh_routing::protocol::Protocol;
use xdpmesh_routing::wire::ControlFrame;
use xdpmesh_routing::{HOLD_DOWN, Input, Instant, Output, Router, Stat};

pub fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub fn addr(node: usize) -> NodeAddr {
    NodeAddr::new(10, 42, 0, node as u8 + 1)
}

pub fn mac(node: usize) -> Mac {
    Mac([2, 0, 0, 0, 0, node as u8])
}

fn is_control(frame: &[u8]) -> bool {
    frame[12..14] == [0x88, 0xb5]
}

/// One direction of a link.
#[derive(Clone, Copy)]
pub struct Path {
    pub delay: Duration,
    /// Up to this much more, which reorders frames.
    pub jitter: Duration,
    pub loss: f64,
    /// What control frames wait behind a backlog of data, which keeps arriving meanwhile.
    pub backlog: Duration,
}

pub const SOUND: Path =
    Path { delay: Duration::from_millis(1), jitter: Duration::ZERO, loss: 0.0, backlog: Duration::ZERO };

#[derive(Clone, Copy)]
pub enum Setup {
    Dos(DosConfig),
    Dir,
    Ecmf { echoes: bool },
}

pub const ON_DEMAND: [fn() -> Setup; 2] = [|| Setup::Dos(DosConfig::default()), || Setup::Dir];

pub struct Node {
    pub router: Router,
    pub tables: MemoryTables,
    /// The time and number of each packet that its applications got.
    pub received: Vec<(Instant, u32)>,
    pub icmp: Vec<Vec<u8>>,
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
    in_flight: BTreeMap<(Instant, usize, usize), Vec<u8>>,
    setup: Setup,
    seed: u64,
    packets_sent: u32,
}

impl Net {
    /// Routers that have just started.
    pub fn cold(edges: &[(usize, usize)], config: DosConfig, seed: u64) -> Self {
        Self::start(edges, Setup::Dos(config), seed)
    }

    pub fn start(edges: &[(usize, usize)], setup: Setup, seed: u64) -> Self {
        let mut net = Self {
            // Shortly before the dataplane's clock wraps.
            now: Instant(ms(u64::from(u32::MAX) - 5000)),
            nodes: Vec::new(),
            paths: BTreeMap::new(),
            air: Vec::new(),
            rng: ChaCha8Rng::seed_from_u64(seed),
            overhearing: true,
            drops: |_, _, _| false,
            in_flight: BTreeMap::new(),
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

    /// Routers that are past their hold-down.
    pub fn ready(edges: &[(usize, usize)], setup: Setup, seed: u64) -> Self {
        let mut net = Self::start(edges, setup, seed);
        net.run(HOLD_DOWN);
        net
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
        let device = Iface { ifindex: 9, mtu: 1500, mac: Mac([6; 6]) };
        let mut config = NodeConfig::new(MeshAddr::new(addr(node), 16).unwrap(), BootId(self.rng.random()), device);
        config.set_iface(0, Iface { ifindex: 1, mtu: 1500, mac: mac(node) });
        let protocol: Box<dyn Protocol> = match self.setup {
            Setup::Dos(dos) => Box::new(Dos::new(dos)),
            Setup::Dir => Box::new(Dir::new(DirConfig::default())),
            Setup::Ecmf { echoes } => {
                config.set_learning(Learning::PAPER);
                config.set_sends_echoes(echoes);
                Box::new(Ecmf::default())
            }
        };
        Node {
            router: Router::new(config, protocol, self.rng.random(), self.now),
            tables: MemoryTables { copies: Some(Default::default()), ..MemoryTables::new(self.rng.random()) },
            received: Vec::new(),
            icmp: Vec::new(),
        }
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
            let timer = (0..self.nodes.len()).filter_map(|n| Some((self.nodes[n].router.deadline()?, n))).min();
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

    fn leave(&mut self, node: usize, mut frame: Vec<u8>) {
        let Node { router, tables, .. } = &mut self.nodes[node];
        tables.now = self.now.millis();
        match originate(router.config(), tables, frame.as_mut_slice()) {
            Verdict::PASS => self.input(node, Input::LocalPacket(frame)),
            Verdict::DROP | Verdict::DELIVER => {}
            Verdict { .. } => self.transmit(node, frame),
        }
        self.read_reports(node);
    }

    pub fn arrive(&mut self, node: usize, mut frame: Vec<u8>) {
        let Node { router, tables, received, .. } = &mut self.nodes[node];
        tables.now = self.now.millis();
        let mut verdict = receive(router.config(), tables, frame.as_mut_slice(), 1, Hook::Xdp);
        if verdict == Verdict::PASS {
            verdict = receive(router.config(), tables, frame.as_mut_slice(), 1, Hook::Tc);
        }
        match verdict {
            Verdict::DELIVER => received.push((self.now, u32::from_be_bytes(*frame.last_chunk().unwrap()))),
            Verdict::PASS => self.input(node, Input::Frame { iface: 0, bytes: &frame }),
            Verdict::DROP => {}
            Verdict { .. } => self.transmit(node, frame),
        }
        self.read_reports(node);
    }

    fn read_reports(&mut self, node: usize) {
        let Node { router, tables, .. } = &mut self.nodes[node];
        tables
            .copies
            .iter_mut()
            .flat_map(|all| all.drain(..))
            .for_each(|(link, frame)| router.handle_copy(self.now, link, frame));
        while let Some(report) = self.nodes[node].tables.reports.pop_front() {
            self.input(node, Input::Event(report.event().unwrap()));
        }
    }

    pub fn input(&mut self, node: usize, input: Input<'_>) {
        let Node { router, tables, .. } = &mut self.nodes[node];
        let before = tables.routes.clone();
        router.handle(self.now, tables, input);
        let outputs: Vec<_> = std::iter::from_fn(|| router.poll_output()).collect();
        for (dest, entry) in &self.nodes[node].tables.routes {
            if before.get(dest) != Some(entry) && !entry.hops().is_empty() {
                self.assert_no_loop_through(node, *dest);
            }
        }
        for output in outputs {
            match output {
                Output::Frame { bytes, .. } => self.transmit(node, bytes),
                Output::Release(frame) => self.leave(node, frame),
                Output::Icmp { message, .. } => self.nodes[node].icmp.push(message),
                Output::LinkLost { .. } | Output::BadFrame { .. } => {}
            }
        }
    }

    fn transmit(&mut self, from: usize, frame: Vec<u8>) {
        for (&(_, to), path) in self.paths.range((from, 0)..(from + 1, 0)) {
            let is_wanted = self.overhearing || frame[..6] == mac(to).0 || frame[..6] == Mac::BROADCAST.0;
            if is_wanted && !(self.drops)(from, to, &frame) && !self.rng.random_bool(path.loss) {
                let backlog = if is_control(&frame) { path.backlog } else { Duration::ZERO };
                let at = self.now + path.delay + backlog + path.jitter.mul_f64(self.rng.random());
                self.in_flight.insert((at, self.air.len(), to), frame.clone());
            }
        }
        self.air.push((self.now, from, frame));
    }

    fn assert_no_loop_through(&self, start: usize, dest: NodeAddr) {
        let (mut reached, mut frontier) = (BTreeSet::new(), vec![start]);
        while let Some(node) = frontier.pop() {
            frontier.extend(self.hops_to(node, dest, 0).into_iter().filter(|&next| reached.insert(next)));
        }
        assert!(!reached.contains(&start), "a loop to {dest} through node {start} (seed {})", self.seed);
    }

    fn hops_to(&self, node: usize, dest: NodeAddr, min_weight: u8) -> Vec<usize> {
        let entry = self.nodes.get(node).and_then(|Node { tables, .. }| match tables.learned.get(&dest) {
            Some(route) => Some(route.hops.as_entry(Learning::PAPER, self.now.millis())),
            None => tables.routes.get(&dest).copied(),
        });
        let entry = entry.unwrap_or_default();
        let hops = entry.hops().iter().filter(|hop| hop.weight >= min_weight);
        hops.map(|hop| hop.link.mac.0[5].into()).collect::<BTreeSet<_>>().into_iter().collect()
    }

    /// The next hops in the dataplane, standbys included.
    pub fn successors(&self, node: usize, dest: usize) -> Vec<usize> {
        self.hops_to(node, addr(dest), 0)
    }

    pub fn active_hops(&self, node: usize, dest: usize) -> Vec<usize> {
        self.hops_to(node, addr(dest), 1)
    }

    pub fn label(&self, node: usize, dest: usize) -> Option<u128> {
        self.nodes[node].router.describe_route(addr(dest))?.label
    }

    pub fn stat(&self, node: usize, stat: Stat) -> u64 {
        self.nodes[node].router.stats().get(stat)
    }

    pub fn counter(&self, node: usize, counter: Counter) -> u64 {
        self.nodes[node].tables.cpu.counter(counter)
    }

    pub fn numbers_at(&self, node: usize) -> Vec<u32> {
        self.nodes[node].received.iter().map(|&(_, number)| number).collect()
    }

    pub fn longest_gap_at(&self, node: usize) -> Duration {
        let times: Vec<_> = self.nodes[node].received.iter().map(|&(at, _)| at).chain([self.now]).collect();
        times.windows(2).map(|pair| pair[1] - pair[0]).max().unwrap()
    }

    fn bodies_from(&self, node: usize, kind: u8) -> impl Iterator<Item = &[u8]> {
        let sent = self.air.iter().filter(move |(_, from, bytes)| *from == node && is_control(bytes));
        let frames = sent.map(|(_, _, bytes)| ControlFrame::parse(bytes).unwrap());
        frames.filter(move |frame| frame.kind == kind).map(|frame| frame.body)
    }

    /// The DOS frames that `node` sent, each as its messages.
    pub fn frames_from(&self, node: usize) -> Vec<Vec<Message>> {
        self.bodies_from(node, KIND_DOS).map(|body| Message::parse_all(body).unwrap()).collect()
    }

    pub fn dir_messages_from(&self, node: usize) -> Vec<dir::wire::Message> {
        self.bodies_from(node, KIND_DIR).flat_map(|body| dir::wire::Message::parse_all(body).unwrap()).collect()
    }
}

pub fn line(nodes: usize) -> Vec<(usize, usize)> {
    (1..nodes).map(|node| (node - 1, node)).collect()
}

pub fn grid(side: usize) -> Vec<(usize, usize)> {
    let across = (0..side * side).filter(|node| node % side > 0).map(|node| (node - 1, node));
    across.chain((side..side * side).map(|node| (node - side, node))).collect()
}

/// From 0 to 3, by 1 or by 2.
pub const DIAMOND: [(usize, usize); 4] = [(0, 1), (0, 2), (1, 3), (2, 3)];
