//! The state that the forwarding decision reads and writes.

use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::config::NodeConfig;
use crate::control::BootId;
pub use crate::cpu::{CpuState, SAMPLE_INTERVAL_MS, TickClock};
use crate::damping::{Admission, Sighting, StreamKey, Window};
use crate::echo::EchoKey;
use crate::event::{Alarm, Report};
use crate::learned::LearnedRoute;
use crate::packet::Frame;
use crate::route::RouteEntry;
use crate::source_route::SourceRoute;
use crate::stamp::{DatagramKey, DatagramStamp, IdCounter};
use crate::{Link, Millis, NodeAddr};

/// A daemon adopts only maps of its own version. Raise it when their content takes another meaning, notes included.
pub const LAYOUT_VERSION: u32 = 1;

/// What a protocol must remember of a destination across a restart. Only DSR's programs read it, as a [`SourceRoute`].
pub type RestartState = [u8; 192];

#[deprecated(note = "use `RestartState`")]
pub type Note = RestartState;

// The sizes that a dataplane has unless its loader says otherwise.
pub const MAX_ROUTES: u32 = 16_384;
// When one of these is full, the entry that was idle longest makes room.
pub const MAX_WINDOWS: u32 = 16_384;
pub const MAX_ID_COUNTERS: u32 = 8_192;
pub const MAX_DATAGRAM_STAMPS: u32 = 1_024;
pub const MAX_LINKS: u32 = 1_024;
pub const MAX_LEARNED: u32 = 16_384;
pub const MAX_LINK_FAILURES: u32 = 1_024;

pub const REPORT_RING_BYTES: u32 = 128 * 1024;
pub const COPY_RING_BYTES: u32 = 64 * 1024;
pub const TRACE_RING_BYTES: u32 = 64 * 1024;

/// BPF maps in the kernel, ordinary memory in a simulation.
pub trait Tables {
    fn now(&self) -> Millis;
    fn cpu(&mut self) -> &mut CpuState;
    fn route(&mut self, dest: NodeAddr) -> Option<&mut RouteEntry>;

    /// A hint that [`Self::route`] will be asked for `dest` soon.
    fn expect_route(&self, _dest: NodeAddr) {}

    // These three make the entry if it is missing, and fail only for lack of memory or in a race for it.
    fn window(&mut self, key: &StreamKey) -> Option<&Window>;
    /// A new counter starts at random, so that a restarted source seldom repeats an ID.
    fn id_counter(&mut self, key: &StreamKey) -> Option<&IdCounter>;
    fn link(&mut self, link: &Link) -> Option<&mut LinkActivity>;

    /// Judges by the window rule. A stream that comes here must not be given to [`Self::window`].
    #[inline(always)]
    fn record(&mut self, key: &StreamKey, id: u16, now: Millis) -> Admission {
        self.window(key).map_or(Admission::of(Sighting::FirstOfTick), |window| window.record(id, now))
    }

    fn datagram_stamp(&mut self, key: &DatagramKey) -> Option<&DatagramStamp>;
    fn set_datagram_stamp(&mut self, key: &DatagramKey, stamp: DatagramStamp) -> bool;

    /// Queues a report for the daemon. False if the queue is full.
    fn report(&mut self, report: &Report) -> bool;

    /// Queues it for the daemon, if there is room.
    fn alarm(&mut self, _alarm: &Alarm) {}

    /// Queues a [`crate::copy::PacketCopy`] for the daemon, if there is room.
    fn keep_copy<F: Frame + ?Sized>(&mut self, _link: Link, _frame: &F) {}

    /// The number of the damping rule. A BPF program has it as a constant, so that the kernel drops the other rules.
    fn damping_rule(&self, config: &NodeConfig) -> u8 {
        config.damping().0
    }

    /// A BPF program has it as a function of its own.
    fn echo_tag(&self, key: EchoKey, claim: [u64; 3]) -> u64 {
        key.tag(claim)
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

    /// Only an origin under DSR needs it.
    fn source_route(&mut self, _dest: NodeAddr) -> Option<&SourceRoute> {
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
    /// Of its last control frame.
    pub boot_id: BootId,
    /// When that changed.
    pub restarted: Millis,
}
