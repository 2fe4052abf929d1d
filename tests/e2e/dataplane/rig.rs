//! A dataplane that is attached to nothing, and frames for it.

use aya::programs::{TestRun, TestRunOptions};
use etherparse::checksum::Sum16BitWords;
use etherparse::{IpFragOffset, IpNumber, Ipv4Header};
use xdpmesh::dataplane::{Dataplane, now};
use xdpmesh_common::config::{Iface, NodeConfig};
use xdpmesh_common::control::BootId;
use xdpmesh_common::event::{Alarm, Report};
use xdpmesh_common::route::{Hop, RouteEntry};
use xdpmesh_common::{Link, Mac, NodeAddr};
use xdpmesh_routing::Maps;
use zerocopy::FromBytes;

pub const RADIO: Mac = Mac([2, 0, 0, 0, 0, 5]);
pub const SECOND_RADIO: Mac = Mac([2, 0, 0, 0, 1, 5]);
pub const DEVICE: Mac = Mac([2, 0, 0, 0, 9, 9]);
pub const PREVIOUS: Link = Link { iface: 0, mac: Mac([2, 0, 0, 0, 0, 4]) };
pub const NEXT: Link = Link { iface: 0, mac: Mac([2, 0, 0, 0, 0, 6]) };
pub const NEXT_BY_SECOND: Link = Link { iface: 1, mac: Mac([2, 0, 0, 0, 1, 6]) };

pub const ME: NodeAddr = NodeAddr::new(10, 42, 0, 5);
pub const SOURCE: NodeAddr = NodeAddr::new(10, 42, 0, 1);
/// A destination that is routed by `NEXT`.
pub const FAR: NodeAddr = NodeAddr::new(10, 42, 0, 9);
/// A destination that is routed by `NEXT_BY_SECOND`, whose MTU is 1300.
pub const NARROW: NodeAddr = NodeAddr::new(10, 42, 0, 10);
pub const EXPIRED: NodeAddr = NodeAddr::new(10, 42, 0, 11);
pub const UNKNOWN: NodeAddr = NodeAddr::new(10, 42, 0, 12);
pub const STRANGER: NodeAddr = NodeAddr::new(10, 43, 0, 9);

#[derive(Clone, Copy, Debug)]
pub enum Program {
    Xdp,
    TcIn,
    TcOut,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    Pass,
    Drop,
    /// The frame leaves by the interface that it came in on (`XDP_TX`).
    Bounce,
    Redirect,
}

pub fn node_config() -> NodeConfig {
    let device = Iface { ifindex: 900, mtu: 1300, mac: DEVICE };
    let mut config = NodeConfig::new("10.42.0.5/16".parse().unwrap(), BootId(0x0b00_71d0), device);
    // A test run makes a frame look as if it came from loopback.
    config.set_iface(0, Iface { ifindex: 1, mtu: 1500, mac: RADIO });
    config.set_iface(1, Iface { ifindex: 901, mtu: 1300, mac: SECOND_RADIO });
    config
}

pub struct Rig(pub Dataplane);

impl Rig {
    pub fn new() -> Self {
        let mut rig = Self(Dataplane::load(&node_config()).unwrap());
        rig.route(FAR, &[(NEXT, 1, 5000)]);
        rig.route(NARROW, &[(NEXT_BY_SECOND, 1, 5000)]);
        rig.route(EXPIRED, &[(NEXT, 1, -100)]);
        rig
    }

    /// Writes a route. Each hop comes with its weight and the milliseconds that it has left.
    pub fn route(&mut self, dest: NodeAddr, hops: &[(Link, u8, i32)]) {
        let at = |offset: i32| now().millis().plus(offset as u32);
        let hops = hops.iter().map(|&(link, weight, left)| Hop { link, weight, expires: at(left), ..Hop::default() });
        self.0.maps.set_route(dest, RouteEntry::new(hops, at(-60_000)));
    }

    pub fn run(&mut self, program: Program, frame: &[u8]) -> (Action, Vec<u8>) {
        self.run_aggregate(program, frame, 0)
    }

