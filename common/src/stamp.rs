//! The origin's IP IDs. Linux counts IDs per socket and sends many zeroes, so
//! the first mesh node replaces them with one count per source and destination.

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

    #[inline(always)]
    fn reserve(&self, count: u32) -> u16 {
        self.0.fetch_add(count.into()) as u16
    }
}

/// Names a fragmented datagram as its sender did.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(C)]
pub struct DatagramKey {
    source: NodeAddr,
    dest: NodeAddr,
    id: u16,
    protocol: u16,
}

/// The ID that all fragments of one datagram get.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct DatagramStamp {
    id: u16,
    /// Nonzero once the first fragment has passed: another one starts a new datagram.
    started: u16,
}

/// The ID for `ip`, with room after it if the kernel will cut it into `segments`.
#[inline(always)]
pub(crate) fn next_id(tables: &mut impl Tables, ip: &Ipv4, segments: u32) -> Option<u16> {
    let (source, dest) = (ip.source(), ip.dest());
    let is_fragment = ip.piece() != 0;
    // Fragments count apart from whole packets, so that a fast flow cannot
    // wrap the ID within the time that their windows or reassembly remember it.
    let stream = StreamKey { source, dest, piece: is_fragment.into() };
    if !is_fragment {
        return Some(tables.id_counter(&stream)?.reserve(segments));
    }

    let key = DatagramKey { source, dest, id: ip.id(), protocol: ip.protocol().into() };
    let id = match tables.datagram_stamp(&key) {
        Some(stamp) if !ip.starts_datagram() => return Some(stamp.id),
        Some(stamp) if stamp.started == 0 => stamp.id,
        _ => tables.id_counter(&stream)?.reserve(1),
    };
    let stamp = DatagramStamp { id, started: ip.starts_datagram().into() };
    tables.set_datagram_stamp(&key, stamp).then_some(id)
}
