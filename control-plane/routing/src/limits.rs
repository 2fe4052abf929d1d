//! The bounds that a router's user may set.

pub const MAX_NEIGHBORS: u32 = 256;
pub const MAX_DESTINATIONS: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Limits {
    /// The most destinations that a protocol keeps. The dataplane must have room for them.
    pub routes: u32,
    pub neighbors: u32,
    /// How many route requests a second are accepted from one neighbour.
    pub request_rate: u32,
}

impl Default for Limits {
    fn default() -> Self {
        Self { routes: MAX_DESTINATIONS as u32, neighbors: MAX_NEIGHBORS, request_rate: 100 }
    }
}
