//! Measures this router's own links for as long as someone looks at them.

use std::time::Duration;

use xdpmesh_common::control::KIND_ANNOUNCE;

use crate::Instant;
use crate::gossip::wire::poll_item;
use crate::protocol::Context;

/// One request keeps the measurement going for this long.
const LIFETIME: Duration = Duration::from_secs(2);
const MIN_ECHO_GAP: Duration = Duration::from_millis(50);
/// With many neighbours the echoes are further apart, so that there are at most 100 a second.
const GAP_PER_NEIGHBOR: Duration = Duration::from_millis(10);
const STATION_GAP: Duration = Duration::from_millis(250);
/// A poll finds new neighbours, of any release. Each answers with all its announcements.
const POLL_GAP: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Watch {
    until: Instant,
    next_echoes: Option<Instant>,
    next_stations: Instant,
    next_poll: Instant,
}

impl Watch {
    pub fn renew(&mut self, now: Instant) {
        self.until = now + LIFETIME;
        self.next_echoes.get_or_insert(now);
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.next_echoes
    }

    pub fn handle_timer(&mut self, cx: &mut Context<'_>) {
        let now = cx.now;
        if self.next_echoes.take_if(|due| *due <= now).is_none() || self.until <= now {
            return;
        }
        if self.next_poll <= now {
            self.next_poll = now + POLL_GAP;
            let frames = cx.broadcast_now(KIND_ANNOUNCE, &[poll_item()]);
            cx.node.stats.add(crate::Stat::SurveyFramesSent, frames);
        }
        let links = Vec::from_iter(cx.node.links.neighbors().map(|neighbor| neighbor.link));
        links.iter().for_each(|&link| cx.node.links.measure(link, now));
        if self.next_stations <= now {
            self.next_stations = now + STATION_GAP;
            links.iter().for_each(|&link| cx.node.links.ask_radio(link));
        }
        self.next_echoes = Some(now + (GAP_PER_NEIGHBOR * links.len() as u32).max(MIN_ECHO_GAP));
    }
}
