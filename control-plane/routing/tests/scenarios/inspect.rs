//! What a scenario may ask of the nodes of a [`Net`].

use std::time::Duration;

use xdpmesh_common::control::{KIND_DIR, KIND_DOS};
use xdpmesh_common::counters::Counter;
use xdpmesh_routing::dos::wire::Message;
use xdpmesh_routing::encapsulation::{self, Codec};
use xdpmesh_routing::wire::ControlFrame;
use xdpmesh_routing::{Stat, aodv, dir, dsr};

use crate::net::{Net, addr, is_control, is_envelope, mac, ms};

impl Net {
    /// The share of a flow's packets that never arrive.
    pub fn loss_of_flow(&mut self, from: usize, to: usize, span: Duration) -> f64 {
        let first = self.packets_sent;
        self.flow(from, to, span);
        let sent = first..self.packets_sent;
        self.run(Duration::from_millis(100));
        let arrived: std::collections::BTreeSet<_> =
            self.numbers_at(to).into_iter().filter(|number| sent.contains(number)).collect();
        1.0 - arrived.len() as f64 / sent.len() as f64
    }

    /// Cuts a link, after proving that data has crossed it as a unicast in the last 100 ms.
    #[track_caller]
    pub fn cut_in_use(&mut self, a: usize, b: usize) {
        assert!(self.carries_data(a, b) || self.carries_data(b, a), "no flow uses the link between {a} and {b}");
        self.cut(a, b);
    }

    pub fn carries_data(&self, from: usize, to: usize) -> bool {
        let mut recent = self.air.iter().rev().take_while(|(at, ..)| self.now - *at <= ms(100));
        recent.any(|(_, sender, frame)| *sender == from && frame[..6] == mac(to).0 && !is_control(frame))
    }

    /// The next hops in the dataplane, standbys included.
    pub fn successors(&self, node: usize, dest: usize) -> Vec<usize> {
        self.hops_to(node, addr(dest), 0)
    }

    /// The next hops that the protocol has, which a lingering hop is not.
    pub fn protocol_hops(&self, node: usize, dest: usize) -> Vec<usize> {
        let lingers = self.nodes[node].host.tables.routes.get(&addr(dest)).is_some_and(|entry| entry.is_lingering());
        if lingers { Vec::new() } else { self.successors(node, dest) }
    }

    pub fn total(&self, stat: Stat) -> u64 {
        (0..self.nodes.len()).map(|node| self.stat(node, stat)).sum()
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
        self.nodes[node].host.tables.cpu.counter(counter)
    }

    pub fn numbers_at(&self, node: usize) -> Vec<u32> {
        self.nodes[node].received.iter().map(|&(_, number)| number).collect()
    }

    pub fn longest_gap_at(&self, node: usize) -> Duration {
        let times: Vec<_> = self.nodes[node].received.iter().map(|&(at, _)| at).chain([self.now]).collect();
        times.windows(2).map(|pair| pair[1] - pair[0]).max().unwrap()
    }

    fn bodies_from(&self, node: usize, kind: u8) -> impl Iterator<Item = &[u8]> {
        let sent = self.air.iter().filter(move |(_, from, bytes)| *from == node && is_envelope(bytes));
        let frames = sent.map(|(_, _, bytes)| ControlFrame::parse(bytes).unwrap());
        frames.filter(move |frame| frame.kind == kind).map(|frame| frame.body)
    }

    /// The DOS frames that `node` sent, each as its messages.
    pub fn frames_from(&self, node: usize) -> Vec<Vec<Message>> {
        self.bodies_from(node, KIND_DOS).map(|body| Message::parse_all(body).unwrap()).collect()
    }

    /// The bodies of the envelopes that `node` has sent encapsulated by `codec`.
    fn carried_from(&self, node: usize, codec: &dyn Codec) -> Vec<Vec<u8>> {
        let sent = self.air.iter().filter(|(_, from, bytes)| *from == node && is_control(bytes) && !is_envelope(bytes));
        let body = |bytes| ControlFrame::parse(&encapsulation::unpack(codec, 0, bytes).unwrap()).unwrap().body.to_vec();
        sent.map(|(_, _, bytes)| body(bytes)).collect()
    }

    pub fn aodv_messages_from(&self, node: usize) -> Vec<aodv::wire::Message> {
        let bodies = self.carried_from(node, &aodv::wire::Datagrams);
        bodies.iter().map(|body| aodv::wire::Message::parse(body).unwrap().unwrap()).collect()
    }

    pub fn dsr_packets_from(&self, node: usize) -> Vec<dsr::wire::Packet> {
        let bodies = self.carried_from(node, &dsr::wire::OptionPackets);
        bodies.iter().map(|body| dsr::wire::Packet::parse(body).unwrap().unwrap()).collect()
    }

    pub fn dir_messages_from(&self, node: usize) -> Vec<dir::wire::Message> {
        self.bodies_from(node, KIND_DIR).flat_map(|body| dir::wire::Message::parse_all(body).unwrap()).collect()
    }
}
