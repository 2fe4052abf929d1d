//! The reflector's maps. The benchmark includes this file too.

use xdpmesh_common::Mac;
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// The TTL with which a frame sets out.
pub const FRESH_TTL: u8 = 64;

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Settings {
    /// Once this many have gone round, frames are taken out of the ring.
    pub limit: u64,
    pub egress_ifindex: u32,
    /// The destination that the forwarder must have written.
    pub sink: Mac,
    pub generator: Mac,
    pub forwarder: Mac,
    pub padding: [u8; 2],
}

/// Not atomic: the ring runs on one CPU.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Tally {
    pub reflected: u64,
    pub retired: u64,
}
