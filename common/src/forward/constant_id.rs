//! Tells a generator that sends one IP ID from a loop. A packet that has looped has a lower TTL
//! each time, and a link repeats a frame seldom, so neither gives a run of equal duplicates.

use crate::Millis;
use crate::counters::Counter;
use crate::event::raise;
use crate::packet::{Ethernet, Ipv4};
use crate::tables::Tables;

/// From this many equal duplicates on, each is counted.
const RUN: u64 = 8;

/// The unicast frame with these headers is dropped as a duplicate.
#[inline(always)]
pub(super) fn note_duplicate(tables: &mut impl Tables, eth: &Ethernet, ip: &Ipv4, now: Millis) {
    let likeness =
        eth.source.to_bits() >> 24 << 40 | u64::from(ip.ttl()) << 32 | u64::from(ip.piece()) << 16 | u64::from(ip.id());
    if tables.cpu().extend_run(ip.id(), likeness) >= RUN {
        raise(tables, Counter::ConstantIds, ip.dest(), now);
    }
}
