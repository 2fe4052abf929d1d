//! What a run has carried.

use std::collections::BTreeMap;
use std::time::Duration;

use xdpmesh_common::counters::Counter;
use xdpmesh_routing::Stat;

use super::packet::Kind;
use super::station::Station;

/// A destination's successor graph has closed on itself.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TableLoop {
    pub at: Duration,
    pub dest: usize,
    /// The nodes of the loop. Each routes through the next, and the last through the first. The first node's change
    /// closed the loop.
    pub cycle: Vec<usize>,
}

#[derive(Clone, Debug, Default)]
pub struct Tally {
    /// The time at which each packet was sent, in nanoseconds, indexed by serial number. It becomes `ARRIVED` on
    /// arrival.
    sent_at: Vec<u64>,
    pub received: u64,
    pub duplicates: u64,
    pub total_latency: Duration,
    pub data_frames: u64,
    pub control_frames: u64,
    pub control_bytes: u64,
    pub echo_frames: u64,
    /// Hops that brought a packet to a node that it had passed.
    pub repeated_hops: u64,
    pub table_changes: u64,
    pub table_loops: u64,
    pub first_loop: Option<TableLoop>,
    /// The routers' own counters, summed over the routers that have stopped.
    pub counters: BTreeMap<&'static str, u64>,
}

/// The counters of a run with a group: the packets sent to it, and all frames with and without data.
pub(crate) const GROUP_PACKETS: &str = "group_packets";
pub(crate) const DATA_FRAMES: &str = "data_frames";
pub(crate) const CONTROL_FRAMES: &str = "other_frames";

const ARRIVED: u64 = u64::MAX;

impl Tally {
    pub fn sent(&self) -> u64 {
        self.sent_at.len() as u64
    }

    pub fn has_arrived(&self, serial: u32) -> bool {
        self.sent_at[serial as usize] == ARRIVED
    }

    /// Records a sent packet, and returns its serial number.
    pub(crate) fn note_sent(&mut self, now: Duration) -> u32 {
        self.sent_at.push(now.as_nanos() as u64);
        self.sent_at.len() as u32 - 1
    }

    pub(crate) fn note_arrival(&mut self, serial: u32, now: Duration) {
        let sent_at = std::mem::replace(&mut self.sent_at[serial as usize], ARRIVED);
        if sent_at == ARRIVED {
            self.duplicates += 1;
        } else {
            self.received += 1;
            self.total_latency += now - Duration::from_nanos(sent_at);
        }
    }

    pub(crate) fn note_frame(&mut self, kind: Kind, len: usize) {
        match kind {
            Kind::Data(_) => self.data_frames += 1,
            Kind::Handshake => {}
            Kind::Echo => self.echo_frames += 1,
            Kind::Control | Kind::Dummy => {
                self.control_frames += 1;
                self.control_bytes += len as u64;
            }
        }
    }

    pub(crate) fn note_loop(&mut self, found: TableLoop) {
        self.table_loops += 1;
        self.first_loop.get_or_insert(found);
    }

    pub(crate) fn add_counters(&mut self, station: &Station) {
        let dataplane = Counter::ALL.iter().map(|&counter| (counter.name(), station.tables().cpu.counter(counter)));
        let control = Stat::ALL.iter().map(|&stat| (stat.name(), station.router.stats().get(stat)));
        dataplane.chain(control).for_each(|(name, count)| *self.counters.entry(name).or_default() += count);
    }
}
