//! Copies of the packets of slow flows, which the daemon keeps until the link that they left by has proved sound.

use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::config::{ECHO_INTERVAL_MS, NodeConfig};
use crate::packet::{ETH_LEN, Frame, Ipv4};
use crate::tables::Tables;
use crate::{Link, Mac, Millis};

/// A packet is copied if none has left by its hop for this long. A faster flow pays nothing.
pub const QUIET_MS: u32 = ECHO_INTERVAL_MS;
pub const MAX_COPY_LEN: usize = ETH_LEN + 1500;
/// The link of a packet that had none to leave by.
pub const NO_LINK: Link = Link { mac: Mac([0; 6]), iface: 0 };

/// A copy, as it lies in the ring buffer.
#[derive(Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct PacketCopy {
    pub bytes: [u8; MAX_COPY_LEN],
    /// Little-endian, and 0 if the frame could not be read.
    pub len: [u8; 2],
    pub link: Link,
}

impl PacketCopy {
    pub fn frame(&self) -> Option<&[u8]> {
        self.bytes.get(..u16::from_le_bytes(self.len).into()).filter(|frame| !frame.is_empty())
    }
}

/// `frame` is about to leave by `link`.
#[inline(always)]
pub(crate) fn offer<F: Frame + ?Sized>(
    config: &NodeConfig,
    tables: &mut impl Tables,
    frame: &mut F,
    link: Link,
    now: Millis,
) {
    // A fragment that is sent again gets a new ID, and would fit no others.
    let is_whole = frame.view::<Ipv4>(ETH_LEN).is_some_and(|ip| ip.piece() == 0);
    let is_single = frame.size() <= MAX_COPY_LEN && frame.segment_payload().is_none();
    if config.salvages() && is_whole && is_single && tables.cpu().may_copy(now) {
        tables.keep_copy(link, frame);
    }
}
