//! AODV: Perkins, Belding-Royer and Das, RFC 3561. docs/design/aodv.md lists where this adds to it or departs from it.

pub(crate) mod error;
pub(crate) mod ordering;
mod reply;
mod request;
pub(crate) mod routes;
pub mod wire;

use std::time::Duration;

use xdpmesh_common::control::KIND_AODV;
use xdpmesh_common::tables::RestartState;
use xdpmesh_common::{Link, NodeAddr};

pub use self::ordering::{Rank, Sequence};
use self::request::Requester;
use self::routes::{Routes, broadcast_request, filter_message, parse};
use self::wire::{Datagrams, Message, Request};
use crate::Instant;
use crate::discovery::RequestTable;
use crate::encapsulation::Codec;
use crate::paths::Purpose;
use crate::protocol::{Checkable, Context, Protocol, RouteDetail};
use crate::time::earliest;
use crate::wire::WireError;

/// A rule that the published protocols lack. A checker can disable it, to show that they then loop.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum AodvRule {
    /// Without it, a route error's sequence number is copied, even if it is older.
    ErrorSequence,
    /// Without it, a node whose branch changes its direction keeps its old next hops.
    Reversal,
    /// Without it, any neighbour that sends a reply becomes a next hop.
    Feasibility,
}

#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct AodvConfig {
    /// The rule that a checker disables. A real router never sets this.
    pub without: Option<AodvRule>,
}

#[derive(Clone, Debug, Hash)]
pub struct Aodv {
    routes: Routes,
    /// For each request, by origin and ID, the number of further copies that get a reply.
    seen: RequestTable<(NodeAddr, u32), u8>,
    /// The neighbours that replies go to, by destination and origin.
    requesters: RequestTable<(NodeAddr, NodeAddr), Requester>,
}

impl Aodv {
    /// Starts without section 6.13's wait, because the dataplane's check of admission replaces it.
    pub fn new(config: AodvConfig) -> Self {
        let (seen, requesters) = Default::default();
        Self { routes: Routes::new(false, config.without), seen, requesters }
    }
}

impl Protocol for Aodv {
    fn name(&self) -> &'static str {
        "aodv"
    }

    fn kind(&self) -> u8 {
        KIND_AODV
    }

    fn codec(&self) -> Option<&'static dyn Codec> {
        Some(&Datagrams)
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
            Some(Message::Error { unreachable, .. }) => self.routes.receive_error(cx, from, &unreachable),
            None => {}
        }
        Ok(())
    }

    fn check_frame(&self, cx: &Context<'_>, body: &[u8]) -> Result<(), WireError> {
        parse(cx, body).map(drop)
    }

    /// Asks for a gratuitous reply, so that the destination gets a reverse route even if a relay answers. Most traffic
    /// flows both ways.
    fn request_route(&mut self, cx: &mut Context<'_>, dest: NodeAddr, hop_limit: u8) {
        let request = Request { wants_gratuitous: true, ..self.routes.new_request(cx, dest, hop_limit) };
        broadcast_request(cx, request, cx.new_search(dest, Purpose::Find), &[], Duration::ZERO);
    }

    fn handle_miss(&mut self, cx: &mut Context<'_>, dest: NodeAddr, relayed: bool) {
        self.routes.handle_miss(cx, dest, relayed);
    }

    fn handle_link_lost(&mut self, cx: &mut Context<'_>, link: Link) {
        self.forget_requesters(link);
        self.routes.handle_link_lost(cx, link);
    }

    fn resume(&mut self, cx: &mut Context<'_>, dest: NodeAddr, state: Option<&RestartState>) -> bool {
        self.routes.resume(cx, dest, state)
    }

    fn has_costs(&self) -> bool {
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
        broadcast_request(cx, request, search, &[], Duration::ZERO);
    }

    fn handle_timer(&mut self, cx: &mut Context<'_>) {
        self.seen.expire(cx.now);
        self.requesters.expire(cx.now);
        self.routes.table.handle_timer(cx);
    }

    fn deadline(&self) -> Option<Instant> {
        earliest([self.seen.deadline(), self.requesters.deadline(), self.routes.table.deadline()])
    }

    fn describe(&self, dest: NodeAddr) -> Option<RouteDetail> {
        self.routes.describe(dest)
    }

    fn as_checkable(&self) -> Option<&dyn Checkable> {
        Some(self)
    }
}
