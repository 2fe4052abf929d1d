//! The route cache, and the part of it that is installed in the dataplane: every neighbour, and the routes in use.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use xdpmesh_common::control::BootId;
use xdpmesh_common::source_route::SourceRoute;
use xdpmesh_common::tables::RestartState;
use xdpmesh_common::{Link, NodeAddr};
use zerocopy::{FromBytes, IntoBytes};

use super::wire::MAX_HOPS;
use crate::context::DEAD_INTERVAL;
use crate::link_cache::{LinkCache, Paths};
use crate::protocol::{Context, HopDetail, NextHop, RouteDetail};
use crate::time::ROUTE_LIFETIME;
use crate::time::{Timers, earliest};
use crate::{Instant, Stat};

/// How long a link is cached after a packet has last named it. A stale link costs more than a search does.
const LINK_LIFETIME: Duration = Duration::from_secs(5);
/// How long a neighbour is kept. It outlasts a link, since other nodes offer its link from their caches.
const NEIGHBOR_LIFETIME: Duration = Duration::from_secs(60);
/// A neighbour's restart state ends with its boot ID.
const BOOT_ID_AT: usize = size_of::<RestartState>() - size_of::<BootId>();

#[derive(Clone, Copy, Debug)]
struct Neighbor {
    link: Link,
    boot_id: BootId,
    heard: Instant,
}

#[derive(Clone, Debug)]
pub(super) struct Routes {
    cache: LinkCache,
    neighbors: BTreeMap<NodeAddr, Neighbor>,
    /// The installed route to each destination that is not a neighbour. Each path includes both ends.
    in_use: BTreeMap<NodeAddr, (Link, Vec<NodeAddr>)>,
    /// The former entries of `in_use` that may still linger in the dataplane.
    lingering: BTreeMap<NodeAddr, (Link, Vec<NodeAddr>)>,
    /// When to review each neighbour and each route in use.
    reviews: Timers<NodeAddr>,
    /// The destinations being searched for. The limit on searches bounds their number.
    sought: BTreeSet<NodeAddr>,
    /// Whether a link has been learned since the routes in use were last chosen.
    has_news: bool,
}

impl Routes {
    pub fn new() -> Self {
        let (neighbors, in_use, lingering, reviews, sought) = Default::default();
        Self { cache: LinkCache::new(LINK_LIFETIME), neighbors, in_use, lingering, reviews, sought, has_news: false }
    }

    pub fn link_to(&self, node: NodeAddr) -> Option<Link> {
        self.neighbors.get(&node).map(|neighbor| neighbor.link)
    }

    pub fn neighbor_on(&self, link: Link) -> Option<NodeAddr> {
        self.neighbors.iter().find(|(_, known)| known.link == link).map(|(&node, _)| node)
    }

    /// Returns the shortest cached path to `dest`, including both ends.
    pub fn best(&self, cx: &Context<'_>, dest: NodeAddr) -> Option<Vec<NodeAddr>> {
        within_limit(self.paths(cx).to(dest))
    }

