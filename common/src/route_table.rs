//! The kernel's route table: chains of slots in two arrays, which the dataplane reads without a helper call.
//!
//! The daemon never changes a route in its slot. It fills another slot and redirects the one word that points to the
//! old one. It reuses a slot only when no program can still be reading that slot.

use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::hash::scramble;
use crate::route::RouteEntry;
use crate::{MeshAddr, NodeAddr};

pub const CHAINS: usize = 1 << 16;
/// The slot number that ends a chain. Slot 0 is never used.
pub const NO_SLOT: u32 = 0;

/// The first slot of each chain.
pub type Heads = [u32; CHAINS];

/// One route in a chain. A slot whose route has no choice of hops is short: it ends after the first hop, where another
/// slot starts. Two short slots share a cache line, and no code may access the hops that they lack.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Slot {
    pub next: u32,
    pub dest: NodeAddr,
    pub entry: RouteEntry,
}

/// The unit in which slots are allocated. A short slot takes one unit, and a slot's number is that of its first unit.
pub type Unit = [u32; 8];
pub const LONG_SLOT_UNITS: u32 = size_of::<Slot>().div_ceil(size_of::<Unit>()) as u32;
/// How many units of a page a slot may start at.
pub const PAGE_STARTS: u32 = 128;
/// An element of the array of slots. It has spare units, because the verifier must see that a long slot fits at every
/// start.
pub type Page = [Unit; (PAGE_STARTS + LONG_SLOT_UNITS - 1) as usize];

/// The mapping from destinations to chains. The daemon and its programs must use the same mapping.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Chaining {
    seed: u32,
    pub max_len: u32,
}

impl Chaining {
    /// Each address of a /16 has a chain of its own.
    pub const DIRECT: Self = Self { seed: 0, max_len: 1 };

    /// `secret` keeps a neighbour from choosing addresses that overfill one chain.
    pub fn new(mesh: MeshAddr, secret: u32) -> Self {
        if mesh.prefix_len() >= 16 { Self::DIRECT } else { Self { seed: secret, max_len: 16 } }
    }

    #[inline(always)]
    pub fn chain(self, dest: NodeAddr) -> u16 {
        if self.max_len == 1 {
            return dest.0 as u16;
        }
        (dest.0 as u16).wrapping_add(scramble(u64::from(self.seed) << 32 | u64::from(dest.0 >> 16)) as u16)
    }
}
