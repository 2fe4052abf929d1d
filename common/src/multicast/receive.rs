//! A wrapped packet for a group arrives from the mesh.

use super::send::{broadcast, drop_as_limited, note_flood};
use super::tables::is_within_limits;
use super::{ALL_ROUTERS, MulticastTables, Replicate, dest_at, keep, ports, stream_of};
use crate::config::{MAX_IFACES, NodeConfig};
use crate::copy::NO_LINK;
use crate::counters::Counter;
use crate::damping::Sighting;
use crate::edge::{Address, OUTER_LEN};
use crate::forward::{Verdict, damp_flood, drop_as};
use crate::lease::Absence;
use crate::packet::{DataHeaders, ETH_LEN, ETHERTYPE_IPV4, Ipv4, PROTOCOL_IPV4, PROTOCOL_IPV6};
use crate::{Link, NodeAddr};

const INNER: usize = ETH_LEN + OUTER_LEN;

#[inline(always)]
fn is_wrapped(outer: &Ipv4) -> bool {
    matches!(outer.protocol(), PROTOCOL_IPV4 | PROTOCOL_IPV6) && outer.header_len() == OUTER_LEN
}

/// Decides a packet that unicast forwarding has delivered. If no port wants it, it may be from the user's own tunnel.
#[inline(always)]
pub fn receive_unicast<F: Replicate + ?Sized>(
    config: &NodeConfig,
    tables: &mut impl MulticastTables,
    frame: &mut F,
) -> Verdict {
    let is_candidate = |outer: &&mut Ipv4| is_wrapped(outer) && outer.piece() == 0;
    let Some(outer) = frame.view::<Ipv4>(ETH_LEN).filter(is_candidate) else { return Verdict::PASS };
    let (mut is_ipv6, origin) = (outer.protocol() == PROTOCOL_IPV6, outer.source());
    if !config.addr.is_peer(origin) {
        return Verdict::PASS;
    }
    let is_numbered = |it: &&mut Ipv4| !is_ipv6 && it.wants_answer() && is_wrapped(it) && it.dest() == ALL_ROUTERS;
    let mut verdict = Verdict::PASS;
    if let Some(numbered) = frame.view::<Ipv4>(INNER).filter(is_numbered) {
        let now = tables.now();
        if damp_flood(tables, &stream_of(numbered, config.addr.node), numbered.id(), now) == Sighting::Duplicate {
            return drop_as(tables, Counter::MulticastDuplicates);
        }
        (is_ipv6, verdict) = (numbered.protocol() == PROTOCOL_IPV6, Verdict::DROP);
        keep(tables, frame, NO_LINK);
        if !frame.pull_outer(false) {
            return drop_as(tables, Counter::DropNotWrapped);
        }
    }
    let group = dest_at(frame, INNER, is_ipv6);
    if group.is_multicast() && unwrap_and_deliver(config, tables, frame, &group) { Verdict::DROP } else { verdict }
}

/// Decides a frame that unicast forwarding has passed. After [`Verdict::DELIVER`] the kernel reassembles it.
#[inline(always)]
pub fn receive_flood<F: Replicate + ?Sized>(
    config: &NodeConfig,
    tables: &mut impl MulticastTables,
    frame: &mut F,
    ifindex: u32,
) -> Verdict {
    let size = frame.size();
    let Some(DataHeaders { eth, ip }) = frame.view(0) else { return Verdict::PASS };
    if eth.ethertype != ETHERTYPE_IPV4 || ip.dest() != ALL_ROUTERS || !is_wrapped(ip) {
        return Verdict::PASS;
    }
    let origin = ip.source();
    let Some(&iface) = config.iface_index_of(ifindex).filter(|_| config.addr.contains(origin)) else {
        return Verdict::PASS;
    };
    if !ip.is_well_formed(size) {
        return drop_as(tables, Counter::DropMalformed);
    }
    if tables.cpu().clock.absence == Absence::BEYOND_GRACE {
        return drop_as(tables, Counter::DropNoDaemon);
    }
    let now = tables.now();
    // The window rule applies whatever `--damping` says, because without it a flood would multiply at every hop.
    if origin == config.addr.node
        || damp_flood(tables, &stream_of(ip, ALL_ROUTERS), ip.id(), now) == Sighting::Duplicate
    {
        return drop_as(tables, Counter::MulticastDuplicates);
    }
    let (is_whole, is_first, is_ipv6) = (ip.piece() == 0, ip.starts_datagram(), ip.protocol() == PROTOCOL_IPV6);
    let from = Link { mac: eth.source, iface };
    let wanted = if ip.ttl() > 1 { !tables.pruned(&from) } else { 0 };
    ip.set_ttl(ip.ttl().saturating_sub(1));
    if is_whole && ip.wants_answer() {
        keep(tables, frame, from);
    }
    // Only the first fragment names the group.
    let group = if is_first { dest_at(frame, INNER, is_ipv6) } else { Address::v4(NodeAddr(0)) };
    note_flood(tables);
    relay(config, tables, frame, &group, origin, wanted);

    if is_whole {
        unwrap_and_deliver(config, tables, frame, &group);
    } else if tables.multicast_config().is_some_and(|multicast| multicast.has_members != 0)
        && let Some(DataHeaders { eth, ip }) = frame.view(0)
    {
        // From here on it goes the way of a unicast's fragment.
        (eth.dest, eth.source) = (config.mesh_device.mac, config.mesh_device.mac);
        ip.address(origin, config.addr.node);
        return Verdict::DELIVER;
    }
    Verdict::DROP
}

#[inline(always)]
fn relay<F: Replicate + ?Sized>(
    config: &NodeConfig,
    tables: &mut impl MulticastTables,
    frame: &mut F,
    group: &Address,
    origin: NodeAddr,
    wanted: u8,
) {
    const _: () = assert!(MAX_IFACES <= u8::BITS as usize);
    if wanted == 0 {
        tables.cpu().count(Counter::MulticastPruned);
    } else if is_within_limits(tables, group, frame.size().saturating_sub(OUTER_LEN)) {
        tables.cpu().count(Counter::MulticastRelayed);
        broadcast(config, tables, frame, wanted);
    } else {
        drop_as_limited(tables, origin);
    }
}

/// Returns false, and leaves the frame alone, if no port has members.
#[inline(always)]
fn unwrap_and_deliver<F: Replicate + ?Sized>(
    config: &NodeConfig,
    tables: &mut impl MulticastTables,
    frame: &mut F,
    group: &Address,
) -> bool {
    let Some(entry) = tables.group(group).filter(|entry| entry.ports != 0) else { return false };
    entry.received += 1;
    let ports = entry.ports;
    if frame.pull_outer(group.is_ipv6()) {
        ports::deliver(config, tables, frame, group, ports);
    } else {
        drop_as(tables, Counter::DropNotWrapped);
    }
    true
}
