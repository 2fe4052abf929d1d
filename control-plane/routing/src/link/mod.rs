//! The link monitor. It answers four questions about each neighbour, each in a file of its own: is it the same router
//! (`incarnation`), does the link work (`liveness`), how good is it (`cost`), and how busy is its `channel`.
//! docs/design/link-monitor.md describes the whole.

mod bottleneck;
mod broadcasts;
mod channel;
mod cost;
mod detail;
mod incarnation;
mod liveness;
#[cfg(feature = "memory")]
mod mac;
mod neighbor;
mod pricing;
mod station;
mod trial;
mod wire;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use xdpmesh_common::config::MAX_IFACES;
use xdpmesh_common::control::BootId;
use xdpmesh_common::echo::Exchange;
use xdpmesh_common::{Link, NodeAddr};

pub(crate) use self::broadcasts::Broadcasts as BroadcastShare;
use self::channel::Channel;
pub(crate) use self::cost::price_by_broadcasts;
pub use self::detail::{LinkDetail, NeighborDetail};
pub use self::incarnation::DEAD_INTERVAL;
use self::incarnation::{RENEWAL, Sighting};
pub use self::liveness::LinkState;
use self::neighbor::{FULL_WEIGHT, Neighbor, Shared};
use self::pricing::Remembered;
pub use self::station::StationCounters;
pub(crate) use self::wire::LinkReports;
pub use crate::limits::MAX_NEIGHBORS;
use crate::rate::Rate;
use crate::wire::SenderItem;
use crate::{Instant, Limits, Maps};

/// How many times a message is sent if it has a lossy link to cross.
pub(crate) const LOSSY_COPIES: usize = 3;
/// This long after [`crate::Router::resume`], each next hop has answered an echo or is given up.
pub const RESUME_INTERVAL: Duration = DEAD_INTERVAL.saturating_sub(RENEWAL);
/// How long a new router relays for no router of the first release. By then that router has dropped its routes through
/// the earlier incarnation, unless its frames wait in a queue. The margin is for a late timer.
pub const HOLD_DOWN: Duration = DEAD_INTERVAL.saturating_add(Duration::from_millis(200));
/// A neighbour may send the requests of this many seconds at once.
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
        known: BootId,
        /// Whether to pad the echo to the link's MTU.
        is_large: bool,
    },
    EchoesLost(usize),
    /// Ask the radio for the station's counters.
    Poll(Link),
    /// The radio has given up this many of the latest data frames.
    FramesLost {
        link: Link,
        count: u32,
    },
    /// The radio has delivered the data frames that left until this time.
    FramesDelivered {
        link: Link,
        until: Instant,
    },
    Reweigh {
        link: Link,
        weight: u8,
    },
    /// The link's cost has changed, or it has proved that it can take over a flow.
    Reprice(Link),
    /// Move the routes off a link whose answers are overdue.
    Suspect(Link),
    /// Move the routes off a link that is heard but loses unicasts.
    Distrust {
        link: Link,
        neighbor: NodeAddr,
    },
    /// Tell the neighbour, by broadcast, that the link loses unicasts.
    Warn(Link),
    /// Look again for a better path than a lossy link.
    Avoid(Link),
    GiveUp {
        link: Link,
        neighbor: NodeAddr,
        failure: Failure,
    },
    /// A link that was not in use has failed. DSR has an entry for each neighbour, in use or not.
    Forget(Link),
}

/// What may be done with a control frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reception {
    Accept,
    /// It is from an incarnation that has ended.
    Stale,
    /// The table of neighbours is full.
    NoRoom,
}

/// What an echo's answer shows.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Answer {
    /// When the echo left.
    pub sent: Instant,
    /// How many data frames have not arrived since the last answer, if both ends count them.
    pub missing: Option<u32>,
    pub is_first_release: bool,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct LinkMonitor {
    pub limits: Limits,
    neighbors: BTreeMap<Link, Neighbor>,
    /// The neighbours that have changed since they last advanced.
    changed: BTreeSet<Link>,
    remembered: BTreeMap<Link, Remembered>,
    shared: Shared,
    #[cfg(feature = "memory")]
    mac: mac::MacReports,
}

