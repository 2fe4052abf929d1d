//! Duplicate damping remembers which IP IDs have passed lately for each source and destination. Each such stream has a
//! [`Window`] of state, whose meaning depends on the node's [`Rule`].

pub mod directory;
mod rules;
mod window;

pub use self::rules::{MAX_K, Rule};
pub use self::window::{WINDOW_IDS, WORDS, Window};
use crate::packet::Ipv4;
pub use crate::word::Word;
use crate::{Millis, NodeAddr};

/// A rule forgets state that has admitted no packet for this long, so that a restarted source is accepted again.
pub const STALE_MS: u32 = 200;
/// How long the window rule remembers floods. It is [`STALE_MS`] times a power of two, so that both clocks wrap
/// together.
pub const FLOOD_STALE_MS: u32 = 64 * STALE_MS;

/// The period of [`Admission::starts_period`]. It must be a power of two.
pub const PERIOD_MS: u32 = 128;

/// The value from ECMF, section V.
pub const DEFAULT_K: u8 = 3;

/// Names one sequence of IP IDs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)] //
#[derive(zerocopy::IntoBytes, zerocopy::Immutable)]
#[repr(C)]
pub struct StreamKey {
    pub source: NodeAddr,
    pub dest: NodeAddr,
    /// The fragment's [`Ipv4::piece`], or 0 for whole packets. Fragments share an ID, so each offset has its own
    /// window.
    pub piece: u32,
}

impl StreamKey {
    #[inline(always)]
    pub fn of(ip: &Ipv4) -> Self {
        Self { source: ip.source(), dest: ip.dest(), piece: ip.piece().into() }
    }
}

/// The facts that a rule uses to judge a packet.
#[derive(Clone, Copy, Debug)]
pub struct Arrival {
    pub id: u16,
    pub ttl: u8,
    /// The node's `--damping-k`.
    pub k: u8,
    pub now: Millis,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sighting {
    Duplicate,
    /// The packet is new, and a similar packet has already been admitted in this clock tick.
    New,
    /// The packet is new, and no similar packet has been admitted in this clock tick. Work that only records the time
    /// is needed for these packets alone.
    FirstOfTick,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Admission {
    pub sighting: Sighting,
    /// Whether the packet is the first of its block of IDs in the current period of [`PERIOD_MS`]. Work that may be a
    /// period late can wait for such a packet.
    pub starts_period: bool,
}

impl Admission {
    /// Builds the admission for a rule that tracks only ticks, so every tick starts a period.
    #[inline(always)]
    pub fn of(sighting: Sighting) -> Self {
        Self { sighting, starts_period: sighting == Sighting::FirstOfTick }
    }
}
