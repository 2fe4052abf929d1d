//! Some protocols' standards put their messages into IP packets. This module tells those packets from data.

use zerocopy::network_endian::U32;

use crate::NodeAddr;
use crate::config::NodeConfig;
use crate::packet::{DataHeaders, ETHERTYPE_IPV4, Frame, Ipv4, PROTOCOL_UDP};
use crate::source_route::{HEADER_AT, OPTION_SOURCE_ROUTE, PROTOCOL_DSR, RouteHeader};

pub const AODV_PORT: u16 = 654;
/// The source and destination ports of an AODV message. No unprivileged application can send from that port.
pub const AODV_PORTS: u32 = (AODV_PORT as u32) << 16 | AODV_PORT as u32;
/// IPv4's limited broadcast address.
pub const ALL_NEIGHBORS: NodeAddr = NodeAddr(u32::MAX);

/// The packet format that a protocol's messages travel in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
#[non_exhaustive]
pub enum Encapsulation {
    /// A control frame that starts with [`crate::control::ControlHeaders`].
    Envelope,
    /// A UDP datagram, as in RFC 3561.
    Aodv,
    /// The DSR header of RFC 4728, which data packets then carry too.
    Dsr,
}

/// Whether `frame` is an IP packet with a message of this node's protocol. The daemon gets a copy of each such frame.
#[inline(always)]
pub fn is_message<F: Frame + ?Sized>(config: &NodeConfig, frame: &mut F) -> bool {
    let Some(DataHeaders { eth, ip }) = frame.view(0) else { return false };
    if eth.ethertype != ETHERTYPE_IPV4 || ip.header_len() != size_of::<Ipv4>() || ip.piece() != 0 {
        return false;
    }
    match ip.protocol() {
        PROTOCOL_UDP if config.encapsulates_in(Encapsulation::Aodv) => {
            frame.view::<U32>(HEADER_AT).is_some_and(|ports| *ports == AODV_PORTS)
        }
        PROTOCOL_DSR if config.encapsulates_in(Encapsulation::Dsr) => {
            frame.view::<RouteHeader>(HEADER_AT).is_some_and(|header| header.option != OPTION_SOURCE_ROUTE)
        }
        _ => false,
    }
}
