//! The origin's IP IDs. Linux counts IDs per socket and sends many zeroes, so
//! the first mesh node replaces them with one count per source and destination.

use zerocopy::{Immutable, IntoBytes};

use crate::NodeAddr;
use crate::damping::StreamKey;
use crate::packet::Ipv4;
use crate::tables::Tables;
use crate::word::Word;

/// The next ID of one stream.
#[derive(Debug)]
#[repr(transparent)]
pub struct IdCounter(Word);

impl IdCounter {
    #[inline(always)]
    pub fn starting_at(id: u16) -> Self {
        Self(Word::new(id.into()))
    }

    /// Returns the current count, whose low 16 bits are the next ID.
    pub fn count(&self) -> u64 {
        self.0.load()
    }

    #[inline(always)]
    pub(crate) fn reserve(&self, count: u32) -> u16 {
        self.0.fetch_add(count.into()) as u16
    }
}

/// Identifies a fragmented datagram by the ID that its sender gave it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, IntoBytes, Immutable)]
#[repr(C)]
pub struct DatagramKey {
    source: NodeAddr,
    dest: NodeAddr,
    id: u16,
    protocol: u16,
}

/// The ID that all fragments of one datagram get.
#[derive(Clone, Copy, Debug, IntoBytes, Immutable)]
#[repr(C)]
pub struct DatagramStamp {
    id: u16,
    /// Nonzero once the first fragment has passed. Another first fragment then starts a new datagram.
    started: u16,
}

/// Gives `ip` its ID, and reserves one ID for each of the `segments` that the kernel will cut the packet into. Returns
/// false if there is no memory for the ID's state.
#[inline(always)]
pub(crate) fn stamp(tables: &mut impl Tables, ip: &mut Ipv4, segments: u32) -> bool {
    if ip.piece() == 0 {
        return take_next_id(tables, ip, segments);
    }
    let key = DatagramKey { source: ip.source(), dest: ip.dest(), id: ip.id(), protocol: ip.protocol().into() };
    match tables.datagram_stamp(&key) {
        Some(known) if !ip.starts_datagram() => {
            ip.set_id(known.id);
            return true;
        }
        Some(known) if known.started == 0 => ip.set_id(known.id),
        _ => {
            if !take_next_id(tables, ip, 1) {
                return false;
            }
        }
    }
    tables.set_datagram_stamp(&key, DatagramStamp { id: ip.id(), started: ip.starts_datagram().into() })
}

#[inline(always)]
fn take_next_id(tables: &mut impl Tables, ip: &mut Ipv4, count: u32) -> bool {
    // Fragments count apart from whole packets, so that a fast flow cannot
    // wrap the ID within the time that their windows or reassembly remember it.
    let stream = StreamKey { piece: (ip.piece() != 0).into(), ..StreamKey::of(ip) };
    let Some(counter) = tables.id_counter(&stream) else { return false };
    ip.set_id(counter.reserve(count));
    true
}
