//! All that a protocol may know of links. The link monitor behind it can change without touching a protocol.

use std::time::Duration;

use xdpmesh_common::control::BootId;
use xdpmesh_common::{Link, NodeAddr};

use super::Context;
use crate::time::ROUTE_LIFETIME;
use crate::{Instant, Stat};

/// How long a search stays a last resort, which is long enough for a flood and its reply.
const LAST_RESORT_WINDOW: Duration = Duration::from_secs(1);

impl Context<'_> {
    /// Returns the link on which `neighbor` was last heard.
    pub fn link_to(&self, neighbor: NodeAddr) -> Option<Link> {
        let links = self.node.links.neighbors().filter(|known| known.addr == neighbor);
        links.max_by_key(|known| known.last_frame).map(|known| known.link)
    }

    pub fn neighbor_on(&self, link: Link) -> Option<NodeAddr> {
        self.node.links.neighbors().find(|known| known.link == link).map(|known| known.addr)
    }

    /// Has `link` probed because a search depends on it, unless it has just delivered a unicast.
    pub fn rely_on(&mut self, link: Link) {
        self.node.links.note_unicast(link, self.now);
    }

    /// Returns when a route that is offered for `lifetime` ends, unless traffic uses it.
    pub(crate) fn end_of(&self, lifetime: Duration) -> Instant {
        self.now + lifetime.min(ROUTE_LIFETIME)
    }

    /// Has `link` monitored although no control frame may have come over it.
    pub(crate) fn monitor_link(&mut self, link: Link) {
        if !self.node.links.add(link, self.now) {
            self.count_full(Stat::FullNeighbors);
        }
    }

    /// Returns whether to act on a request for `dest` that came over `from`.
    pub fn accepts_request(&mut self, from: Link, dest: NodeAddr) -> bool {
        let is_allowed = self.node.links.allows_request(from, self.now);
        if !is_allowed {
            self.count(Stat::RequestsLimited);
        }
        self.set_last_resort(dest, self.node.marked.contains(&dest));
        is_allowed && self.accepts(from, dest, true)
    }

    /// Returns whether to accept a route to `dest` that was offered over `from` in a search for `sought`.
    pub fn accepts_offer(&mut self, from: Link, dest: NodeAddr, sought: NodeAddr) -> bool {
        let links = &self.node.links;
        let has_better = || {
            self.route(dest).is_some_and(|entry| {
                !entry.is_lingering() && entry.hops().iter().any(|hop| !links.is_distrusted(hop.link))
            })
        };
        !links.is_distrusted(from) || self.accepts(from, sought, !has_better())
    }

    /// Returns whether to accept a reply that its search depends on, even if this node has a better route.
    pub fn accepts_sole_reply(&mut self, from: Link, dest: NodeAddr) -> bool {
        !self.node.links.is_blacklisted(from) || self.accepts(from, dest, true)
    }

    fn accepts(&mut self, from: Link, sought: NodeAddr, is_needed: bool) -> bool {
        let is_accepted = !self.node.links.is_distrusted(from)
            || is_needed && self.is_last_resort(sought) && self.node.links.tolerate(from, self.now);
        if !is_accepted {
            self.count(Stat::DropDistrusted);
        }
        is_accepted
    }

    pub fn is_last_resort(&self, dest: NodeAddr) -> bool {
        self.node.last_resorts.has(dest, self.now)
    }

    pub(crate) fn set_last_resort(&mut self, dest: NodeAddr, is_last_resort: bool) {
        if is_last_resort {
            self.node.last_resorts.note(dest, self.now, LAST_RESORT_WINDOW);
        } else {
            self.node.last_resorts.forget(dest);
        }
    }

    /// The address and the boot ID of the neighbour on `link`, if it has sent a control frame.
    pub(crate) fn neighbor_identity(&self, link: Link) -> Option<(NodeAddr, BootId)> {
        self.node.links.identity(link)
    }

    /// Takes over a neighbour from an earlier daemon. Returns false if it is known to have restarted since.
    pub(crate) fn resume_neighbor(&mut self, link: Link, addr: NodeAddr, boot_id: BootId) -> bool {
        self.node.links.resume(link, addr, boot_id, self.now)
    }

    /// Whether `link` has lost so many unicasts that it serves only as a last resort.
    pub(crate) fn is_distrusted(&self, link: Link) -> bool {
        self.node.links.is_distrusted(link)
    }

    /// Whether `link` is distrusted, and no search has needed it as a last resort.
    pub(crate) fn is_blacklisted(&self, link: Link) -> bool {
        self.node.links.is_blacklisted(link)
    }

    /// Whether `link` has been suspected, and has neither passed a test nor carried data since.
    pub(crate) fn was_suspected(&self, link: Link) -> bool {
        self.node.links.was_suspected(link)
    }

    pub(crate) fn has_lossy_link(&self) -> bool {
        self.node.links.details().any(|link| link.is_lossy)
    }

    pub(crate) fn distrusted_links(&self) -> Vec<Link> {
        self.node.links.distrusted()
    }

    /// Lets a distrusted link be a next hop for a while. Returns false if it loses every unicast.
    pub(crate) fn tolerate(&mut self, link: Link) -> bool {
        self.node.links.tolerate(link, self.now)
    }

    /// Asks the link monitor to test a doubted link again.
    pub(crate) fn retry_link(&mut self, link: Link) {
        self.node.links.retry(link, self.now);
    }

    /// Whether the MAC reports on each unicast, in which case no link is probed.
    pub(crate) fn has_mac_reports(&self) -> bool {
        self.node.links.has_mac_reports()
    }

    /// Whether many nodes share a slow channel here.
    pub(crate) fn is_channel_crowded(&self) -> bool {
        self.node.links.channels().any(|channel| channel.is_crowded())
    }

    /// Whether the channel is crowded and frames wait for it.
    pub(crate) fn is_channel_busy(&self) -> bool {
        self.node.links.channels().any(|channel| channel.is_busy() || channel.is_congested(self.now))
    }

    pub(crate) fn is_channel_overloaded(&self) -> bool {
        self.node.links.channels().any(|channel| channel.is_overloaded(self.now))
    }

    /// Whether frames beyond the protocol's own would probably do more harm than good.
    pub(crate) fn must_spare_airtime(&self) -> bool {
        self.is_channel_busy() || self.is_channel_overloaded()
    }

    /// Whether the channel carries all that it can.
    pub(crate) fn is_channel_saturated(&self) -> bool {
        self.node.links.channels().any(|channel| channel.is_saturated())
    }

    /// How long a request with `hop_limit` and its reply may take at the channel's present load.
    pub(crate) fn time_to_answer(&self, hop_limit: u8) -> Duration {
        self.node.links.channels().map(|channel| channel.time_to_answer(hop_limit)).max().unwrap_or_default()
    }

    /// Tells the link monitor that this node has had to ask for a route.
    pub(crate) fn note_search_attempt(&mut self) {
        self.node.links.note_request(self.now);
    }
}