    /// Runs a frame as if the kernel were to cut it into segments of `gso_size`.
    pub fn run_aggregate(&mut self, program: Program, frame: &[u8], gso_size: u32) -> (Action, Vec<u8>) {
        const GSO_SIZE_IN_SK_BUFF: usize = 176;
        let context = [&[0; GSO_SIZE_IN_SK_BUFF][..], &gso_size.to_ne_bytes()].concat();
        let mut out = vec![0; 4096];
        let ctx_in = (gso_size > 0).then_some(&context[..]);
        let options =
            TestRunOptions { data_in: Some(frame), data_out: Some(&mut out), ctx_in, ..TestRunOptions::new() };
        let programs = &mut self.0.programs;
        let result = match program {
            Program::Xdp => programs.relay().unwrap().test_run(options),
            Program::TcIn => programs.inbound().unwrap().test_run(options),
            Program::TcOut => programs.outbound().unwrap().test_run(options),
        };
        let result = result.unwrap();
        out.truncate(result.data_size_out as usize);
        let action = match (program, result.return_value as i32) {
            (Program::Xdp, 1) | (Program::TcIn | Program::TcOut, 2 | 4) => Action::Drop,
            (Program::Xdp, 2) | (Program::TcIn | Program::TcOut, -1) => Action::Pass,
            (Program::Xdp, 3) => Action::Bounce,
            (Program::Xdp, 4) | (Program::TcIn | Program::TcOut, 7) => Action::Redirect,
            other => panic!("{other:?}"),
        };
        (action, out)
    }

    /// Returns the counters that are not zero.
    pub fn counters(&self) -> Vec<(&'static str, u64)> {
        // The agreement test and that of the metrics check the bytes.
        let counters = self.0.reader.counters().unwrap().into_iter().filter(|(it, _)| !it.name().ends_with("_bytes"));
        counters.filter(|&(_, value)| value > 0).map(|(counter, value)| (counter.name(), value)).collect()
    }

    /// Returns the reports. Like [`Self::alarms`], it empties the ring.
    pub fn reports(&mut self) -> Vec<Report> {
        self.records()
    }

    pub fn alarms(&mut self) -> Vec<(&'static str, NodeAddr)> {
        self.records().iter().map(|alarm: &Alarm| (alarm.counter().unwrap().name(), alarm.node)).collect()
    }

    fn records<T: FromBytes>(&mut self) -> Vec<T> {
        std::iter::from_fn(|| Some(T::read_from_bytes(&self.0.reports.next()?).ok())).flatten().collect()
    }
}

/// A packet in a frame. Its checksum is computed afresh, never patched.
#[derive(Clone, Copy, Debug)]
pub struct Packet {
    pub to: Mac,
    pub from: Mac,
    pub source: NodeAddr,
    pub dest: NodeAddr,
    pub id: u16,
    pub ttl: u8,
    pub options: &'static [u8],
    /// The offset in units of 8 bytes, and whether more follow.
    pub fragment: (u16, bool),
    pub port: u16,
    pub len: usize,
    pub protocol: u8,
    pub wants_answer: bool,
    pub may_fragment: bool,
}

pub const TRANSIT: Packet = Packet {
    to: RADIO,
    from: PREVIOUS.mac,
    source: SOURCE,
    dest: FAR,
    id: 7,
    ttl: 64,
    options: &[],
    fragment: (0, false),
    port: 5000,
    len: 100,
    protocol: 17,
    wants_answer: false,
    may_fragment: false,
};
pub const LOCAL: Packet = Packet { to: DEVICE, from: DEVICE, source: ME, ..TRANSIT };

impl Packet {
    pub fn bytes(self) -> Vec<u8> {
        let payload_len = self.len - 20 - self.options.len();
        let (source, dest) = (self.source.0.to_be_bytes(), self.dest.0.to_be_bytes());
        let mut ip = Ipv4Header::new(payload_len as u16, self.ttl, IpNumber(self.protocol), source, dest).unwrap();
        ip.options = self.options.try_into().unwrap();
        (ip.total_len, ip.identification, ip.dont_fragment) = (self.len as u16, self.id, !self.may_fragment);
        (ip.fragment_offset, ip.more_fragments) = (IpFragOffset::try_new(self.fragment.0).unwrap(), self.fragment.1);
        let mut ip = ip.to_bytes();
        ip[6] |= u8::from(self.wants_answer) << 7;
        let checksum = Sum16BitWords::new().add_slice(&ip).ones_complement();
        ip[10..12].copy_from_slice(&checksum.to_ne_bytes());
        let payload: Vec<u8> = self.port.to_be_bytes().into_iter().chain((0..=255).cycle()).take(payload_len).collect();
        [&self.to.0[..], &self.from.0, &[8, 0], &ip, &payload].concat()
    }

    /// Returns the packet as a relay sends it on.
    pub fn relayed_to(self, next: Link) -> Self {
        Self { to: next.mac, from: [RADIO, SECOND_RADIO][usize::from(next.iface)], ttl: self.ttl - 1, ..self }
    }
}

pub fn id_of(frame: &[u8]) -> u16 {
    u16::from_be_bytes([frame[18], frame[19]])
}
