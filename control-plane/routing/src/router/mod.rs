//! One node's control plane: a protocol, and the parts that all protocols share.

#[cfg(feature = "memory")]
mod checking;

use std::collections::VecDeque;
use std::time::Duration;

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;
use xdpmesh_common::config::{Iface, NodeConfig};
use xdpmesh_common::control::{KIND_ECHO_REPLY, KIND_ECHO_REQUEST, KIND_NONE};
use xdpmesh_common::event::Event;
use xdpmesh_common::{Link, Mac, NodeAddr};

use crate::discovery::Discovery;
use crate::fib::Fib;
use crate::icmp::Problem;
use crate::link::{Action, DEAD_INTERVAL, Failure, LinkMonitor, NeighborDetail};
use crate::outbox::Outbox;
use crate::protocol::{Context, Protocol, RouteDetail, Services};
use crate::salvage::{self, Salvage};
use crate::time::earliest;
use crate::wire::{self, ControlFrame, WireError};
use crate::{Instant, Limits, Maps, Stat, Stats};

/// How long a new router takes no route. By then every neighbour has dropped the
/// hops through its earlier run; the margin is for a delayed message or timer.
pub const HOLD_DOWN: Duration = DEAD_INTERVAL.saturating_add(Duration::from_millis(200));

#[derive(Clone, Debug)]
pub enum Input<'a> {
    /// A control frame, from the interface at this position.
    Frame {
        iface: u8,
        bytes: &'a [u8],
    },
    /// A frame from the mesh device that the dataplane passed up.
    LocalPacket(Vec<u8>),
    Event(Event<'a>),
    IfaceChanged {
        position: u8,
        iface: Iface,
        carrier: bool,
    },
    /// [`Router::deadline`] has come. Give waiting frames first, or a late reply looks lost.
    Timer,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Output {
    Frame {
        iface: u8,
        bytes: Vec<u8>,
    },
    /// A held frame, or a dummy, to send through the mesh device.
    Release(Vec<u8>),
    /// An ICMP message, to send as an application would.
    Icmp {
        to: NodeAddr,
        message: Vec<u8>,
    },
    /// For the log: a next hop was given up. Its address is 0.0.0.0 if it never answered.
    LinkLost {
        link: Link,
        neighbor: NodeAddr,
        failure: Failure,
    },
    /// For the log: a control frame was dropped.
    BadFrame {
        iface: u8,
        error: WireError,
    },
}

pub struct Router {
    node: Services,
    protocol: Box<dyn Protocol>,
    discovery: Discovery,
}

impl Router {
    /// A router that starts at `now`, with no memory of an earlier run.
    pub fn new(config: NodeConfig, protocol: Box<dyn Protocol>, seed: u64, now: Instant) -> Self {
        let node = Services {
            config,
            limits: Limits::default(),
            hold_down_ends: now + protocol.hold_down(),
            fib: Fib::default(),
            links: LinkMonitor::default(),
            outbox: Outbox::default(),
            salvage: Salvage::default(),
            outputs: VecDeque::new(),
            rng: ChaCha8Rng::seed_from_u64(seed),
            stats: Stats::default(),
        };
        Self { node, protocol, discovery: Discovery::default() }
    }

    #[must_use]
    pub fn with_limits(mut self, limits: Limits) -> Self {
        (self.node.limits, self.node.links.limits) = (limits, limits);
        self
    }

    pub fn handle(&mut self, now: Instant, maps: &mut dyn Maps, input: Input<'_>) {
        let cx = &mut Context { now, maps, node: &mut self.node };
        let protocol = self.protocol.as_mut();
        match input {
            Input::Frame { iface, bytes } => {
                if let Err(error) = handle_frame(cx, protocol, &self.discovery, iface, bytes) {
                    cx.count(Stat::DropBadControl);
                    cx.node.outputs.push_back(Output::BadFrame { iface, error });
                }
            }
            Input::LocalPacket(frame) => self.discovery.handle_packet(cx, protocol, frame),
            Input::Event(event) => handle_event(cx, protocol, event),
            Input::IfaceChanged { position, iface, carrier } => {
                cx.node.config.set_iface(position, iface);
                cx.node.config.set_carrier(position, carrier);
                if !carrier {
                    cx.node.links.note_carrier_lost(position);
                }
                follow_link_monitor(cx, protocol);
            }
            Input::Timer => {
                cx.node.links.handle_timer(now, |link| cx.maps.last_heard(link));
                follow_link_monitor(cx, protocol);
                protocol.handle_timer(cx);
                cx.node.salvage.handle_timer(now);
                self.discovery.release_found(cx);
                self.discovery.handle_timer(cx, protocol);
                send_messages(cx, protocol.kind(), now);
            }
        }
        self.discovery.release_found(cx);
        salvage::resend(cx).into_iter().for_each(|frame| self.discovery.handle_packet(cx, protocol, frame));
    }

    /// The dataplane has copied `frame` as it left by `link`. If the link has failed, it is sent again.
    pub fn handle_copy(&mut self, now: Instant, link: Link, frame: Vec<u8>) {
        self.node.stats.count(Stat::PacketsCopied);
        self.node.links.note_copy(link);
        self.node.salvage.keep(link, frame, now);
    }

    /// The next thing to send. Take them all before the next [`Input::Timer`].
    pub fn poll_output(&mut self) -> Option<Output> {
        self.node.outputs.pop_front()
    }

    /// When [`Input::Timer`] is due. An idle router has no deadline.
    pub fn deadline(&self) -> Option<Instant> {
        let node = &self.node;
        let of_services = earliest([node.outbox.deadline(), node.links.deadline(), node.salvage.deadline()]);
        earliest([of_services, self.discovery.deadline(), self.protocol.deadline()])
    }

    pub fn config(&self) -> &NodeConfig {
        &self.node.config
    }

    pub fn protocol_name(&self) -> &'static str {
        self.protocol.name()
    }

    /// Until then it takes no route.
    pub fn hold_down_ends(&self) -> Instant {
        self.node.hold_down_ends
    }

    pub fn stats(&self) -> &Stats {
        &self.node.stats
    }

    pub fn describe_route(&self, dest: NodeAddr) -> Option<RouteDetail> {
        self.protocol.describe(dest)
    }

    pub fn neighbors(&self) -> impl Iterator<Item = NeighborDetail> {
        self.node.links.neighbors()
    }
}

