//! One link: who is on it, and the verdicts that its echoes lead to.

use std::collections::VecDeque;
use std::time::Duration;

use xdpmesh_common::control::BootId;
use xdpmesh_common::{Link, Millis, NodeAddr};

use super::channel::Channel;
use super::probe::{self, Echo, Probe, RoundTrip};
use super::quality::{Quality, Threshold};
use super::trust::{Cause, Standing, Trust};
use super::{Action, DEAD_INTERVAL, Failure};
use crate::Instant;
use crate::rate::RateLimiter;

/// How long a neighbour that is no next hop is remembered.
const LIFETIME: Duration = Duration::from_secs(30);
/// The weight of a perfect link. Coarse, because each change moves some flows.
pub(super) const FULL_WEIGHT: u8 = 8;
/// A distrusted link that has this quality when it is reviewed has mended.
const MENDED_QUALITY: f64 = 0.98;
/// On a busy channel, a node begins a trial of any of its links at most this often.
const BUSY_TRIAL_GAP: Duration = Duration::from_secs(60);

/// What the verdicts on all links share.
#[derive(Clone, Debug, Default)]
pub(super) struct Shared {
    pub threshold: Threshold,
    pub actions: VecDeque<Action>,
    /// Until then this node itself may be losing replies.
    pub overloaded_until: Instant,
    pub channel: Channel,
    next_busy_trial: Instant,
    last_sequence: u32,
}

impl Shared {
    fn send_echo(&mut self, link: Link, now: Instant) -> Echo {
        self.last_sequence = self.last_sequence.wrapping_add(1);
        self.actions.push_back(Action::SendEcho { link, sequence: self.last_sequence });
        Echo { sequence: self.last_sequence, sent: now }
    }
}

#[derive(Clone, Debug)]
pub(super) struct Neighbor {
    link: Link,
    /// None for a learned next hop, until it answers an echo.
    pub identity: Option<(NodeAddr, BootId)>,
    /// Since when it has had that identity.
    pub since: Instant,
    pub last_frame: Instant,
    pub routes: usize,
    /// Present while it is a next hop.
    pub probe: Option<Probe>,
    pub round_trip: Option<RoundTrip>,
    congested_until: Instant,
    pub quality: Quality,
    pub trust: Trust,
    /// With the MAC's reports: when the first data left after the last that it has acknowledged.
    pub unacknowledged_since: Option<Instant>,
    pub mtu: Option<u16>,
    pub requests: RateLimiter,
}

impl Neighbor {
    pub fn new(link: Link, now: Instant) -> Self {
        Self {
            link,
            identity: None,
            since: now,
            last_frame: now,
            routes: 0,
            probe: None,
            round_trip: None,
            congested_until: now,
            quality: Quality::new(now),
            trust: Trust::default(),
            unacknowledged_since: None,
            mtu: None,
            requests: RateLimiter::default(),
        }
    }

    pub fn weight(&self) -> u8 {
        ((self.quality.value() * f64::from(FULL_WEIGHT)).round() as u8).max(1)
    }

    /// Has the routes follow what `record` does to the quality.
    #[cfg(feature = "memory")]
    pub fn weigh(&mut self, shared: &mut Shared, record: impl FnOnce(&mut Quality)) {
        let old_weight = self.weight();
        record(&mut self.quality);
        if self.weight() != old_weight {
            shared.actions.push_back(Action::Reweigh { link: self.link, weight: self.weight() });
        }
    }

    pub fn is_distrusted(&self) -> bool {
        self.trust.standing() == Standing::Distrusted
    }

    pub fn is_forgotten(&self, now: Instant) -> bool {
        self.routes == 0 && self.last_frame + LIFETIME <= now
    }

    pub fn deadline(&self, shared: &Shared) -> Instant {
        let sooner = |at: Instant, other: Option<Instant>| other.map_or(at, |other| at.min(other));
        let regular = match &self.probe {
            Some(probe) => sooner(
                probe.next_echo(shared.channel.echo_interval()).min(self.fails_at(probe, shared)),
                self.trust.review(),
            ),
            None => self.last_frame + LIFETIME,
        };
        sooner(regular, self.trust.deadline(RoundTrip::timeout(&self.round_trip)))
    }

    /// Where losses are expected, only the dead interval counts.
    fn fails_at(&self, probe: &Probe, shared: &Shared) -> Instant {
        let soonest = if self.is_distrusted() { probe.dead_at() } else { probe.fails_at(&self.round_trip) };
        soonest.max(shared.overloaded_until).min(probe.dead_at())
    }

    /// A full queue drops echoes too, and that is no fault of the link.
    fn is_congested(&self, shared: &Shared, now: Instant) -> bool {
        now < self.congested_until.max(shared.overloaded_until)
    }

    fn addr(&self) -> NodeAddr {
        self.identity.map(|(addr, _)| addr).unwrap_or_default()
    }

    pub fn give_up(&self, failure: Failure) -> Action {
        Action::GiveUp { link: self.link, neighbor: self.addr(), failure }
    }

    /// For a failure that is reported from outside, which may concern any neighbour.
    pub fn lose(&self, failure: Failure) -> Action {
        if self.routes > 0 { self.give_up(failure) } else { Action::Forget(self.link) }
    }

