//! A frame's way through this node, or in.

use super::next_hop::{self, Choice};
use super::{Verdict, drop_as, report};
use crate::config::{Iface, NodeConfig};
use crate::control::{ControlHeaders, ETHERTYPE_CONTROL, KIND_ECHO_REPLY, KIND_ECHO_REQUEST, WIRE_VERSION};
use crate::counters::Counter;
use crate::damping::{Sighting, StreamKey};
use crate::event::Report;
use crate::packet::{DataHeaders, ETH_LEN, ETHERTYPE_IPV4, Ethernet, Frame, Ipv4, PROTOCOL_TCP};
use crate::tables::Tables;
use crate::{Link, Millis, NodeAddr};

/// Where the decision runs. TC sees every frame that XDP passes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hook {
    /// Cannot deliver to another device, nor tell a GSO aggregate from an
    /// oversized packet, and passes both on untouched.
    Xdp,
    Tc,
}

/// Decides a frame that arrived on the interface with the kernel index `ifindex`.
#[inline(always)]
pub fn receive<F: Frame + ?Sized>(
    config: &NodeConfig,
    tables: &mut impl Tables,
    frame: &mut F,
    ifindex: u32,
    hook: Hook,
) -> Verdict {
    let (Some(&position), Some(eth)) = (config.position_of(ifindex), frame.view::<Ethernet>(0)) else {
        return Verdict::PASS;
    };
    match eth.ethertype.get() {
        ETHERTYPE_IPV4 => receive_data(config, tables, frame, position, hook),
        ETHERTYPE_CONTROL => receive_control(config, tables, frame, config.iface(position)),
        _ => Verdict::PASS,
    }
}

#[inline(always)]
fn receive_data<F: Frame + ?Sized>(
    config: &NodeConfig,
    tables: &mut impl Tables,
    frame: &mut F,
    position: u8,
    hook: Hook,
) -> Verdict {
    let size = frame.size();
    let Some(DataHeaders { eth, ip }) = frame.view(0) else {
        return Verdict::PASS;
    };
    let stream = StreamKey::of(ip);
    if !config.addr.contains(stream.dest) {
        return Verdict::PASS;
    }
    if !eth.dest.is(config.iface(position).mac) {
        return drop_as(tables, Counter::DropOtherStation);
    }
    if !ip.is_well_formed(size) {
        return drop_as(tables, Counter::DropMalformed);
    }
    let is_local = stream.dest == config.addr.node;
    if hook == Hook::Xdp && (is_local || ip.total_len() > config.smallest_mtu()) {
        return Verdict::PASS;
    }

    let now = tables.now();
    if stream.source == config.addr.node {
        return drop_in_transit(tables, stream.dest, now, Counter::DropOwnPacket);
    }
    match tables.window(&stream).map(|window| window.admit(ip.id(), now)) {
        Some(Sighting::Duplicate) => return drop_in_transit(tables, stream.dest, now, Counter::DropDuplicate),
        Some(Sighting::New) => {}
        Some(Sighting::FirstOfTick) | None => {
            refresh(tables, stream.source, Link { mac: eth.source, iface: position }, now);
        }
    }

    if hook == Hook::Tc && is_local {
        eth.dest = config.mesh_device.mac;
        tables.cpu().count(Counter::Delivered);
        return Verdict::DELIVER;
    }
    if ip.ttl() <= 1 {
        report_undeliverable(tables, frame, None, now);
        return drop_in_transit(tables, stream.dest, now, Counter::DropTtlExpired);
    }
    relay(config, tables, frame, stream.dest, now, hook)
}

#[inline(always)]
fn relay<F: Frame + ?Sized>(
    config: &NodeConfig,
    tables: &mut impl Tables,
    frame: &mut F,
    dest: NodeAddr,
    now: Millis,
    hook: Hook,
) -> Verdict {
    let Some(route) = tables.route(dest) else { return miss(tables, dest, now) };
    let is_static = route.is_static();
    let Some(hop) = next_hop::pick(config, route, frame, now) else { return miss(tables, dest, now) };
    let choice = Choice::take(hop, is_static, now);
    choice.report_use(tables, now);

    let egress = config.iface(choice.link.iface);
    if hook == Hook::Tc && wire_len(frame) > egress.mtu.into() {
        report_undeliverable(tables, frame, Some(egress.mtu), now);
        return drop_as(tables, Counter::DropTooBig);
    }
    let Some(DataHeaders { eth, ip }) = frame.view(0) else {
        return drop_as(tables, Counter::DropMalformed);
    };
    ip.set_ttl(ip.ttl().wrapping_sub(1));
    eth.dest = choice.link.mac;
    eth.source = egress.mac;
    tables.cpu().count(if hook == Hook::Xdp { Counter::ForwardedXdp } else { Counter::ForwardedTc });
    Verdict { ifindex: egress.ifindex }
}

