//! The link monitor. XDP gets no report of a failed unicast, so next hops get echoes, which the
//! neighbour's dataplane answers. Other neighbours get them only to show that unicasts get through.

mod channel;
#[cfg(feature = "memory")]
mod mac;
mod neighbor;
mod probe;
mod quality;
mod trust;

use std::collections::BTreeMap;
use std::time::Duration;

use xdpmesh_common::control::BootId;
use xdpmesh_common::{Link, Millis, NodeAddr};

use self::channel::Channel;
use self::neighbor::{FULL_WEIGHT, Neighbor, Shared};
pub use self::probe::DEAD_INTERVAL;
use self::probe::Probe;
use self::trust::{Cause, Trust};
pub use crate::limits::MAX_NEIGHBORS;
use crate::rate::Rate;
use crate::time::ROUTE_LIFETIME;
use crate::{Instant, Limits};

/// How often a message is sent that has a distrusted link to cross.
pub(crate) const LOSSY_COPIES: usize = 3;
/// So long after [`crate::Router::resume`], each next hop has answered an echo or is given up.
pub const RESUME_INTERVAL: Duration = DEAD_INTERVAL.saturating_sub(probe::IDLE_INTERVAL);

/// How long a new router takes no route. By then every neighbour has dropped the
/// hops through its earlier run; the margin is for a delayed message or timer.
pub const HOLD_DOWN: Duration = DEAD_INTERVAL.saturating_add(Duration::from_millis(200));
/// A neighbour may send the requests of so many seconds at once.
const REQUEST_BURST_SECONDS: u32 = 10;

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
    #[error("the radio has lost the station")]
    Left,
    #[error("the radio gets no acknowledgements from it")]
    Unacknowledged,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Action {
    SendEcho {
        link: Link,
        sequence: u32,
    },
    EchoesLost(usize),
    Reweigh {
        link: Link,
        weight: u8,
    },
    GiveUp {
        link: Link,
        neighbor: NodeAddr,
        failure: Failure,
    },
    /// A link that nothing watches has failed. DSR has an entry for each neighbour, watched or not.
    Forget(Link),
    /// A next hop that carries no data is not worth its echoes. Its routes end as if they had expired.
    Lapse(Link),
    Distrust {
        link: Link,
        neighbor: NodeAddr,
    },
    /// Tell the neighbour, by broadcast, that the link is distrusted.
    Warn(Link),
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
    pub is_distrusted: bool,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct LinkMonitor {
    pub limits: Limits,
    neighbors: BTreeMap<Link, Neighbor>,
    shared: Shared,
    /// Then no link has a probe or a trial.
    has_mac_reports: bool,
}

impl LinkMonitor {
    pub fn channel(&self) -> &Channel {
        &self.shared.channel
    }

    /// Whether next hops that carry no data get no echoes now, and so cannot last.
    pub fn drops_spares(&self) -> bool {
        self.shared.channel.is_crowded() && !self.has_mac_reports
    }

    pub fn has_mac_reports(&self) -> bool {
        self.has_mac_reports
    }

    pub fn identity(&self, link: Link) -> Option<(NodeAddr, BootId)> {
        self.neighbors.get(&link)?.identity
    }

    /// Any control frame came over `link`. False if there is no room for its neighbour.
    pub fn note_frame(&mut self, link: Link, addr: NodeAddr, boot_id: BootId, now: Instant) -> bool {
        let Some(neighbor) = known_or_new(&mut self.neighbors, self.limits, link, now) else { return false };
        if neighbor.identity.is_some_and(|known| known != (addr, boot_id)) {
            self.shared.actions.push_back(neighbor.give_up(Failure::Restarted));
            (neighbor.trust, neighbor.since) = (Trust::default(), now);
        }
        (neighbor.identity, neighbor.last_frame) = (Some((addr, boot_id)), now);
        true
    }

    /// A next hop of an earlier daemon, which an echo must confirm at once. False if it cannot be taken over.
    pub fn resume(&mut self, link: Link, addr: NodeAddr, boot_id: BootId, now: Instant) -> bool {
        let heard = Instant(now.0.saturating_sub(probe::IDLE_INTERVAL));
        self.identity(link).is_none_or(|known| known == (addr, boot_id)) && self.note_frame(link, addr, boot_id, heard)
    }

    /// Whether another router has been heard with the address of the one on `link`, since that one first was.
    pub fn has_twin(&self, link: Link) -> bool {
        let Some(&Neighbor { identity: Some((addr, boot_id)), since, .. }) = self.neighbors.get(&link) else {
            return false;
        };
        let is_twin = |identity: (NodeAddr, BootId)| identity.0 == addr && identity.1 != boot_id;
        self.neighbors.values().any(|other| other.identity.is_some_and(is_twin) && other.last_frame > since)
    }

    pub fn awaits(&self, link: Link, sequence: u32) -> bool {
        self.neighbors.get(&link).is_some_and(|neighbor| {
            neighbor.trust.awaits(sequence) || neighbor.probe.as_ref().is_some_and(|probe| probe.awaits(sequence))
        })
    }

    pub fn note_echo_reply(&mut self, link: Link, sequence: u32, now: Instant) {
        if let Some(neighbor) = self.neighbors.get_mut(&link) {
            neighbor.note_echo_reply(sequence, &mut self.shared, now);
        }
    }

    /// True if that is news.
    pub fn note_mtu(&mut self, link: Link, mtu: u16) -> bool {
        self.neighbors.get_mut(&link).is_some_and(|neighbor| neighbor.mtu.replace(mtu) != Some(mtu))
    }

    /// The smallest MTU that a neighbour on the interface has told.
    pub fn narrowest(&self, iface: u8) -> Option<u16> {
        self.neighbors.iter().filter(|(link, _)| link.iface == iface).filter_map(|(_, neighbor)| neighbor.mtu).min()
    }

    pub fn allows_request(&mut self, link: Link, now: Instant) -> bool {
        let per_second = self.limits.request_rate;
        let rate = Rate { per_second, burst: per_second.saturating_mul(REQUEST_BURST_SECONDS) };
        self.neighbors.get_mut(&link).is_none_or(|neighbor| neighbor.requests.allows(rate, now))
    }

    pub fn is_distrusted(&self, link: Link) -> bool {
        self.neighbors.get(&link).is_some_and(Neighbor::is_distrusted)
    }

    /// Distrusted, and not needed as a last resort either.
    pub fn is_blacklisted(&self, link: Link, now: Instant) -> bool {
        self.neighbors.get(&link).is_some_and(|neighbor| neighbor.is_distrusted() && !neighbor.trust.is_tolerated(now))
    }

    pub fn distrusted(&self) -> Vec<Link> {
        self.neighbors.iter().filter(|(_, neighbor)| neighbor.is_distrusted()).map(|(&link, _)| link).collect()
    }

    /// Lets a distrusted link be a next hop for a while. False if it loses every unicast.
    pub fn tolerate(&mut self, link: Link, now: Instant) -> bool {
        self.neighbors
            .get_mut(&link)
            .is_some_and(|neighbor| neighbor.trust.tolerate(self.shared.channel.has_room_for_trials(), now))
    }

    /// The link is of interest: it is tried if anything is held against it.
    pub fn retry(&mut self, link: Link, now: Instant) {
        self.try_for(Cause::Heard, link, now);
    }

    /// Like [`Self::retry`]. The echoes that are still out may have left before the neighbour started, so the next gets its time.
    pub fn note_greeting(&mut self, link: Link, now: Instant) {
        if let Some(probe) = self.neighbors.get_mut(&link).and_then(|neighbor| neighbor.probe.as_mut()) {
            probe.note_heard(now);
        }
        self.retry(link, now);
    }

    /// Something leaves by `link` that a search depends on, and nothing else would tell soon if it is lost.
    pub fn note_unicast(&mut self, link: Link, now: Instant) {
        self.try_for(Cause::Unicast, link, now);
    }

    /// The neighbour distrusts `link`.
    pub fn note_warning(&mut self, link: Link, now: Instant) {
        if let Some(neighbor) = self.neighbors.get_mut(&link) {
            neighbor.distrust(&mut self.shared, now);
            neighbor.try_for(Cause::Told, &mut self.shared, now);
        }
    }

    fn try_for(&mut self, cause: Cause, link: Link, now: Instant) {
        self.shared.channel.update(self.neighbors.len(), now);
        if let Some(neighbor) = self.neighbors.get_mut(&link).filter(|_| !self.has_mac_reports) {
            neighbor.try_for(cause, &mut self.shared, now);
        }
    }

    pub fn note_overload(&mut self, now: Instant) {
        self.shared.overloaded_until = now + DEAD_INTERVAL;
    }

    pub fn note_use(&mut self, link: Link, now: Instant) {
        let Some(neighbor) = self.neighbors.get_mut(&link) else { return };
        neighbor.probe.iter_mut().for_each(|probe| probe.note_use(now));
        // Each use extends a route, but the neighbour keeps its label only for the packets that arrive.
        if self.has_mac_reports && now - *neighbor.unacknowledged_since.get_or_insert(now) > ROUTE_LIFETIME {
            neighbor.unacknowledged_since = None;
            self.shared.actions.push_back(neighbor.lose(Failure::Unacknowledged));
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
        self.shared.threshold.note_request(now);
    }

    pub fn note_carrier_lost(&mut self, iface: u8) {
        let lost = self.neighbors.iter().filter(|(link, _)| link.iface == iface);
        self.shared.actions.extend(lost.map(|(_, neighbor)| neighbor.lose(Failure::NoCarrier)));
    }

    /// The radio's word is quicker than an echo's silence.
    pub fn note_radio_failure(&mut self, link: Link, failure: Failure) {
        if let Some(neighbor) = self.neighbors.get_mut(&link) {
            if neighbor.routes > 0 {
                neighbor.trust.doubt();
            }
            self.shared.actions.push_back(neighbor.lose(failure));
        }
    }

    #[cfg(feature = "memory")]
    pub fn note_failure(&mut self, link: Link) {
        self.shared.actions.extend(self.neighbors.get(&link).map(|neighbor| neighbor.give_up(Failure::Silent)));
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
            if !self.has_mac_reports {
                neighbor.probe.get_or_insert_with(|| Probe::new(neighbor.last_frame));
            }
        }
    }

    /// Like [`Self::watch`], for a next hop that may have sent no control frame. False if there is no room.
    pub fn watch_stranger(&mut self, link: Link, now: Instant) -> bool {
        let Some(neighbor) = known_or_new(&mut self.neighbors, self.limits, link, now) else { return false };
        if !self.has_mac_reports {
            neighbor.probe.get_or_insert_with(|| Probe::new(now));
        }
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

    /// `data_heard` tells when data last came over a link. True if a neighbour was forgotten.
    pub fn handle_timer(&mut self, now: Instant, data_heard: impl Fn(Link) -> Option<Millis>) -> bool {
        let known = self.neighbors.len();
        self.neighbors.retain(|_, neighbor| !neighbor.is_forgotten(now));
        self.shared.channel.update(self.neighbors.len(), now);
        for (&link, neighbor) in &mut self.neighbors {
            neighbor.handle_timer(&mut self.shared, now, || data_heard(link));
        }
        self.neighbors.len() < known
    }

    pub fn poll_action(&mut self) -> Option<Action> {
        self.shared.actions.pop_front()
    }

    pub fn deadline(&self) -> Option<Instant> {
        let timed = self.neighbors.values().filter(|neighbor| neighbor.probe.is_some() || neighbor.routes == 0);
        timed.map(|neighbor| neighbor.deadline(&self.shared)).min()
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
                is_distrusted: neighbor.is_distrusted(),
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
    Some(neighbors.entry(link).or_insert_with(|| Neighbor::new(link, now)))
}