fn handle_event(cx: &mut Context<'_>, protocol: &mut dyn Protocol, event: Event<'_>) {
    protocol.handle_event(cx, event);
    match event {
        Event::LinkInUse(link) => cx.node.links.note_use(link, cx.now),
        Event::NoRoute(dest) => protocol.handle_miss(cx, dest, true),
        Event::TtlExpired { quote } => cx.send_icmp(Problem::TtlExpired, quote),
        Event::TooBig { quote, mtu } => cx.send_icmp(Problem::TooBig { mtu }, quote),
        Event::Learned(dest) => _ = cx.node.fib.note_arrival(dest),
        Event::InDebt(_) => {}
    }
}

fn handle_frame(
    cx: &mut Context<'_>,
    protocol: &mut dyn Protocol,
    discovery: &Discovery,
    iface: u8,
    bytes: &[u8],
) -> Result<(), WireError> {
    let frame = ControlFrame::parse(bytes)?;
    if !cx.addr().contains(frame.sender) {
        return Err(WireError::Foreign(frame.sender));
    }
    // One of this node's radios may hear another.
    if frame.sender == cx.addr().node {
        return Ok(());
    }
    let from = Link { iface, mac: frame.from };
    let overheard = frame.to != Mac::BROADCAST && frame.to != cx.node.config.iface(iface).mac;
    let echo = match frame.kind {
        KIND_ECHO_REPLY if !overheard => Some(wire::parse_echo(frame.body)?),
        kind if kind == protocol.kind() && kind != KIND_NONE => None,
        _ => {
            cx.count(Stat::DropOtherProtocol);
            return Ok(());
        }
    };

    if !cx.node.links.note_frame(from, frame.sender, frame.boot_id, cx.now) {
        cx.count_full(Stat::FullNeighbors);
        return Ok(());
    }
    if let Some(sequence) = echo {
        cx.node.links.note_echo_reply(from, sequence, cx.now);
        if let Some(confirmed) = cx.node.links.confirmed(from) {
            cx.node.salvage.note_confirmed(from, confirmed);
        }
        if protocol.handle_link_answered(cx, from) {
            discovery.ask_again(cx, protocol);
        }
    }
    // First, so that a restarted neighbour's new words do not mix with its old ones.
    follow_link_monitor(cx, protocol);
    if echo.is_some() {
        return Ok(());
    }
    cx.count(Stat::ControlFramesReceived);
    protocol.handle_frame(cx, from, overheard, frame.body)
}

fn follow_link_monitor(cx: &mut Context<'_>, protocol: &mut dyn Protocol) {
    while let Some(action) = cx.node.links.poll_action() {
        match action {
            Action::SendEcho { link, sequence } => {
                cx.count(Stat::EchoesSent);
                send_frame(cx, link, KIND_ECHO_REQUEST, &wire::echo_body(sequence));
            }
            Action::EchoesLost(count) => cx.node.stats.add(Stat::EchoesLost, count),
            Action::Reweigh { link, weight } => cx.node.fib.reweigh(cx.maps, cx.now, link, weight),
            Action::GiveUp { failure: Failure::Restarted, .. } if protocol.hold_down().is_zero() => {
                cx.count(Stat::NeighborRestarts)
            }
            Action::GiveUp { link, neighbor, failure } => {
                cx.count(if failure == Failure::Restarted { Stat::NeighborRestarts } else { Stat::LinkFailures });
                protocol.handle_link_lost(cx, link);
                match failure {
                    // Most of what left by it has arrived.
                    Failure::Lossy => cx.node.salvage.note_confirmed(link, cx.now),
                    _ => cx.node.salvage.note_link_lost(link, cx.now),
                }
                cx.node.outputs.push_back(Output::LinkLost { link, neighbor, failure });
            }
        }
    }
}

fn send_messages(cx: &mut Context<'_>, kind: u8, due_by: Instant) {
    for (to, body) in cx.node.outbox.take_due(due_by) {
        cx.count(Stat::ControlFramesSent);
        cx.node.stats.add(Stat::ControlBytesSent, wire::ENVELOPE_LEN + body.len());
        send_frame(cx, to, kind, &body);
    }
}

fn send_frame(cx: &mut Context<'_>, to: Link, kind: u8, body: &[u8]) {
    let config = &cx.node.config;
    let from = config.iface(to.iface).mac;
    let frame = ControlFrame { to: to.mac, from, kind, sender: config.addr.node, boot_id: config.boot_id, body };
    cx.node.outputs.push_back(Output::Frame { iface: to.iface, bytes: frame.emit() });
}