impl LinkMonitor {
    /// Echoes are numbered from the boot ID, so that a late answer to an earlier incarnation matches none of them.
    pub fn new(guards_labels: bool, boot_id: BootId) -> Self {
        Self { shared: Shared { guards_labels, last_sequence: boot_id.0, ..Shared::default() }, ..Self::default() }
    }

    fn update<T>(&mut self, link: Link, change: impl FnOnce(&mut Neighbor, &mut Shared) -> T) -> Option<T> {
        let neighbor = self.neighbors.get_mut(&link)?;
        self.changed.insert(link);
        Some(change(neighbor, &mut self.shared))
    }

    fn is(&self, link: Link, test: impl FnOnce(&Neighbor) -> bool) -> bool {
        self.neighbors.get(&link).is_some_and(test)
    }

    /// Makes `link` known. Returns false if the table is full.
    pub fn add(&mut self, link: Link, now: Instant) -> bool {
        let limit = self.limits.neighbors as usize;
        if !self.neighbors.contains_key(&link) && self.neighbors.len() >= limit {
            // A neighbour that has just been heard may yet become a next hop.
            self.forget(|neighbor| neighbor.routes == 0 && now - neighbor.last_frame > HOLD_DOWN);
            if self.neighbors.len() >= limit {
                return false;
            }
        }
        if !self.neighbors.contains_key(&link) {
            let neighbor = self.recall(link, now);
            self.neighbors.insert(link, neighbor);
        }
        true
    }

    fn forget(&mut self, is_gone: impl Fn(&Neighbor) -> bool) {
        for (link, neighbor) in Vec::from_iter(self.neighbors.extract_if(.., |_, neighbor| is_gone(neighbor))) {
            #[cfg(feature = "memory")]
            self.mac.forget(link);
            self.remember(link, neighbor);
        }
    }

    pub fn channels(&self) -> impl Iterator<Item = &Channel> {
        self.shared.interfaces.iter().map(|interface| &interface.channel)
    }

    pub fn has_mac_reports(&self) -> bool {
        self.shared.has_mac_reports
    }

    pub fn set_interface(&mut self, iface: u8, is_radio: bool, rate: Option<u64>) {
        let interface = &mut self.shared.interfaces[usize::from(iface) % MAX_IFACES];
        (interface.is_radio, interface.rate) = (is_radio, rate);
        interface.channel.reports_status &= is_radio;
    }

    pub fn identity(&self, link: Link) -> Option<(NodeAddr, BootId)> {
        self.neighbors.get(&link)?.incarnation.identity()
    }

    /// Records any control frame. If it is an echo's reply, `answers` is that echo's sequence number.
    pub fn note_frame(
        &mut self,
        link: Link,
        identity: (NodeAddr, BootId),
        answers: Option<u32>,
        now: Instant,
    ) -> Reception {
        if !self.add(link, now) {
            return Reception::NoRoom;
        }
        let sighting = self.update(link, |neighbor, shared| {
            let (earlier, echo) = (neighbor.addr(), answers.and_then(|sequence| neighbor.liveness.echo(sequence)));
            let sighting = neighbor.incarnation.note_frame(identity, echo.map(|echo| echo.sent), now);
            if sighting == Sighting::Other {
                shared.actions.push_back(Action::GiveUp { link, neighbor: earlier, failure: Failure::Restarted });
                neighbor.change_cost(|cost| *cost = Default::default(), shared);
                neighbor.told_price = None;
                neighbor.liveness.enter(LinkState::Up, now);
                neighbor.liveness.forget_echoes_before(answers);
            }
            if !shared.guards_labels {
                neighbor.incarnation.settle();
            } else if sighting == Sighting::Other && neighbor.incarnation.is_unsettled() {
                neighbor.liveness.probe_now(1);
            }
            if sighting == Sighting::Stale {
                // If it is alive after all, its answer will show that.
                neighbor.liveness.test(1, false, now);
            } else {
                (neighbor.last_frame, neighbor.recalled) = (now, None);
            }
            sighting
        });
        if sighting == Some(Sighting::Stale) { Reception::Stale } else { Reception::Accept }
    }

