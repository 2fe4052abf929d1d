//! An edge's liveness and distance. An edge is probed only while packets go to a prefix that it shares with others.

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
/// The interval between probes that only measure the distance.
const SLOW: Duration = Duration::from_secs(3);
/// The shortest and longest interval between probes to an edge that does not answer. Each probe costs a flood.
const BACKOFF: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(60)];

/// The silence after which an edge is doubted. It ends before TCP repeats its SYN, a second after the first.
const DOUBTED_AFTER: Duration = Duration::from_millis(700);
/// The silence after which an edge counts as silent. It is longer than a relay's reboot takes.
const SILENT_AFTER: Duration = Duration::from_secs(3);
pub(super) const LOST_AFTER: Duration = Duration::from_secs(30);

#[derive(Clone, Debug, Default)]
pub(super) struct Watch {
    /// The distance that the last probe measured.
    pub hops: Option<u8>,
    /// The cost of the route to the edge, as of its last clear change.
    pub cost: Option<PathCost>,
    /// How long a probe has gone unanswered. Only time in which the edge was watched counts.
    silence: Option<Duration>,
    heard: Millis,
    last_probe: Option<Instant>,
    last_tick: Option<Instant>,
    used_until: Instant,
    wanted_until: Instant,
}

impl Watch {
    pub fn standing(&self) -> Standing {
        match self.silence.unwrap_or_default() {
            silence if silence >= LOST_AFTER => Standing::Lost,
            silence if silence >= SILENT_AFTER => Standing::Silent,
            silence if silence >= DOUBTED_AFTER => Standing::Doubted,
            _ => Standing::Sound,
        }
    }

    /// Records that packets go to one of this edge's prefixes, through this edge if `is_chosen`.
    pub fn note_demand(&mut self, is_chosen: bool, now: Instant) {
        self.wanted_until = now + USE_LASTS;
        if is_chosen {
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
    pub fn note_alive(&mut self) {
        self.silence = None;
    }

    /// Returns whether to keep probing. An unanswered probe is followed up until the edge is doubted, even if the
    /// traffic has stopped.
    pub fn is_active(&self, now: Instant) -> bool {
        now < self.wanted_until || self.silence.is_some_and(|silence| silence < DOUBTED_AFTER)
    }

    /// Returns true if a probe is due. While no edge answers, the fault may be this node's, so none becomes lost.
    pub fn tick(&mut self, activity: EdgeActivity, any_answers: bool, now: Instant) -> bool {
        let watched = self.last_tick.replace(now).map_or(Duration::ZERO, |last| (now - last).min(2 * TICK));
        self.hops = u8::try_from(activity.hops).ok().filter(|&hops| hops > 0);
        let is_heard = std::mem::replace(&mut self.heard, activity.heard) != activity.heard;
        self.silence = self
            .silence
            .filter(|_| !is_heard)
            .map(|silence| if any_answers || silence < SILENT_AFTER { silence + watched } else { silence });

        let is_used = now < self.used_until;
        let gap = match self.silence {
            Some(silence) if silence < DOUBTED_AFTER => QUICK,
            Some(_) if is_used => BACKOFF[0],
            Some(silence) => (silence / 4).clamp(BACKOFF[0], BACKOFF[1]),
            None if is_used && !now.millis().is_within(QUICK.as_millis() as u32, self.heard) => QUICK,
            None => SLOW,
        };
        let is_due = self.last_probe.is_none_or(|last| now - last >= gap);
        if is_due {
            self.last_probe = Some(now);
            self.silence.get_or_insert_default();
        }
        is_due
    }
}
