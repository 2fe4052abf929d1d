//! The state that the forwarding decision reads and writes.

use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::config::NodeConfig;
use crate::counters::Counter;
use crate::damping::{StreamKey, Window};
use crate::event::Report;
use crate::learned::LearnedRoute;
use crate::packet::Frame;
use crate::route::RouteEntry;
use crate::stamp::{DatagramKey, DatagramStamp, IdCounter};
use crate::word::{load_whole, store_whole};
use crate::{Link, Millis, NodeAddr};

pub const MAX_ROUTES: u32 = 16_384;
// When one of these is full, the entry that was idle longest makes room.
pub const MAX_WINDOWS: u32 = 16_384;
pub const MAX_ID_COUNTERS: u32 = 8_192;
pub const MAX_DATAGRAM_STAMPS: u32 = 1_024;
pub const MAX_LINKS: u32 = 1_024;
pub const MAX_LEARNED: u32 = 16_384;
pub const MAX_LINK_FAILURES: u32 = 1_024;

pub const REPORT_RING_BYTES: u32 = 256 * 1024;
pub const COPY_RING_BYTES: u32 = 64 * 1024;
pub const TRACE_RING_BYTES: u32 = 64 * 1024;

/// BPF maps in the kernel, ordinary memory in a simulation.
pub trait Tables {
    fn now(&self) -> Millis;
    fn cpu(&mut self) -> &mut CpuState;
    fn route(&mut self, dest: NodeAddr) -> Option<&mut RouteEntry>;

    // These three make the entry if it is missing, and fail only for lack of memory.
    fn window(&mut self, key: &StreamKey) -> Option<&Window>;
    /// A new counter starts at random, so that a restarted source seldom repeats an ID.
    fn id_counter(&mut self, key: &StreamKey) -> Option<&IdCounter>;
    fn link(&mut self, link: &Link) -> Option<&mut LinkActivity>;

    fn datagram_stamp(&mut self, key: &DatagramKey) -> Option<&DatagramStamp>;
    fn set_datagram_stamp(&mut self, key: &DatagramKey, stamp: DatagramStamp) -> bool;

    /// Queues a report for the daemon. False if the queue is full.
    fn report(&mut self, report: &Report) -> bool;

    /// Queues a [`crate::copy::PacketCopy`] for the daemon, if there is room.
    fn keep_copy<F: Frame + ?Sized>(&mut self, _link: Link, _frame: &F) {}

    /// The number of the damping rule. A BPF program has it as a constant, so that the kernel drops the other rules.
    fn damping_rule(&self, config: &NodeConfig) -> u8 {
        config.damping().0
    }

    // Only a node that learns needs these three.
    fn learned(&mut self, _dest: NodeAddr) -> Option<&mut LearnedRoute> {
        None
    }

    /// Makes the entry if it is missing.
    fn learn(&mut self, _dest: NodeAddr, _now: Millis) -> Option<&mut LearnedRoute> {
        None
    }

    /// When the link monitor gave the link up, unless it has answered since.
    fn link_failure(&mut self, _link: &Link) -> Option<&Millis> {
        None
    }

    /// Whether anyone reads what [`Self::trace`] gets.
    fn is_watched(&self) -> bool {
        false
    }

    /// Queues a record for [`crate::trace::Trace::parse`]. False if the queue is full.
    fn trace(&mut self, _record: &[u8]) -> bool {
        false
    }
}

#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct LinkActivity {
    /// When data last came from this neighbour.
    pub heard: Millis,
    /// When the daemon was last told that data leaves by it.
    pub reported: Millis,
}

const MISS_SLOTS: usize = 64;
const MISS_INTERVAL_MS: u32 = 50;
const TURNS_PER_PERIOD: u32 = 20;
const PERIOD_MS: u32 = 100;
/// The shortest time between two samples of drops for one reason.
pub const SAMPLE_INTERVAL_MS: u32 = 100;
const SAMPLE_SLOTS: usize = Counter::COUNT.next_power_of_two();

/// Counters and rate limits. Each CPU has its own.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct CpuState {
    counters: [u64; Counter::COUNT],
    miss_reported: [Millis; MISS_SLOTS],
    errors: Allowance,
    copies: Allowance,
    drop_sampled: [Millis; SAMPLE_SLOTS],
    /// Kept here, where the verifier does not follow it: it then checks the sampling once, not once per reason.
    last_drop: u64,
}

impl CpuState {
    pub fn counter(&self, counter: Counter) -> u64 {
        self.counters[counter as usize]
    }

    #[inline(always)]
    pub(crate) fn count(&mut self, counter: Counter) {
        self.counters[counter as usize] += 1;
    }

    #[inline(always)]
    pub(crate) fn count_drop(&mut self, reason: Counter) {
        self.count(reason);
        store_whole(&mut self.last_drop, reason as u64);
    }

    #[inline(always)]
    pub(crate) fn last_drop(&self) -> u8 {
        load_whole(&self.last_drop) as u8
    }

    #[inline(always)]
    pub(crate) fn may_sample_drop(&mut self, reason: u8, now: Millis) -> bool {
        self.drop_sampled[usize::from(reason) % SAMPLE_SLOTS].take_turn(SAMPLE_INTERVAL_MS, now)
    }

    /// Limited by destination, so that one dead route does not hide the others.
    #[inline(always)]
    pub(crate) fn may_report_miss(&mut self, dest: NodeAddr, now: Millis) -> bool {
        self.miss_reported[(dest.0 ^ dest.0 >> 8) as usize % MISS_SLOTS].take_turn(MISS_INTERVAL_MS, now)
    }

    #[inline(always)]
    pub(crate) fn may_report_error(&mut self, now: Millis) -> bool {
        self.errors.take(now)
    }

    #[inline(always)]
    pub(crate) fn may_copy(&mut self, now: Millis) -> bool {
        self.copies.take(now)
    }
}

#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Allowance {
    period_start: Millis,
    taken: u32,
}

impl Allowance {
    #[inline(always)]
    fn take(&mut self, now: Millis) -> bool {
        if !now.is_within(PERIOD_MS, self.period_start) {
            (self.period_start, self.taken) = (now, 0);
        }
        self.taken += 1;
        self.taken <= TURNS_PER_PERIOD
    }
}
