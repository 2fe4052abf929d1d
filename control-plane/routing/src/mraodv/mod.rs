//! MRAODV: Hasebe, Umeshima and Higaki, "Multiple-route adhoc ondemand (MRAODV) routing protocol", and
//! its baseline MNH. docs/design/mraodv.md lists where this adds to the paper or departs from it.

mod error;
mod keep_alive;
mod reply;
mod request;
mod request_table;

use xdpmesh_common::control::{KIND_MNH, KIND_MRAODV};
use xdpmesh_common::tables::RestartState;
use xdpmesh_common::{Link, NodeAddr};

use self::keep_alive::KeepAlive;
use self::request_table::{Search, Tree};
use crate::Instant;
use crate::aodv::AodvRule;
use crate::aodv::routes::{Routes, filter_message, parse};
use crate::aodv::wire::{Datagrams, Message, Request};
use crate::discovery::RequestTable;
use crate::encapsulation::Codec;
use crate::paths::Purpose;
use crate::protocol::{Attempt, Checkable, Context, Protocol, RouteDetail};
use crate::time::{Timers, earliest};
use crate::wire::WireError;

/// The attempts of a search. There is no expanding ring, because the alternatives lie beyond the smallest ring that
/// reaches the destination.
const ATTEMPTS: [Attempt; 5] = [(30, 200), (30, 250), (30, 250), (30, 1000), (30, 1000)];

#[derive(Clone, Copy, Debug, Default, Hash)]
#[non_exhaustive]
pub struct MraodvConfig {
    /// Whether to run MNH, whose links keep the direction that the request gave them.
    pub mnh: bool,
    /// The rule that a checker disables. A real router never sets this.
    pub without: Option<AodvRule>,
}

#[derive(Clone, Debug, Hash)]
pub struct Mraodv {
    config: MraodvConfig,
    routes: Routes,
    trees: RequestTable<Search, Tree>,
    settling: Timers<Search>,
    keep_alive: KeepAlive,
}

impl Mraodv {
    pub fn new(config: MraodvConfig) -> Self {
        let (trees, settling, keep_alive) = Default::default();
        Self { config, routes: Routes::new(true, config.without), trees, settling, keep_alive }
    }
}

impl Protocol for Mraodv {
    fn name(&self) -> &'static str {
        if self.config.mnh { "mnh" } else { "mraodv" }
    }

    fn kind(&self) -> u8 {
        if self.config.mnh { KIND_MNH } else { KIND_MRAODV }
    }

    fn codec(&self) -> Option<&'static dyn Codec> {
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
        match parse(cx, body)?.filter(|_| !overheard).and_then(|message| filter_message(cx, from, message)) {
            Some(Message::Request(request)) => {
                self.receive_request(cx, from, request);
            }
            Some(Message::Reply(reply)) => self.receive_reply(cx, from, &reply),
            Some(Message::Error { unreachable, .. }) => {
                self.routes.receive_error(cx, from, &unreachable);
                self.forget_neighbor(cx, from, |dest| unreachable.iter().any(|&(lost, _)| lost == dest));
            }
            None => {}
        }
        Ok(())
    }

    fn check_frame(&self, cx: &Context<'_>, body: &[u8]) -> Result<(), WireError> {
        parse(cx, body).map(drop)
    }

    fn request_route(&mut self, cx: &mut Context<'_>, dest: NodeAddr, hop_limit: u8) {
        let request = Request { is_for_destination_only: true, ..self.routes.new_request(cx, dest, hop_limit) };
        self.initiate_request(cx, request, cx.new_search(dest, Purpose::Find));
    }

    fn handle_miss(&mut self, cx: &mut Context<'_>, dest: NodeAddr, relayed: bool) {
        self.routes.handle_miss(cx, dest, relayed);
    }

    fn handle_link_lost(&mut self, cx: &mut Context<'_>, link: Link) {
        self.routes.handle_link_lost(cx, link);
        self.forget_neighbor(cx, link, |_| true);
    }

    fn resume(&mut self, cx: &mut Context<'_>, dest: NodeAddr, state: Option<&RestartState>) -> bool {
        let is_kept = self.routes.resume(cx, dest, state);
        self.keep_alive.watch(cx, &self.routes, dest);
        is_kept
    }

    fn has_costs(&self) -> bool {
        true
    }

    /// Each search replaces all routes with new ones over any link that it has crossed, whatever that costs.
    fn distrusts_lossy_links(&self) -> bool {
        true
    }

    fn handle_link_cost(&mut self, cx: &mut Context<'_>, link: Link) {
        self.routes.table.handle_link_cost(cx, link);
    }

    fn handle_route_cost(&mut self, cx: &mut Context<'_>, from: Link, dest: NodeAddr) {
        self.routes.table.handle_route_cost(cx, from, dest);
    }

    fn refresh_route(&mut self, cx: &mut Context<'_>, dest: NodeAddr) {
        let (request, search) = self.routes.new_refresh(cx, dest);
        self.initiate_request(cx, request, search);
    }

    fn handle_timer(&mut self, cx: &mut Context<'_>) {
        while let Some(search) = self.settling.pop_due(cx.now) {
            self.trees.get_mut(search).into_iter().for_each(|tree| tree.is_settled = true);
            self.follow_offers(cx, search);
        }
        self.trees.expire(cx.now);
        self.keep_alive.handle_timer(cx, &mut self.routes);
        self.routes.table.handle_timer(cx);
    }

    fn deadline(&self) -> Option<Instant> {
        let of_searches = earliest([self.settling.next(), self.trees.deadline()]);
        earliest([of_searches, self.keep_alive.deadline(), self.routes.table.deadline()])
    }

    fn describe(&self, dest: NodeAddr) -> Option<RouteDetail> {
        self.routes.describe(dest)
    }

    fn as_checkable(&self) -> Option<&dyn Checkable> {
        Some(self)
    }
}
