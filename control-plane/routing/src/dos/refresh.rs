//! Requests from a node that has a route. A refresh looks for a cheaper path, a renewal keeps a spare one alive, and an
//! introduction gives the destination a route back.
//!
//! All are ordinary requests for a label below the origin's own. So their replies are feasible all the way back
//! (theorem 6), and the origin keeps its successors meanwhile.

use std::time::Duration;

use xdpmesh_common::{Link, NodeAddr};

use super::Dos;
use super::request::with_origin_cost;
use super::request_table::RequestKey;
use super::wire::Request;
use crate::Stat;
use crate::ordered::OrderedEntry;
use crate::paths::{Purpose, Search};
use crate::protocol::{Context, MAX_SEARCH_HOPS};

/// A route with this much time left answers a renewal. Traffic keeps a route in use well above it.
const WORTH_RENEWING_FROM: Duration = Duration::from_secs(8);

impl Dos {
    pub(super) fn initiate_refresh(&mut self, cx: &mut Context<'_>, dest: NodeAddr) {
        let (search, hop_limit) = cx.new_refresh(dest, true);
        let request = self.new_request(cx, dest, hop_limit);
        self.broadcast_request(cx, request, search, Duration::ZERO);
    }

    pub(super) fn initiate_renewal(&mut self, cx: &mut Context<'_>, dest: NodeAddr, spare: Link) {
        let request = self.new_request(cx, dest, MAX_SEARCH_HOPS);
        cx.count(Stat::SparesRenewed);
        send_along(cx, spare, request, cx.new_search(dest, Purpose::Renew));
    }

    /// Without this, a server that many reach through relays' tables would flood once for each of them.
    pub(super) fn initiate_introduction(&mut self, cx: &mut Context<'_>, dest: NodeAddr) {
        let Some(next) = self.next_hop(cx, dest) else { return };
        let origin_advert = Some(self.new_origin_advert(cx));
        let request = Request { origin_advert, ..self.new_request(cx, dest, MAX_SEARCH_HOPS) };
        cx.count(Stat::Introductions);
        send_along(cx, next, request, cx.new_search(dest, Purpose::Introduce));
    }

    fn next_hop(&mut self, cx: &mut Context<'_>, dest: NodeAddr) -> Option<Link> {
        self.table.current(cx, dest).successors().iter().next().map(|successor| successor.link)
    }

    /// Passes a request on along this node's route.
    pub(super) fn pass_along(&mut self, cx: &mut Context<'_>, request: Request, search: Search) {
        if let Some(next) = self.next_hop(cx, request.dest)
            && let Some(onward) = self.relayed(cx, request)
        {
            send_along(cx, next, onward, search);
        }
    }

    /// Answers a renewal from a route that has long to live, or passes it on along the route.
    pub(super) fn receive_renewal(&mut self, cx: &mut Context<'_>, request: Request, search: Search) {
        let is_lasting = self.table.current(cx, request.dest).successors().remaining(cx.now) >= WORTH_RENEWING_FROM;
        if !(is_lasting && self.answer_from_cache(cx, RequestKey::of(&request))) {
            self.pass_along(cx, request, search);
        }
    }
}

fn send_along(cx: &mut Context<'_>, to: Link, request: Request, search: Search) {
    cx.count(Stat::RequestsDirected);
    cx.send_request(to, search, with_origin_cost(cx, request));
}
