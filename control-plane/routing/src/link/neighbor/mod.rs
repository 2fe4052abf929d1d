//! One link: its incarnation, its liveness and its cost, and the actions that they lead to.

mod answers;
mod price;
mod radio;
mod timers;

use std::collections::VecDeque;
use std::time::Duration;

use xdpmesh_common::config::MAX_IFACES;
use xdpmesh_common::{Link, NodeAddr};

use super::bottleneck::Bottleneck;
use super::channel::{Channel, Extremes};
use super::cost::Cost;
use super::incarnation::Incarnation;
use super::liveness::{LinkState, Liveness};
use super::pricing::ToldPrice;
use super::station::Station;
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
/// How long a lossy link is used, each time, before a better path is sought again.
const TOLERANCE: [Duration; 3] = [Duration::from_secs(3), Duration::from_secs(15), Duration::from_secs(60)];
/// A link that has carried data this recently needs no test, because the data is one.
const TESTED_BY_DATA: Duration = Duration::from_millis(200);
/// How many echoes test a link that is down, and one that is lossy.
const TEST_ECHOES: [u8; 2] = [2, 8];
/// Where routes go by cost, a link that has carried no data for this long is rated by tests alone.
const IDLE_AFTER: Duration = Duration::from_secs(2);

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
    /// Until this time the node itself is overloaded, and may be losing answers.
    pub deaf_until: Instant,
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

    pub fn is_worth_a_test(&self) -> bool {
        self.was_suspected || self.cost.is_worth_a_test()
    }

    fn is_idle(&self, now: Instant) -> bool {
        now - self.liveness.used_until() > IDLE_AFTER
    }

    fn is_tested_by_data(&self, now: Instant) -> bool {
        now - self.liveness.used_until() <= TESTED_BY_DATA
    }

    fn has_answered_lately(&self, now: Instant) -> bool {
        self.liveness.last_answer().is_some_and(|at| now - at < ANSWER_MEMORY)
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
            let is_loaded = shared.interface(self.link).channel.hides_loss(now);
            if self.is_idle(now) && self.is_worth_a_test() && !is_loaded && self.trial.begin(now) {
                self.liveness.probe_now(trial::ECHOES);
            }
        } else if self.cost.is_lossy() && !self.is_tested_by_data(now) {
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

    pub fn suspect(&mut self, shared: &mut Shared, now: Instant) {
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
}
