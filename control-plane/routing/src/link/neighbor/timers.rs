//! When a link's echoes, polls and verdicts are due.

use std::time::Duration;

use super::{Neighbor, Shared};
use crate::link::incarnation::RENEWAL;
use crate::link::liveness::{Circumstances, Echo, LinkState, Step};
use crate::link::{Action, Failure};
use crate::{Instant, Maps};

/// A timer that is this late shows that the daemon was not running.
const OVERSLEPT: Duration = Duration::from_millis(50);
/// The retries of an idle echo to a router of the first release are this far apart.
const RENEWAL_GAP: Duration = Duration::from_millis(50);
/// Where the radio reports on each echo, a missing answer adds nothing until it is this late.
const STATUS_PATIENCE: Duration = Duration::from_millis(1500);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Due {
    Liveness(Step),
    Poll,
    LeaseEnd,
    Review,
}

impl Neighbor {
    pub(super) fn look_for_data(&mut self, maps: &dyn Maps, now: Instant) {
        // An old timestamp, or none, may look like a future one.
        let heard = maps.last_heard(self.link).map(|heard| now.nearest(heard)).filter(|&heard| heard <= now);
        self.liveness.note_heard(heard.unwrap_or_default());
    }

    /// Silence that the daemon has slept through is no evidence, and an answer that waited for it is no round trip.
    pub(super) fn note_waking(&mut self, now: Instant) {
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
        let step = step.map(|(at, step)| (if step == Step::Probe { at } else { at.max(shared.deaf_until) }, step));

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
