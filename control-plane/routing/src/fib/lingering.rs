//! Routes that their protocol has dropped on suspicion, and that carry data until something better is in place.
//!
//! To the protocol such a route is gone, so it sends its errors and its source searches. Only the dataplane still has
//! the last next hop. That is as free of loops as a node that has not yet noticed the failure: the node offers the
//! route to nobody, and the write that installs a new next hop also removes the old one.

use std::collections::BTreeSet;
use std::time::Duration;

use xdpmesh_common::route::{Hop, RouteEntry};
use xdpmesh_common::{Link, NodeAddr};

use super::{Fib, MISSED_FOR};
use crate::link::LinkMonitor;
use crate::{Instant, Maps};

const REVIEW_INTERVAL: Duration = Duration::from_millis(500);
/// A route stops lingering once no packet has taken it for this long...
const IDLE_MS: u32 = 1000;
/// ...and at the latest after this long.
const MAX_LINGERING: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug)]
pub(super) struct Lingering {
    link: Link,
    review: Instant,
    ends: Instant,
    /// Whether the protocol has forgotten the destination, so that the entry must go with the hop.
    pub is_orphan: bool,
}

impl Fib {
    /// Keeps the hop by `link` for `dest` although the protocol is about to drop it. Returns false if there is none.
    pub fn linger(
        &mut self,
        maps: &mut dyn Maps,
        links: &mut LinkMonitor,
        now: Instant,
        dest: NodeAddr,
        link: Link,
    ) -> bool {
        let old = maps.route(dest).unwrap_or_default();
        let Some(&hop) = old.hops().iter().find(|hop| hop.link == link) else { return false };
        let mut new = RouteEntry::new([Hop { weight: 1, ..hop }], now.millis());
        new.set_lingering(true);
        new.set_draining(old.is_draining());
        if old.is_direct() {
            new.set_neighbor();
        }
        maps.set_route(dest, new);
        links.watch(link);
        self.probed(&old).for_each(|link| links.unwatch(link));
        self.multipath.remove(&dest);
        self.missed.note(dest, now, MISSED_FOR);
        let (review, ends) = (now + REVIEW_INTERVAL, now + MAX_LINGERING);
        self.lingering.entry(dest).or_insert(Lingering { link, review, ends, is_orphan: false });
        true
    }

    pub fn is_lingering(&self, dest: NodeAddr) -> bool {
        self.lingering.contains_key(&dest)
    }

    /// Returns how many entries the dataplane has beyond those that the protocol knows of.
    pub fn orphans(&self) -> usize {
        self.lingering.values().filter(|lingering| lingering.is_orphan).count()
    }

    pub fn lingering_by(&self, link: Link) -> Vec<NodeAddr> {
        self.lingering.iter().filter(|(_, lingering)| lingering.link == link).map(|(&dest, _)| dest).collect()
    }

    /// Ends the route to `dest` if it lingers by `link`, which is now known to lead nowhere. Returns whether it did.
    pub fn break_lingering(
        &mut self,
        maps: &mut dyn Maps,
        links: &mut LinkMonitor,
        now: Instant,
        dest: NodeAddr,
        link: Link,
    ) -> bool {
        let is_affected = self.lingering.get(&dest).is_some_and(|lingering| lingering.link == link);
        if is_affected {
            self.end_lingering(maps, links, now, dest);
        }
        is_affected
    }

    /// Returns the destinations whose lingering route has ended with no other in its place.
    pub fn take_broken(&mut self) -> BTreeSet<NodeAddr> {
        std::mem::take(&mut self.broken)
    }

    fn end_lingering(&mut self, maps: &mut dyn Maps, links: &mut LinkMonitor, now: Instant, dest: NodeAddr) {
        match self.lingering.remove(&dest) {
            Some(Lingering { is_orphan: true, .. }) => {
                self.remove(maps, links, dest);
                #[expect(deprecated, reason = "maps from another crate may implement only the released method")]
                maps.set_note(dest, None);
            }
            _ => self.install(maps, links, now, dest, &[], false),
        }
        self.broken.insert(dest);
    }

    /// Ends the routes that need linger no longer. Returns those that still carry data, whose sources may not know.
    pub fn review_lingering(&mut self, maps: &mut dyn Maps, links: &mut LinkMonitor, now: Instant) -> Vec<NodeAddr> {
        let (mut in_use, mut over) = (Vec::new(), Vec::new());
        for (&dest, lingering) in self.lingering.iter_mut().filter(|(_, lingering)| lingering.review <= now) {
            lingering.review = now + REVIEW_INTERVAL;
            let hop = maps.route(dest).and_then(|entry| entry.hops().first().copied()).unwrap_or_default();
            if lingering.ends <= now || !hop.used.is_within(IDLE_MS, now.millis()) {
                over.push(dest);
            } else if hop.used.is_within(REVIEW_INTERVAL.as_millis() as u32 / 2, now.millis()) {
                in_use.push(dest);
            }
        }
        over.into_iter().for_each(|dest| self.end_lingering(maps, links, now, dest));
        in_use
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.lingering.values().map(|lingering| lingering.review).min()
    }
}
