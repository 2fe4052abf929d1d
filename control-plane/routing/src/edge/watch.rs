//! Whether an edge lives, and how far it is. It is probed only while packets go to a prefix that it shares with others.

use std::time::Duration;

use xdpmesh_common::Millis;
use xdpmesh_common::edge::{EdgeActivity, Standing};

use crate::Instant;

pub(super) const TICK: Duration = Duration::from_millis(100);
/// A report of use stands for this long.
const USE_LASTS: Duration = Duration::from_millis(500);
/// Between probes to an edge that is in use and quiet, or has just missed one.
const QUICK: Duration = Duration::from_millis(200);
/// Between probes that only measure the distance.
const SLOW: Duration = Duration::from_secs(3);
/// Each probe to an edge that is gone costs a flood.
const BACKOFF: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(60)];

/// Before TCP repeats its SYN, a second after the first.
const DOUBTED_AFTER: Duration = Duration::from_millis(700);
/// Longer than a relay's reboot takes.
const SILENT_AFTER: Duration = Duration::from_secs(3);
pub(super) const LOST_AFTER: Duration = Duration::from_secs(30);

#[derive(Clone, Debug, Default)]
pub(super) struct Watch {
    /// As the last probe found it.
    pub hops: Option<u8>,
    /// How long a probe has gone unanswered. Only time in which the edge was watched counts.
    silence: Option<Duration>,
    heard: Millis,
    last_probe: Option<Instant>,
    last_tick: Option<Instant>,
    used_until: Instant,
    wanted_until: Instant,
}

impl Watch {
    pub fn label_and_predecessors(&self) -> Standing {
        match self.silence.unwrap_or_default() {
            silence if silence >= LOST_AFTER => Standing::Lost,
            silence if silence >= SILENT_AFTER => Standing::Silent,
            silence if silence >= DOUBTED_AFTER => Standing::Doubted,
            _ => Standing::Sound,
        }
    }

    /// Packets go to a prefix of this edge: to this one, or to another.
    pub fn note_demand(&mut self, is_chosen: bool, now: Instant) {
        self.wanted_until = now + USE_LASTS;
        if is_chosen {
            self.used_until = self.wanted_until;
        }
    }

    /// A new edition has come from it.
    pub fn note_alive(&mut self) {
        self.silence = None;
    }

    /// An open question is followed up until it is a doubt, also if the packet that raised it was the last.
    pub fn is_active(&self, now: Instant) -> bool {
        now < self.wanted_until || self.silence.is_some_and(|silence| silence < DOUBTED_AFTER)
    }

    /// True if a probe is due. While no edge answers, the fault may be this node's, so none becomes lost.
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
