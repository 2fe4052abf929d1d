//! One link: its incarnation, its liveness and its cost, and the actions that they lead to.

use std::collections::VecDeque;
use std::time::Duration;

use xdpmesh_common::config::MAX_IFACES;
use xdpmesh_common::echo::Exchange;
use xdpmesh_common::{Link, NodeAddr};

use super::bottleneck::Bottleneck;
use super::channel::{Channel, Extremes};
use super::cost::{Cost, Counts, lossy_price};
use super::incarnation::{Incarnation, RENEWAL};
use super::liveness::{Circumstances, Echo, LinkState, Liveness, Step};
use super::pricing::ToldPrice;
use super::station::{Station, StationCounters};
use super::trial::{self, Trial};
use super::{Action, Failure};
use crate::metric::PathCost;
use crate::rate::RateLimiter;
use crate::{Instant, Maps};

/// How long a neighbour that is no next hop is remembered.
const LIFETIME: Duration = Duration::from_secs(30);
/// The weight of a perfect link. Weights are coarse, because each change moves some flows.
pub(super) const FULL_WEIGHT: u8 = 8;
/// The failure of a link that has carried data this recently is counted and logged, even if its routes have moved.
const IN_USE: Duration = Duration::from_secs(6);
/// A link that has answered this recently needs no echo before a search relies on it.
const ANSWER_MEMORY: Duration = Duration::from_secs(10);
/// A timer that is this late shows that the daemon was not running.
const OVERSLEPT: Duration = Duration::from_millis(50);
/// How long a lossy link is used, each time, before a better path is sought again.
const TOLERANCE: [Duration; 3] = [Duration::from_secs(3), Duration::from_secs(15), Duration::from_secs(60)];
/// A link that has carried data this recently needs no test, because the data is one.
const TESTED_BY_DATA: Duration = Duration::from_millis(200);
/// How many echoes test a link that is down, and one that is lossy.
const TEST_ECHOES: [u8; 2] = [2, 8];
/// Where routes go by cost, a link that has carried no data for this long is rated by tests alone.
const IDLE_AFTER: Duration = Duration::from_secs(2);
/// The radio is asked this often for the rate of a link that is heard but not used.
const RATE_LIFETIME: Duration = Duration::from_secs(10);
/// A link's cost is passed on to the routes when it has changed by this factor.
const PRICE_STEP: f64 = 1.1;
/// The retries of an idle echo to a router of the first release are this far apart.
const RENEWAL_GAP: Duration = Duration::from_millis(50);
/// Where the radio reports on each echo, a missing answer adds nothing until it is this late.
const STATUS_PATIENCE: Duration = Duration::from_millis(1500);

/// The radio's word ends a link only if nothing has been acknowledged for this long.
const UNACKNOWLEDGED_FOR: Duration = Duration::from_millis(200);

/// Once an echo has confirmed that a station has gone, the counters alone may end this many links. That saves the echo's
/// retries, during which more data would queue for the station.
const UNCHECKED_VERDICTS: u8 = 8;

/// What the monitor knows of one interface.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Interface {
    pub channel: Channel,
    /// Whether its driver has counters for each station.
    pub is_radio: bool,
    /// How many more links its counters may end without an echo.
    unchecked_verdicts: u8,
    /// Its bit rate, for the links that have none of their own.
    pub rate: Option<u64>,
    /// The bit rate that the user has set for all its links.
    pub configured_rate: Option<u64>,
}

/// What all links share.
#[derive(Clone, Debug, Default)]
pub(super) struct Shared {
    pub actions: VecDeque<Action>,
    pub interfaces: [Interface; MAX_IFACES],
    /// Until this time the node itself may be losing answers.
    pub overloaded_until: Instant,
    /// Whether the protocol has labels, which a neighbour's restart invalidates.
    pub guards_labels: bool,
    /// Whether a simulator's MAC reports on each unicast, so that data needs no echoes.
    pub has_mac_reports: bool,
    pub uses_costs: bool,
    /// Whether a lossy link is only expensive, rather than distrusted.
    pub prices_loss: bool,
    pub last_sequence: u32,
}

impl Shared {
    pub fn interface(&self, link: Link) -> &Interface {
        &self.interfaces[usize::from(link.iface) % MAX_IFACES]
    }

