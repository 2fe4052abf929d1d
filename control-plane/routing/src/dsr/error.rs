//! Route maintenance (section 8.3), and what the source routes of passing data teach.

use std::time::Duration;

use xdpmesh_common::event::{Fate, SeenRoute};
use xdpmesh_common::{Link, NodeAddr};

use super::reply::reply_packet;
use super::wire::{LinkError, MAX_ERRORS, MAX_HOPS, Packet};
use super::{Dsr, has_no_repeat};
use crate::metric::PathCost;
use crate::paths::RISE;
use crate::protocol::Context;
use crate::{Instant, Stat};

/// How long this node's requests carry a route error, which is the length of one search.
const ERROR_LIFETIME: Duration = Duration::from_secs(3);
/// The RFC's `GratReplyHoldoff`.
const GRATUITOUS_HOLDOFF: Duration = Duration::from_secs(1);

/// A flow that this node relays. Its source is told at once when the next link fails.
#[derive(Clone, Debug)]
pub(super) struct Relayed {
    from: Link,
    /// The path from this node to the node that wrote the source route.
    reverse_route: Vec<NodeAddr>,
    /// What the source is taken to believe that the next link costs.
    told: PathCost,
}

impl Dsr {
    pub(super) fn note_data(&mut self, cx: &mut Context<'_>, seen: SeenRoute<'_>) {
        let source = Some(seen.source).filter(|_| !seen.progress.is_salvaged());
        let path: Vec<NodeAddr> =
            source.into_iter().chain(seen.listed.iter().map(|node| NodeAddr(node.get()))).chain([seen.dest]).collect();
        let Some(receiver) = (path.len() - 1).checked_sub(seen.progress.left()).filter(|&index| index > 0) else {
            return;
        };
        if cx.check_nodes(path.iter().copied()).is_err() || !has_no_repeat(&path) || path.len() > MAX_HOPS + 1 {
            return;
        }
        let this = path.iter().position(|&node| node == cx.addr().node);
        if let Some(&next) = path.get(receiver + 1).filter(|_| this == Some(receiver) && seen.fate != Fate::Overheard) {
            let told = self.relayed.get((next, path[0])).map_or_else(|| cx.best_link_cost(), |known| known.told);
            let reverse_route = path[..=receiver].iter().rev().copied().collect();
            let relayed = Relayed { from: seen.from, reverse_route, told };
            if seen.fate == Fate::Stranded {
                return self.send_error(cx, &relayed, next);
            }
            if cx.is_lingering(next) {
                cx.on_suspicion(true, |cx| self.send_error(cx, &relayed, next));
            }
            self.relayed.insert((next, path[0]), relayed, cx.now);
            self.tell_cost(cx, next);
        }
        // Keys do not cover data, so anyone could have written this route.
        if cx.has_keys() || seen.fate == Fate::Stranded {
            return;
        }
        // Only an error or a search tells a node about its own route.
        if this != Some(0) {
            self.routes.note_path(&path, cx.now);
        }
        self.cancel_replies(cx, path[0], seen.dest, path.len() - 1);
        if let Some(index) = this.filter(|&index| index > receiver && source.is_some()) {
            self.shorten(cx, &[&path[..receiver], &path[index..]].concat(), receiver, seen.from);
        }
    }

    /// Sends a gratuitous reply (section 3.4.3). This node overheard a packet before its turn, so the shorter `route`
    /// would do. `index` is this node's index in `route`.
    fn shorten(&mut self, cx: &mut Context<'_>, route: &[NodeAddr], index: usize, from: Link) {
        if !cx.is_distrusted(from) && !self.shortened.has(route[0], cx.now) {
            self.shortened.note(route[0], cx.now, GRATUITOUS_HOLDOFF);
            cx.count(Stat::RepliesGratuitous);
            reply_packet(route, index, None).iter().for_each(|reply| self.send_routed(cx, reply, Some(from)));
        }
    }

    /// Tells the sources of the flows through `next` if its link costs much more than they believe. The message is a
    /// gratuitous reply for the path as far as `next`.
    pub(super) fn tell_cost(&mut self, cx: &mut Context<'_>, next: NodeAddr) {
        let Some(link) = self.routes.link_to(next).filter(|_| cx.uses_costs() && !cx.must_spare_airtime()) else {
            return;
        };
        let (cost, mut misled) = (cx.link_cost(link), Vec::new());
        for relayed in self.relayed.range_mut((next, NodeAddr(0))..=(next, NodeAddr(u32::MAX))) {
            if cost > relayed.told.times(RISE) {
                relayed.told = cost;
                misled.push(relayed.clone());
            }
        }
        for Relayed { from, reverse_route, .. } in misled {
            let route = Vec::from_iter(reverse_route.iter().rev().copied().chain([next]));
            if let Some(reply) = reply_packet(&route, reverse_route.len() - 1, None) {
                cx.count(Stat::CostUpdatesSent);
                self.send_routed(cx, &reply, Some(from));
            }
        }
    }

    pub(super) fn lose_link(&mut self, cx: &mut Context<'_>, link: Link) {
        let Some(neighbor) = self.routes.forget_neighbor(cx, link) else { return };
        let this = cx.addr().node;
        self.note_error(cx, LinkError { reporter: this, notified: this, unreachable: neighbor });
        for relayed in self.relayed.take(|&(next, _), _| next == neighbor) {
            self.send_error(cx, &relayed, neighbor);
        }
    }

    /// Removes the link that a route error names (section 8.3.5).
    pub(super) fn note_error(&mut self, cx: &mut Context<'_>, error: LinkError) {
        self.routes.forget_link(cx, error.reporter, error.unreachable);
        if error.notified == cx.addr().node {
            self.errors.retain(|&(_, known)| known != error);
            self.errors.push_back((cx.now, error));
            self.errors.drain(..self.errors.len().saturating_sub(MAX_ERRORS));
        }
    }

    pub(super) fn recent_errors(&self, now: Instant) -> Vec<LinkError> {
        self.errors.iter().filter(|&&(at, _)| now - at < ERROR_LIFETIME).map(|&(_, error)| error).collect()
    }

    /// Sends a route error along the flow's reverse route (section 8.3.4).
    fn send_error(&mut self, cx: &mut Context<'_>, relayed: &Relayed, unreachable: NodeAddr) {
        if let Some(packet) = Packet::along(&relayed.reverse_route) {
            let errors = vec![LinkError { reporter: packet.source, notified: packet.dest, unreachable }];
            self.send_routed(cx, &Packet { errors, ..packet }, Some(relayed.from));
        }
    }
}
