//! The frames that the daemon gets a copy of, for multicast. Marks in the copy's link tell them from those for salvage.

use super::MulticastTables;
use crate::packet::Frame;
use crate::{Link, Mac};

// No interface index has these bits.
const FROM_LAN: u8 = 0x40;
const FLOOD: u8 = 0x20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Copied {
    /// A frame from the LAN with this index, which concerns its members or its forwarder.
    FromLan(u8),
    /// A flood to keep for repairs, and the link that it came over.
    Flood(Link),
}

impl Copied {
    /// Reads the link of a copy.
    pub fn of(link: Link) -> Option<Self> {
        match link.iface & (FROM_LAN | FLOOD) {
            FROM_LAN => Some(Self::FromLan(link.iface & !FROM_LAN)),
            FLOOD => Some(Self::Flood(Link { iface: link.iface & !FLOOD, ..link })),
            _ => None,
        }
    }
}

#[inline(always)]
pub(super) fn copy_from_lan<F: Frame + ?Sized>(tables: &mut impl MulticastTables, frame: &F, lan: u8) {
    let now = tables.now();
    if tables.cpu().may_copy(now) {
        tables.keep_copy(Link { mac: Mac([0; 6]), iface: FROM_LAN | lan }, frame);
    }
}

/// Floods have an allowance of their own, so that they cannot crowd out the other copies.
#[inline(always)]
pub(super) fn copy_flood<F: Frame + ?Sized>(tables: &mut impl MulticastTables, frame: &F, from: Link) {
    let now = tables.now();
    if tables.multicast_state().is_some_and(|state| state.copies.take(now)) {
        tables.keep_copy(Link { iface: FLOOD | from.iface, ..from }, frame);
    }
}
