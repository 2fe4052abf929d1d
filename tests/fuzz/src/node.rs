//! A whole node, dataplane and router, under a sequence of frames.

use std::time::Duration;

use xdpmesh_common::carriage::{ALL_NEIGHBORS, is_message};
use xdpmesh_common::config::{Iface, Learning, NodeConfig};
use xdpmesh_common::control::{BootId, ETHERTYPE_CONTROL, KIND_ANNOUNCE, KIND_DOS};
use xdpmesh_common::edge::{unwrap, wrap};
use xdpmesh_common::forward::{Hook, Verdict, originate, receive};
use xdpmesh_common::memory::MemoryTables;
use xdpmesh_common::packet::{ETHERTYPE_IPV4, Ethernet};
use xdpmesh_common::{Mac, MeshAddr, NodeAddr};
use xdpmesh_routing::aodv::{Aodv, AodvConfig};
use xdpmesh_routing::carrier::{self, Carrier};
use xdpmesh_routing::dir::{Dir, DirConfig};
use xdpmesh_routing::dos::{Dos, DosConfig};
use xdpmesh_routing::dsr::{Dsr, DsrConfig};
use xdpmesh_routing::ecmf::Ecmf;
use xdpmesh_routing::edge::Policy;
use xdpmesh_routing::mraodv::{Mraodv, MraodvConfig};
use xdpmesh_routing::protocol::Protocol;
use xdpmesh_routing::wire::ControlFrame;
use xdpmesh_routing::{HOLD_DOWN, Input, Instant, Output, Router, Stat};
use zerocopy::IntoBytes;

const RADIO: Iface = Iface { ifindex: 1, mtu: 1500, mac: Mac([2, 0, 0, 0, 0, 1]) };
const DEVICE: Iface = Iface { ifindex: 9, mtu: 1500, mac: Mac([6; 6]) };
/// Longer than any route, label or neighbour is kept.
const FORGETS_ALL: Duration = Duration::from_secs(200);
const MAX_TIMERS: usize = 100_000;

struct Node {
    router: Router,
    kind: u8,
    carrier: Option<&'static dyn Carrier>,
    tables: MemoryTables,
    now: Instant,
}

/// The first byte chooses the protocol, and whether there is a key. Each step then has a byte
/// for its form, sender and receiver, one for the pause before it, one for its length, and its bytes.
///
/// The node must not panic or spin, must believe nothing unsigned if it has a key, and must forget all in the end.
pub fn node(bytes: &[u8]) -> bool {
    let Some((&setup, mut steps)) = bytes.split_first() else { return false };
    let (mut node, has_key) = (Node::new(setup), setup & 0xc == 0xc);
    while let [form, pause, len, rest @ ..] = steps {
        let (content, rest) = rest.split_at(rest.len().min((*len).into()));
        node.wait(Duration::from_millis(u64::from(*pause).pow(2) / 16));
        node.step(*form, content);
        steps = rest;
    }
    let was_believed = node.router.stats().get(Stat::ControlFramesReceived) > 0;
    assert!(!(has_key && was_believed));
    node.wait(FORGETS_ALL);
    assert_eq!((node.router.deadline(), node.tables.routes.len()), (None, 0));
    was_believed
}

impl Node {
    fn new(setup: u8) -> Self {
        // So wide a prefix that many bytes make an address in it.
        let addr = MeshAddr::new(NodeAddr::new(10, 0, 0, 1), 8).expect("it is a host's address");
        let mut config = NodeConfig::new(addr, BootId(1), DEVICE);
        config.set_iface(0, RADIO);
        let protocol: Box<dyn Protocol> = match setup >> 5 {
            1 => Box::new(Dir::new(DirConfig::default())),
            2 => {
                config.set_learning(Learning::PAPER);
                Box::new(Ecmf::default())
            }
            3 => Box::new(Aodv::new(AodvConfig::default())),
            4 | 5 => {
                let mut mraodv = MraodvConfig::default();
                mraodv.mnh = setup & 1 == 1;
                Box::new(Mraodv::new(mraodv))
            }
            6 | 7 => Box::new(Dsr::new(DsrConfig::default())),
            _ => Box::new(Dos::new(DosConfig::default())),
        };
        let (kind, carrier) = (protocol.kind().max(KIND_DOS), protocol.carrier());
        let started = Instant(Duration::from_secs(100));
        let mut router = Router::new(config, protocol, 1, started);
        if setup & 0xc == 0xc {
            router = router.with_keys("a-key-that-is-not-guessed".parse().expect("it is a key"), started);
        }
        let mut tables =
            MemoryTables { copies: Some(Default::default()), notes: Some(Default::default()), ..MemoryTables::new(1) };
        let lan = ["0.0.0.0/1", "fd00::/8"].map(|text| text.parse().expect("it is a prefix"));
        router.start_edge(started, &mut tables, Policy::new(addr, &lan, None).expect("they are routed"), true);
        Self {
            router,
            kind,
            carrier,
            tables,
            now: started + if setup & 0x10 == 0 { HOLD_DOWN } else { Duration::ZERO },
        }
    }

