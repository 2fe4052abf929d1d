//! MRAODV: Hasebe, Umeshima and Higaki, "Multiple-route adhoc ondemand (MRAODV) routing protocol", and
//! its baseline MNH. docs/mraodv.md lists where this adds to the paper or departs from it.

mod branches;
mod keep_alive;
mod tree;

use std::time::Duration;

use xdpmesh_common::control::{KIND_MNH, KIND_MRAODV};
use xdpmesh_common::tables::Note;
use xdpmesh_common::{Link, NodeAddr};

use self::keep_alive::KeepAlive;
use self::tree::{Offer, Role, Search, Tree};
use crate::aodv::entry::Label;
use crate::aodv::routes::{Routes, broadcast_request, heeded, parse, successor_in};
use crate::aodv::wire::{Datagrams, Message, Reply, Request, Step};
use crate::aodv::{AodvRule, Rank};
use crate::carrier::Carrier;
use crate::ordered::Deferred;
use crate::protocol::{Attempt, Checkable, Context, Protocol, RouteDetail};
use crate::remembered::Remembered;
use crate::time::{Timers, earliest};
use crate::wire::WireError;
use crate::{Instant, Stat};

/// With no expanding ring: the alternatives lie beyond the smallest ring that reaches the destination.
const ATTEMPTS: [Attempt; 5] = [(30, 200), (30, 250), (30, 250), (30, 1000), (30, 1000)];

#[derive(Clone, Copy, Debug, Default, Hash)]
#[non_exhaustive]
pub struct MraodvConfig {
    /// Runs MNH, whose links keep the direction that the request gave them.
    pub mnh: bool,
    /// Never set in a router.
    pub without: Option<AodvRule>,
}

#[derive(Clone, Debug, Hash)]
pub struct Mraodv {
    config: MraodvConfig,
    routes: Routes,
    trees: Remembered<Search, Tree>,
    settling: Timers<Search>,
    keep_alive: KeepAlive,
    deferred: Deferred<Request>,
}

impl Mraodv {
    pub fn new(config: MraodvConfig) -> Self {
        let (trees, settling, keep_alive, deferred) = Default::default();
        Self { config, routes: Routes::new(true, config.without), trees, settling, keep_alive, deferred }
    }

    /// Every copy may give a way back. The first names the upstream node, and the others tell who is downstream.
    fn receive_request(&mut self, cx: &mut Context<'_>, from: Link, request: Request) {
        let search = Search { dest: request.dest, origin: request.origin, id: request.id };
        let Some(sender) = cx.neighbor_on(from) else { return };
        let Some(tree) = self.trees.get_or_default(search, cx.now) else { return cx.count_full(Stat::FullRequests) };
        let is_from_downstream = request.upstream == Some(cx.addr().node);
        if !is_from_downstream {
            self.routes.learn_way_back(cx, from, &request);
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
            // Each search has an order of its own, which a new number puts below all earlier ones.
            let sequence = self.routes.own_sequence().or_newer(request.dest_sequence).next();
            self.routes.set_own_sequence(cx, sequence);
            self.broadcast_reply(cx, search, Step::Primary, Some((from, sender)));
        } else {
            tree.role = Role::Waiting;
            self.routes.relay(cx, Request { upstream: Some(sender), ..request });
            self.follow_offers(cx, search);
        }
    }

    fn receive_reply(&mut self, cx: &mut Context<'_>, from: Link, reply: &Reply) {
        let Some(branch) = &reply.branch else { return };
        let names_this_node = branch.named.contains(&cx.addr().node);
        if branch.step == Step::KeepAlive {
            return self.keep_alive.receive(cx, &mut self.routes, from, reply, names_this_node);
        }
        let search = Search { dest: reply.dest, origin: reply.origin, id: branch.request_id };
        let Some(successor) = successor_in(cx, from, reply).filter(|_| reply.dest != cx.addr().node) else { return };
        let Some(tree) = self.trees.get_or_default(search, cx.now) else { return cx.count_full(Stat::FullRequests) };
        let (label, table) = (successor.label, &mut self.routes.table);
        match tree.role {
            Role::Decided => _ = table.learn(cx, reply.dest, |entry| entry.add_alternative(successor)),
            Role::Waiting if self.config.mnh => self.join_by_order(cx, search, successor, names_this_node),
            _ if self.config.mnh => {}
            _ => {
                table.learn(cx, reply.dest, |entry| entry.accept(successor, Label { rank: Rank::UNPLACED, ..label }));
                tree.note_offer(Offer { link: from, label, step: branch.step, names_this_node });
                self.follow_offers(cx, search);
            }
        }
        self.keep_alive.watch(cx, &self.routes, reply.dest);
    }

