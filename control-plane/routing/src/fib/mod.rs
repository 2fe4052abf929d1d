//! Writes routes into the dataplane, and keeps the link monitor on their next hops.

mod lingering;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use xdpmesh_common::config::Forwarding;
use xdpmesh_common::route::{Hop, RouteEntry};
use xdpmesh_common::{Link, NodeAddr};

use self::lingering::Lingering;
use crate::link::LinkMonitor;
use crate::recent::Recent;
use crate::{Instant, Maps};

/// A route counts as broken in use if it loses its last next hop within this time of a packet.
const IN_USE_MS: u32 = 5000;
/// How long a destination whose route broke in use is sought without a rate limit.
const MISSED_FOR: Duration = Duration::from_secs(60);

/// A next hop, as a protocol names it.
#[derive(Clone, Copy, Debug)]
pub struct NextHop {
    pub link: Link,
    pub expires: Instant,
    /// Whether the hop carries traffic, or only stands by.
    pub active: bool,
}

/// The writer of route entries. Each set holds only destinations that the protocol or discovery holds too.
#[derive(Clone, Debug, Default)]
pub(crate) struct Fib {
    /// The destinations whose local packets go to the daemon, because it still holds older ones.
    draining: BTreeSet<NodeAddr>,
    /// The destinations with several active next hops, where weights matter.
    multipath: BTreeSet<NodeAddr>,
    /// The destinations that are being searched for.
    sought: BTreeSet<NodeAddr>,
    lingering: BTreeMap<NodeAddr, Lingering>,
    /// The destinations whose lingering route has failed since the router last looked.
    broken: BTreeSet<NodeAddr>,
    /// The destinations whose route has expired since the router last looked, although neighbours still use it.
    outlasted: BTreeSet<NodeAddr>,
    /// The sought destinations whose route was written or learned since the router last looked.
    arrived: BTreeSet<NodeAddr>,
    /// The destinations whose route broke while in use.
    missed: Recent,
    /// Whether the protocol itself decides which links are probed.
    leaves_probing: bool,
}

impl Fib {
    pub fn new(forwarding: Forwarding) -> Self {
        Self { leaves_probing: forwarding == Forwarding::SourceRouted, ..Self::default() }
    }

    pub fn install(
        &mut self,
        maps: &mut dyn Maps,
        links: &mut LinkMonitor,
        now: Instant,
        dest: NodeAddr,
        hops: &[NextHop],
        is_neighbor: bool,
    ) {
        let old = maps.route(dest).unwrap_or_default();
        if hops.is_empty() && self.lingering.contains_key(&dest) {
            // The write marks the entry as touched, as any other does.
            return maps.set_route(dest, touched(old, now));
        }
        self.lingering.remove(&dest);
        let entries = hops.iter().map(|hop| {
            // The dataplane may have extended the hop since the protocol looked.
            let before = old.hops().iter().find(|before| before.link == hop.link);
            let expires = before.map_or(hop.expires, |before| hop.expires.max(now.nearest(before.expires)));
            let weight = if hop.active { links.weight(hop.link) } else { 0 };
            Hop {
                link: hop.link,
                weight,
                expires: expires.millis(),
                used: before.map(|before| before.used).unwrap_or_default(),
            }
        });
        let mut new = RouteEntry::new(entries, now.millis());
        new.set_draining(self.note_arrival(dest));
        new.set_stale(old.is_stale() && !hops.is_empty());
        if old.is_outlasted() && !hops.is_empty() {
            new.set_outlasted();
        } else if old.is_outlasted() && !old.hops().is_empty() && !old.is_usable(now.millis()) {
            self.outlasted.insert(dest);
        }
        if is_neighbor {
            new.set_neighbor();
        }
        maps.set_route(dest, new);

        self.probed(&new).for_each(|link| links.watch(link));
        self.probed(&old).for_each(|link| links.unwatch(link));
        if hops.is_empty() && old.hops().iter().any(|hop| hop.used.is_within(IN_USE_MS, now.millis())) {
            self.missed.note(dest, now, MISSED_FOR);
        }
        if hops.iter().filter(|hop| hop.active).count() > 1 {
            self.multipath.insert(dest);
        } else {
            self.multipath.remove(&dest);
        }
    }

