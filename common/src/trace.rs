//! The records that the dataplane sends to `xdpmesh monitor`. They are produced only while a monitor runs.

use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use crate::counters::Counter;
use crate::learned::LearnedHops;
use crate::packet::{DataHeaders, Frame};
use crate::tables::Tables;
use crate::{Millis, NodeAddr};

/// Stands for the mesh device in [`DropSample::iface`].
pub const FROM_MESH_DEVICE: u8 = u8::MAX;

#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct DropSample {
    pub at: Millis,
    reason: u8,
    pub iface: u8,
    /// The frame's headers, or all zero if the frame is too short to hold them.
    pub headers: DataHeaders,
}

/// A learned route, just after a change.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct RouteChange {
    pub hops: LearnedHops,
    pub at: Millis,
    pub dest: NodeAddr,
    reason: u64,
}

/// A trace record, with the counter that its event incremented.
#[derive(Clone, Copy, Debug)]
pub enum Trace {
    Drop(Counter, DropSample),
    Route(Counter, RouteChange),
}

impl Trace {
    /// Parses a record. The two kinds of record are told apart by their length.
    pub fn parse(record: &[u8]) -> Option<Self> {
        if let Ok(sample) = DropSample::read_from_bytes(record) {
            return Some(Self::Drop(*Counter::ALL.get(usize::from(sample.reason))?, sample));
        }
        let change = RouteChange::read_from_bytes(record).ok()?;
        Some(Self::Route(*Counter::ALL.get(change.reason as usize)?, change))
    }
}

/// Sends the monitor a rate-limited sample of the frame that was just dropped.
#[inline(always)]
pub(crate) fn sample_drop<F: Frame + ?Sized>(tables: &mut impl Tables, frame: &mut F, iface: u8) {
    let reason = tables.cpu().last_drop();
    // An overheard frame is not a loss, and such frames would drown out the real drops.
    if reason == Counter::DropOtherStation as u8 || !tables.is_watched() {
        return;
    }
    let at = tables.now();
    if tables.cpu().may_sample_drop(reason, at) {
        let mut sample = DropSample { at, reason, iface, headers: DataHeaders::new_zeroed() };
        if let Some(headers) = frame.view::<DataHeaders>(0) {
            sample.headers = *headers;
        }
        record(tables, sample.as_bytes());
    }
}

/// Counts a change of the learned route to `dest`, and shows the change to the monitor.
#[inline(always)]
pub(crate) fn note_change(tables: &mut impl Tables, dest: NodeAddr, reason: Counter, at: Millis) {
    tables.cpu().count(reason);
    if tables.is_watched()
        && let Some(route) = tables.learned(dest)
    {
        let change = RouteChange { hops: route.hops, at, dest, reason: reason as u64 };
        record(tables, change.as_bytes());
    }
}

#[inline(always)]
fn record(tables: &mut impl Tables, record: &[u8]) {
    if !tables.trace(record) {
        tables.cpu().count(Counter::TracesLost);
    }
}
