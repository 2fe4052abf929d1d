//! Route requests: procedures 2, 3 and 4.

use std::time::Duration;

use rand::RngExt;
use xdpmesh_common::tables::RestartState;
use xdpmesh_common::{Link, NodeAddr};

use super::ordering::Ordering;
use super::request_table::{RequestKey, Sent};
use super::wire::{Advert, Message, Request};
use super::{Dos, Label};
use crate::Stat;
use crate::discovery::RELAY_JITTER;
use crate::ordered::OrderedEntry;
use crate::paths::{Purpose, Search};
use crate::protocol::Context;
use crate::time::MIN_OFFERED_LIFETIME;
use crate::time::ROUTE_LIFETIME;

/// How long a request waits for the reply to another origin's flood. It is then
/// relayed after all, since that reply takes one path and may never pass here.
const SHARE_WINDOW: Duration = Duration::from_millis(100);
/// The reverse route lasts this long unless traffic uses it.
const ORIGIN_LIFETIME: Duration = Duration::from_secs(3);
/// How many skips lower each flood advertises its origin than the one before.
const ORIGIN_STRIDE_SKIPS: u128 = 1 << 16;
/// The number of last hops that get the destination's reply on a crowded channel.
const ANSWERS_IF_CROWDED: usize = 2;
/// How often a node relays one request, each time for a clearly cheaper copy.
const MAX_RELAYS: u8 = 3;

impl Dos {
    /// Floods a new request (procedure 2).
    pub(super) fn initiate_request(&mut self, cx: &mut Context<'_>, dest: NodeAddr, hop_limit: u8) {
        let origin_advert = Some(self.new_origin_advert(cx));
        let (request, search) =
            (Request { origin_advert, ..self.new_request(cx, dest, hop_limit) }, cx.new_search(dest, Purpose::Find));
        self.requests.record(request, search, cx.now);
        self.broadcast_request(cx, request, search, Duration::ZERO);
    }

    pub(super) fn new_origin_advert(&mut self, cx: &mut Context<'_>) -> Advert {
        // Labels rise along a flood and never rise in time, so each flood starts below the last.
        let stride = self.config.skip.saturating_mul(ORIGIN_STRIDE_SKIPS);
        self.origin_label = Label(self.origin_label.0.saturating_sub(stride)).max(Label::DESTINATION);
        self.save_origin_label(cx);
        Advert { label: self.origin_label, distance: 0, lifetime: ORIGIN_LIFETIME }
    }

    pub(super) fn new_request(&mut self, cx: &mut Context<'_>, dest: NodeAddr, hop_limit: u8) -> Request {
        let (origin, id, label) = (cx.addr().node, cx.rng().random(), self.table.current(cx, dest).advertised());
        Request { dest, origin, id, hop_limit, hops: 0, label, origin_advert: None }
    }

    /// Sends a short request for a packet that is stranded here.
    pub(super) fn ask_neighbors(&mut self, cx: &mut Context<'_>, dest: NodeAddr, hop_limit: u8) {
        let request = self.new_request(cx, dest, hop_limit);
        cx.count(Stat::LocalRepairs);
        self.broadcast_request(cx, request, cx.new_search(dest, Purpose::Find), Duration::ZERO);
    }

    /// Saves the origin label as restart state, under this node's own address, which has no route.
    fn save_origin_label(&self, cx: &mut Context<'_>) {
        let mut state = [0; size_of::<RestartState>()];
        state[..size_of::<Label>()].copy_from_slice(&self.origin_label.0.to_be_bytes());
        cx.save_restart_state(cx.addr().node, Some(&state));
    }

    pub(super) fn restore_origin_label(&mut self, state: &RestartState) {
        self.origin_label = state.first_chunk().map_or(self.origin_label, |bytes| Label(u128::from_be_bytes(*bytes)));
    }

