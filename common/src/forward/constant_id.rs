//! Distinguishes a traffic generator that repeats one IP ID from a routing loop. A looping packet has a lower TTL each
//! time, and a link seldom repeats a frame, so neither produces a run of equal duplicates.

use crate::Millis;
use crate::counters::Counter;
use crate::event::raise;
use crate::packet::{Ethernet, Ipv4};
use crate::tables::Tables;

/// Once a run of equal duplicates is this long, each duplicate in it is counted.
const RUN: u64 = 8;

/// Records that the unicast frame with these headers is being dropped as a duplicate.
#[inline(always)]
pub(super) fn note_duplicate(tables: &mut impl Tables, eth: &Ethernet, ip: &Ipv4, now: Millis) {
    let likeness =
        eth.source.to_bits() >> 24 << 40 | u64::from(ip.ttl()) << 32 | u64::from(ip.piece()) << 16 | u64::from(ip.id());
    if tables.cpu().extend_run(ip.id(), likeness) >= RUN {
        raise(tables, Counter::ConstantIds, ip.dest(), now);
    }
}
