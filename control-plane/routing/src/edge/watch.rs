//! An edge's liveness and distance. An edge is probed only while packets go to one of its prefixes.

use std::time::Duration;

use xdpmesh_common::Millis;
use xdpmesh_common::edge::{EdgeActivity, Standing};

use crate::Instant;
use crate::metric::PathCost;

pub(super) const TICK: Duration = Duration::from_millis(100);
/// How long an edge counts as in use after the dataplane has reported it.
const USE_LASTS: Duration = Duration::from_millis(500);
/// The interval between probes to an edge that is in use and quiet, or has just missed a probe.
const QUICK: Duration = Duration::from_millis(200);
/// The interval between probes that only measure the distance, or that go to a quiet edge with no rival.
const SLOW: Duration = Duration::from_secs(3);
/// The shortest and longest interval between probes to an edge that does not answer. Each probe costs a flood.
const BACKOFF: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(60)];

/// The silence after which an edge is doubted. It ends before TCP repeats its SYN, a second after the first.
const DOUBTED_AFTER: Duration = Duration::from_millis(700);
/// The silence after which an edge counts as silent. It is longer than a relay's reboot takes.
const SILENT_AFTER: Duration = Duration::from_secs(3);
/// An edge that had been idle has no busy flow to lose, so it counts as silent before a resolver asks again.
const SILENT_AFTER_IF_IDLE: Duration = Duration::from_millis(1500);
const IDLE_AFTER_MS: u32 = 1000;
pub(super) const LOST_AFTER: Duration = Duration::from_secs(30);
/// The silence after which an edge is taken to be gone, although no other could take its packets.
const GONE_AFTER: Duration = Duration::from_secs(600);
/// An edge that corrects its withdrawal within this time was never gone.
const REFUTED_WITHIN: Duration = Duration::from_secs(2);
/// How often an edge with no rival is looked at while it is sound. A gateway may send to hundreds of them.
const LONE_TICK: Duration = Duration::from_secs(1);

/// Why an edge is watched.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Demand {
    /// Packets go to it, and no other edge announces their prefix.
    Lone,
    /// Packets go to it, and could go to another edge.
    Chosen,
    /// Packets go to another edge, and could go to this one.
    Rival,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Watch {
    /// The distance that the last probe measured.
    pub hops: Option<u8>,
    /// The cost of the route to the edge, as of its last clear change.
    pub cost: Option<PathCost>,
    /// How long a probe has gone unanswered. Only time in which the edge was watched counts.
    silence: Option<Duration>,
    /// The part of the silence that counts towards its loss.
    blamed: Duration,
    /// The part of the silence in which this node had neighbours.
    missed: Duration,
    was_idle: bool,
    /// Since when packets have gone to it, and nothing has come back.
    quiet_since: Option<Instant>,
    /// When this node withdrew its prefixes.
    expired: Option<Instant>,
    /// Whether the edge is alive, although this node cannot reach it.
    has_refuted: bool,
    heard: Millis,
    last_probe: Option<Instant>,
    last_tick: Option<Instant>,
    used_until: Instant,
    wanted_until: Instant,
    shared_until: Instant,
}

impl Watch {
    pub fn standing(&self) -> Standing {
        match self.silence.unwrap_or_default() {
            _ if self.blamed >= LOST_AFTER => Standing::Lost,
            silence if silence >= if self.was_idle { SILENT_AFTER_IF_IDLE } else { SILENT_AFTER } => Standing::Silent,
            silence if silence >= DOUBTED_AFTER => Standing::Doubted,
            _ => Standing::Sound,
        }
    }

    pub fn note_demand(&mut self, demand: Demand, now: Instant) {
        self.wanted_until = now + USE_LASTS;
        if demand != Demand::Lone {
            self.shared_until = self.wanted_until;
        }
        if demand == Demand::Chosen {
            self.used_until = self.wanted_until;
        }
    }

