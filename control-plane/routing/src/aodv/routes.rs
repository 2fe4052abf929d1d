//! What AODV and MRAODV share: the route table, this node's sequence number, and the reverse route.

use std::time::Duration;

use rand::RngExt;
use xdpmesh_common::tables::RestartState;
use xdpmesh_common::{Link, NodeAddr};

use super::AodvRule;
use super::ordering::{Entry, Label, Sequence};
use super::wire::{Message, Reply, Request, Step};
use crate::Stat;
use crate::discovery::RELAY_JITTER;
use crate::ordered::OrderedEntry;
use crate::ordered::Successor;
use crate::ordered::Table;
use crate::paths::Search;
use crate::protocol::{Context, RouteDetail};
use crate::time::ROUTE_LIFETIME;
use crate::wire::WireError;

/// The RFC's `ACTIVE_ROUTE_TIMEOUT`: the reverse route lasts this long unless traffic uses it.
const REVERSE_ROUTE_LIFETIME: Duration = Duration::from_secs(3);

#[derive(Clone, Debug, Hash)]
pub(crate) struct Routes {
    pub table: Table<Entry>,
    sequence: Sequence,
    last_id: Option<u32>,
}

impl Routes {
    pub fn new(is_multipath: bool, without: Option<AodvRule>) -> Self {
        Self { table: Table::new(Entry::blank(is_multipath, without)), sequence: Sequence::default(), last_id: None }
    }

    pub fn own_sequence(&self) -> Sequence {
        self.sequence
    }

    /// Also saves the number as restart state, under this node's own address, which has no route.
    pub fn set_own_sequence(&mut self, cx: &mut Context<'_>, sequence: Sequence) {
        let mut state: RestartState = [0; _];
        state[..4].copy_from_slice(&sequence.0.to_be_bytes());
        cx.save_restart_state(cx.addr().node, Some(&state));
        self.sequence = sequence;
    }

    /// Builds a request (section 6.3). IDs start at random, so that an earlier run's IDs are not repeated.
    pub fn new_request(&mut self, cx: &mut Context<'_>, dest: NodeAddr, ttl: u8) -> Request {
        self.set_own_sequence(cx, self.sequence.next());
        let id = self.last_id.map_or_else(|| cx.rng().random(), |last| last.wrapping_add(1));
        self.last_id = Some(id);
        Request {
            ttl,
            hops: 0,
            id,
            dest,
            dest_sequence: self.table.current(cx, dest).sequence(),
            origin: cx.addr().node,
            origin_sequence: self.sequence,
            wants_gratuitous: false,
            is_for_destination_only: false,
            offers_way_back: true,
            upstream: None,
        }
    }

    /// Builds a request for a cheaper route. Only the destination can give the newer sequence number that it asks for, with
    /// which the reply replaces the route at each node. It offers no reverse route, which would move traffic for no gain.
    pub fn new_refresh(&mut self, cx: &mut Context<'_>, dest: NodeAddr) -> (Request, Search) {
        let (search, ttl) = cx.new_refresh(dest, false);
        let request = self.new_request(cx, dest, ttl);
        let dest_sequence = request.dest_sequence.map(Sequence::next);
        (Request { dest_sequence, is_for_destination_only: true, offers_way_back: false, ..request }, search)
    }

    /// Learns the reverse route from a request (section 6.5), under the conditions of section 6.2.
    pub fn learn_reverse_route(&mut self, cx: &mut Context<'_>, link: Link, request: &Request) {
        let label = Label::of_hops(request.origin_sequence, request.hops);
        if request.offers_way_back && cx.accepts_offer(link, request.origin, request.dest) {
            let distance = request.hops.saturating_add(1);
            let successor = Successor::offered(cx, request.origin, link, label, distance, REVERSE_ROUTE_LIFETIME);
            self.table.learn(cx, request.origin, |entry| entry.accept(successor, label.one_hop_on()));
        }
    }

