//! What the radio's counters and its reports on control frames tell of a link.

use std::time::Duration;

use super::{Neighbor, Shared};
use crate::Instant;
use crate::link::liveness::LinkState;
use crate::link::station::StationCounters;
use crate::link::{Action, Failure};

/// The radio's word ends a link only if nothing has been acknowledged for this long.
const UNACKNOWLEDGED_FOR: Duration = Duration::from_millis(200);
/// Once an echo has confirmed that a station has gone, the counters alone may end this many links. That saves the echo's
/// retries, during which more data would queue for the station.
const UNCHECKED_VERDICTS: u8 = 8;

impl Neighbor {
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
}
