//! DOS: Mosko and Garcia-Luna-Aceves, "Ad hoc routing with distributed ordered
//! sequences". docs/dos.md lists where this adds to the paper or departs from it.

mod ordering;
mod reply;
mod request;
mod request_cache;
mod table;
pub mod wire;

use std::collections::VecDeque;
use std::time::Duration;

use xdpmesh_common::control::KIND_DOS;
use xdpmesh_common::{Link, NodeAddr};

pub use self::ordering::Label;
use self::request_cache::{RequestCache, RequestKey};
pub use self::table::MAX_DESTINATIONS;
use self::table::Table;
use self::wire::{Message, Request};
use crate::protocol::{Context, HopDetail, Protocol, RouteDetail};
use crate::time::{Timers, earliest};
use crate::wire::WireError;
use crate::{Instant, Stat};

/// Requests from the end of the hold-down are kept for after it, so that nodes
/// which start together do not miss each other's first floods.
const DEFER_WINDOW: Duration = Duration::from_millis(500);
const MAX_DEFERRED: usize = 256;

#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct DosConfig {
    /// The paper's k: the room between the labels of neighbours. At least 1.
    pub skip: u128,
    /// How many of an origin's nearest last hops a relay replies to. At least 1.
    pub replies_per_origin: usize,
}

impl Default for DosConfig {
    fn default() -> Self {
        Self { skip: 1 << 32, replies_per_origin: 1 }
    }
}

#[derive(Clone, Debug)]
pub struct Dos {
    config: DosConfig,
    table: Table,
    requests: RequestCache,
    /// Requests that wait for another origin's flood.
    sharing: Timers<RequestKey>,
    /// What this node's last request advertised for the way back.
    origin_label: Label,
    deferred: VecDeque<(Link, Request)>,
    deferred_until: Instant,
}

impl Dos {
    /// Procedure 1. The router's hold-down makes it safe to start with no labels.
    pub fn new(config: DosConfig) -> Self {
        Self {
            config,
            table: Table::default(),
            requests: RequestCache::default(),
            sharing: Timers::default(),
            origin_label: Label(Label::INFINITY.0 / 2),
            deferred: VecDeque::new(),
            deferred_until: Instant::default(),
        }
    }

    /// A node with no labels may take no route yet, but may always answer for itself.
    fn receive_in_hold_down(&mut self, cx: &mut Context<'_>, from: Link, message: Message) {
        let Message::Request(request) = message else { return cx.count(Stat::DropHoldDown) };
        let is_for_self = request.dest == cx.addr().node;
        if is_for_self {
            self.answer_for_self(cx, from, request);
        }
        if cx.hold_down_ends() - cx.now <= DEFER_WINDOW && self.deferred.len() < MAX_DEFERRED {
            self.deferred.push_back((from, request));
            self.deferred_until = cx.hold_down_ends();
        } else if !is_for_self {
            cx.count(Stat::DropHoldDown);
        }
    }

    /// Route errors, as in AODV: a node that loses its last successor says so to its neighbours.
    fn remove_successor(&mut self, cx: &mut Context<'_>, dest: NodeAddr, link: Link) {
        if self.table.remove_successor(cx, dest, link) {
            send_error(cx, dest);
        }
    }
}

fn send_error(cx: &mut Context<'_>, dest: NodeAddr) {
    cx.count(Stat::ErrorsSent);
    cx.broadcast(&Message::Error { dest }.emit(), Duration::ZERO);
}

impl Protocol for Dos {
    fn name(&self) -> &'static str {
        "dos"
    }

    fn kind(&self) -> u8 {
        KIND_DOS
    }

    fn handle_frame(
        &mut self,
        cx: &mut Context<'_>,
        from: Link,
        overheard: bool,
        body: &[u8],
    ) -> Result<(), WireError> {
        let messages = Message::parse_all(body)?;
        if let Some(stranger) = messages.iter().flat_map(Message::nodes).find(|&node| !cx.addr().contains(node)) {
            return Err(WireError::Foreign(stranger));
        }
        for message in messages {
            match message {
                _ if cx.now < cx.hold_down_ends() => self.receive_in_hold_down(cx, from, message),
                Message::Request(request) => self.receive_request(cx, from, request),
                Message::Reply { dest, advert } => self.receive_reply(cx, from, overheard, dest, advert),
                Message::Error { dest } => self.remove_successor(cx, dest, from),
            }
        }
        Ok(())
    }

    fn request_route(&mut self, cx: &mut Context<'_>, dest: NodeAddr, hop_limit: u8) {
        self.initiate_request(cx, dest, hop_limit);
    }

    /// Looking lets a standby take over from an expired hop. A relay does no local repair.
    fn handle_miss(&mut self, cx: &mut Context<'_>, dest: NodeAddr, relayed: bool) {
        if self.table.current(cx, dest).successors().is_empty() && relayed {
            send_error(cx, dest);
        }
    }

    fn handle_link_lost(&mut self, cx: &mut Context<'_>, link: Link) {
        self.deferred.retain(|&(from, _)| from != link);
        self.requests.forget_link(link);
        for dest in self.table.routed_by(link) {
            self.remove_successor(cx, dest, link);
        }
    }

    fn handle_timer(&mut self, cx: &mut Context<'_>) {
        if self.deferred_until <= cx.now {
            while let Some((from, request)) = self.deferred.pop_front() {
                self.receive_request(cx, from, request);
            }
        }
        while let Some(key) = self.sharing.pop_due(cx.now) {
            self.stop_sharing(cx, key);
        }
        self.requests.expire(cx.now);
        self.table.handle_timer(cx);
    }

    fn deadline(&self) -> Option<Instant> {
        let deferred = (!self.deferred.is_empty()).then_some(self.deferred_until);
        earliest([deferred, self.sharing.next(), self.requests.deadline(), self.table.deadline()])
    }

    fn describe(&self, dest: NodeAddr) -> Option<RouteDetail> {
        let ordering = self.table.get(dest)?;
        let hops =
            ordering.successors().iter().map(|s| HopDetail { link: s.link, label: s.label.0, distance: s.distance });
        let label = Some(ordering.advertised()).filter(|&label| label != Label::INFINITY);
        Some(RouteDetail { label: label.map(|label| label.0), hops: hops.collect() })
    }
}
