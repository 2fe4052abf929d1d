//! DOS: Mosko and Garcia-Luna-Aceves, "Ad hoc routing with distributed ordered
//! sequences". docs/design/dos.md lists where this adds to the paper or departs from it.

mod error;
mod ordering;
mod refresh;
mod reply;
mod request;
mod request_table;

pub mod wire;

use xdpmesh_common::control::KIND_DOS;
use xdpmesh_common::tables::RestartState;
use xdpmesh_common::{Link, NodeAddr};

pub use self::ordering::Label;
use self::ordering::Ordering;
use self::request_table::{RequestKey, Requests};
use self::wire::{Message, Request};
use crate::Instant;
pub use crate::limits::MAX_DESTINATIONS;
use crate::ordered::OrderedEntry;
use crate::ordered::Table;
use crate::protocol::{Checkable, Context, Protocol, RouteDetail};
use crate::time::{Timers, earliest};
use crate::wire::WireError;

/// A rule that a checker can disable, to show that it then finds a loop.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum DosRule {
    Sac,
    Ioc,
}

#[derive(Clone, Copy, Debug, Hash)]
#[non_exhaustive]
pub struct DosConfig {
    /// The paper's k, which is the gap between the labels of neighbours. It must be at least 1.
    pub skip: u128,
    /// How many of an origin's nearest last hops a relay replies to. It must be at least 1.
    pub replies_per_origin: usize,
    /// The rule that a checker disables. A real router never sets this.
    pub without: Option<DosRule>,
}

impl Default for DosConfig {
    fn default() -> Self {
        Self { skip: 1 << 32, replies_per_origin: 1, without: None }
    }
}

#[derive(Clone, Debug, Hash)]
pub struct Dos {
    config: DosConfig,
    table: Table<Ordering>,
    requests: Requests,
    /// Requests that wait for another origin's flood.
    sharing: Timers<RequestKey>,
    /// The label that this node's last request advertised for the reverse route.
    origin_label: Label,
}

impl Dos {
    /// Initialises a node (procedure 1). The dataplane's check of admission makes it safe to start with no labels.
    pub fn new(config: DosConfig) -> Self {
        Self {
            config,
            table: Table::new(Ordering::unlabelled(config.without)),
            requests: Requests::default(),
            sharing: Timers::default(),
            origin_label: Label(Label::INFINITY.0 / 2),
        }
    }
}

fn parse(cx: &Context<'_>, body: &[u8]) -> Result<Vec<Message>, WireError> {
    let messages = Message::parse_all(body)?;
    cx.check_nodes(messages.iter().flat_map(Message::nodes))?;
    Ok(messages)
}

/// Returns the part of `message` that the link's trust and the rate limiter allow.
fn filter_message(cx: &mut Context<'_>, from: Link, message: Message) -> Option<Message> {
    match message {
        Message::Request(request) => cx.accepts_request(from, request.dest).then(|| {
            let origin_advert = request.origin_advert.filter(|_| cx.accepts_offer(from, request.origin, request.dest));
            Message::Request(Request { origin_advert, ..request })
        }),
        Message::Reply { dest, .. } => cx.accepts_offer(from, dest, dest).then_some(message),
        Message::Error { .. } => Some(message),
    }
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
        let messages = parse(cx, body)?;
        for message in messages {
            let Some(message) = filter_message(cx, from, message) else { continue };
            match message {
                Message::Request(request) => self.receive_request(cx, from, overheard, request),
                Message::Reply { dest, advert } => self.receive_reply(cx, from, overheard, dest, advert),
                Message::Error { dest } => self.remove_successor(cx, dest, from),
            }
        }
        Ok(())
    }

    fn request_route(&mut self, cx: &mut Context<'_>, dest: NodeAddr, hop_limit: u8) {
        self.initiate_request(cx, dest, hop_limit);
    }

    fn handle_miss(&mut self, cx: &mut Context<'_>, dest: NodeAddr, relayed: bool) {
        self.table.handle_miss(cx, dest, relayed);
    }

    fn ask_nearby(&mut self, cx: &mut Context<'_>, dest: NodeAddr, hop_limit: u8) {
        self.ask_neighbors(cx, dest, hop_limit);
    }

    fn check_frame(&self, cx: &Context<'_>, body: &[u8]) -> Result<(), WireError> {
        parse(cx, body).map(drop)
    }

    fn resume(&mut self, cx: &mut Context<'_>, dest: NodeAddr, state: Option<&RestartState>) -> bool {
        match state {
            Some(state) if dest == cx.addr().node => self.restore_origin_label(state),
            Some(state) => self.table.resume(cx, dest, state),
            None => {}
        }
        state.is_some()
    }

    fn handle_link_lost(&mut self, cx: &mut Context<'_>, link: Link) {
        self.requests.forget_link(link);
        self.remove_link(cx, link);
    }

    fn has_costs(&self) -> bool {
        true
    }

    fn handle_link_cost(&mut self, cx: &mut Context<'_>, link: Link) {
        self.table.handle_link_cost(cx, link);
    }

    fn handle_route_cost(&mut self, cx: &mut Context<'_>, from: Link, dest: NodeAddr) {
        self.table.handle_route_cost(cx, from, dest);
    }

    fn refresh_route(&mut self, cx: &mut Context<'_>, dest: NodeAddr) {
        self.initiate_refresh(cx, dest);
    }

    fn introduce(&mut self, cx: &mut Context<'_>, dest: NodeAddr) {
        self.initiate_introduction(cx, dest);
    }

    fn renew_spare(&mut self, cx: &mut Context<'_>, dest: NodeAddr, link: Link) {
        self.initiate_renewal(cx, dest, link);
    }

    fn handle_timer(&mut self, cx: &mut Context<'_>) {
        while let Some(key) = self.sharing.pop_due(cx.now) {
            self.stop_sharing(cx, key);
        }
        self.requests.expire(cx.now);
        self.table.handle_timer(cx);
    }

    fn deadline(&self) -> Option<Instant> {
        earliest([self.sharing.next(), self.requests.deadline(), self.table.deadline()])
    }

    fn describe(&self, dest: NodeAddr) -> Option<RouteDetail> {
        let ordering = self.table.get(dest)?;
        let label = ordering.has_advertised().then_some(ordering.advertised().0);
        Some(RouteDetail { label, hops: ordering.successors().describe(|label| label.0) })
    }

    fn as_checkable(&self) -> Option<&dyn Checkable> {
        Some(self)
    }
}