    /// Records what a protocol frame says of its sender. A router of the first release says nothing.
    pub fn note_sender(&mut self, link: Link, item: Option<SenderItem>, is_broadcast: bool, now: Instant) {
        self.update(link, |neighbor, shared| {
            neighbor.learn_rate(shared, now);
            let was_down = neighbor.liveness.state() == LinkState::Down;
            neighbor.liveness.revive(now);
            if was_down && neighbor.is_up() && shared.uses_costs {
                neighbor.cost.restart_counts(None);
            }
            neighbor.liveness.note_heard(now);
            neighbor.incarnation.note_claim(item.map(|item| item.checks_admission));
            let Some(item) = item else { return };
            // What an outage or a congested channel loses says nothing of the link.
            let is_congested = shared.interface(link).channel.hides_loss(now);
            neighbor.cost.broadcasts.note(item.broadcasts, is_broadcast, !is_congested && !was_down);
            if !is_broadcast && item.refuses_receiver {
                neighbor.incarnation.note_refusal(true);
                neighbor.liveness.probe_now(1);
            }
        });
    }

    /// Takes over a next hop of an earlier daemon, which an echo must confirm at once. Returns false if it cannot.
    pub fn resume(&mut self, link: Link, addr: NodeAddr, boot_id: BootId, now: Instant) -> bool {
        let heard = Instant(now.0.saturating_sub(RENEWAL));
        self.identity(link).is_none_or(|known| known == (addr, boot_id))
            && self.note_frame(link, (addr, boot_id), None, heard) == Reception::Accept
    }

    /// Returns whether another router has been heard with the address of the one on `link`, since that one first was.
    pub fn has_twin(&self, link: Link) -> bool {
        let Some(first) = self.neighbors.get(&link).map(|neighbor| &neighbor.incarnation) else { return false };
        let Some((addr, boot_id)) = first.identity() else { return false };
        let is_twin = |identity: (NodeAddr, BootId)| identity.0 == addr && identity.1 != boot_id;
        let mut others = self.neighbors.values();
        others.any(|other| other.incarnation.identity().is_some_and(is_twin) && other.last_frame > first.since())
    }

    pub fn awaits(&self, link: Link, sequence: u32) -> bool {
        self.is(link, |neighbor| neighbor.liveness.echo(sequence).is_some())
    }

    /// Returns `None` if the echo is not awaited.
    pub fn note_answer(
        &mut self,
        link: Link,
        sequence: u32,
        exchange: Option<Exchange>,
        now: Instant,
    ) -> Option<Answer> {
        self.update(link, |neighbor, shared| {
            let echo = neighbor.liveness.echo(sequence)?;
            let missing = neighbor.note_answer(echo, exchange, shared, now);
            Some(Answer { sent: echo.sent, missing, is_first_release: neighbor.incarnation.is_first_release() })
        })?
    }

    /// Returns whether the MTU has changed.
    pub fn note_mtu(&mut self, link: Link, mtu: u16) -> bool {
        self.neighbors.get_mut(&link).is_some_and(|neighbor| neighbor.mtu.replace(mtu) != Some(mtu))
    }

    /// Returns the smallest MTU that a neighbour on the interface has told.
    pub fn narrowest(&self, iface: u8) -> Option<u16> {
        self.on(iface).filter_map(|(_, neighbor)| neighbor.mtu).min()
    }

    pub fn has_neighbors(&self, iface: u8) -> bool {
        self.on(iface).next().is_some()
    }

    fn on(&self, iface: u8) -> impl Iterator<Item = (&Link, &Neighbor)> {
        self.neighbors.iter().filter(move |(link, _)| link.iface == iface)
    }

    pub fn allows_request(&mut self, link: Link, now: Instant) -> bool {
        let per_second = self.limits.request_rate;
        let rate = Rate { per_second, burst: per_second.saturating_mul(REQUEST_BURST_SECONDS) };
        self.neighbors.get_mut(&link).is_none_or(|neighbor| neighbor.requests.allows(rate, now))
    }

    /// Returns whether the frames from `link` must wait for an echo's answer before they are believed.
    pub fn is_in_doubt(&self, link: Link) -> bool {
        self.is(link, Neighbor::is_in_doubt)
    }

    /// Returns whether what has left by `link` since its last answer is probably lost.
    pub fn is_silent(&self, link: Link) -> bool {
        self.is(link, |neighbor| neighbor.liveness.is_silent())
    }

