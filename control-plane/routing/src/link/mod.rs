//! The link monitor. XDP gets no report of a failed unicast, so next hops get
//! echoes, which the neighbour's dataplane answers. Other neighbours get none.

mod probe;
mod quality;

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use xdpmesh_common::control::BootId;
use xdpmesh_common::{Link, Millis, NodeAddr};

pub use self::probe::DEAD_INTERVAL;
use self::probe::{Probe, RoundTrip};
use self::quality::{Quality, Threshold};
use crate::{HOLD_DOWN, Instant, Limits};

pub const MAX_NEIGHBORS: u32 = 256;
/// How long a neighbour that is no next hop is remembered.
const NEIGHBOR_LIFETIME: Duration = Duration::from_secs(30);
/// The weight of a perfect link. Coarse, because each change moves some flows.
const FULL_WEIGHT: u8 = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    #[error("it does not answer echoes")]
    Silent,
    #[error("it loses too many echoes")]
    Lossy,
    #[error("it has restarted")]
    Restarted,
    #[error("the interface has no carrier")]
    NoCarrier,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Action {
    SendEcho { link: Link, sequence: u32 },
    EchoesLost(usize),
    Reweigh { link: Link, weight: u8 },
    GiveUp { link: Link, neighbor: NodeAddr, failure: Failure },
}

#[derive(Clone, Copy, Debug)]
pub struct NeighborDetail {
    pub link: Link,
    pub addr: NodeAddr,
    pub quality: f64,
    pub round_trip: Option<Duration>,
    /// How many routes have it as a next hop.
    pub routes: usize,
    pub last_frame: Instant,
}

#[derive(Clone, Debug)]
struct Neighbor {
    /// None for a learned next hop, until it answers an echo.
    identity: Option<(NodeAddr, BootId)>,
    last_frame: Instant,
    routes: usize,
    /// Present while it is a next hop.
    probe: Option<Probe>,
    round_trip: Option<RoundTrip>,
    congested_until: Instant,
    quality: Quality,
}

impl Neighbor {
    fn weight(&self) -> u8 {
        ((self.quality.value() * f64::from(FULL_WEIGHT)).round() as u8).max(1)
    }

    fn deadline(&self) -> Instant {
        match &self.probe {
            Some(probe) => probe.next_echo().min(probe.fails_at(&self.round_trip)),
            None => self.last_frame + NEIGHBOR_LIFETIME,
        }
    }

