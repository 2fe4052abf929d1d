//! Route discovery (section 8.2), and the paper's suppression of replies that are no shorter than one already heard.

use std::time::Duration;

use rand::RngExt;
use xdpmesh_common::Link;
use xdpmesh_common::encapsulation::ALL_NEIGHBORS;

use super::request_table::RequestKey;
use super::wire::{MAX_HOPS, Packet, Request};
use super::{Dsr, has_no_repeat};
use crate::Stat;
use crate::paths::Search;
use crate::protocol::Context;

/// The RFC's `BroadcastJitter`.
const BROADCAST_JITTER: Duration = Duration::from_millis(10);
/// Section 8.2.5's H. The longest wait must end well before the first attempt does.
const DELAY_PER_HOP: Duration = Duration::from_millis(1);
/// The number of copies of one request that the target answers.
const MAX_TARGET_REPLIES: u8 = 8;
/// The number of ever cheaper copies of one request that a node relays.
const MAX_RELAYS: u8 = 3;

impl Dsr {
    /// Sends a new request (section 8.2.1). It carries the latest route errors, or the neighbours would answer with the
    /// broken route (section 3.4.4).
    pub(super) fn initiate_request(&mut self, cx: &mut Context<'_>, search: Search, ttl: u8) {
        let target = search.dest;
        let id = self.last_id.map_or_else(|| cx.rng().random(), |last| last.wrapping_add(1));
        self.last_id = Some(id);
        let request = Some(Request { id, target, record: Vec::new() });
        // No cache answers a refresh, and an old error could break the route that is being refreshed.
        let errors = if search.is_refresh() { Vec::new() } else { self.recent_errors(cx.now) };
        let packet = Packet { ttl, source: cx.addr().node, dest: ALL_NEIGHBORS, request, errors, ..Packet::default() };
        self.broadcast_request(cx, search, &packet, &[], Duration::ZERO);
    }

    /// Answers, suppresses or relays a request (section 8.2.2).
    pub(super) fn receive_request(&mut self, cx: &mut Context<'_>, from: Link, packet: &Packet, request: &Request) {
        let (this, mut route) = (cx.addr().node, packet.trail());
        if route.contains(&this) {
            return;
        }
        let Some(search) = cx.receive_search(from, request.target, packet.source, route.len() as u8 - 1) else {
            return;
        };
        route.push(this);
        let (key, index) =
            (RequestKey { initiator: packet.source, target: request.target, id: request.id }, route.len() - 1);
        let mut seen = self.requests.get_or_default(key, cx.now);
        let copies = seen.as_ref().map_or(0, |seen| seen.copies);
        seen.iter_mut().for_each(|seen| seen.copies = copies.saturating_add(1));
        if request.target == this {
            let is_due = match seen.filter(|_| cx.uses_costs()) {
                Some(seen) if seen.answered.contains(&route) || seen.answered.len() >= MAX_TARGET_REPLIES.into() => {
                    false
                }
                Some(seen) => {
                    seen.answered.push(route.clone());
                    true
                }
                None => copies < MAX_TARGET_REPLIES,
            };
            if is_due {
                self.send_reply(cx, &route, index, request.id);
            }
            return;
        }
        let Some(seen) = seen else { return cx.count_full(Stat::FullRequests) };
        let is_cheaper = |(cost, relays)| relays < MAX_RELAYS && cx.is_clear_gain(&search, search.cost, cost);
        if copies > 0 && !seen.relayed.is_some_and(is_cheaper) {
            return;
        }

        // Only the target answers a refresh, and a node that has relayed a request does not answer it as well.
        let may_answer = copies == 0 && !search.is_refresh();
        let cached = may_answer
            .then(|| self.routes.best(cx, request.target))
            .flatten()
            .map(|rest| [&route[..index], &rest].concat());
        let cached = cached.filter(|whole| whole.len() <= MAX_HOPS + 1 && has_no_repeat(whole));
        match (cached, seen.hops_overheard.filter(|_| may_answer)) {
            (Some(whole), overheard) if is_worth_a_reply(whole.len() - 1, overheard) => {
                let turn = (whole.len() - 2) as f64 + cx.rng().random::<f64>();
                self.delays.set(key, cx.now + DELAY_PER_HOP.mul_f64(turn));
                seen.delayed = Some((whole, index));
            }
            (_, Some(_)) => cx.count(Stat::RequestsSuppressed),
            _ if packet.ttl > 1 && index < MAX_HOPS => {
                let request = Request { record: route.split_off(1), ..*request };
                let onward = Packet { ttl: packet.ttl - 1, request: Some(request), ..packet.clone() };
                seen.relayed = Some((search.cost, seen.relayed.map_or(1, |(_, relays)| relays + 1)));
                self.broadcast_request(cx, search, &onward, &[from], BROADCAST_JITTER);
            }
            _ => {}
        }
    }

    fn broadcast_request(
        &self,
        cx: &mut Context<'_>,
        search: Search,
        packet: &Packet,
        heard: &[Link],
        jitter: Duration,
    ) {
        cx.count(Stat::RequestsSent);
        cx.flood(search, self.routes.with_costs(cx, packet.emit(), &packet.trail()), heard, jitter);
    }
}

/// Returns whether Hr < Hs (the second half of the paper's figure 2).
fn is_worth_a_reply(hops: usize, hops_overheard: Option<usize>) -> bool {
    hops_overheard.is_none_or(|overheard| hops < overheard)
}