    /// Relays a request (section 6.5). The copy also advertises the reverse route, but only if this node has one that
    /// is as good as the copy says.
    pub fn relay(&mut self, cx: &mut Context<'_>, from: Link, request: Request, search: Search) {
        let Some(hops) = request.hops.checked_add(1).filter(|_| request.ttl > 1) else { return };
        let claimed = Label::of_hops(request.origin_sequence, hops);
        let offer = |entry: &mut Entry| entry.valid_label().filter(|&own| own <= claimed).and_then(|_| entry.offer());
        let offers_way_back = self.table.advertise(cx, request.origin, offer).is_some();
        let known = self.table.current(cx, request.dest).sequence();
        let dest_sequence = request.dest_sequence.map(|asked| asked.or_newer(known)).or(known);
        let onward = Request { ttl: request.ttl - 1, hops, dest_sequence, offers_way_back, ..request };
        broadcast_request(cx, onward, search, &[from], RELAY_JITTER);
    }

    /// Returns a reply for `origin` that offers `dest`, which may be this node, and the label that it advertises.
    pub fn offer(&mut self, cx: &mut Context<'_>, dest: NodeAddr, origin: NodeAddr) -> Option<(Reply, Label)> {
        let (label, hops, lifetime) = if dest == cx.addr().node {
            (Label::of_hops(self.sequence, 0), 0, ROUTE_LIFETIME)
        } else {
            self.table.advertise(cx, dest, Entry::offer)?
        };
        Some((Reply { hops, dest, dest_sequence: label.sequence, origin, lifetime, branch: None }, label))
    }

    pub fn resume(&mut self, cx: &mut Context<'_>, dest: NodeAddr, state: Option<&RestartState>) -> bool {
        match state {
            Some(&[a, b, c, d, ..]) if dest == cx.addr().node => {
                self.sequence = Sequence(u32::from_be_bytes([a, b, c, d]))
            }
            Some(state) => self.table.resume(cx, dest, state),
            None => {}
        }
        state.is_some()
    }

    pub fn describe(&self, dest: NodeAddr) -> Option<RouteDetail> {
        let entry = self.table.get(dest)?;
        let hops = entry.successors().describe(|label| label.sequence.0.into());
        Some(RouteDetail { label: entry.sequence().map(|sequence| sequence.0.into()), hops })
    }
}

/// Returns the sender of `reply` as a successor, or `None` if its route has no lifetime left.
pub(crate) fn successor_in(cx: &Context<'_>, link: Link, reply: &Reply) -> Option<Successor<Label>> {
    let mut label = Label::of_hops(reply.dest_sequence, reply.hops);
    label.rank = reply.branch.as_ref().map_or(label.rank, |branch| branch.rank);
    let distance = reply.hops.checked_add(1).filter(|_| !reply.lifetime.is_zero())?;
    Some(Successor::offered(cx, reply.dest, link, label, distance, reply.lifetime))
}

pub(crate) fn parse(cx: &Context<'_>, body: &[u8]) -> Result<Option<Message>, WireError> {
    let message = Message::parse(body)?;
    cx.check_nodes(message.iter().flat_map(Message::nodes))?;
    Ok(message)
}

/// Returns `message` unless distrust of the link or the rate limiter rejects it.
pub(crate) fn filter_message(cx: &mut Context<'_>, from: Link, message: Message) -> Option<Message> {
    let is_accepted = match &message {
        Message::Request(request) => request.origin != cx.addr().node && cx.accepts_request(from, request.dest),
        Message::Reply(reply) if is_for_this_node(cx, reply) => cx.accepts_sole_reply(from, reply.dest),
        Message::Reply(reply) => cx.accepts_offer(from, reply.dest, reply.dest),
        Message::Error { .. } => true,
    };
    is_accepted.then_some(message)
}

fn is_for_this_node(cx: &Context<'_>, reply: &Reply) -> bool {
    reply.branch.as_ref().is_none_or(|branch| branch.step == Step::Primary && branch.named.contains(&cx.addr().node))
}

pub(crate) fn broadcast_request(
    cx: &mut Context<'_>,
    request: Request,
    search: Search,
    heard: &[Link],
    jitter: Duration,
) {
    cx.count(Stat::RequestsSent);
    let message = Message::Request(request).emit();
    let message = if request.offers_way_back { cx.with_cost(message, request.origin) } else { message };
    cx.flood(search, message, heard, jitter);
}
