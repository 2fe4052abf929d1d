//! One router under the checker: the moves that it can make, and what tells its states apart.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::rc::Rc;
use std::time::Duration;

use xdpmesh_common::config::ROUTE_LIFETIME_MS;
use xdpmesh_routing::{HOLD_DOWN, Instant};
use zerocopy::IntoBytes;

use super::network::MAX_NODES;
use crate::check::schedule::MAX_DELAY;
use crate::sim::address::{addr_of, link_to};
use crate::sim::{EPOCH, Effect, Kind, Station, Variant, kind_of, receiver_of};

pub const DESTINATION: usize = 0;
const HOP_LIMIT: u8 = 30;
/// Timers up to this are a protocol's own waits, not the end of something's life.
const LONGEST_WAIT: Duration = Duration::from_millis(500);

pub type Frame = Rc<[u8]>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Move<F> {
    Hear(F),
    /// Floods a request for the destination.
    Ask,
    /// The link monitor gives up this neighbour, rightly or not.
    Lose(u8),
    /// All its routes reach the end of their lives.
    Expire,
    /// Lets a short timer of the protocol run out.
    Wait,
    /// The dataplane gets the writes that messages have not waited for.
    Write,
    Reboot,
    /// Runs the link monitor for what is sure to pass of this neighbour's hold-down, and gets no answer from it.
    Outlast(u8),
    EndHoldDown,
}

impl<F> Move<F> {
    pub fn map<G>(self, convert: impl FnOnce(F) -> G) -> Move<G> {
        match self {
            Self::Hear(frame) => Move::Hear(convert(frame)),
            Self::Ask => Move::Ask,
            Self::Lose(neighbor) => Move::Lose(neighbor),
            Self::Expire => Move::Expire,
            Self::Wait => Move::Wait,
            Self::Write => Move::Write,
            Self::Reboot => Move::Reboot,
            Self::Outlast(neighbor) => Move::Outlast(neighbor),
            Self::EndHoldDown => Move::EndHoldDown,
        }
    }
}

/// Each node has a clock of its own, which only its moves advance.
pub struct Node {
    variant: Variant,
    place: usize,
    now: Instant,
    station: Station,
    requests_made: u64,
}

impl Node {
    pub fn new(variant: Variant, place: usize) -> Self {
        Self { variant, place, now: EPOCH, station: Station::running(variant, place, 1, EPOCH), requests_made: 0 }
    }

    /// Returns the protocol frames that it sends.
    pub fn make(&mut self, step: Move<&Frame>) -> Vec<Vec<u8>> {
        self.station.finish_writes();
        self.requests_made += u64::from(step == Move::Ask);
        // Requests get different IDs, and chance adds nothing else to the state.
        self.station.router.reseed(self.requests_made);
        let now = self.now;
        let mut sent = Vec::new();
        match step {
            Move::Hear(frame) => self.station.hear(now, frame.to_vec()),
            Move::Ask => {
                self.station.drive(now, |router, maps| router.request_route(now, maps, addr_of(DESTINATION), HOP_LIMIT))
            }
            Move::Lose(neighbor) => {
                self.station.drive(now, |router, maps| router.fail_link(now, maps, link_to(neighbor.into())))
            }
            Move::Expire => self.now = now + Duration::from_millis(ROUTE_LIFETIME_MS.into()),
            Move::Wait => self.now = self.short_timer().unwrap_or(now),
            Move::Write => {}
            Move::Reboot => self.station = Station::rebooted(self.variant, self.place, 2, now),
            Move::Outlast(neighbor) => sent = self.outlast(neighbor.into()),
            Move::EndHoldDown => self.now = self.station.router.hold_down_ends(),
        }
        let now = self.now;
        self.station.drive(now, |router, maps| router.settle(now, maps));
        sent.extend(self.take_frames());
        sent
    }

    fn take_frames(&mut self) -> impl Iterator<Item = Vec<u8>> + use<> {
        self.station.take_effects().into_iter().filter_map(|effect| match effect {
            Effect::Transmit(frame) => Some(frame),
            _ => None,
        })
    }

    /// The last frame of the neighbour's old run came at most [`MAX_DELAY`] after its hold-down began.
    fn outlast(&mut self, rebooted: usize) -> Vec<Vec<u8>> {
        let (end, mut sent) = (self.now + (HOLD_DOWN - MAX_DELAY), Vec::new());
        // With nothing to purge, the time that passes would only tell like states apart.
        if self.next_hops().iter().all(|hops| hops >> rebooted & 1 == 0) {
            return sent;
        }
        while let Some(due) = self.station.router.deadline().filter(|&due| due <= end) {
            self.now = self.now.max(due);
            self.station.handle_timer(self.now);
            for frame in self.take_frames() {
                match receiver_of(&frame) {
                    _ if kind_of(&frame) != Kind::Echo => sent.push(frame),
                    Some(neighbor) if neighbor != rebooted => self.have_answered(neighbor, frame),
                    _ => {}
                }
            }
        }
        self.now = end;
        sent
    }

    /// An echo's answer depends on nothing but the neighbour's boot ID.
    fn have_answered(&mut self, neighbor: usize, echo: Vec<u8>) {
        let mut other = Self::new(self.variant, neighbor);
        other.station.hear(self.now, echo);
        other.take_frames().for_each(|answer| self.station.hear(self.now, answer));
    }

    /// For each destination, a bit for each next hop in the dataplane.
    pub fn next_hops(&self) -> [u8; MAX_NODES] {
        std::array::from_fn(|dest| self.station.next_hops(dest, self.now).iter().fold(0, |bits, hop| bits | 1 << hop))
    }

    pub fn is_in_hold_down(&self) -> bool {
        self.now < self.station.router.hold_down_ends()
    }

    pub fn short_timer(&self) -> Option<Instant> {
        self.station.router.protocol_deadline().filter(|&due| due - self.now <= LONGEST_WAIT)
    }

    pub fn has_late_writes(&self) -> bool {
        self.station.late_writes().next().is_some()
    }

    pub fn fingerprint(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        (self.place, self.now, self.requests_made, self.station.tables().routes.len()).hash(&mut hasher);
        assert!(
            self.station.router.hash_state(&mut hasher),
            "the checker takes only protocols that can hash their state"
        );
        self.station.tables().routes.iter().for_each(|(dest, entry)| (dest, entry.as_bytes()).hash(&mut hasher));
        self.station
            .late_writes()
            .for_each(|(dest, entry)| (dest, entry.as_ref().map(IntoBytes::as_bytes)).hash(&mut hasher));
        hasher.finish()
    }
}