    /// Answers each last hop once. This is the destination's half of procedure 3.
    fn answer_for_self(&mut self, cx: &mut Context<'_>, from: Link, request: Request, search: Search) {
        let key = RequestKey::of(&request);
        if self.requests.get_mut(key).is_none() {
            self.requests.record(request, search, cx.now);
        }
        let most = if cx.is_channel_crowded() { ANSWERS_IF_CROWDED } else { usize::MAX };
        let is_answered = self.requests.get_mut(key).is_none_or(|seen| {
            let is_gain = seen.least_cost(|_| true).is_some_and(|known| cx.is_clear_gain(&search, search.cost, known));
            seen.add_last_hop(from, &request, search.cost, is_gain) && (is_gain || seen.last_hops.len() <= most)
        });
        if is_answered {
            let advert = Advert { label: Label::DESTINATION, distance: 0, lifetime: ROUTE_LIFETIME };
            super::reply::send_reply(cx, from, request.dest, advert, false);
        }
    }

    /// Answers or relays a request (procedure 3).
    pub(super) fn receive_request(&mut self, cx: &mut Context<'_>, from: Link, overheard: bool, request: Request) {
        if request.origin == cx.addr().node {
            return;
        }
        if let Some(advert) = request.origin_advert {
            self.learn(cx, request.origin, from, advert, request.dest == cx.addr().node);
        }
        let Some(search) = cx.receive_search(from, request.dest, request.origin, request.hops) else { return };
        if overheard && !search.is_flood() {
            return;
        }
        if request.dest == cx.addr().node {
            if search.purpose != Purpose::Introduce {
                self.answer_for_self(cx, from, request, search);
            }
            return;
        }

        // If this node lies above the requester, the stranded packet may already have passed through it.
        let is_for_neighbors = (request.hops, request.hop_limit) == (0, 1);
        let is_above = |ordering: &Ordering| ordering.has_advertised() && ordering.advertised() > request.label;
        if is_for_neighbors && is_above(self.table.current(cx, request.dest)) {
            return;
        }

        let key = RequestKey::of(&request);
        if self.requests.get(key).is_some() {
            return self.receive_later_copy(cx, from, request, search);
        }
        let Some(seen) = self.requests.record(request, search, cx.now) else {
            return cx.count_full(Stat::FullRequests);
        };
        // On a busy channel the reply was more likely late than lost.
        seen.reply_was_lost &= !cx.is_channel_busy();
        seen.add_last_hop(from, &request, search.cost, false);
        match search.purpose {
            Purpose::Renew => self.receive_renewal(cx, request, search),
            Purpose::Introduce => {
                seen.open = false;
                self.pass_along(cx, request, search);
            }
            Purpose::Refresh { .. } => self.relay_request(cx, request, search),
            Purpose::Find if self.answer_from_cache(cx, key) || request.hop_limit <= 1 => {}
            Purpose::Find if self.is_covered_by_recent_flood(cx, &request) => {
                cx.count(Stat::RequestsShared);
                self.sharing.set(key, cx.now + SHARE_WINDOW);
            }
            Purpose::Find => self.relay_request(cx, request, search),
        }
    }

    fn receive_later_copy(&mut self, cx: &mut Context<'_>, from: Link, request: Request, search: Search) {
        let key = RequestKey::of(&request);
        let Some(seen) = self.requests.get_mut(key).filter(|_| search.is_flood()) else { return };
        let known = seen.least_cost(|_| true);
        let is_cheaper = known.is_none_or(|known| search.cost < known);
        let is_gain = !seen.is_superseded && known.is_some_and(|known| cx.is_clear_gain(&search, search.cost, known));
        if !seen.add_last_hop(from, &request, search.cost, is_gain) {
            return;
        }
        if is_gain {
            (seen.first, seen.search) = (request, search);
        }
        let (reply_was_lost, may_relay) = (seen.reply_was_lost, is_gain && seen.relays < MAX_RELAYS);
        let answered_from_cache = !seen.open && seen.sent.is_none();
        // The label that answers the first copy may be too high for one that came a longer way.
        let is_relayed = if answered_from_cache && (is_cheaper || reply_was_lost) {
            (seen.open, seen.is_superseded) = (true, false);
            !self.answer_from_cache(cx, key) && (reply_was_lost || may_relay)
        } else {
            may_relay && seen.sent.is_some()
        };
        if is_relayed {
            self.relay_request(cx, request, search);
        }
    }

