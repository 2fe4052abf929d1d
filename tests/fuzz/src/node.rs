//! A whole node, dataplane and router, under a sequence of frames.

use std::time::Duration;

use xdpmesh_common::config::Learning;
use xdpmesh_common::control::{BootId, ETHERTYPE_CONTROL, KIND_ANNOUNCE, KIND_DOS};
use xdpmesh_common::encapsulation::ALL_NEIGHBORS;
use xdpmesh_common::packet::{ETHERTYPE_IPV4, Ethernet};
use xdpmesh_common::{Mac, MeshAddr, NodeAddr};
use xdpmesh_routing::ProtocolConfig;
use xdpmesh_routing::aodv::AodvConfig;
use xdpmesh_routing::dir::DirConfig;
use xdpmesh_routing::dos::DosConfig;
use xdpmesh_routing::dsr::DsrConfig;
use xdpmesh_routing::edge::Policy;
use xdpmesh_routing::encapsulation::{self, Codec};
use xdpmesh_routing::mraodv::MraodvConfig;
use xdpmesh_routing::testing::{self, Effect, Host, node_config};
use xdpmesh_routing::wire::ControlFrame;
use xdpmesh_routing::{HOLD_DOWN, Input, Instant, Router, Stat};
use zerocopy::IntoBytes;

/// A time that is longer than any route, label or neighbour is kept.
const FORGETS_ALL: Duration = Duration::from_secs(200);
/// After that, the node only polls the neighbours that have missed its announcements, and for less than this.
const ENDS_POLLS: Duration = Duration::from_secs(8 * 24 * 3600);
const MAX_TIMERS: usize = 100_000;

const MAX_FRAME: usize = 1500 + size_of::<Ethernet>();

const RADIO: Mac = Mac([2, 0, 0, 0, 0, 1]);

pub(crate) struct Node {
    pub router: Router,
    kind: u8,
    codec: Option<&'static dyn Codec>,
    pub host: Host,
    pub now: Instant,
}

/// The first byte chooses the protocol, and whether there is a key. Each step then has a byte for its form, sender and
/// receiver, one for the pause before it, one for its length, and its bytes.
///
/// The node must not panic or spin, must accept nothing unsigned if it has a key, and must forget everything in the
/// end.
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
    assert_eq!(node.host.tables.routes.len(), 0);
    let counts = |node: &Node| {
        let others = Stat::ALL.iter().filter(|&&stat| stat != Stat::AnnouncementsSent);
        Vec::from_iter(others.map(|&stat| node.router.stats().get(stat)))
    };
    let before = counts(&node);
    node.wait(ENDS_POLLS);
    assert_eq!((node.router.deadline(), counts(&node)), (None, before));
    was_believed
}

impl Node {
    pub fn new(setup: u8) -> Self {
        // The prefix is wide, so that many random bytes make an address in it.
        let addr = MeshAddr::new(NodeAddr::new(10, 0, 0, 1), 8).expect("it is a host's address");
        let protocol = match setup >> 5 {
            1 => ProtocolConfig::Dir(DirConfig::default()),
            2 => ProtocolConfig::Ecmf(Learning::PAPER),
            3 => ProtocolConfig::Aodv(AodvConfig::default()),
            4 | 5 => {
                let mut mraodv = MraodvConfig::default();
                mraodv.mnh = setup & 1 == 1;
                ProtocolConfig::Mraodv(mraodv)
            }
            6 | 7 => ProtocolConfig::Dsr(DsrConfig::default()),
            _ => ProtocolConfig::Dos(DosConfig::default()),
        };
        let mut config = node_config(addr, BootId(1), RADIO);
        protocol.configure(&mut config);
        let protocol = protocol.build();
        let (kind, codec) = (protocol.kind().max(KIND_DOS), protocol.codec());
        let started = Instant(Duration::from_secs(100));
        let mut router = Router::new(config, protocol, 1, started);
        if setup & 0xc == 0xc {
            router = router.with_keys("a-key-that-is-not-guessed".parse().expect("it is a key"), started);
        }
        let mut host = Host::new(1);
        let lan = ["0.0.0.0/1", "fd00::/8"].map(|text| text.parse().expect("it is a prefix"));
        router.start_edge(started, &mut host, Policy::new(addr, &lan, None).expect("they are routed"), true);
        let mut claims = xdpmesh_routing::claims::Settings::default();
        (claims.is_automatic, claims.pools) = (setup & 2 == 0, vec!["192.168.0.0/22".parse().expect("it is a prefix")]);
        router.start_claims(started, &mut host, claims);
        router.set_pool_lans(started, &["lan".into()], Default::default());
        router.allow_surveys();
        if setup & 1 == 0 {
            router.request_survey(started);
        }
        Self { router, kind, codec, host, now: started + if setup & 0x10 == 0 { HOLD_DOWN } else { Duration::ZERO } }
    }

    pub fn step(&mut self, form: u8, content: &[u8]) {
        let (host, to) = (2 + (form >> 3 & 3), [Mac::BROADCAST, RADIO, RADIO, Mac([2; 6])][usize::from(form >> 5 & 3)]);
        let (from, sender) = (Mac([2, 0, 0, 0, 0, host]), NodeAddr::new(10, 0, 0, host));
        let behind = |ethertype: u16| [Ethernet::new(to, from, ethertype).as_bytes(), content].concat();
        let enveloped = |kind: u8, body: &[u8]| {
            ControlFrame { to, from, kind, sender, boot_id: BootId(u32::from(form >> 7) + 1), body }.emit()
        };
        // The padding makes room for a packet that is too long for a neighbour.
        let packet = || [behind(ETHERTYPE_IPV4), vec![0; 1400]].concat();
        match (form % 8, content) {
            (0, _) => self.hear(content.to_vec()),
            (1, _) => self.hear(behind(ETHERTYPE_CONTROL)),
            (2, _) => self.hear(packet()),
            (3, _) => self.act(|node| node.send(packet())),
            (4, [kind, body @ ..]) => self.hear(enveloped(*kind, body)),
            (5, _) => self.hear(enveloped(KIND_ANNOUNCE, content)),
            (6, _) => self.hear(enveloped(self.kind, content)),
            _ => {
                let envelope = enveloped(self.kind, content);
                self.hear(
                    self.codec.and_then(|by| encapsulation::pack(by, &envelope, ALL_NEIGHBORS)).unwrap_or(envelope),
                );
            }
        }
    }

    pub fn hear(&mut self, frame: Vec<u8>) {
        self.act(|node| node.hear(frame));
    }

    pub fn act(&mut self, step: impl FnOnce(&mut testing::Node<'_>)) {
        step(&mut testing::Node::new(&mut self.router, &mut self.host, self.now));
        for effect in self.host.take_effects() {
            match effect {
                Effect::Transmit(frame) => assert!(frame.len() <= MAX_FRAME),
                Effect::Deliver(frame) => {
                    testing::Node::new(&mut self.router, &mut self.host, self.now).pass_to_edge(&frame)
                }
                _ => {}
            }
        }
    }

    pub fn wait(&mut self, span: Duration) {
        let end = self.now + span;
        for _ in 0..MAX_TIMERS {
            let Some(due) = self.router.deadline().filter(|&due| due <= end) else { return self.now = end };
            self.now = self.now.max(due);
            self.act(|node| node.handle(Input::Timer));
        }
        panic!("the router spins");
    }
}