    fn give_up(&self, link: Link, failure: Failure) -> Action {
        Action::GiveUp { link, neighbor: self.identity.map(|(addr, _)| addr).unwrap_or_default(), failure }
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct LinkMonitor {
    pub limits: Limits,
    neighbors: BTreeMap<Link, Neighbor>,
    threshold: Threshold,
    next_sequence: u32,
    actions: VecDeque<Action>,
}

impl LinkMonitor {
    /// Any control frame came over `link`. False if there is no room for its neighbour.
    pub fn note_frame(&mut self, link: Link, addr: NodeAddr, boot_id: BootId, now: Instant) -> bool {
        let Some(neighbor) = known_or_new(&mut self.neighbors, self.limits, link, now) else { return false };
        if neighbor.identity.is_some_and(|known| known != (addr, boot_id)) {
            self.actions.push_back(neighbor.give_up(link, Failure::Restarted));
        }
        (neighbor.identity, neighbor.last_frame) = (Some((addr, boot_id)), now);
        true
    }

    pub fn note_echo_reply(&mut self, link: Link, sequence: u32, now: Instant) {
        let Some(neighbor) = self.neighbors.get_mut(&link) else { return };
        let Some((sample, lost)) = neighbor.probe.as_mut().and_then(|probe| probe.note_reply(sequence, now)) else {
            return;
        };
        self.actions.push_back(Action::EchoesLost(lost));
        if neighbor.round_trip.insert(RoundTrip::with(neighbor.round_trip, sample)).shows_queue() {
            neighbor.congested_until = now + probe::MEMORY;
        }
        // A full queue drops echoes too, and that is no fault of the link.
        let lost = if now < neighbor.congested_until { 0 } else { lost };
        let old_weight = neighbor.weight();
        neighbor.quality.record(now, 1, lost);
        if lost > 0 {
            self.threshold.note_loss(now);
            if neighbor.quality.value() < self.threshold.at(now) {
                return self.actions.push_back(neighbor.give_up(link, Failure::Lossy));
            }
        }
        if neighbor.weight() != old_weight {
            self.actions.push_back(Action::Reweigh { link, weight: neighbor.weight() });
        }
    }

    pub fn note_use(&mut self, link: Link, now: Instant) {
        if let Some(probe) = self.neighbors.get_mut(&link).and_then(|neighbor| neighbor.probe.as_mut()) {
            probe.note_use(now);
        }
    }

    /// A packet that left by `link` is kept until an echo follows it.
    pub fn note_copy(&mut self, link: Link) {
        if let Some(probe) = self.neighbors.get_mut(&link).and_then(|neighbor| neighbor.probe.as_mut()) {
            probe.owe_echo();
        }
    }

    /// When the last echo that was answered left by `link`.
    pub fn confirmed(&self, link: Link) -> Option<Instant> {
        self.neighbors.get(&link)?.probe.as_ref().map(Probe::confirmed)
    }

    /// This node has had to ask for a route.
    pub fn note_request(&mut self, now: Instant) {
        self.threshold.note_request(now);
    }

    pub fn note_carrier_lost(&mut self, iface: u8) {
        let lost = self.neighbors.iter().filter(|(link, neighbor)| link.iface == iface && neighbor.routes > 0);
        self.actions.extend(lost.map(|(&link, neighbor)| neighbor.give_up(link, Failure::NoCarrier)));
    }

    #[cfg(feature = "memory")]
    pub fn note_failure(&mut self, link: Link) {
        self.actions.extend(self.neighbors.get(&link).map(|neighbor| neighbor.give_up(link, Failure::Silent)));
    }

    /// Who the neighbours are, and since when each next hop is unproven. The rest follows from echo replies.
    #[cfg(feature = "memory")]
    pub fn hash_neighbors(&self, hasher: &mut impl std::hash::Hasher) {
        use std::hash::Hash;
        self.neighbors.len().hash(hasher);
        for (link, neighbor) in &self.neighbors {
            (link, neighbor.identity, neighbor.last_frame, &neighbor.probe).hash(hasher);
        }
    }

    /// One more route uses `link`.
    pub fn watch(&mut self, link: Link) {
        if let Some(neighbor) = self.neighbors.get_mut(&link) {
            neighbor.routes += 1;
            neighbor.probe.get_or_insert_with(|| Probe::new(neighbor.last_frame));
        }
    }

    /// Like [`Self::watch`], for a next hop that may have sent no control frame. False if there is no room.
    pub fn watch_stranger(&mut self, link: Link, now: Instant) -> bool {
        let Some(neighbor) = known_or_new(&mut self.neighbors, self.limits, link, now) else { return false };
        neighbor.probe.get_or_insert_with(|| Probe::new(now));
        self.watch(link);
        true
    }

    /// Whether data has left by `link`, and no echo that left after it is answered yet.
    pub fn awaits_echo(&self, link: Link) -> bool {
        let probe = self.neighbors.get(&link).and_then(|neighbor| neighbor.probe.as_ref());
        probe.is_some_and(Probe::has_unconfirmed_use)
    }

    pub fn unwatch(&mut self, link: Link) {
        if let Some(neighbor) = self.neighbors.get_mut(&link) {
            neighbor.routes = neighbor.routes.saturating_sub(1);
            neighbor.probe.take_if(|_| neighbor.routes == 0);
        }
    }

    /// `data_heard` tells when data last came over a link.
    pub fn handle_timer(&mut self, now: Instant, data_heard: impl Fn(Link) -> Option<Millis>) {
        self.neighbors.retain(|_, neighbor| neighbor.probe.is_some() || now < neighbor.deadline());
        for (&link, neighbor) in &mut self.neighbors {
            let Some(probe) = &mut neighbor.probe else { continue };

            if probe.fails_at(&neighbor.round_trip) <= now
                && let Some(heard) = data_heard(link)
                // An old stamp, or none, may look like a future one.
                && heard.is_within(DEAD_INTERVAL.as_millis() as u32, now.millis())
            {
                probe.note_heard(now.nearest(heard));
            }
            if probe.fails_at(&neighbor.round_trip) <= now {
                self.actions.push_back(Action::EchoesLost(probe.unanswered()));
                neighbor.quality.record(now, 0, probe.unanswered());
                self.actions.push_back(neighbor.give_up(link, Failure::Silent));
            } else if probe.next_echo() <= now {
                self.next_sequence = self.next_sequence.wrapping_add(1);
                probe.note_sent(self.next_sequence, now);
                self.actions.push_back(Action::SendEcho { link, sequence: self.next_sequence });
            }
        }
    }

    pub fn poll_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.neighbors.values().map(Neighbor::deadline).min()
    }

    pub fn weight(&self, link: Link) -> u8 {
        self.neighbors.get(&link).map_or(FULL_WEIGHT, Neighbor::weight)
    }

    pub fn neighbors(&self) -> impl Iterator<Item = NeighborDetail> {
        self.neighbors.iter().filter_map(|(&link, neighbor)| {
            Some(NeighborDetail {
                link,
                addr: neighbor.identity?.0,
                quality: neighbor.quality.value(),
                round_trip: neighbor.round_trip.map(|rtt| rtt.smoothed),
                routes: neighbor.routes,
                last_frame: neighbor.last_frame,
            })
        })
    }
}

/// None if `link` is new and there is no room for its neighbour.
fn known_or_new(
    neighbors: &mut BTreeMap<Link, Neighbor>,
    limits: Limits,
    link: Link,
    now: Instant,
) -> Option<&mut Neighbor> {
    if !neighbors.contains_key(&link) && neighbors.len() >= limits.neighbors as usize {
        // One heard since the hold-down began may yet become a next hop.
        neighbors.retain(|_, neighbor| neighbor.routes > 0 || now - neighbor.last_frame <= HOLD_DOWN);
        if neighbors.len() >= limits.neighbors as usize {
            return None;
        }
    }
    Some(neighbors.entry(link).or_insert_with(|| Neighbor {
        identity: None,
        last_frame: now,
        routes: 0,
        probe: None,
        round_trip: None,
        congested_until: now,
        quality: Quality::new(now),
    }))
}
