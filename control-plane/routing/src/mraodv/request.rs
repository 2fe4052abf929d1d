//! Route requests, which build each search's tree.

use std::time::Duration;

use xdpmesh_common::Link;

use super::Mraodv;
use super::request_table::{Role, Search};
use crate::aodv::routes::broadcast_request;
use crate::aodv::wire::{Request, Step};
use crate::protocol::Context;
use crate::{Stat, paths};

impl Mraodv {
    pub(super) fn initiate_request(&mut self, cx: &mut Context<'_>, request: Request, costs: paths::Search) {
        let search = Search { dest: request.dest, origin: request.origin, id: request.id };
        if let Some(tree) = self.trees.get_or_default(search, cx.now) {
            tree.role = Role::Waiting;
        }
        broadcast_request(cx, request, costs, &[], Duration::ZERO);
    }

    /// Handles a copy of a request. Every copy may give a reverse route. The first names the upstream node, and the
    /// others tell which neighbours are downstream.
    pub(super) fn receive_request(&mut self, cx: &mut Context<'_>, from: Link, request: Request) {
        let search = Search { dest: request.dest, origin: request.origin, id: request.id };
        let Some(costs) = cx.receive_search(from, request.dest, request.origin, request.hops) else { return };
        let Some(sender) = cx.neighbor_on(from) else { return };
        let Some(tree) = self.trees.get_or_default(search, cx.now) else { return cx.count_full(Stat::FullRequests) };
        let is_from_downstream = request.upstream == Some(cx.addr().node);
        if !is_from_downstream {
            self.routes.learn_reverse_route(cx, from, &request);
            self.keep_alive.watch(cx, &self.routes, request.origin);
        }
        if tree.role != Role::Unasked {
            if is_from_downstream && tree.role != Role::Decided && !self.config.mnh {
                tree.note_downstream(from);
            }
            return;
        }
        (tree.upstream, tree.hops_from_origin) =
            (Some((from, sender)), if self.config.mnh { request.hops.saturating_add(1) } else { 0 });
        if request.dest == cx.addr().node {
            tree.decide();
            // Each search has its own order, which a new sequence number puts below all earlier ones.
            let sequence = self.routes.own_sequence().or_newer(request.dest_sequence).next();
            self.routes.set_own_sequence(cx, sequence);
            self.broadcast_reply(cx, search, Step::Primary, Some((from, sender)));
        } else {
            tree.role = Role::Waiting;
            self.routes.relay(cx, from, Request { upstream: Some(sender), ..request }, costs);
            self.follow_offers(cx, search);
        }
    }
}