    pub fn is_distrusted(&self, link: Link) -> bool {
        self.is(link, |neighbor| neighbor.is_distrusted(&self.shared))
    }

    /// Returns whether `link` is distrusted, and not needed as a last resort either.
    pub fn is_blacklisted(&self, link: Link) -> bool {
        self.is(link, |neighbor| neighbor.is_distrusted(&self.shared) && !neighbor.is_tolerated())
    }

    pub fn distrusted(&self) -> Vec<Link> {
        self.neighbors.keys().copied().filter(|&link| self.is_distrusted(link)).collect()
    }

    /// Lets a lossy link be a next hop for a while. Returns false if it does not answer at all.
    pub fn tolerate(&mut self, link: Link, now: Instant) -> bool {
        self.update(link, |neighbor, _| neighbor.tolerate(now)) == Some(true)
    }

    /// Has `link`, which is of interest, tested if anything is held against it.
    pub fn retry(&mut self, link: Link, now: Instant) {
        self.update(link, |neighbor, shared| neighbor.retry(shared, now));
    }

    /// Like [`Self::retry`], unless the link carries data, whose own echoes test it.
    pub fn retry_if_idle(&mut self, link: Link, now: Instant) {
        if self.is(link, |neighbor| neighbor.routes == 0) {
            self.retry(link, now);
        }
    }

    /// Has an echo sent over `link` at once, unless one has just been asked for in this way.
    pub fn probe(&mut self, link: Link, now: Instant) {
        self.update(link, |neighbor, _| neighbor.liveness.test(1, false, now));
    }

    /// Has an echo sent over `link` whatever the budget, and the link tested if anything is held against it.
    pub fn measure(&mut self, link: Link, now: Instant) {
        self.retry(link, now);
        self.update(link, |neighbor, _| neighbor.liveness.probe_now(1));
    }

    /// Has the radio asked for the rate and the signal of `link`, if it is a radio's.
    pub fn ask_radio(&mut self, link: Link) {
        if self.shared.interface(link).is_radio {
            self.update(link, |_, shared| shared.actions.push_back(Action::Poll(link)));
        }
    }

    /// Moves the routes off `link`, which still works but is about to go.
    pub fn retire(&mut self, link: Link, now: Instant) {
        self.update(link, |neighbor, shared| neighbor.is_up().then(|| neighbor.suspect(shared, now)));
    }

    /// Records that a search depends on a unicast over `link`.
    pub fn note_unicast(&mut self, link: Link, now: Instant) {
        self.update(link, |neighbor, shared| neighbor.rely_on(shared, now));
    }

    /// Records that the neighbour finds `link` lossy.
    pub fn note_warning(&mut self, link: Link, now: Instant) {
        self.update(link, |neighbor, shared| {
            // A neighbour that tells its costs has said more than the warning does.
            if !shared.prices_loss || neighbor.told_price.is_none() {
                neighbor.change_cost(|cost| cost.note_warning(now), shared);
            }
            shared.actions.retain(|action| !matches!(action, Action::Warn(warned) if *warned == link));
        });
    }

    pub fn note_overload(&mut self, now: Instant) {
        self.shared.deaf_until = now + DEAD_INTERVAL;
    }

    /// Records the dataplane's report that data leaves by `link`.
    pub fn note_use(&mut self, link: Link, maps: &dyn Maps, now: Instant) {
        self.update(link, |neighbor, shared| neighbor.note_use(maps, shared, now));
    }

    /// Records that this node has had to ask for a route.
    pub fn note_request(&mut self, _now: Instant) {
        #[cfg(feature = "memory")]
        self.mac.note_request(_now);
    }

    pub fn note_carrier_lost(&mut self, iface: u8, now: Instant) {
        for link in self.on(iface).map(|(&link, _)| link).collect::<Vec<_>>() {
            self.note_failure(link, Failure::NoCarrier, now);
        }
    }

    /// Records that this node has another MAC address on `iface`. Its neighbours count its frames anew from then on.
    pub fn note_own_mac_change(&mut self, iface: u8) {
        for link in self.on(iface).map(|(&link, _)| link).collect::<Vec<_>>() {
            self.update(link, |neighbor, _| neighbor.cost.restart_counts(None));
        }
    }