#[inline(always)]
fn miss(tables: &mut impl Tables, dest: NodeAddr, now: Millis) -> Verdict {
    if tables.cpu().may_report_miss(dest, now) {
        report(tables, &Report::no_route(dest));
    } else {
        tables.cpu().count(Counter::ReportsLimited);
    }
    drop_as(tables, Counter::DropNoRoute)
}

/// A packet from `source` came over `link`, so the way back by that link still stands.
#[inline(always)]
fn refresh(tables: &mut impl Tables, source: NodeAddr, link: Link, now: Millis) {
    if let Some(activity) = tables.link(&link) {
        activity.heard = now;
    }
    if let Some(route) = tables.route(source) {
        route.touch(now);
        if route.refresh(link, now) {
            tables.cpu().count(Counter::RoutesRefreshed);
        }
    }
}

/// Sending the packet extended the previous hop's route through this node, dropped or not.
#[inline(always)]
fn drop_in_transit(tables: &mut impl Tables, dest: NodeAddr, now: Millis, reason: Counter) -> Verdict {
    if let Some(route) = tables.route(dest) {
        route.touch(now);
    }
    drop_as(tables, reason)
}

#[inline(always)]
fn report_undeliverable<F: Frame + ?Sized>(tables: &mut impl Tables, frame: &mut F, mtu: Option<u16>, now: Millis) {
    if tables.cpu().may_report_error(now) {
        report(tables, &Report::undeliverable(frame, mtu));
    } else {
        tables.cpu().count(Counter::ReportsLimited);
    }
}

/// The longest IP packet that the frame will be on the wire.
#[inline(always)]
fn wire_len<F: Frame + ?Sized>(frame: &mut F) -> usize {
    const UDP_HEADER_LEN: usize = 8;
    const TCP_DATA_OFFSET: usize = 12;

    let segment_payload = frame.segment_payload();
    let Some(ip) = frame.view::<Ipv4>(ETH_LEN) else { return 0 };
    let Some(payload) = segment_payload else {
        return ip.total_len();
    };
    let ip_len = ip.header_len();
    let transport_len = if ip.protocol() == PROTOCOL_TCP {
        frame.view::<u8>(ETH_LEN + ip_len + TCP_DATA_OFFSET).map_or(0, |words| usize::from(*words >> 4) * 4)
    } else {
        UDP_HEADER_LEN
    };
    ip_len + transport_len + payload.get() as usize
}

/// Answers an echo request. Other control frames are the daemon's, overheard ones too.
#[inline(always)]
fn receive_control<F: Frame + ?Sized>(
    config: &NodeConfig,
    tables: &mut impl Tables,
    frame: &mut F,
    iface: Iface,
) -> Verdict {
    let Some(headers) = frame.view::<ControlHeaders>(0) else {
        return Verdict::PASS;
    };
    if headers.version != WIRE_VERSION || !matches!(headers.kind, KIND_ECHO_REQUEST | KIND_ECHO_REPLY) {
        return Verdict::PASS;
    }
    if !headers.eth.dest.is(iface.mac) {
        return drop_as(tables, Counter::DropOtherStation);
    }
    if headers.kind == KIND_ECHO_REPLY {
        return Verdict::PASS;
    }
    if !headers.eth.source.is_station() {
        return drop_as(tables, Counter::DropMalformed);
    }
    headers.eth.dest = headers.eth.source;
    headers.eth.source = iface.mac;
    headers.kind = KIND_ECHO_REPLY;
    headers.sender.set(config.addr.node.0);
    headers.boot_id.set(config.boot_id.0);
    tables.cpu().count(Counter::EchoesAnswered);
    Verdict { ifindex: iface.ifindex }
}
