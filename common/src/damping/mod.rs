//! Duplicate damping: which IP IDs of a source and destination passed lately.
//! Each such stream has a [`Window`] of state, which the node's [`Rule`] reads its own way.

pub mod directory;
mod rules;
mod window;

pub use self::rules::{MAX_K, Rule};
pub use self::window::{WINDOW_IDS, WORDS, Window};
use crate::packet::Ipv4;
pub use crate::word::Word;
use crate::{Millis, NodeAddr};

/// A rule forgets what admitted nothing for this long, so that a restarted source is heard again.
pub const STALE_MS: u32 = 200;
/// The same for ECMF's floods, under the window rule. A power of two times as long, so that both clocks wrap together.
pub const FLOOD_STALE_MS: u32 = 64 * STALE_MS;

/// A power of two. See [`Admission::starts_period`].
pub const PERIOD_MS: u32 = 128;

/// ECMF, section V.
pub const DEFAULT_K: u8 = 3;

/// Names one sequence of IP IDs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)] //
#[derive(zerocopy::IntoBytes, zerocopy::Immutable)]
#[repr(C)]
pub struct StreamKey {
    pub source: NodeAddr,
    pub dest: NodeAddr,
    /// 0 for whole packets. Fragments share an ID, so each offset has a window of its own.
    pub piece: u32,
}

impl StreamKey {
    #[inline(always)]
    pub fn of(ip: &Ipv4) -> Self {
        Self { source: ip.source(), dest: ip.dest(), piece: ip.piece().into() }
    }
}

/// What a rule judges by.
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
    /// New, and one like it was admitted since the clock last moved.
    New,
    /// New, and the first like it at this reading of the clock. Work that
    /// only records the time need not be done for the others.
    FirstOfTick,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Admission {
    pub sighting: Sighting,
    /// Whether it is the first of its block of IDs in this [`PERIOD_MS`]. Work that may be that late can wait for one.
    pub starts_period: bool,
}

impl Admission {
    /// For a rule that knows only ticks.
    #[inline(always)]
    pub fn of(sighting: Sighting) -> Self {
        Self { sighting, starts_period: sighting == Sighting::FirstOfTick }
    }
}
