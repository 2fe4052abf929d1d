//! Into the mesh: the choice of an edge, and the outer header.

use super::inner::Conversation;
use super::{Address, EdgeTables, MIN_IPV6_MTU, OUTER_LEN, OUTER_TTL, Resize, USE_INTERVAL_MS, pins};
use crate::NodeAddr;
use crate::config::NodeConfig;
use crate::counters::Counter;
use crate::event::{Report, raise, report};
use crate::forward::{Verdict, drop_as, finish};
use crate::packet::{
    DataHeaders, ETH_LEN, ETHERTYPE_IPV4, ETHERTYPE_IPV6, Ethernet, Ipv4, Ipv6, PROTOCOL_IPV4, PROTOCOL_IPV6,
};
use crate::trace::FROM_MESH_DEVICE;

const NO_EDGE: NodeAddr = NodeAddr(0);
/// The destination is known, and does not lie across the mesh.
const UNREACHABLE: NodeAddr = NodeAddr(u32::MAX);

/// Wraps a frame that leaves by the mesh device, if it is to or from an announced prefix.
/// After [`Verdict::PASS`], the frame goes on to [`crate::forward::originate`], whether or not it was wrapped.
/// After [`Verdict::DELIVER`] it goes to the daemon, which tells its sender that the destination is unreachable.
#[inline(always)]
pub fn wrap<F: Resize + ?Sized>(config: &NodeConfig, tables: &mut impl EdgeTables, frame: &mut F) -> Verdict {
    let size = frame.size();
    let Some(DataHeaders { eth, ip }) = frame.view(0) else { return Verdict::PASS };
    let is_ipv6 = eth.ethertype == ETHERTYPE_IPV6;
    // A frame from a group address is already wrapped, and is on its way to be fragmented.
    if !is_ipv6 && (eth.ethertype != ETHERTYPE_IPV4 || !ip.is_well_formed(size)) || eth.source.0[0] & 1 != 0 {
        return Verdict::PASS;
    }
    let edge = if is_ipv6 || !config.addr.contains(ip.dest()) {
        choose_edge(config, tables, frame, is_ipv6)
    } else {
        // A packet to a node also needs wrapping if its source is not a node, because relays learn routes from source
        // addresses and send errors to them.
        let is_from_lan = !config.addr.contains(ip.source())
            && tables.offers(&Address::v4(ip.source())).is_some_and(|offers| offers.is_own());
        if is_from_lan { ip.dest() } else { NO_EDGE }
    };
    if edge == NO_EDGE {
        return Verdict::PASS;
    }
    if edge == UNREACHABLE {
        let (now, dropped) = (tables.now(), drop_as(tables, Counter::DropNotMesh));
        finish(tables, frame, FROM_MESH_DEVICE, dropped);
        return if tables.cpu().may_report_error(now) { Verdict::DELIVER } else { dropped };
    }
    let verdict = if add_outer(config, frame, edge, is_ipv6, false) {
        tables.cpu().count(Counter::Wrapped);
        Verdict::PASS
    } else {
        drop_as(tables, Counter::DropNotWrapped)
    };
    finish(tables, frame, FROM_MESH_DEVICE, verdict)
}

/// Chooses the edge for the packet's destination. A prefix that this node serves has none, so a packet that is wrapped
/// again goes to a longer prefix, and cannot loop.
#[inline(always)]
fn choose_edge<F: Resize + ?Sized>(
    config: &NodeConfig,
    tables: &mut impl EdgeTables,
    frame: &mut F,
    is_ipv6: bool,
) -> NodeAddr {
    let dest = if is_ipv6 {
        let Some(ip) = frame.view::<Ipv6>(ETH_LEN) else { return NO_EDGE };
        Address::v6(ip.dest)
    } else {
        let Some(ip) = frame.view::<Ipv4>(ETH_LEN) else { return NO_EDGE };
        Address::v4(ip.dest())
    };
    if !dest.is_routable() {
        return NO_EDGE;
    }
    let Conversation { flow, opens } = Conversation::of(config, frame, ETH_LEN, is_ipv6, true);
    let pinned = if opens { pins::NONE } else { tables.pinned(flow) };
    let Some(offers) = tables.offers(&dest) else { return NO_EDGE };
    if offers.is_empty() {
        return UNREACHABLE;
    }
    let (edge, now) = (offers.choose(flow, pinned), tables.now());
    // The flow is pinned even if there is only one edge, because a nearer edge may appear. Repeated SYNs may take
    // different edges, so the first reply decides a new connection's edge.
    if pins::short(edge) != pinned && !tables.pin(flow, if opens { NO_EDGE } else { edge }) {
        raise(tables, Counter::FullFlows, edge, now);
    }
    if tables.edge(edge).is_some_and(|activity| activity.reported.take_turn(USE_INTERVAL_MS, now)) {
        report(tables, &Report::edge_in_use(edge));
    }
    edge
}

/// The outer packet may be fragmented if the inner one may, or if it `must_fit` any link.
#[inline(always)]
pub(crate) fn add_outer<F: Resize + ?Sized>(
    config: &NodeConfig,
    frame: &mut F,
    edge: NodeAddr,
    is_ipv6: bool,
    must_fit: bool,
) -> bool {
    let (tos, len, may_fragment) = if is_ipv6 {
        let Some(ip) = frame.view::<Ipv6>(ETH_LEN) else { return false };
        // An IPv6 sender cannot be told an MTU below the minimum, so packets up to that size may be fragmented.
        (ip.traffic_class(), ip.total_len(), ip.total_len() <= MIN_IPV6_MTU)
    } else {
        let Some(ip) = frame.view::<Ipv4>(ETH_LEN) else { return false };
        (ip.tos(), ip.total_len(), ip.may_fragment())
    };
    if OUTER_LEN + len > u16::MAX.into() || !frame.push_outer(is_ipv6) {
        return false;
    }
    let Some(DataHeaders { eth: Ethernet { ethertype, .. }, ip }) = frame.view(0) else { return false };
    ethertype.set(ETHERTYPE_IPV4);
    let protocol = if is_ipv6 { PROTOCOL_IPV6 } else { PROTOCOL_IPV4 };
    // The ECN bits are cleared, since their marks would be lost with the outer header (RFC 6040, compatibility mode).
    ip.reset(tos & !3, (OUTER_LEN + len) as u16, may_fragment || must_fit, OUTER_TTL, protocol);
    ip.address(config.addr.node, edge);
    true
}
