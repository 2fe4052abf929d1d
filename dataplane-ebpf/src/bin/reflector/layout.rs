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
    /// Once a CPU has reflected this many frames, its frames are taken out of the ring.
    pub limit: u64,
    pub egress_ifindex: u32,
    /// How many streams each CPU sends to, in turn.
    pub streams: u32,
    /// The destination MAC addresses, one of which the forwarder must have written.
    pub next_hops: [MacWords; 2],
    /// These bits of the packet's destination are flipped in the next hop's last word.
    pub per_destination: u16,
    /// The source MAC address that the forwarder must have written.
    pub egress: MacWords,
    pub forwarder: Mac,
    pub generator: Mac,
    /// The TTL that the forwarder must have left.
    pub ttl: u32,
    /// The Segments Left value that the forwarder must have written, or 0 if the frames have no source route.
    pub segments_left: u32,
}

/// A source and a destination, in network order.
pub type Stream = [u32; 2];

/// The state of one CPU, which has a ring of its own.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Lane {
    pub reflected: u64,
    pub retired: u64,
    /// The number of frames that the forwarder rewrote incorrectly.
    pub wrong: u64,
    pub first_stream: u32,
    pub turn: u32,
    /// How often every stream has had its turn, which gives the IP ID.
    pub laps: u64,
}
