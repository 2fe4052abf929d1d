//! Multicast. The first router wraps a group's packet, and sends it to each member router or floods it (RFC 6621).
//! docs/design/multicast.md describes the whole.
//!
//! All of this runs in TC, because XDP cannot copy a frame. Each function returns [`Verdict::PASS`] for a frame that it
//! leaves to unicast forwarding, and [`Verdict::DROP`] once it has sent all the copies that are due.

mod lan;
mod ports;
mod receive;
mod send;
mod tables;

pub use self::lan::from_lan;
pub use self::ports::{frame_header, is_from_router};
pub use self::receive::{receive_flood, receive_unicast};
pub use self::send::send;
pub use self::tables::{Group, MulticastConfig, MulticastState, MulticastTables};
use crate::damping::StreamKey;
use crate::edge::{Address, Resize};
#[cfg(doc)]
use crate::forward::Verdict;
use crate::packet::{Frame, Ipv4, Ipv6};
use crate::{Link, NodeAddr, copy};

/// The outer destination of a flood. RFC 4727 sets this link-local group aside for experiments, so the kernel of a
/// router that knows no multicast drops a flood without a word.
pub const ALL_ROUTERS: NodeAddr = NodeAddr::new(224, 0, 0, 254);

pub const MAX_LANS: usize = 8;
/// A *port* is a place with members: a LAN, by its index, or the mesh device, which has this number.
pub const DEVICE_PORT: u8 = MAX_LANS as u8;
/// The most routers that can each get a unicast of a packet.
pub const MAX_UNICASTS: usize = 16;
/// The most groups that the dataplane knows.
pub const MAX_GROUPS: usize = 1024;
/// The most links whose floods the dataplane can leave to other relays.
pub const MAX_PRUNED: usize = 128;
/// The dataplane tells the daemon of every so many floods, at most once in [`NOTICE_INTERVAL_MS`].
pub const FLOODS_PER_NOTICE: u32 = 4;
pub const NOTICE_INTERVAL_MS: u32 = 50;

/// A frame that can be sent more than once. A copy that is refused is lost, as it might be on the air.
pub trait Replicate: Resize {
    /// Sends a copy by the interface with the kernel index `ifindex`.
    fn send_copy(&mut self, ifindex: u32);
    /// Hands a copy to the interface, as if it had arrived there.
    fn deliver_copy(&mut self, ifindex: u32);
}

/// Gives the daemon a copy of a packet whose loss can be repaired. These have an allowance of their own, so that they
/// cannot crowd out the other copies.
#[inline(always)]
fn keep<F: Frame + ?Sized>(tables: &mut impl MulticastTables, frame: &F, from: Link) {
    let now = tables.now();
    if tables.multicast_state().is_some_and(|state| state.copies.take(now)) {
        tables.keep_copy(Link { iface: copy::KEPT | from.iface, ..from }, frame);
    }
}

/// Names the IDs of the wrapped packets for `receiver`, which is [`ALL_ROUTERS`] for a flood.
/// The packets that routers keep for repairs have IDs of their own, so that a gap
/// shows a loss. Their mark is the flag that IPv4 reserves.
#[inline(always)]
fn stream_of(outer: &Ipv4, receiver: NodeAddr) -> StreamKey {
    const KEPT: u32 = 1 << 17;
    // A flood may come whole by one path and in fragments by another. Only one of the two forms may be complete.
    let piece = if outer.starts_datagram() { 0 } else { outer.piece().into() };
    StreamKey { source: outer.source(), dest: receiver, piece: piece | if outer.wants_answer() { KEPT } else { 0 } }
}

/// Reads the destination of the packet at `start`. A truncated packet gets an address that is no group.
#[inline(always)]
fn dest_at<F: Frame + ?Sized>(frame: &mut F, start: usize, is_ipv6: bool) -> Address {
    if is_ipv6 {
        Address::v6(frame.view::<Ipv6>(start).map_or([0; 16], |ip| ip.dest))
    } else {
        Address::v4(frame.view::<Ipv4>(start).map_or(NodeAddr(0), |ip| ip.dest()))
    }
}