    fn step(&mut self, form: u8, content: &[u8]) {
        let (host, to) =
            (2 + (form >> 3 & 3), [Mac::BROADCAST, RADIO.mac, RADIO.mac, Mac([2; 6])][usize::from(form >> 5 & 3)]);
        let (from, sender) = (Mac([2, 0, 0, 0, 0, host]), NodeAddr::new(10, 0, 0, host));
        let behind = |ethertype: u16| [Ethernet::new(to, from, ethertype).as_bytes(), content].concat();
        let enveloped = |kind: u8, body: &[u8]| {
            ControlFrame { to, from, kind, sender, boot_id: BootId(u32::from(form >> 7) + 1), body }.emit()
        };
        // Room for a packet that is too long for a neighbour.
        let packet = || [behind(ETHERTYPE_IPV4), vec![0; 1400]].concat();
        match (form % 8, content) {
            (0, _) => self.hear(content.to_vec()),
            (1, _) => self.hear(behind(ETHERTYPE_CONTROL)),
            (2, _) => self.hear(packet()),
            (3, _) => self.send(packet()),
            (4, [kind, body @ ..]) => self.hear(enveloped(*kind, body)),
            (5, _) => self.hear(enveloped(KIND_ANNOUNCE, content)),
            (6, _) => self.hear(enveloped(self.kind, content)),
            _ => {
                let envelope = enveloped(self.kind, content);
                self.hear(self.carrier.and_then(|by| carrier::pack(by, &envelope, ALL_NEIGHBORS)).unwrap_or(envelope));
            }
        }
    }

    fn hear(&mut self, mut frame: Vec<u8>) {
        self.tables.now = self.now.millis();
        let mut verdict = receive(self.router.config(), &mut self.tables, &mut frame, RADIO.ifindex, Hook::Xdp);
        if verdict == Verdict::PASS && !is_message(self.router.config(), &mut frame) {
            verdict = receive(self.router.config(), &mut self.tables, &mut frame, RADIO.ifindex, Hook::Tc);
        }
        if verdict == Verdict::DELIVER {
            self.router.unwrap(self.now, &mut self.tables, &frame[size_of::<Ethernet>()..]);
            self.router.pass_on_error(self.now, &mut self.tables, &frame[size_of::<Ethernet>()..]);
            verdict = unwrap(self.router.config(), &mut self.tables, &mut frame);
        }
        match verdict {
            Verdict::PASS => self.handle(Input::Frame { iface: 0, bytes: &frame }),
            Verdict { ifindex } if ifindex == DEVICE.ifindex => self.send(frame),
            _ => {}
        }
        self.read_reports();
    }

    fn send(&mut self, mut frame: Vec<u8>) {
        self.tables.now = self.now.millis();
        wrap(self.router.config(), &mut self.tables, &mut frame);
        let verdict = originate(self.router.config(), &mut self.tables, &mut frame);
        if verdict == Verdict::PASS || verdict.ifindex == DEVICE.ifindex {
            self.handle(Input::LocalPacket(frame));
        }
        self.read_reports();
    }

    fn read_reports(&mut self) {
        while let Some((link, frame)) = self.tables.copies.as_mut().and_then(|copies| copies.pop_front()) {
            self.router.handle_copy(self.now, link, frame);
        }
        while let Some(report) = self.tables.reports.pop_front() {
            report.event().into_iter().for_each(|event| self.handle(Input::Event(event)));
        }
    }

    fn handle(&mut self, input: Input<'_>) {
        self.router.handle(self.now, &mut self.tables, input);
        for output in std::iter::from_fn(|| self.router.poll_output()).collect::<Vec<_>>() {
            match output {
                Output::Release(frame) => self.send(frame),
                Output::Frame { bytes, .. } => assert!(bytes.len() <= usize::from(RADIO.mtu) + size_of::<Ethernet>()),
                _ => {}
            }
        }
    }

    fn wait(&mut self, span: Duration) {
        let end = self.now + span;
        for _ in 0..MAX_TIMERS {
            let Some(due) = self.router.deadline().filter(|&due| due <= end) else { return self.now = end };
            self.now = self.now.max(due);
            self.handle(Input::Timer);
        }
        panic!("the router spins");
    }
}