    /// Takes over an earlier daemon's route entry, and keeps and watches the hops that pass `keep`.
    pub fn adopt(
        &self,
        maps: &mut dyn Maps,
        links: &mut LinkMonitor,
        now: Instant,
        dest: NodeAddr,
        keep: impl Fn(Link) -> bool,
    ) {
        let old = maps.route(dest).unwrap_or_default();
        let kept = RouteEntry::new(old.hops().iter().copied().filter(|hop| keep(hop.link)), now.millis());
        maps.set_route(dest, kept);
        kept.hops().iter().for_each(|hop| links.watch(hop.link));
    }

    pub fn is_missed(&self, dest: NodeAddr, now: Instant) -> bool {
        self.missed.has(dest, now)
    }

    pub fn remove(&mut self, maps: &mut dyn Maps, links: &mut LinkMonitor, dest: NodeAddr) {
        if let Some(lingering) = self.lingering.get_mut(&dest) {
            return lingering.is_orphan = true;
        }
        let Some(old) = maps.route(dest) else { return };
        maps.remove_route(dest);
        self.probed(&old).for_each(|link| links.unwatch(link));
        self.multipath.remove(&dest);
    }

    fn probed(&self, entry: &RouteEntry) -> impl Iterator<Item = Link> {
        entry.hops().iter().filter(|_| !self.leaves_probing || entry.is_lingering()).map(|hop| hop.link)
    }

    pub fn reweigh(&self, maps: &mut dyn Maps, now: Instant, link: Link, weight: u8) {
        for &dest in &self.multipath {
            edit(maps, now, dest, |entry| {
                let hops = entry.hops_mut().iter_mut();
                hops.filter(|hop| hop.link == link && hop.weight > 0).for_each(|hop| hop.weight = weight);
            });
        }
    }

    pub fn set_stale(&self, maps: &mut dyn Maps, now: Instant, dest: NodeAddr, is_stale: bool) {
        edit(maps, now, dest, |entry| entry.set_stale(is_stale));
    }

    pub fn set_detoured(&self, maps: &mut dyn Maps, now: Instant, dest: NodeAddr, is_detoured: bool) {
        edit(maps, now, dest, |entry| entry.set_detoured(is_detoured));
    }

    /// From the next write on, local packets for `dest` still go to the daemon.
    pub fn start_draining(&mut self, dest: NodeAddr) {
        self.draining.insert(dest);
    }

    pub fn stop_draining(&mut self, maps: &mut dyn Maps, now: Instant, dest: NodeAddr) {
        self.draining.remove(&dest);
        edit(maps, now, dest, |entry| entry.set_draining(false));
    }

    /// From now on, a route to `dest` is reported by [`Self::take_arrived`].
    pub fn start_search(&mut self, dest: NodeAddr) {
        self.sought.insert(dest);
    }

    pub fn end_search(&mut self, maps: &mut dyn Maps, now: Instant, dest: NodeAddr) {
        self.sought.remove(&dest);
        self.stop_draining(maps, now, dest);
    }

    /// Records that `dest` may now have a route. Returns true if packets wait for it.
    pub fn note_arrival(&mut self, dest: NodeAddr) -> bool {
        self.arrived.extend(self.sought.get(&dest));
        self.draining.contains(&dest)
    }

    pub fn take_outlasted(&mut self) -> BTreeSet<NodeAddr> {
        std::mem::take(&mut self.outlasted)
    }

    pub fn take_arrived(&mut self) -> BTreeSet<NodeAddr> {
        std::mem::take(&mut self.arrived)
    }
}

fn edit(maps: &mut dyn Maps, now: Instant, dest: NodeAddr, change: impl FnOnce(&mut RouteEntry)) {
    let Some(old) = maps.route(dest) else { return };
    let mut new = old;
    change(&mut new);
    if new != old {
        // The write may undo a stamp that the dataplane made since the read.
        maps.set_route(dest, touched(new, now));
    }
}

fn touched(mut entry: RouteEntry, now: Instant) -> RouteEntry {
    entry.touched = now.millis();
    entry
}