    pub fn try_for(&mut self, cause: Cause, shared: &mut Shared, now: Instant) {
        if shared.channel.has_room_for_trials() {
            self.trust.try_for(cause, shared.threshold.at(now), now);
        } else if shared.next_busy_trial <= now && self.trust.try_for(cause, shared.threshold.at(now), now) {
            shared.next_busy_trial = now + BUSY_TRIAL_GAP;
        }
    }

    pub fn distrust(&mut self, shared: &mut Shared, now: Instant) {
        if self.trust.distrust() {
            let failure = if self.trust.has_answered(now) { Failure::Lossy } else { Failure::Silent };
            shared.actions.extend((self.routes > 0).then(|| self.give_up(failure)));
            shared.actions.push_back(Action::Distrust { link: self.link, neighbor: self.addr() });
        }
    }

    pub fn note_echo_reply(&mut self, sequence: u32, shared: &mut Shared, now: Instant) {
        let was_distrusted = self.is_distrusted();
        if let Some(sample) = self.trust.note_reply(sequence, now) {
            if was_distrusted && !self.is_distrusted() {
                self.quality = Quality::new(now);
            }
            self.probe.iter_mut().for_each(|probe| probe.note_heard(now));
            return self.note_round_trip(sample, shared, now);
        }
        let Some((sample, lost)) = self.probe.as_mut().and_then(|probe| probe.note_reply(sequence, now)) else {
            return;
        };
        shared.actions.push_back(Action::EchoesLost(lost));
        self.note_round_trip(sample, shared, now);
        let lost = if self.is_congested(shared, now) || shared.channel.is_busy() { 0 } else { lost };
        let old_weight = self.weight();
        self.quality.record(now, 1, lost);
        if lost > 0 && !was_distrusted {
            shared.threshold.note_loss(now);
            if self.quality.value() < shared.threshold.at(now) {
                self.distrust(shared, now);
                return shared.actions.push_back(Action::Warn(self.link));
            }
        }
        if self.weight() != old_weight {
            shared.actions.push_back(Action::Reweigh { link: self.link, weight: self.weight() });
        }
    }

    fn note_round_trip(&mut self, sample: Duration, shared: &mut Shared, now: Instant) {
        shared.channel.note_round_trip(sample, now);
        self.trust.note_answer(now);
        if self.round_trip.insert(RoundTrip::with(self.round_trip, sample)).shows_queue() {
            self.congested_until = now + probe::MEMORY;
        }
    }

    /// `data_heard` tells when data last came over the link.
    pub fn handle_timer(&mut self, shared: &mut Shared, now: Instant, data_heard: impl Fn() -> Option<Millis>) {
        self.follow_probe(shared, now, data_heard);
        match self.trust.expire(RoundTrip::timeout(&self.round_trip), now) {
            Some(_) if self.is_congested(shared, now) => {}
            // On a busy channel, only a link that answers nothing is at fault for sure.
            Some(_) if self.trust.has_answered(now) && shared.channel.is_busy() => {}
            Some(Cause::Unicast) => {
                self.trust.doubt();
                self.try_for(Cause::Heard, shared, now);
            }
            Some(Cause::Heard) => {
                self.distrust(shared, now);
                shared.actions.push_back(Action::Warn(self.link));
            }
            Some(Cause::Told) | None => {}
        }
        while self.trust.wants_echo() {
            self.trust.note_sent(shared.send_echo(self.link, now));
        }
    }

    fn follow_probe(&mut self, shared: &mut Shared, now: Instant, data_heard: impl Fn() -> Option<Millis>) {
        let Some(mut probe) = self.probe.take() else { return };
        if self.fails_at(&probe, shared) <= now
            && let Some(heard) = data_heard()
            // An old stamp, or none, may look like a future one.
            && heard.is_within(DEAD_INTERVAL.as_millis() as u32, now.millis())
        {
            probe.note_heard(now.nearest(heard));
        }
        let is_reviewed = self.trust.review().is_some_and(|at| at <= now);
        if self.fails_at(&probe, shared) <= now {
            shared.actions.push_back(Action::EchoesLost(probe.unanswered()));
            self.quality.record(now, 0, probe.unanswered());
            shared.actions.push_back(self.give_up(Failure::Silent));
            self.trust.doubt();
            self.trust.end_tolerance();
        } else if is_reviewed && self.quality.value() >= MENDED_QUALITY && self.trust.has_answered(now) {
            self.trust.clear();
        } else if is_reviewed {
            shared.actions.push_back(self.give_up(Failure::Lossy));
        } else if probe.next_echo(shared.channel.echo_interval()) <= now {
            if !(shared.channel.is_crowded() && probe.is_spare(now)) {
                probe.note_sent(shared.send_echo(self.link, now));
            } else if now < self.last_frame + probe::IDLE_INTERVAL {
                // A control frame has shown the neighbour's boot ID as well as an echo would.
                probe = Probe::new(self.last_frame);
            } else {
                shared.actions.push_back(Action::Lapse(self.link));
            }
        }
        self.probe = Some(probe);
    }
}
