//! Stands in for the MAC's report of a failed unicast (section IV.B): has the links
//! that carry data probed, and names those that fail to the dataplane, which fails over.

use std::time::Duration;

use xdpmesh_common::Link;
use xdpmesh_common::tables::MAX_LINK_FAILURES;

use crate::Instant;
use crate::protocol::Context;
use crate::time::Timers;

#[derive(Clone, Debug, Default)]
pub(super) struct Links {
    /// The failed links. Each is kept until every hop that was learned before its failure has expired.
    failed: Timers<Link>,
}

impl Links {
    pub fn note_use(&mut self, cx: &mut Context<'_>, link: Link) {
        if cx.is_blacklisted(link) {
            return self.note_failure(cx, link);
        }
        // The dataplane reports a failed link when it is heard again. With MAC reports, no echo will confirm it.
        if cx.has_mac_reports() {
            self.clear_failure(cx, link);
        }
        cx.monitor_link(link);
    }

    pub fn note_failure(&mut self, cx: &mut Context<'_>, link: Link) {
        if self.failed.len() >= MAX_LINK_FAILURES as usize
            && let Some(oldest) = self.failed.next().and_then(|at| self.failed.pop_due(at))
        {
            cx.maps.set_link_failure(oldest, None);
        }
        cx.maps.set_link_failure(link, Some(cx.now.millis()));
        self.failed.set(link, cx.now + Duration::from_millis(cx.node.config.learning().route_lifetime_ms.into()));
    }

    pub fn tolerate_distrusted(&mut self, cx: &mut Context<'_>) {
        for link in cx.distrusted_links() {
            if cx.tolerate(link) {
                self.clear_failure(cx, link);
            } else {
                cx.retry_link(link);
            }
        }
    }

    /// Returns true if `link` was marked as failed.
    pub fn clear_failure(&mut self, cx: &mut Context<'_>, link: Link) -> bool {
        let had_failed = self.failed.get(link).is_some();
        if had_failed {
            self.failed.cancel(link);
            cx.maps.set_link_failure(link, None);
        }
        had_failed
    }

    pub fn handle_timer(&mut self, cx: &mut Context<'_>) {
        while let Some(link) = self.failed.pop_due(cx.now) {
            cx.maps.set_link_failure(link, None);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.failed.next()
    }
}