    pub fn interface_mut(&mut self, link: Link) -> &mut Interface {
        &mut self.interfaces[usize::from(link.iface) % MAX_IFACES]
    }

    pub fn channel_mut(&mut self, link: Link) -> &mut Channel {
        &mut self.interface_mut(link).channel
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Due {
    Liveness(Step),
    Poll,
    LeaseEnd,
    Review,
}

#[derive(Clone, Debug)]
pub(super) struct Neighbor {
    link: Link,
    pub incarnation: Incarnation,
    pub liveness: Liveness,
    pub cost: Cost,
    pub bottleneck: Bottleneck,
    /// The cost that the routes were last told.
    pub price: Option<PathCost>,
    /// What the neighbour has last told of its cost towards this node, if it routes by cost.
    pub told_price: Option<ToldPrice>,
    /// The address of a forgotten neighbour that is being tested, and when it was last heard. A frame from it ends this.
    pub recalled: Option<(NodeAddr, Instant)>,
    /// Whether a flow waits to move here until an echo is answered.
    awaits_proof: bool,
    /// Whether it was suspected and has not proved itself since. The start of heavy loss looks like a cut.
    pub was_suspected: bool,
    trial: Trial,
    rate_asked: Option<Instant>,
    pub station: Station,
    round_trips: Extremes,
    pub last_frame: Instant,
    /// How many routes have it as a next hop.
    pub routes: usize,
    pub weight: u8,
    pub mtu: Option<u16>,
    pub requests: RateLimiter,
    /// The dataplane's count of frames sent, at its last report of use.
    frames_sent: Option<u32>,
    /// When a reply was handed to the radio, until the radio has reported on it.
    last_unicast: Option<Instant>,
    /// When the daemon last woke from a stall.
    awake_since: Instant,
    /// A lossy link may be a next hop until this time, because a search has found nothing better.
    tolerated_until: Option<Instant>,
    tolerances: usize,
    /// When [`Self::advance`] next has work. It is kept because every look at the router's deadline needs it.
    pub due: Option<Instant>,
}

impl Neighbor {
    pub fn new(link: Link, now: Instant) -> Self {
        Self {
            link,
            incarnation: Incarnation::new(now),
            liveness: Liveness::new(now),
            cost: Cost::default(),
            bottleneck: Bottleneck::default(),
            price: None,
            told_price: None,
            recalled: None,
            awaits_proof: false,
            was_suspected: false,
            trial: Trial::default(),
            rate_asked: None,
            station: Station::default(),
            round_trips: Extremes::default(),
            last_frame: now,
            routes: 0,
            weight: FULL_WEIGHT,
            mtu: None,
            requests: RateLimiter::default(),
            frames_sent: None,
            last_unicast: None,
            awake_since: Instant::default(),
            tolerated_until: None,
            tolerances: 0,
            due: None,
        }
    }

    pub fn addr(&self) -> NodeAddr {
        self.incarnation.identity().map(|(addr, _)| addr).or(self.recalled.map(|(addr, _)| addr)).unwrap_or_default()
    }

    pub fn is_up(&self) -> bool {
        self.liveness.state() == LinkState::Up
    }

    /// Returns whether its frames must wait for an echo's answer before they are believed.
    pub fn is_in_doubt(&self) -> bool {
        !self.is_up() || self.incarnation.is_unsettled()
    }

    pub fn is_distrusted(&self, shared: &Shared) -> bool {
        !self.is_up() || self.cost.is_lossy() && !shared.prices_loss
    }

    /// Returns the bit rate from the best source that has one.
    pub fn rate(&self, interface: &Interface) -> Option<u64> {
        let of_others = self.bottleneck.rate().into_iter().chain(interface.rate).min();
        interface.configured_rate.or(self.station.rate()).or(of_others)
    }

    /// Asks the radio for the link's rate, which costs no airtime.
    pub fn learn_rate(&mut self, shared: &mut Shared, now: Instant) {
        let is_idle = now - self.liveness.used_until() > IDLE_AFTER;
        let is_due = is_idle && self.rate_asked.is_none_or(|at| now - at >= RATE_LIFETIME);
        if is_due && shared.uses_costs && shared.interface(self.link).is_radio {
            self.rate_asked = Some(now);
            shared.actions.push_back(Action::Poll(self.link));
        }
    }

    /// Returns whether the link has lately worked both ways, and has it probed if not.
    pub fn prove(&mut self, shared: &Shared, now: Instant) -> bool {
        let is_proven = shared.has_mac_reports || self.has_answered_lately(now);
        if !is_proven && !std::mem::replace(&mut self.awaits_proof, true) {
            self.liveness.probe_now(1);
        }
        is_proven
    }

    pub fn is_worth_a_test(&self) -> bool {
        self.was_suspected || self.cost.is_worth_a_test()
    }

    fn has_answered_lately(&self, now: Instant) -> bool {
        self.liveness.last_answer().is_some_and(|at| now - at < ANSWER_MEMORY)
    }

    fn reprice(&mut self, shared: &mut Shared, now: Instant) {
        self.bottleneck.expire(now);
        let rate = self.rate(shared.interface(self.link));
        let is_left = self.was_suspected && now - self.liveness.used_until() > TESTED_BY_DATA;
        let price =
            self.cost.price(rate, self.station.tries()).max(if is_left { lossy_price(rate) } else { PathCost(0) });
        if self.price.is_none_or(|old| price > old.times(PRICE_STEP) || old > price.times(PRICE_STEP)) {
            self.price = Some(price);
            // A source route's link carries data although no route entry names it.
            let is_in_use = self.routes > 0 || shared.uses_costs && now - self.liveness.used_until() <= IDLE_AFTER;
            shared.actions.extend(is_in_use.then_some(Action::Reprice(self.link)));
        }
    }

    pub fn is_tolerated(&self) -> bool {
        self.is_up() && self.tolerated_until.is_some()
    }

    /// Lets a lossy link be a next hop for a while. Returns false if the link does not answer at all.
    pub fn tolerate(&mut self, now: Instant) -> bool {
        if self.is_up() && self.cost.is_lossy() && self.tolerated_until.is_none() {
            self.tolerated_until = Some(now + TOLERANCE[self.tolerances.min(TOLERANCE.len() - 1)]);
            self.tolerances += 1;
        }
        self.is_up()
    }

    pub fn forgotten_at(&self) -> Option<Instant> {
        let last = self.last_frame.max(self.liveness.used_until());
        (self.routes == 0).then(|| last + LIFETIME)
    }

    pub fn note_use(&mut self, maps: &dyn Maps, shared: &Shared, now: Instant) {
        self.incarnation.note_use(now);
        if shared.has_mac_reports {
            return;
        }
        let sent = maps.frames_sent(self.link);
        let frames = std::mem::replace(&mut self.frames_sent, sent).zip(sent).map(|(old, new)| new.wrapping_sub(old));
        let frames = frames.unwrap_or(1).max(1);
        self.look_for_data(maps, now);
        self.liveness.note_use(frames, now);
        if shared.interface(self.link).is_radio {
            self.station.note_use(frames, now);
        }
    }

    /// Has a link tested that is of interest, if anything is held against it.
    pub fn retry(&mut self, shared: &mut Shared, now: Instant) {
        let is_congested = shared.interface(self.link).channel.is_congested(now);
        if self.is_in_doubt() {
            self.liveness.test(if self.is_up() { 1 } else { TEST_ECHOES[0] }, is_congested, now);
        } else if shared.uses_costs && !self.is_distrusted(shared) {
            let is_idle = now - self.liveness.used_until() > IDLE_AFTER;
            let is_loaded = shared.interface(self.link).channel.hides_loss(now);
            if is_idle && self.is_worth_a_test() && !is_loaded && self.trial.begin(now) {
                self.liveness.probe_now(trial::ECHOES);
            }
        } else if self.cost.is_lossy() && now - self.liveness.used_until() > TESTED_BY_DATA {
            self.liveness.test(TEST_ECHOES[1], is_congested, now);
        }
    }

    /// A search relies on a unicast over the link, and nothing else would tell soon if the link works only one way.
    pub fn rely_on(&mut self, shared: &Shared, now: Instant) {
        let is_known = self.has_answered_lately(now);
        let interface = shared.interface(self.link);
        let is_needless =
            shared.has_mac_reports || interface.channel.reports_status || interface.channel.is_congested(now);
        if !is_known && !is_needless && self.liveness.unanswered() == 0 {
            self.liveness.probe_now(1);
        }
        self.last_unicast = Some(now);
    }

    /// Returns how many data frames are missing since the last answer, if both ends count them.
    pub fn note_answer(
        &mut self,
        echo: Echo,
        exchange: Option<Exchange>,
        shared: &mut Shared,
        now: Instant,
    ) -> Option<u32> {
        self.note_waking(now);
        let round_trip = (echo.sent >= self.awake_since).then(|| now - echo.sent);
        let follows_outage = !self.is_up();
        let lost_echoes = self.liveness.note_answer(echo.sequence, round_trip, now);
        shared.actions.push_back(Action::EchoesLost(lost_echoes));
        if let Some(sample) = round_trip {
            self.round_trips.note(sample, now);
            shared.channel_mut(self.link).note_round_trip(sample, now);
        }
        self.incarnation.note_acknowledged(echo.sent);
        if echo.sent + Duration::from_nanos(1) < self.liveness.used_until() {
            self.incarnation.note_use(echo.sent + Duration::from_nanos(1));
        }
        if let Some(exchange) = exchange {
            self.incarnation.note_refusal(exchange.is_refused());
        }

        let received = exchange.and_then(|exchange| exchange.received());
        let counts = echo.frames_before.zip(received).map(|(sent, received)| Counts { sent, received, at: echo.sent });
        if !shared.prices_loss {
            self.cost.age(now);
        }
        let mut cost = self.cost.clone();
        let queued = round_trip.unwrap_or_default().saturating_sub(self.round_trips.least());
        let missing = cost.note_answer(counts, lost_echoes, queued, follows_outage);
        if let Some(counts) = counts.filter(|_| round_trip.is_some()) {
            self.bottleneck.note_answer(counts, queued, now);
        }
        let idle_for = echo.sent - self.liveness.used_until();
        if self.trial.note_answer(echo.sequence) {
            cost.forgive();
            self.was_suspected = false;
        } else if shared.prices_loss && idle_for > IDLE_AFTER && cost.unicast_loss() < self.cost.unicast_loss() {
            cost = self.cost.clone();
            cost.restart_counts(counts);
        } else if self.liveness.awaits_answers() && now - self.liveness.used_until() > TESTED_BY_DATA {
            // A test is passed only when all its echoes are answered.
            cost.stay_lossy(&self.cost);
        }
        // A link that goes on carrying data is rated by that.
        self.was_suspected &= echo.sent > self.liveness.used_until() || now - self.liveness.since() < IDLE_AFTER;
        if std::mem::take(&mut self.awaits_proof) {
            shared.actions.push_back(Action::Reprice(self.link));
        }
        // What an overloaded node, link or channel drops says nothing of the link.
        let interface = shared.interface(self.link);
        let is_full = shared.uses_costs && self.bottleneck.is_full() && self.rate(interface) == self.bottleneck.rate();
        let is_loaded = is_full || now < shared.overloaded_until || interface.channel.hides_loss(now);
        let is_mending = self.cost.is_lossy() && cost.unicast_loss() < self.cost.unicast_loss();
        if is_loaded && !is_mending {
            self.cost.restart_counts(counts);
        } else {
            self.change_cost(|old| *old = cost, shared);
        }
        missing
    }

    /// Lets `change` work on the cost, and has the routes follow.
    pub fn change_cost(&mut self, change: impl FnOnce(&mut Cost), shared: &mut Shared) {
        let was_lossy = self.cost.is_lossy();
        change(&mut self.cost);
        self.set_quality(1.0 - self.cost.unicast_loss(), shared);
        match (was_lossy, self.cost.is_lossy()) {
            (false, true) => self.distrust(shared),
            (true, false) => (self.tolerated_until, self.tolerances) = (None, 0),
            _ => {}
        }
    }

    pub fn set_quality(&mut self, quality: f64, shared: &mut Shared) {
        let weight = ((quality * f64::from(FULL_WEIGHT)).round() as u8).max(1);
        if !shared.uses_costs && std::mem::replace(&mut self.weight, weight) != weight {
            shared.actions.push_back(Action::Reweigh { link: self.link, weight });
        }
    }

    /// Records the radio's word on a unicast control frame.
    pub fn note_status(&mut self, is_acknowledged: bool, shared: &mut Shared, now: Instant) {
        self.station.note_status(is_acknowledged);
        if std::mem::take(&mut self.station.is_on_trial) {
            shared.interface_mut(self.link).unchecked_verdicts = if is_acknowledged { 0 } else { UNCHECKED_VERDICTS };
        }
        let last_unicast = self.last_unicast.take();
        if is_acknowledged {
            self.liveness.note_acknowledged(now);
            if let Some(sent) = last_unicast {
                shared.channel_mut(self.link).note_round_trip(2 * (now - sent), now);
            }
        } else if self.station.failures() == 1 {
            self.liveness.probe_now(1);
        } else if self.liveness.last_answer().is_none_or(|at| now - at >= UNACKNOWLEDGED_FOR) {
            if self.liveness.state() != LinkState::Down {
                self.give_up(Failure::Unacknowledged, shared, now);
            }
        } else if self.is_up() {
            self.suspect(shared, now);
            self.liveness.fall_silent();
        }
    }

    pub fn note_counters(&mut self, counters: StationCounters, shared: &mut Shared, now: Instant) {
        let outcome = self.station.note_counters(counters, now);
        if self.station.has_backlog() && shared.interface(self.link).channel.reports_status {
            shared.channel_mut(self.link).note_backlog(now);
        }
        if outcome.delivered > 0 {
            self.liveness.note_acknowledged(now);
        }
        if outcome.failed > 0 {
            shared.actions.push_back(Action::FramesLost { link: self.link, count: outcome.failed });
        } else if let Some(until) = self.station.delivered_until(now).filter(|_| self.is_up()) {
            shared.actions.push_back(Action::FramesDelivered { link: self.link, until });
        }
        let interface = shared.interface_mut(self.link);
        if outcome.seems_gone && self.is_up() && interface.unchecked_verdicts > 0 {
            interface.unchecked_verdicts -= 1;
            self.give_up(Failure::Unacknowledged, shared, now);
        } else if outcome.failed > 0 && self.is_up() {
            self.station.is_on_trial = outcome.seems_gone;
            // This spends the budget, so a counter that is always wrong costs no more than no counter.
            self.liveness.note_use(0, now);
        }
    }

    fn suspect(&mut self, shared: &mut Shared, now: Instant) {
        self.liveness.enter(LinkState::Suspect, now);
        self.was_suspected = true;
        shared.actions.push_back(Action::Suspect(self.link));
    }

    fn distrust(&self, shared: &mut Shared) {
        shared.actions.extend([Action::Distrust { link: self.link, neighbor: self.addr() }, Action::Warn(self.link)]);
    }

    /// Ends every route by the link.
    pub fn give_up(&mut self, failure: Failure, shared: &mut Shared, now: Instant) {
        let (link, neighbor) = (self.link, self.addr());
        let is_reported = shared.has_mac_reports && failure == Failure::Unacknowledged;
        let was_in_use = self.routes > 0 || is_reported || now - self.liveness.used_until() < IN_USE;
        shared.actions.push_back(if was_in_use {
            Action::GiveUp { link, neighbor, failure }
        } else {
            Action::Forget(link)
        });
        self.incarnation.renew(now);
        self.awaits_proof = false;
        if !shared.has_mac_reports || failure == Failure::Silent {
            self.liveness.enter(LinkState::Down, now);
        }
    }

    fn look_for_data(&mut self, maps: &dyn Maps, now: Instant) {
        // An old timestamp, or none, may look like a future one.
        let heard = maps.last_heard(self.link).map(|heard| now.nearest(heard)).filter(|&heard| heard <= now);
        self.liveness.note_heard(heard.unwrap_or_default());
    }

    /// Silence that the daemon has slept through is no evidence, and an answer that waited for it is no round trip.
    fn note_waking(&mut self, now: Instant) {
        if self.due.take_if(|due| now - *due > OVERSLEPT).is_some() {
            self.awake_since = now;
            // The dataplane has watched for a restart meanwhile, as it does when there is no daemon.
            self.incarnation.extend_proof(Instant(now.0.saturating_sub(RENEWAL)));
        }
    }

    fn next_due(&self, shared: &Shared, now: Instant) -> Option<(Instant, Due)> {
        let interface = shared.interface(self.link);
        let is_congested = interface.channel.is_congested(now);
        let patience = if interface.channel.reports_status { STATUS_PATIENCE } else { interface.channel.patience(now) };
        let vouched_until = self.station.vouched_until();
        let step = self.liveness.next_step(Circumstances {
            patience,
            vouched_until,
            // The radio's bad news is checked at once, since each further frame for a lost station blocks its queue.
            echo_gap: if self.station.failures() > 0 { Duration::ZERO } else { interface.channel.echo_gap(now) },
            is_congested,
            expected_loss: if shared.uses_costs && !interface.channel.is_overloaded(now) {
                self.cost.round_trip_loss()
            } else {
                0.0
            },
            is_needed: self.routes > 0,
        });
        let step =
            step.map(|(at, step)| (if step == Step::Probe { at } else { at.max(shared.overloaded_until) }, step));

        let is_guarded = shared.guards_labels && self.routes > 0 && self.liveness.state() != LinkState::Down;
        let confirmation = (is_guarded && self.incarnation.awaits_confirmation()).then(Instant::default);
        let renewal = self.incarnation.renewal_due().map(|at| at.max(self.liveness.last_echo() + RENEWAL_GAP));
        let echoes =
            [confirmation, renewal.filter(|_| is_guarded)].map(|at| at.map(|at| (at, Due::Liveness(Step::Probe))));
        let others = [
            step.map(|(at, step)| (at, Due::Liveness(step))),
            self.station.poll_at().map(|at| (at, Due::Poll)),
            self.incarnation.lease_ends().filter(|_| is_guarded).map(|at| (at, Due::LeaseEnd)),
            self.tolerated_until.map(|at| (at, Due::Review)),
        ];
        echoes.into_iter().chain(others).flatten().min()
    }

    /// Does what is due. Verdicts wait for `is_timer`, before which the caller has read all waiting frames.
    pub fn advance(&mut self, maps: &dyn Maps, shared: &mut Shared, now: Instant, is_timer: bool) {
        self.note_waking(now);
        if shared.uses_costs {
            self.reprice(shared, now);
        }
        let mut has_looked = false;
        while let Some((_, due)) = self.next_due(shared, now).filter(|&(at, _)| at <= now) {
            match due {
                Due::Liveness(Step::Probe) => self.send_echo(maps, shared, now),
                Due::Poll => {
                    self.station.note_poll(now);
                    shared.actions.push_back(Action::Poll(self.link));
                }
                _ if !is_timer => break,
                Due::Liveness(Step::Suspect) if !std::mem::replace(&mut has_looked, true) => {
                    self.look_for_data(maps, now)
                }
                Due::Liveness(Step::Suspect) => self.suspect(shared, now),
                Due::Liveness(Step::FallSilent) => self.liveness.fall_silent(),
                Due::Liveness(Step::GiveUp) | Due::LeaseEnd => {
                    let is_heard = self.last_frame > self.liveness.since() && !self.is_up();
                    if is_heard && !shared.interface(self.link).channel.is_congested(now) {
                        self.distrust(shared);
                    }
                    self.give_up(Failure::Silent, shared, now);
                }
                Due::Review => {
                    self.tolerated_until = None;
                    shared.actions.extend([Action::Avoid(self.link), Action::Warn(self.link)]);
                }
            }
        }
        self.due = self.next_due(shared, now).map(|(at, _)| at.max(now));
    }

    fn send_echo(&mut self, maps: &dyn Maps, shared: &mut Shared, now: Instant) {
        shared.last_sequence = shared.last_sequence.wrapping_add(1);
        let (link, sequence) = (self.link, shared.last_sequence);
        self.liveness.note_sent(Echo { sequence, sent: now, frames_before: maps.frames_sent(link) });
        self.station.note_echo();
        let is_large = self.trial.note_sent(sequence);
        shared.actions.push_back(Action::SendEcho { link, sequence, known: self.incarnation.confirm(), is_large });
    }
}
