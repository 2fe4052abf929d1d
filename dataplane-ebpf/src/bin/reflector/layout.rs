//! The reflector's maps. The benchmark includes this file too.

use xdpmesh_common::Mac;
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// The TTL with which a frame sets out.
pub const FRESH_TTL: u8 = 64;

/// An Ethernet address as three words in memory order, which are quick to compare.
pub type MacWords = [u16; 3];

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Settings {
    /// Once this many have gone round on a CPU, its frames are taken out of the ring.
    pub limit: u64,
    pub egress_ifindex: u32,
    /// How many streams each CPU sends to, in turn.
    pub streams: u32,
    /// The destination that the forwarder must have written: either of these.
    pub next_hops: [MacWords; 2],
    /// These bits of the packet's destination are flipped in the next hop's last word.
    pub per_destination: u16,
    /// The source that the forwarder must have written.
    pub egress: MacWords,
    pub forwarder: Mac,
    pub generator: Mac,
    /// The TTL that the forwarder must have left.
    pub ttl: u32,
    /// The segments that it must have left of a source route, or 0 if the frames have none.
    pub segments_left: u32,
}

/// A source and a destination, in network order.
pub type Stream = [u32; 2];

/// Each CPU has its own, and a ring of its own.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Lane {
    pub reflected: u64,
    pub retired: u64,
    /// Frames that were not rewritten as they should be.
    pub wrong: u64,
    pub first_stream: u32,
    pub turn: u32,
    /// How often every stream has had its turn, which gives the IP ID.
    pub laps: u64,
}
