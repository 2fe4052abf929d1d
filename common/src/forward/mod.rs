//! The forwarding decision: [`originate`] for a packet from this node's
//! applications, [`receive`] for a frame from a mesh interface.

mod next_hop;
mod originate;
mod receive;

pub use originate::{RELEASED, originate};
pub use receive::{Hook, receive};

use crate::counters::Counter;
use crate::event::Report;
use crate::tables::Tables;

/// One of the three constants, or the kernel's index of the interface to send the rewritten frame on.
/// Not an enum, whose other variants would leave the index unset.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Verdict {
    pub ifindex: u32,
}

// The kernel's indices are positive `int`s, so these are none.
impl Verdict {
    /// Untouched, the frame goes where it would have gone without the dataplane.
    pub const PASS: Self = Self { ifindex: u32::MAX };
    pub const DROP: Self = Self { ifindex: u32::MAX - 1 };
    /// Hand the rewritten frame to the mesh device, as if it had arrived there.
    pub const DELIVER: Self = Self { ifindex: u32::MAX - 2 };
}

#[inline(always)]
fn drop_as(tables: &mut impl Tables, reason: Counter) -> Verdict {
    tables.cpu().count(reason);
    Verdict::DROP
}

#[inline(always)]
fn report(tables: &mut impl Tables, report: &Report) {
    if !tables.report(report) {
        tables.cpu().count(Counter::ReportsLost);
    }
}
