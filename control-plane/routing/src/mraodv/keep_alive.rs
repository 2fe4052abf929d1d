//! Keeps the alternatives of a route in use from expiring. The paper's routes have no lifetime.
//!
//! A node names the successors that carry none of its traffic. Each answers with its label, which renews it as a next
//! hop, and names its own idle successors. So a hop lives only while its neighbour confirms it, and the keep-alives
//! stop when the traffic ends.

use std::time::Duration;

use xdpmesh_common::{Link, NodeAddr};

use crate::aodv::routes::{Routes, successor_in};
use crate::aodv::wire::{Branch, Message, Reply, Step};
use crate::discovery::RELAY_JITTER;
use crate::ordered::OrderedEntry;
use crate::protocol::Context;
use crate::recent::Recent;
use crate::time::ROUTE_LIFETIME;
use crate::time::Timers;
use crate::{Instant, Stat};

const IN_USE_MS: u32 = 3000;
/// A node sends a keep-alive this long before a successor would expire.
const LEAD: Duration = Duration::from_secs(4);
/// The interval at which an unanswered keep-alive is repeated.
const RETRY: Duration = Duration::from_secs(1);
/// One answer serves all neighbours that ask within this time.
const ANSWER_GAP: Duration = Duration::from_millis(800);

#[derive(Clone, Debug, Default, Hash)]
pub(super) struct KeepAlive {
    /// When each route's next keep-alive is due. Only routes in the table have a timer.
    timers: Timers<NodeAddr>,
    sent: Recent,
}

impl KeepAlive {
    /// Schedules a keep-alive if the route to `dest` has an alternative.
    pub fn watch(&mut self, cx: &Context<'_>, routes: &Routes, dest: NodeAddr) {
        if let Some(due) = next_due(routes, dest) {
            self.timers.set(dest, due.max(cx.now + RETRY));
        }
    }

    pub fn receive(&mut self, cx: &mut Context<'_>, routes: &mut Routes, from: Link, reply: &Reply, is_named: bool) {
        if let Some(successor) = successor_in(cx, from, reply) {
            routes.table.learn(cx, reply.dest, |entry| entry.renew(successor));
        }
        if is_named {
            self.send(cx, routes, reply.dest);
        }
    }

    pub fn handle_timer(&mut self, cx: &mut Context<'_>, routes: &mut Routes) {
        while let Some(dest) = self.timers.pop_due(cx.now) {
            routes.table.current(cx, dest);
            if next_due(routes, dest).is_some_and(|due| due <= cx.now) && is_in_use(cx, dest) {
                self.send(cx, routes, dest);
            }
            self.watch(cx, routes, dest);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.timers.next()
    }

    fn send(&mut self, cx: &mut Context<'_>, routes: &mut Routes, dest: NodeAddr) {
        if self.sent.has(dest, cx.now) {
            return;
        }
        let Some((reply, label)) = routes.offer(cx, dest, cx.addr().node) else { return };
        let entry = cx.route(dest).unwrap_or_default();
        let idle = entry.hops().iter().filter(|hop| !hop.used.is_within(IN_USE_MS, cx.now.millis()));
        let named = idle.filter_map(|hop| cx.neighbor_on(hop.link)).collect();
        let branch = Some(Branch { step: Step::KeepAlive, request_id: 0, rank: label.rank, named });
        self.sent.note(dest, cx.now, ANSWER_GAP);
        cx.count(Stat::KeepAlivesSent);
        // Offer a full lifetime, because this node's own successors are about to be renewed too.
        let message = Message::Reply(Reply { lifetime: ROUTE_LIFETIME, branch, ..reply }).emit();
        cx.broadcast(&cx.with_cost(message, reply.dest), RELAY_JITTER);
    }
}

pub(super) fn is_in_use(cx: &Context<'_>, dest: NodeAddr) -> bool {
    cx.route(dest).is_some_and(|entry| entry.hops().iter().any(|hop| hop.used.is_within(IN_USE_MS, cx.now.millis())))
}

/// Returns when a keep-alive is due, or `None` for a route with no alternative.
fn next_due(routes: &Routes, dest: NodeAddr) -> Option<Instant> {
    let successors = routes.table.get(dest)?.successors();
    let first_expiry = successors.iter().map(|successor| successor.expires).min()?;
    (successors.iter().count() > 1).then(|| Instant(first_expiry.0.saturating_sub(LEAD)))
}
