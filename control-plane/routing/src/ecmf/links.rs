//! Stands in for the MAC's report of a failed unicast (section IV.B): has the links
//! that carry data probed, and names those that fail to the dataplane, which fails over.

use std::time::Duration;

use xdpmesh_common::Link;
use xdpmesh_common::tables::MAX_LINK_FAILURES;

use crate::protocol::Context;
use crate::time::{Timers, earliest};
use crate::{Instant, Stat};

/// Ends before the link monitor's first echo to an idle hop, which only guards labels.
const WATCH_AFTER_USE: Duration = Duration::from_millis(500);

#[derive(Clone, Debug, Default)]
pub(super) struct Links {
    /// Bounded by the link monitor's neighbours.
    watched: Timers<Link>,
    /// Until every hop that was learned before the failure has expired.
    failed: Timers<Link>,
}

impl Links {
    pub fn note_use(&mut self, cx: &mut Context<'_>, link: Link) {
        if cx.node.links.is_shunned(link, cx.now) {
            return self.note_failure(cx, link);
        }
        if self.watched.get(link).is_none() && !cx.node.links.watch_stranger(link, cx.now) {
            return cx.count_full(Stat::FullNeighbors);
        }
        cx.node.links.note_unicast(link, cx.now);
        self.watched.set(link, cx.now + WATCH_AFTER_USE);
    }

    pub fn note_failure(&mut self, cx: &mut Context<'_>, link: Link) {
        self.watched.cancel(link);
        cx.node.links.unwatch(link);
        if self.failed.len() >= MAX_LINK_FAILURES as usize
            && let Some(oldest) = self.failed.next().and_then(|at| self.failed.pop_due(at))
        {
            cx.maps.set_link_failure(oldest, None);
        }
        cx.maps.set_link_failure(link, Some(cx.now.millis()));
        self.failed.set(link, cx.now + Duration::from_millis(cx.node.config.learning().route_lifetime_ms.into()));
    }

    pub fn tolerate_distrusted(&mut self, cx: &mut Context<'_>) {
        for link in cx.node.links.distrusted() {
            if cx.node.links.tolerate(link, cx.now) {
                self.clear_failure(cx, link);
            } else {
                cx.node.links.retry(link, cx.now);
            }
        }
    }

    /// True if it had failed.
    pub fn clear_failure(&mut self, cx: &mut Context<'_>, link: Link) -> bool {
        let had_failed = self.failed.get(link).is_some();
        if had_failed {
            self.failed.cancel(link);
            cx.maps.set_link_failure(link, None);
        }
        had_failed
    }

    pub fn handle_timer(&mut self, cx: &mut Context<'_>) {
        while let Some(link) = self.watched.pop_due(cx.now) {
            if cx.node.links.awaits_echo(link) {
                self.watched.set(link, cx.now + WATCH_AFTER_USE);
            } else {
                cx.node.links.unwatch(link);
            }
        }
        while let Some(link) = self.failed.pop_due(cx.now) {
            cx.maps.set_link_failure(link, None);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.watched.next(), self.failed.next()])
    }
}
