//! What the answer to an echo tells of a link.

use std::time::Duration;

use xdpmesh_common::echo::Exchange;

use super::{FULL_WEIGHT, IDLE_AFTER, Neighbor, Shared};
use crate::Instant;
use crate::link::Action;
use crate::link::cost::{Cost, Counts};
use crate::link::liveness::Echo;

impl Neighbor {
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
        if self.trial.note_answer(echo.sequence) {
            cost.forgive();
            self.was_suspected = false;
        } else if shared.prices_loss && self.is_idle(echo.sent) && cost.unicast_loss() < self.cost.unicast_loss() {
            cost = self.cost.clone();
            cost.restart_counts(counts);
        } else if self.liveness.awaits_answers() && !self.is_tested_by_data(now) {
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
        let is_loaded = is_full || now < shared.deaf_until || interface.channel.hides_loss(now);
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
}