    /// Gives `link` up for a reason that is certain.
    pub fn note_failure(&mut self, link: Link, failure: Failure, now: Instant) {
        self.update(link, |neighbor, shared| neighbor.give_up(failure, shared, now));
    }

    /// Records the radio's word on a unicast control frame. Returns whether it is the first loss in a row.
    pub fn note_status(&mut self, link: Link, is_acknowledged: bool, now: Instant) -> bool {
        self.shared.interfaces[usize::from(link.iface) % MAX_IFACES].channel.reports_status = true;
        self.update(link, |neighbor, shared| neighbor.note_status(is_acknowledged, shared, now));
        !is_acknowledged && self.is(link, |neighbor| neighbor.station.failures() == 1)
    }

    pub fn note_counters(&mut self, link: Link, counters: StationCounters, now: Instant) {
        self.update(link, |neighbor, shared| neighbor.note_counters(counters, shared, now));
    }

    /// Records that one more route uses `link`.
    pub fn watch(&mut self, link: Link) {
        self.update(link, |neighbor, _| {
            if neighbor.routes == 0 {
                neighbor.incarnation.renew(neighbor.last_frame);
            }
            neighbor.routes += 1;
        });
    }

    pub fn unwatch(&mut self, link: Link) {
        self.update(link, |neighbor, _| neighbor.routes = neighbor.routes.saturating_sub(1));
    }

    /// Does what is due on every link. Returns whether a neighbour was forgotten.
    pub fn handle_timer(&mut self, maps: &dyn Maps, now: Instant) -> bool {
        let known = self.neighbors.len();
        self.forget(|neighbor| neighbor.forgotten_at().is_some_and(|at| at <= now));
        let mut counts = [0; MAX_IFACES];
        for (link, neighbor) in &mut self.neighbors {
            counts[usize::from(link.iface) % MAX_IFACES] += 1;
            if neighbor.due.is_some_and(|due| due <= now) {
                neighbor.advance(maps, &mut self.shared, now, true);
            }
        }
        for (interface, count) in self.shared.interfaces.iter_mut().zip(counts) {
            interface.channel.update(count, now);
        }
        self.neighbors.len() < known
    }

    /// Returns the next thing to do. Call it until it returns `None` after any change.
    pub fn poll_action(&mut self, maps: &dyn Maps, now: Instant) -> Option<Action> {
        while self.shared.actions.is_empty()
            && let Some(link) = self.changed.pop_first()
        {
            if let Some(neighbor) = self.neighbors.get_mut(&link) {
                neighbor.advance(maps, &mut self.shared, now, false);
            }
        }
        self.shared.actions.pop_front()
    }

    pub fn deadline(&self) -> Option<Instant> {
        if !self.changed.is_empty() {
            return Some(Instant::default());
        }
        self.neighbors.values().flat_map(|neighbor| [neighbor.due, neighbor.forgotten_at()]).flatten().min()
    }

    pub fn weight(&self, link: Link) -> u8 {
        self.neighbors.get(&link).map_or(FULL_WEIGHT, |neighbor| neighbor.weight)
    }

    /// Hashes who the neighbours are. A model checker sends no echoes, so nothing else varies.
    #[cfg(feature = "memory")]
    pub fn hash_neighbors(&self, hasher: &mut impl std::hash::Hasher) {
        use std::hash::Hash;
        self.neighbors.len().hash(hasher);
        for (link, neighbor) in &self.neighbors {
            (link, neighbor.incarnation.summary()).hash(hasher);
        }
    }

    /// For a model checker: acts as if a link's echoes had led to `action`.
    #[cfg(feature = "memory")]
    pub fn conclude(&mut self, action: Action) {
        self.shared.actions.push_back(action);
    }

    /// For a model checker: an echo that has left just now is answered by `identity`.
    #[cfg(feature = "memory")]
    pub fn identify(&mut self, link: Link, identity: (NodeAddr, BootId), now: Instant) {
        self.update(link, |neighbor, shared| {
            if neighbor.incarnation.note_frame(identity, Some(now), now) == Sighting::Other {
                shared.actions.push_back(Action::Forget(link));
            }
        });
    }
}