    /// Takes the route's cost, unless it is about what it was. The ranking would otherwise follow its noise.
    pub fn note_cost(&mut self, cost: Option<PathCost>) {
        let is_news =
            |new: &PathCost| self.cost.is_none_or(|old| *new > old.with_tolerance() || old > new.with_tolerance());
        self.cost = cost.filter(is_news).or(self.cost);
    }

    /// Records that a new edition has come from the edge.
    pub fn note_alive(&mut self, now: Instant) {
        self.has_refuted |= self.expired.take().is_some_and(|at| now - at < REFUTED_WITHIN);
        (self.silence, self.quiet_since) = (None, None);
        (self.blamed, self.missed) = Default::default();
    }

    /// Returns true once when the edge's prefixes should be withdrawn. Without a rival, that takes `may_leave_a_gap`.
    pub fn take_expiry(&mut self, may_leave_a_gap: bool, now: Instant) -> bool {
        let is_gone = self.standing() == Standing::Lost || may_leave_a_gap && self.missed >= GONE_AFTER;
        let is_due = is_gone && self.expired.is_none() && !self.has_refuted;
        if is_due {
            self.expired = Some(now);
        }
        is_due
    }

    /// Returns whether to keep probing. An unanswered probe is followed up until the edge is silent, even if the
    /// traffic has stopped.
    pub fn is_active(&self, now: Instant) -> bool {
        now < self.wanted_until || self.silence.is_some() && self.standing() < Standing::Silent
    }

    /// Returns whether the edge is being probed, and answers.
    pub fn answers(&self, now: Instant) -> bool {
        now < self.shared_until && self.standing() == Standing::Sound
    }

    pub fn was_probed_lately(&self, now: Instant) -> bool {
        self.last_probe.is_some_and(|last| now - last <= BACKOFF[1] + SLOW)
    }

    pub fn expired(&self) -> Option<Instant> {
        self.expired
    }

    pub fn needs_tick(&self, now: Instant) -> bool {
        now < self.shared_until || self.silence.is_some() || self.last_tick.is_none_or(|last| now - last >= LONE_TICK)
    }

    /// Returns true if a probe is due. While no rival answers, the fault may be this node's, so the edge is not lost.
    pub fn tick(&mut self, activity: EdgeActivity, rival_answers: bool, has_neighbors: bool, now: Instant) -> bool {
        let watched = self.last_tick.replace(now).map_or(Duration::ZERO, |last| (now - last).min(2 * TICK));
        self.hops = u8::try_from(activity.hops).ok().filter(|&hops| hops > 0);
        if std::mem::replace(&mut self.heard, activity.heard) != activity.heard {
            self.note_alive(now);
            self.has_refuted = false;
        }
        if let Some(silence) = &mut self.silence {
            *silence += watched;
            self.blamed += if rival_answers || *silence <= SILENT_AFTER { watched } else { Duration::ZERO };
            self.missed += if has_neighbors { watched } else { Duration::ZERO };
        }
        let quiet = now - *self.quiet_since.get_or_insert(now);

        let is_used = now < self.used_until;
        let gap = match self.silence {
            Some(silence) if silence < DOUBTED_AFTER => QUICK,
            Some(_) if is_used => BACKOFF[0],
            // The gap grows only with the blame, so that an edge is never lost for want of probes.
            Some(_) => (self.blamed / 4).clamp(BACKOFF[0], BACKOFF[1]),
            None if now >= self.shared_until && quiet < SLOW => return false,
            None if is_used && !now.millis().is_within(QUICK.as_millis() as u32, self.heard) => QUICK,
            None => SLOW,
        };
        let is_due = self.last_probe.is_none_or(|last| now - last >= gap);
        if is_due {
            self.last_probe = Some(now);
            if self.silence.is_none() {
                self.was_idle = !now.millis().is_within(IDLE_AFTER_MS, self.heard);
                self.silence = Some(Duration::ZERO);
            }
        }
        is_due
    }
}
