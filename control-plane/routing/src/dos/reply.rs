//! Route replies: procedures 5 and 6.

use std::collections::BTreeSet;

use rand::seq::SliceRandom;
use xdpmesh_common::{Link, NodeAddr};

use super::ordering::Ordering;
use super::request_table::LastHop;
use super::wire::{Advert, Message};
use super::{Dos, Label};
use crate::Stat;
use crate::ordered::{OrderedEntry, Successor};
use crate::paths::Purpose;
use crate::protocol::Context;

impl Dos {
    /// Takes the sender of `advert` as a successor, if SAC allows. `is_mutual` says whether `dest` has a route back.
    pub(super) fn learn(
        &mut self,
        cx: &mut Context<'_>,
        dest: NodeAddr,
        link: Link,
        advert: Advert,
        is_mutual: bool,
    ) -> bool {
        let is_new = self.table.current(cx, dest).successors().is_empty();
        let successor =
            Successor::offered(cx, dest, link, advert.label, advert.distance.saturating_add(1), advert.lifetime);
        let is_accepted =
            !advert.lifetime.is_zero() && self.table.learn(cx, dest, |ordering| ordering.accept(successor));
        // After a repair, the destination keeps the route back that it had.
        if is_accepted && is_new && !is_mutual && !cx.was_route_broken(dest) {
            cx.introduce_on_use(dest);
        }
        is_accepted
    }

    pub(super) fn advertise(
        &mut self,
        cx: &mut Context<'_>,
        dest: NodeAddr,
        choose: impl FnOnce(&mut Ordering) -> Option<Label>,
    ) -> Option<Advert> {
        let (label, distance, lifetime) = self.table.advertise(cx, dest, choose)?;
        Some(Advert { label, distance, lifetime })
    }

    /// Handles a reply (procedure 6). An overheard reply gives a successor, but is not relayed.
    pub(super) fn receive_reply(
        &mut self,
        cx: &mut Context<'_>,
        from: Link,
        overheard: bool,
        dest: NodeAddr,
        advert: Advert,
    ) {
        let has_asked = self.requests.for_dest(dest).any(|seen| seen.first.origin == cx.addr().node);
        let accepted = self.learn(cx, dest, from, advert, has_asked && !overheard && !cx.is_reply_cached(dest));
        if !overheard {
            // Even if the reply was not feasible, the route already known may answer the requests (theorem 7).
            self.answer_open_requests(cx, dest, None);
        } else if accepted {
            cx.count(Stat::RepliesOverheard);
        }
    }

    /// Replies to each waiting origin that can be answered (procedure 5), or just to the origin in `only`.
    pub(super) fn answer_open_requests(&mut self, cx: &mut Context<'_>, dest: NodeAddr, only: Option<NodeAddr>) {
        let ordering = self.table.current(cx, dest);
        let mut receivers = BTreeSet::new();
        let mut strictest = Label::INFINITY;
        let (mut is_refreshed, mut is_cached) = (false, cx.is_reply_cached(dest));
        for seen in self.requests.for_dest(dest) {
            if seen.is_superseded || only.is_some_and(|origin| origin != seen.first.origin) {
                continue;
            }
            // After one reply, only a last hop on a clearly cheaper path gets another.
            let (search, answered) = (seen.search, seen.least_cost(|hop| hop.answered));
            let is_owed = |hop: &LastHop| answered.is_some_and(|known| cx.is_clear_gain(&search, hop.cost, known));
            let mut waiting: Vec<&mut LastHop> = seen.last_hops.iter_mut().collect();
            waiting.retain(|hop| !hop.answered && (seen.open || is_owed(hop)) && ordering.can_answer(hop.requested));
            if !seen.reply_was_lost {
                let least = waiting.iter().map(|hop| hop.cost).min();
                waiting.retain(|hop| Some(hop.cost) == least);
                waiting.shuffle(cx.rng());
                waiting.truncate(self.config.replies_per_origin);
            }
            for hop in waiting {
                receivers.insert(hop.link);
                strictest = strictest.min(hop.requested);
                (hop.answered, seen.open) = (true, false);
                is_cached |= seen.sent.is_none() && search.purpose == Purpose::Find;
                is_refreshed |= search.is_refresh();
            }
        }
        if is_refreshed {
            cx.note_refreshed(dest);
        }
        let (skip, answer) =
            (self.config.skip, if cx.uses_costs() { Ordering::answer_keeping } else { Ordering::answer });
        if !receivers.is_empty()
            && let Some(advert) = self.advertise(cx, dest, |ordering| answer(ordering, strictest, skip))
        {
            receivers.into_iter().for_each(|to| send_reply(cx, to, dest, advert, is_cached));
        }
    }
}

pub(super) fn send_reply(cx: &mut Context<'_>, to: Link, dest: NodeAddr, advert: Advert, is_cached: bool) {
    cx.count(Stat::RepliesSent);
    let reply = Message::Reply { dest, advert }.emit();
    cx.send_reply(to, dest, if is_cached { cx.marked_as_cached(reply, dest) } else { reply });
}