    /// The neighbour on `link` is no part of the searches that `is_affected` picks any more.
    fn forget_neighbor(&mut self, cx: &mut Context<'_>, link: Link, is_affected: impl Fn(NodeAddr) -> bool) {
        let mut changed = Vec::new();
        for (&search, tree) in self.trees.iter_mut().filter(|(search, _)| is_affected(search.dest)) {
            tree.forget(link);
            changed.extend(tree.is_settled.then_some(search));
        }
        changed.into_iter().for_each(|search| self.follow_offers(cx, search));
    }
}

impl Protocol for Mraodv {
    fn name(&self) -> &'static str {
        if self.config.mnh { "mnh" } else { "mraodv" }
    }

    fn kind(&self) -> u8 {
        if self.config.mnh { KIND_MNH } else { KIND_MRAODV }
    }

    fn carrier(&self) -> Option<&'static dyn Carrier> {
        Some(&Datagrams)
    }

    fn attempts(&self) -> &'static [Attempt] {
        &ATTEMPTS
    }

    fn handle_frame(
        &mut self,
        cx: &mut Context<'_>,
        from: Link,
        overheard: bool,
        body: &[u8],
    ) -> Result<(), WireError> {
        match parse(cx, body)?.filter(|_| !overheard).and_then(|message| heeded(cx, from, message)) {
            Some(Message::Request(request)) if self.deferred.admits(cx, from, request, request.dest) => {
                self.receive_request(cx, from, request);
            }
            Some(Message::Reply(reply)) => self.receive_reply(cx, from, &reply),
            Some(Message::Error { unreachable, .. }) => {
                self.routes.receive_error(cx, from, &unreachable);
                self.forget_neighbor(cx, from, |dest| unreachable.iter().any(|&(lost, _)| lost == dest));
            }
            Some(Message::Request(_)) | None => {}
        }
        Ok(())
    }

    fn check_frame(&self, cx: &Context<'_>, body: &[u8]) -> Result<(), WireError> {
        parse(cx, body).map(drop)
    }

    fn request_route(&mut self, cx: &mut Context<'_>, dest: NodeAddr, hop_limit: u8) {
        let request = Request { is_for_destination_only: true, ..self.routes.new_request(cx, dest, hop_limit) };
        let search = Search { dest, origin: request.origin, id: request.id };
        self.trees.get_or_default(search, cx.now).into_iter().for_each(|tree| tree.role = Role::Waiting);
        broadcast_request(cx, request, Duration::ZERO);
    }

    fn handle_miss(&mut self, cx: &mut Context<'_>, dest: NodeAddr, relayed: bool) {
        self.routes.handle_miss(cx, dest, relayed);
    }

    fn handle_link_lost(&mut self, cx: &mut Context<'_>, link: Link) {
        self.deferred.forget_link(link);
        self.routes.handle_link_lost(cx, link);
        self.forget_neighbor(cx, link, |_| true);
    }

    fn handle_spare_lapsed(&mut self, cx: &mut Context<'_>, link: Link) {
        self.routes.table.expire_link(cx, link);
    }

    fn resume(&mut self, cx: &mut Context<'_>, dest: NodeAddr, note: Option<&Note>) -> bool {
        let is_kept = self.routes.resume(cx, dest, note);
        self.keep_alive.watch(cx, &self.routes, dest);
        is_kept
    }

    fn handle_timer(&mut self, cx: &mut Context<'_>) {
        while let Some((from, request)) = self.deferred.pop_due(cx.now) {
            self.receive_request(cx, from, request);
        }
        while let Some(search) = self.settling.pop_due(cx.now) {
            self.trees.get_mut(search).into_iter().for_each(|tree| tree.is_settled = true);
            self.follow_offers(cx, search);
        }
        self.trees.expire(cx.now);
        self.keep_alive.handle_timer(cx, &mut self.routes);
        self.routes.table.handle_timer(cx);
    }

    fn deadline(&self) -> Option<Instant> {
        let of_searches = earliest([self.deferred.deadline(), self.settling.next(), self.trees.deadline()]);
        earliest([of_searches, self.keep_alive.deadline(), self.routes.table.deadline()])
    }

    fn describe(&self, dest: NodeAddr) -> Option<RouteDetail> {
        self.routes.describe(dest)
    }

    fn as_checkable(&self) -> Option<&dyn Checkable> {
        Some(self)
    }
}
