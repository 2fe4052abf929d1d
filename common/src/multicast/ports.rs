//! Delivers a group's packet to the ports that have members.

use super::{DEVICE_PORT, MAX_LANS, MulticastTables, Replicate};
use crate::config::NodeConfig;
use crate::counters::Counter;
use crate::edge::Address;
use crate::packet::{ETH_LEN, ETHERTYPE_IPV4, ETHERTYPE_IPV6, Ethernet};
use crate::{Mac, NodeAddr};

/// These bytes and the end of a router's address make the source of each frame that it delivers. No router takes such a
/// frame back into the mesh, so two routers on one LAN cannot loop even before they know of each other.
const ROUTER_PREFIX: [u8; 4] = *b"zxmc";

/// Returns whether a router has delivered the frame with this `source`.
#[inline(always)]
pub fn is_from_router(Mac([prefix @ .., _, _]): Mac) -> bool {
    u32::from_ne_bytes(prefix) == u32::from_ne_bytes(ROUTER_PREFIX)
}

/// Returns the header with which `node` delivers a packet for `group`.
#[inline(always)]
pub fn frame_header(node: NodeAddr, group: &Address) -> Ethernet {
    let ([a, b, c, d], [_, _, e, f]) = (ROUTER_PREFIX, node.0.to_be_bytes());
    let ethertype = if group.is_ipv6() { ETHERTYPE_IPV6 } else { ETHERTYPE_IPV4 };
    Ethernet::new(group.multicast_mac(), Mac([a, b, c, d, e, f]), ethertype)
}

/// Sends a copy of the unwrapped packet to each port whose bit is set in `ports`.
#[inline(always)]
pub(super) fn deliver<F: Replicate + ?Sized>(
    config: &NodeConfig,
    tables: &mut impl MulticastTables,
    frame: &mut F,
    group: &Address,
    ports: u32,
) {
    let Some(eth) = frame.view::<Ethernet>(0) else { return };
    *eth = frame_header(config.addr.node, group);
    if ports >> DEVICE_PORT & 1 != 0 {
        tables.cpu().count(Counter::MulticastDelivered);
        frame.deliver_copy(config.mesh_device.ifindex);
    }
    // The kernel cuts an aggregate into segments of the size that its sender chose.
    let len = if frame.segment_payload().is_some() { 0 } else { frame.size().saturating_sub(ETH_LEN) };
    let absence = tables.cpu().clock.absence;
    let ports = ports & !u32::from(tables.multicast_config().map_or(0, |multicast| multicast.given_up(absence)));
    for index in 0..MAX_LANS {
        let Some(lan) = tables.multicast_config().map(|config| &config.lans[index]) else { return };
        let (ifindex, fits) = (lan.ifindex, len <= lan.mtu.into());
        if ports >> index & 1 == 0 {
            continue;
        }
        tables.cpu().count(if fits { Counter::MulticastDelivered } else { Counter::DropTooBig });
        if fits {
            frame.send_copy(ifindex);
        }
    }
}
