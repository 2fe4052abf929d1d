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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Untouched, the frame goes where it would have gone without the dataplane.
    Pass,
    Drop,
    /// Send the rewritten frame on the interface with this kernel index.
    Transmit {
        ifindex: u32,
    },
    /// Hand the rewritten frame to the mesh device, as if it had arrived there.
    Deliver,
}

#[inline(always)]
fn drop_as(tables: &mut impl Tables, reason: Counter) -> Verdict {
    tables.cpu().count(reason);
    Verdict::Drop
}

#[inline(always)]
fn report(tables: &mut impl Tables, report: &Report) {
    if !tables.report(report) {
        tables.cpu().count(Counter::ReportsLost);
    }
}
