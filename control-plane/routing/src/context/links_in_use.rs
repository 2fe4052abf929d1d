//! Has links probed only while they carry data, for the protocols that have no labels to guard.

use std::time::Duration;

use xdpmesh_common::Link;

use crate::protocol::Context;
use crate::time::Timers;
use crate::{Instant, Stat};

/// How long a link stays watched after use. It ends before the link monitor's first echo to an idle hop.
const WATCH_AFTER_USE: Duration = Duration::from_millis(500);

/// The links that have just carried data. The link monitor's limit on neighbours bounds their number.
#[derive(Clone, Debug, Default)]
pub(crate) struct LinksInUse(Timers<Link>);

impl LinksInUse {
    pub fn note_use(&mut self, cx: &mut Context<'_>, link: Link) {
        if self.0.get(link).is_none() && !cx.node.links.watch_stranger(link, cx.now) {
            return cx.count_full(Stat::FullNeighbors);
        }
        cx.node.links.note_unicast(link, cx.now);
        self.0.set(link, cx.now + WATCH_AFTER_USE);
    }

    pub fn forget(&mut self, cx: &mut Context<'_>, link: Link) {
        self.0.cancel(link);
        cx.node.links.unwatch(link);
    }

    pub fn handle_timer(&mut self, cx: &mut Context<'_>) {
        while let Some(link) = self.0.pop_due(cx.now) {
            if cx.node.links.awaits_echo(link) {
                self.0.set(link, cx.now + WATCH_AFTER_USE);
            } else {
                cx.node.links.unwatch(link);
            }
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.0.next()
    }
}
