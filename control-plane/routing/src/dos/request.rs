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

impl Dos {
    /// Floods a new request (procedure 2).
    pub(super) fn initiate_request(&mut self, cx: &mut Context<'_>, dest: NodeAddr, hop_limit: u8) {
        // Labels rise along a flood and never rise in time, so each flood starts below the last.
        let stride = self.config.skip.saturating_mul(ORIGIN_STRIDE_SKIPS);
        self.origin_label = Label(self.origin_label.0.saturating_sub(stride)).max(Label::DESTINATION);
        self.save_origin_label(cx);
        let request = Request {
            dest,
            origin: cx.addr().node,
            id: cx.rng().random(),
            hop_limit,
            hops: 0,
            label: self.table.current(cx, dest).advertised(),
            origin_advert: Some(Advert { label: self.origin_label, distance: 0, lifetime: ORIGIN_LIFETIME }),
        };
        self.requests.record(request, cx.now);
        self.broadcast_request(cx, request, Duration::ZERO);
    }

    /// Sends a short request for a packet that is stranded here.
    pub(super) fn ask_neighbors(&mut self, cx: &mut Context<'_>, dest: NodeAddr, hop_limit: u8) {
        let (origin, id, label) = (cx.addr().node, cx.rng().random(), self.table.current(cx, dest).advertised());
        let request = Request { dest, origin, id, hop_limit, hops: 0, label, origin_advert: None };
        cx.count(Stat::LocalRepairs);
        self.broadcast_request(cx, request, Duration::ZERO);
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
    pub(super) fn answer_for_self(&mut self, cx: &mut Context<'_>, from: Link, request: Request) {
        let key = RequestKey::of(&request);
        if self.requests.get_mut(key).is_none() {
            self.requests.record(request, cx.now);
        }
        let most = if cx.is_channel_crowded() { ANSWERS_IF_CROWDED } else { usize::MAX };
        if self
            .requests
            .get_mut(key)
            .is_none_or(|seen| seen.add_last_hop(from, &request) && seen.last_hops.len() <= most)
        {
            let advert = Advert { label: Label::DESTINATION, distance: 0, lifetime: ROUTE_LIFETIME };
            super::reply::send_reply(cx, from, request.dest, advert);
        }
    }

    /// Answers or relays a request (procedure 3).
    pub(super) fn receive_request(&mut self, cx: &mut Context<'_>, from: Link, request: Request) {
        if request.origin == cx.addr().node {
            return;
        }
        if let Some(advert) = request.origin_advert {
            self.learn(cx, request.origin, from, advert);
        }
        if request.dest == cx.addr().node {
            return self.answer_for_self(cx, from, request);
        }

        // If this node lies above the requester, the stranded packet may already have passed through it.
        let is_for_neighbors = (request.hops, request.hop_limit) == (0, 1);
        let is_above = |ordering: &Ordering| ordering.has_advertised() && ordering.advertised() > request.label;
        if is_for_neighbors && is_above(self.table.current(cx, request.dest)) {
            return;
        }

        let key = RequestKey::of(&request);
        if let Some(seen) = self.requests.get_mut(key) {
            let is_nearer = seen.last_hops.iter().all(|hop| request.hops < hop.hops);
            let answered_from_cache = !seen.open && seen.sent.is_none();
            let deserves_reply = answered_from_cache && (is_nearer || seen.reply_was_lost);
            if seen.add_last_hop(from, &request) && deserves_reply {
                seen.open = true;
                let is_needed = seen.reply_was_lost && request.hop_limit > 1;
                // The label that answered the first copy may be too high for one that came a longer way.
                if !self.answer_from_cache(cx, key) && is_needed {
                    self.relay_request(cx, request);
                }
            }
            return;
        }
        let Some(seen) = self.requests.record(request, cx.now) else {
            return cx.count_full(Stat::FullRequests);
        };
        // On a busy channel the reply was more likely late than lost.
        seen.reply_was_lost &= !cx.is_channel_busy();
        seen.add_last_hop(from, &request);
        if self.answer_from_cache(cx, key) || request.hop_limit <= 1 {
            return;
        }
        if self.is_covered_by_recent_flood(cx, &request) {
            cx.count(Stat::RequestsShared);
            self.sharing.set(key, cx.now + SHARE_WINDOW);
        } else {
            self.relay_request(cx, request);
        }
    }

    /// Answers or relays a request that has waited long enough for another origin's flood.
    pub(super) fn stop_sharing(&mut self, cx: &mut Context<'_>, key: RequestKey) {
        let waiting = self.requests.get_mut(key).filter(|seen| seen.open).map(|seen| seen.first);
        if let Some(request) = waiting
            && !self.answer_from_cache(cx, key)
        {
            self.relay_request(cx, request);
        }
    }

    fn answer_from_cache(&mut self, cx: &mut Context<'_>, key: RequestKey) -> bool {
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
        others.filter_map(|seen| seen.sent).any(|sent| {
            let reaches_as_far = sent.hop_limit >= request.hop_limit - 1;
            now - sent.at < SHARE_WINDOW && reaches_as_far && sent.label < request.label && sent.label <= advertised
        })
    }

    /// Relays a request (procedure 4).
    fn relay_request(&mut self, cx: &mut Context<'_>, request: Request) {
        let skip = self.config.skip;
        let label = self.table.current(cx, request.dest).relayed_request(request.label, skip);
        if label <= Label::DESTINATION {
            return;
        }
        let origin_advert = request.origin_advert.and_then(|offered| {
            let advert = self.advertise(cx, request.origin, |ordering| ordering.pass_on(offered.label, skip))?;
            Some(Advert { lifetime: advert.lifetime.min(ORIGIN_LIFETIME), ..advert })
        });
        let (hop_limit, hops) = (request.hop_limit - 1, request.hops.saturating_add(1));
        self.broadcast_request(cx, Request { hop_limit, hops, label, origin_advert, ..request }, RELAY_JITTER);
    }

    fn broadcast_request(&mut self, cx: &mut Context<'_>, request: Request, jitter: Duration) {
        if let Some(seen) = self.requests.get_mut(RequestKey::of(&request)) {
            seen.sent = Some(Sent { at: cx.now, label: request.label, hop_limit: request.hop_limit });
        }
        cx.count(Stat::RequestsSent);
        cx.broadcast_request(request.dest, &Message::Request(request).emit(), jitter);
    }
}
