//! Sorts the frames from a mesh interface: data to forward, echoes to answer, and what is not the mesh's.

use super::{Hook, Verdict, drop_as, ecmf, finish, routed};
use crate::Mac;
use crate::config::{Iface, NodeConfig};
use crate::control::{ControlHeaders, ETHERTYPE_CONTROL, KIND_ECHO_REPLY, KIND_ECHO_REQUEST, WIRE_VERSION};
use crate::counters::Counter;
use crate::packet::{DataHeaders, ETHERTYPE_IPV4, Ethernet, Frame};
use crate::tables::Tables;

/// Decides a frame that arrived on the interface with the kernel index `ifindex`.
#[inline(always)]
pub fn receive<F: Frame + ?Sized>(
    config: &NodeConfig,
    tables: &mut impl Tables,
    frame: &mut F,
    ifindex: u32,
    hook: Hook,
) -> Verdict {
    receive_as(config.learns(), config, tables, frame, ifindex, hook)
}

/// [`receive`], for a program that is built for one value of [`NodeConfig::learns`].
#[inline(always)]
pub fn receive_as<F: Frame + ?Sized>(
    learns: bool,
    config: &NodeConfig,
    tables: &mut impl Tables,
    frame: &mut F,
    ifindex: u32,
    hook: Hook,
) -> Verdict {
    let (Some(&position), Some(eth)) = (config.position_of(ifindex), frame.view::<Ethernet>(0)) else {
        return Verdict::PASS;
    };
    let verdict = match eth.ethertype.get() {
        ETHERTYPE_IPV4 => receive_data(learns, config, tables, frame, position, hook),
        ETHERTYPE_CONTROL => receive_control(config, tables, frame, config.iface(position)),
        _ => Verdict::PASS,
    };
    finish(tables, frame, position, verdict)
}

#[inline(always)]
fn receive_data<F: Frame + ?Sized>(
    learns: bool,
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
    if !config.addr.contains(ip.dest()) {
        return Verdict::PASS;
    }
    if !(eth.dest.is(config.iface(position).mac) || learns && eth.dest.is(Mac::BROADCAST)) {
        return drop_as(tables, Counter::DropOtherStation);
    }
    if !ip.is_well_formed(size) {
        return drop_as(tables, Counter::DropMalformed);
    }
    if hook == Hook::Xdp && (ip.dest() == config.addr.node || ip.total_len() > config.smallest_mtu()) {
        return Verdict::PASS;
    }
    if learns {
        ecmf::receive(config, tables, frame, position, hook)
    } else {
        routed::receive(config, tables, frame, position, hook)
    }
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