    /// Answers or relays a request that has waited long enough for another origin's flood.
    pub(super) fn stop_sharing(&mut self, cx: &mut Context<'_>, key: RequestKey) {
        let waiting = self.requests.get_mut(key).filter(|seen| seen.open).map(|seen| (seen.first, seen.search));
        if let Some((request, search)) = waiting
            && !self.answer_from_cache(cx, key)
        {
            self.relay_request(cx, request, search);
        }
    }

    pub(super) fn answer_from_cache(&mut self, cx: &mut Context<'_>, key: RequestKey) -> bool {
        if self.table.current(cx, key.dest).successors().remaining(cx.now) >= MIN_OFFERED_LIFETIME {
            self.answer_open_requests(cx, key.dest, Some(key.origin));
        }
        self.requests.get_mut(key).is_some_and(|seen| !seen.open)
    }

    /// Returns whether this node has just sent an equally strict request for another origin (equations 5 and 6).
    fn is_covered_by_recent_flood(&mut self, cx: &mut Context<'_>, request: &Request) -> bool {
        let (now, advertised) = (cx.now, self.table.current(cx, request.dest).advertised());
        let others =
            self.requests.for_dest(request.dest).filter(|seen| seen.open && seen.first.origin != request.origin);
        others.filter(|seen| seen.search.purpose == Purpose::Find).filter_map(|seen| seen.sent).any(|sent| {
            let reaches_as_far = sent.hop_limit >= request.hop_limit - 1;
            now - sent.at < SHARE_WINDOW && reaches_as_far && sent.label < request.label && sent.label <= advertised
        })
    }

    /// Returns the copy of `request` that this node passes on, unless it has no hop or no label left (procedure 4).
    pub(super) fn relayed(&mut self, cx: &mut Context<'_>, request: Request) -> Option<Request> {
        let skip = self.config.skip;
        let label = self.table.current(cx, request.dest).relayed_request(request.label, skip);
        if label <= Label::DESTINATION || request.hop_limit <= 1 {
            return None;
        }
        let origin_advert = request.origin_advert.and_then(|offered| {
            let advert = self.advertise(cx, request.origin, |ordering| ordering.pass_on(offered.label, skip))?;
            Some(Advert { lifetime: advert.lifetime.min(ORIGIN_LIFETIME), ..advert })
        });
        let (hop_limit, hops) = (request.hop_limit - 1, request.hops.saturating_add(1));
        Some(Request { hop_limit, hops, label, origin_advert, ..request })
    }

    fn relay_request(&mut self, cx: &mut Context<'_>, request: Request, search: Search) {
        if let Some(onward) = self.relayed(cx, request) {
            self.broadcast_request(cx, onward, search, RELAY_JITTER);
        }
    }

    pub(super) fn broadcast_request(
        &mut self,
        cx: &mut Context<'_>,
        request: Request,
        search: Search,
        jitter: Duration,
    ) {
        let mut heard = Vec::new();
        if let Some(seen) = self.requests.get_mut(RequestKey::of(&request)) {
            seen.sent = Some(Sent { at: cx.now, label: request.label, hop_limit: request.hop_limit });
            seen.relays = seen.relays.saturating_add(1);
            heard.extend(seen.last_hops.iter().map(|hop| hop.link));
        }
        cx.count(Stat::RequestsSent);
        cx.flood(search, with_origin_cost(cx, request), &heard, jitter);
    }
}

/// Returns the bytes of `request`, with the cost of the reverse route that it offers.
pub(super) fn with_origin_cost(cx: &Context<'_>, request: Request) -> Vec<u8> {
    let message = Message::Request(request).emit();
    if request.origin_advert.is_some() { cx.with_cost(message, request.origin) } else { message }
}
