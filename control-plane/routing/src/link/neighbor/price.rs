//! A link's bit rate, and when its cost is passed on to the routes.

use std::time::Duration;

use super::{Interface, Neighbor, Shared};
use crate::Instant;
use crate::link::Action;
use crate::link::cost::lossy_price;
use crate::metric::PathCost;

/// The radio is asked this often for the rate of a link that is heard but not used.
const RATE_LIFETIME: Duration = Duration::from_secs(10);
/// A link's cost is passed on to the routes when it has changed by this factor.
const PRICE_STEP: f64 = 1.1;

impl Neighbor {
    /// Returns the bit rate from the best source that has one.
    pub fn rate(&self, interface: &Interface) -> Option<u64> {
        let of_others = self.bottleneck.rate().into_iter().chain(interface.rate).min();
        interface.configured_rate.or(self.station.rate()).or(of_others)
    }

    /// Asks the radio for the link's rate, which costs no airtime.
    pub fn learn_rate(&mut self, shared: &mut Shared, now: Instant) {
        let is_due = self.is_idle(now) && self.rate_asked.is_none_or(|at| now - at >= RATE_LIFETIME);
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

    pub(super) fn reprice(&mut self, shared: &mut Shared, now: Instant) {
        self.bottleneck.expire(now);
        let rate = self.rate(shared.interface(self.link));
        let is_left = self.was_suspected && !self.is_tested_by_data(now);
        let price =
            self.cost.price(rate, self.station.tries()).max(if is_left { lossy_price(rate) } else { PathCost(0) });
        if self.price.is_none_or(|old| price > old.times(PRICE_STEP) || old > price.times(PRICE_STEP)) {
            self.price = Some(price);
            // A source route's link carries data although no route entry names it.
            let is_in_use = self.routes > 0 || shared.uses_costs && !self.is_idle(now);
            shared.actions.extend(is_in_use.then_some(Action::Reprice(self.link)));
        }
    }
}
