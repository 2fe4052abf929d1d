//! Copies of frames for the daemon. Most are packets of slow flows, which it keeps until their link has proved to work.
//! Marks in a copy's link tell the others from those.

use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::config::{ECHO_INTERVAL_MS, NodeConfig};
use crate::packet::{ETH_LEN, Frame, Ipv4};
use crate::tables::Tables;
use crate::{Link, Mac, Millis};

/// A packet is copied if its next hop has been unused for this long, so faster flows pay nothing for copying.
pub const QUIET_MS: u32 = ECHO_INTERVAL_MS;
pub const MAX_COPY_LEN: usize = ETH_LEN + 1500;
/// The link recorded for a packet that had no next hop.
pub const NO_LINK: Link = Link { mac: Mac([0; 6]), iface: 0 };

// No interface index has any of these bits.
const REFUSED: u8 = 0x80;
pub(crate) const FROM_LAN: u8 = 0x40;
pub(crate) const KEPT: u8 = 0x20;
pub(crate) const MESSAGE: u8 = 0x10;

/// A copy that is not for salvage.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Copied {
    /// A frame from the LAN with this index, which concerns its members or its forwarder.
    FromLan(u8),
    /// A group's packet whose loss can be repaired. If it has come as a flood, it did so over this link.
    Kept(Link),
    /// A control message from a router that need be no neighbour.
    Message,
}

impl Copied {
    /// Reads the link of a copy.
    pub fn of(link: Link) -> Option<Self> {
        match link.iface & (FROM_LAN | KEPT | MESSAGE) {
            FROM_LAN => Some(Self::FromLan(link.iface & !FROM_LAN)),
            KEPT => Some(Self::Kept(Link { iface: link.iface & !KEPT, ..link })),
            MESSAGE => Some(Self::Message),
            _ => None,
        }
    }
}

/// Gives the daemon a copy of `frame` with `marks` in place of a link, unless it has had too many lately.
#[inline(always)]
pub(crate) fn pass_up<F: Frame + ?Sized>(tables: &mut impl Tables, frame: &F, marks: u8) {
    let now = tables.now();
    if tables.cpu().may_copy(now) {
        tables.keep_copy(Link { iface: marks, ..NO_LINK }, frame);
    }
}

/// Marks a copy or a report of use as being about a packet that came over `from` and was refused.
#[inline(always)]
pub(crate) fn mark_refused(from: Link) -> Link {
    Link { iface: from.iface | REFUSED, ..from }
}

/// If a copy or a report of use with `link` is about a refused packet, returns the link that the packet came over.
pub fn refused_from(link: Link) -> Option<Link> {
    (link.iface & REFUSED != 0).then_some(Link { iface: link.iface & !REFUSED, ..link })
}

/// A copied packet, in the layout that the ring buffer holds.
#[derive(Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct PacketCopy {
    pub bytes: [u8; MAX_COPY_LEN],
    /// The frame's length in little-endian order, or 0 if the frame could not be read.
    pub len: [u8; 2],
    pub link: Link,
}

impl PacketCopy {
    pub fn frame(&self) -> Option<&[u8]> {
        self.bytes.get(..u16::from_le_bytes(self.len).into()).filter(|frame| !frame.is_empty())
    }
}

/// Gives the daemon a copy of `frame`, which is about to leave by `link`, if the frame can be salvaged.
#[inline(always)]
pub(crate) fn offer<F: Frame + ?Sized>(
    config: &NodeConfig,
    tables: &mut impl Tables,
    frame: &mut F,
    link: Link,
    now: Millis,
) {
    // A fragment that is sent again gets a new ID, so it could not be reassembled with the other fragments.
    let is_whole = frame.view::<Ipv4>(ETH_LEN).is_some_and(|ip| ip.piece() == 0);
    let is_single = frame.size() <= MAX_COPY_LEN && frame.segment_payload().is_none();
    if config.salvages() && is_whole && is_single && tables.cpu().may_copy(now) {
        tables.keep_copy(link, frame);
    }
}
