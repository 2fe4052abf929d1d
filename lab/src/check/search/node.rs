//! One router under the checker: the moves that it can make, and what tells its states apart.

use std::hash::{Hash, Hasher};
use std::rc::Rc;
use std::time::Duration;

use xdpmesh_common::config::ROUTE_LIFETIME_MS;
use xdpmesh_routing::{HOLD_DOWN, Instant};
use xxhash_rust::xxh3::Xxh3Default;

use super::network::MAX_NODES;
use crate::check::schedule::MAX_DELAY;
use crate::sim::address::{addr_of, link_to};
use crate::sim::{EPOCH, Effect, Station, Variant};

pub const DESTINATION: usize = 0;
const HOP_LIMIT: u8 = 30;
/// The longest timer that counts as a protocol's own wait rather than an expiry.
const LONGEST_WAIT: Duration = Duration::from_millis(500);

pub type Frame = Rc<[u8]>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Move<F> {
    Hear(F),
    /// Floods a request for the destination.
    Ask,
    /// The link monitor gives up this neighbour, rightly or not.
    Lose(u8),
    /// All of the node's routes expire.
    Expire,
    /// Lets a short timer of the protocol run out.
    Wait,
    /// The dataplane gets the writes that messages have not waited for.
    Write,
    Reboot,
    /// The hold-down of this neighbour passes, during which the neighbour answers no echo.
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

/// A router under the checker. Its clock moves only at the end of a hold-down, because timestamps would tell many
/// equivalent states apart. Other timers are run ahead of their time.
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

    /// Makes a move, and returns the protocol frames that the node sends.
    pub fn make(&mut self, step: Move<&Frame>) -> Vec<Vec<u8>> {
        self.station.finish_writes();
        self.requests_made += u64::from(step == Move::Ask);
        // Reseed so that requests get different IDs, and randomness adds nothing else to the state.
        self.station.router.reseed(self.requests_made);
        let now = self.now;
        match step {
            Move::Hear(frame) => self.station.hear(now, frame.to_vec()),
            Move::Ask => {
                self.station.drive(now, |router, maps| router.request_route(now, maps, addr_of(DESTINATION), HOP_LIMIT))
            }
            Move::Lose(neighbor) => {
                self.station.drive(now, |router, maps| router.fail_link(now, maps, link_to(neighbor.into())))
            }
            Move::Expire => self.settle(now + Duration::from_millis(ROUTE_LIFETIME_MS.into())),
            Move::Wait => self.settle(self.short_timer().unwrap_or(now)),

            Move::Reboot => self.station = Station::rebooted(self.variant, self.place, 2, now),
            Move::Outlast(neighbor) if self.gives_up_in_time(neighbor) => return self.make(Move::Lose(neighbor)),
            Move::Outlast(_) | Move::Write => {}
            Move::EndHoldDown => self.now = self.station.router.hold_down_ends(),
        }
        self.settle(self.now);
        let frames = self.station.take_effects().into_iter().filter_map(|effect| match effect {
            Effect::Transmit(frame) => Some(frame),
            _ => None,
        });
        frames.collect()
    }

    /// Runs the protocol's timers that are due by `then`.
    fn settle(&mut self, then: Instant) {
        self.station.drive(then, |router, maps| router.settle(then, maps));
    }

    /// Returns whether the link monitor, with no answer to its echoes, ends the routes through a rebooted neighbour
    /// before that neighbour's hold-down ends. The last frame from before the reboot may arrive [`MAX_DELAY`] into the
    /// hold-down.
    fn gives_up_in_time(&self, neighbor: u8) -> bool {
        let (mut copy, end) = (self.duplicate(), self.now + (HOLD_DOWN - MAX_DELAY));
        let uses_it = |node: &Self| node.next_hops().iter().any(|hops| hops >> neighbor & 1 != 0);
        while let Some(due) = copy.station.router.deadline().filter(|&due| due <= end && uses_it(&copy)) {
            copy.station.handle_timer(due.max(self.now));
            copy.station.finish_writes();
        }
        uses_it(self) && !uses_it(&copy)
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

    pub fn duplicate(&self) -> Self {
        Self { station: self.station.duplicate().expect("a protocol that promises no loop is checkable"), ..*self }
    }

    pub fn fingerprint(&self) -> u64 {
        let mut hasher = Xxh3Default::new();
        (self.place, self.now, self.requests_made, self.next_hops(), self.has_late_writes()).hash(&mut hasher);
        // The rest of the dataplane's entries follows from the protocol's table.
        self.station.tables().routes.iter().for_each(|(dest, entry)| (dest, entry.touched).hash(&mut hasher));
        self.station.router.hash_state(&mut hasher);
        hasher.finish()
    }
}