    /// Returns the shortest paths from this node. Only neighbours that it has recently heard count as first hops.
    fn paths(&self, cx: &Context<'_>) -> Paths<'_> {
        let fresh = self.neighbors.iter().filter(|(_, neighbor)| cx.now - neighbor.heard < LINK_LIFETIME);
        self.cache.paths_from(cx.addr().node, fresh.map(|(&node, _)| node), cx.now)
    }

    pub fn note_path(&mut self, path: &[NodeAddr], now: Instant) {
        self.has_news |= self.cache.note_path(path.iter().copied(), now);
    }

    /// Records that a control frame has arrived over `link`.
    pub fn note_neighbor(&mut self, cx: &mut Context<'_>, link: Link) {
        let Some((node, boot_id)) = cx.neighbor_identity(link).filter(|_| !cx.is_blacklisted(link)) else {
            return;
        };
        match self.neighbors.get_mut(&node) {
            Some(known) if (known.link, known.boot_id) == (link, boot_id) => {
                self.has_news |= cx.now - known.heard >= LINK_LIFETIME;
                return known.heard = cx.now;
            }
            // A neighbour on two radios keeps the link that it has.
            Some(known) if known.link != link && cx.now - known.heard < DEAD_INTERVAL => return,
            _ => {}
        }
        if !self.has_room(cx, node) {
            return;
        }
        let stale = self.neighbors.iter().filter(|&(&other, known)| (known.link == link) != (other == node));
        for old in stale.map(|(_, known)| known.link).collect::<Vec<_>>() {
            self.forget_neighbor(cx, old);
        }
        cx.install_neighbor(node, link);
        let mut state = restart_state_of(link, &[]);
        state[BOOT_ID_AT..].copy_from_slice(boot_id.as_bytes());
        cx.save_restart_state(node, Some(&state));
        self.in_use.remove(&node);
        self.add_neighbor(node, Neighbor { link, boot_id, heard: cx.now });
    }

    fn add_neighbor(&mut self, node: NodeAddr, neighbor: Neighbor) {
        self.neighbors.insert(node, neighbor);
        self.reviews.set(node, neighbor.heard + NEIGHBOR_LIFETIME);
        self.has_news = true;
    }

    /// Returns the neighbour that was on `link`.
    pub fn forget_neighbor(&mut self, cx: &mut Context<'_>, link: Link) -> Option<NodeAddr> {
        let node = self.neighbor_on(link);
        let lost: Vec<NodeAddr> =
            self.in_use.iter().filter(|(_, (by, _))| *by == link).map(|(&dest, _)| dest).collect();
        lost.into_iter().chain(node).for_each(|dest| self.remove(cx, dest));
        node
    }

    /// Removes a broken link (section 8.3.5). The next packet of each flow on it picks a new route or starts a search.
    pub fn forget_link(&mut self, cx: &mut Context<'_>, a: NodeAddr, b: NodeAddr) {
        self.cache.forget(a, b);
        let lost: Vec<NodeAddr> =
            self.in_use.iter().filter(|(_, (_, path))| crosses(path, a, b)).map(|(&dest, _)| dest).collect();
        lost.into_iter().for_each(|dest| self.remove(cx, dest));
    }

    /// Ends the lingering routes that cross a link which has been given up.
    pub fn break_lingering(&mut self, cx: &mut Context<'_>, a: NodeAddr, b: NodeAddr) {
        self.lingering.retain(|&dest, (link, path)| {
            cx.is_lingering(dest) && !(crosses(path, a, b) && cx.break_lingering(dest, *link))
        });
    }

    /// Installs a route to `dest` if the dataplane has none and the cache has one.
    pub fn supply(&mut self, cx: &mut Context<'_>, dest: NodeAddr) {
        if !cx.has_usable_route(dest)
            && let Some(path) = self.best(cx, dest)
        {
            self.install(cx, path);
        }
    }

    pub fn set_sought(&mut self, dest: NodeAddr, is_sought: bool) {
        _ = if is_sought { self.sought.insert(dest) } else { self.sought.remove(&dest) };
    }

    /// Installs the routes that newly learned links complete for a search, or make shorter.
    pub fn follow_news(&mut self, cx: &mut Context<'_>) {
        if !std::mem::take(&mut self.has_news) || self.sought.is_empty() && self.in_use.is_empty() {
            return;
        }
        let mut paths = self.paths(cx);
        let wanted = self.sought.iter().chain(self.in_use.keys()).filter_map(|&dest| within_limit(paths.to(dest)));
        for path in wanted.collect::<Vec<_>>() {
            if path.last().and_then(|dest| self.in_use.get(dest)).is_none_or(|(_, old)| path.len() < old.len()) {
                self.install(cx, path);
            }
        }
    }

    /// Installs `path`, unless it is a single hop, since a neighbour already has a route entry.
    fn install(&mut self, cx: &mut Context<'_>, path: Vec<NodeAddr>) {
        let [_, first, .., dest] = path[..] else { return };
        let Some(link) = self.link_to(first).filter(|_| self.has_room(cx, dest)) else { return };
        let expires = cx.now + ROUTE_LIFETIME;
        // Write the source route first, since the dataplane reads it as soon as the route entry exists.
        cx.save_restart_state(dest, Some(&restart_state_of(link, &path[..path.len() - 1])));
        cx.install(dest, &[NextHop { link, expires, active: true }]);
        self.in_use.insert(dest, (link, path));
        self.reviews.set(dest, expires);
    }

    fn has_room(&self, cx: &mut Context<'_>, dest: NodeAddr) -> bool {
        let entry = cx.route(dest);
        let is_full = entry.is_none() && self.neighbors.len() + self.in_use.len() >= cx.max_routes();
        if is_full {
            cx.count_full(Stat::FullRoutes);
        }
        !is_full && !entry.is_some_and(|entry| entry.is_static())
    }

    fn remove(&mut self, cx: &mut Context<'_>, dest: NodeAddr) {
        let link = self.in_use.get(&dest).map(|&(link, _)| link).or(self.link_to(dest));
        let lingers = link.is_some_and(|link| cx.linger(dest, link));
        // Writing the empty entry records that the route broke in use.
        cx.install(dest, &[]);
        cx.uninstall(dest);
        if !lingers {
            cx.save_restart_state(dest, None);
        }
        self.neighbors.remove(&dest);
        self.lingering.retain(|&dest, _| cx.is_lingering(dest));
        self.lingering.extend(self.in_use.remove_entry(&dest).filter(|_| lingers));
        self.reviews.cancel(dest);
    }

    pub fn resume(&mut self, cx: &mut Context<'_>, dest: NodeAddr, state: &RestartState) -> bool {
        let (Ok((route, _)), Some(mut entry)) = (SourceRoute::ref_from_prefix(state), cx.route(dest)) else {
            return false;
        };
        if entry.is_direct() {
            let boot_id = BootId::read_from_bytes(&state[BOOT_ID_AT..]).unwrap_or_default();
            cx.resume_neighbor(route.link, dest, boot_id);
            self.add_neighbor(dest, Neighbor { link: route.link, boot_id, heard: cx.now });
        } else {
            let path = (0..=route.relays()).map(|index| route.node(index)).chain([dest]).collect();
            self.in_use.insert(dest, (route.link, path));
            self.reviews.set(dest, cx.now);
        }
        entry.set_draining(false);
        entry.set_lingering(false);
        cx.maps.set_route(dest, entry);
        true
    }

    pub fn handle_timer(&mut self, cx: &mut Context<'_>) {
        while let Some(dest) = self.reviews.pop_due(cx.now) {
            let hop = cx.route(dest).and_then(|entry| entry.hops().first().copied()).unwrap_or_default();
            // Each packet that leaves by a hop moves its expiry.
            let expires = cx.now.nearest(hop.expires).min(cx.now + ROUTE_LIFETIME);
            let end = match self.neighbors.get(&dest) {
                Some(neighbor) => {
                    (neighbor.heard + NEIGHBOR_LIFETIME).max(expires + (NEIGHBOR_LIFETIME - ROUTE_LIFETIME))
                }
                None => expires,
            };
            if end <= cx.now {
                self.remove(cx, dest);
                continue;
            }
            self.reviews.set(dest, end);
            // No route error has come, so the path's links still work.
            if let Some((_, path)) = self.in_use.get(&dest) {
                self.cache.note_path(path.iter().copied(), cx.now);
            }
        }
        self.cache.handle_timer(cx.now);
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.reviews.next(), self.cache.deadline()])
    }

    pub fn describe(&self, dest: NodeAddr) -> Option<RouteDetail> {
        let by_path = self.in_use.get(&dest).map(|(link, path)| (*link, path.len() as u8 - 1));
        let (link, distance) = by_path.or(self.link_to(dest).map(|link| (link, 1)))?;
        Some(RouteDetail { label: None, hops: vec![HopDetail { link, label: 0, distance }] })
    }
}

fn crosses(path: &[NodeAddr], a: NodeAddr, b: NodeAddr) -> bool {
    path.windows(2).any(|pair| pair == [a, b] || pair == [b, a])
}

fn within_limit(path: Option<Vec<NodeAddr>>) -> Option<Vec<NodeAddr>> {
    path.filter(|path| path.len() <= MAX_HOPS + 1)
}

fn restart_state_of(link: Link, nodes: &[NodeAddr]) -> RestartState {
    let mut state: RestartState = [0; _];
    state[..size_of::<SourceRoute>()].copy_from_slice(SourceRoute::new(link, nodes).as_bytes());
    state
}
