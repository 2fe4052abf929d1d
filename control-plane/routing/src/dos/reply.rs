//! Route replies: procedures 5 and 6.

use std::collections::BTreeSet;

use rand::seq::SliceRandom;
use xdpmesh_common::{Link, NodeAddr};

use super::ordering::Ordering;
use super::request_table::LastHop;
use super::wire::{Advert, Message};
use super::{Dos, Label};
use crate::Stat;
use crate::ordered::Successor;
use crate::protocol::Context;

impl Dos {
    /// Takes the sender of `advert` as a successor, if SAC allows.
    pub(super) fn learn(&mut self, cx: &mut Context<'_>, dest: NodeAddr, link: Link, advert: Advert) -> bool {
        let (distance, expires) = (advert.distance.saturating_add(1), cx.end_of(advert.lifetime));
        let successor = Successor { link, label: advert.label, distance, expires };
        !advert.lifetime.is_zero() && self.table.learn(cx, dest, |ordering| ordering.accept(successor))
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
        let accepted = self.learn(cx, dest, from, advert);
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
        for seen in self.requests.for_dest(dest) {
            if !seen.open || only.is_some_and(|origin| origin != seen.first.origin) {
                continue;
            }
            let mut waiting: Vec<&mut LastHop> = seen.last_hops.iter_mut().collect();
            waiting.retain(|hop| !hop.answered && ordering.can_answer(hop.requested));
            if !seen.reply_was_lost {
                let least = waiting.iter().map(|hop| hop.hops).min();
                waiting.retain(|hop| Some(hop.hops) == least);
                waiting.shuffle(cx.rng());
                waiting.truncate(self.config.replies_per_origin);
            }
            for hop in waiting {
                receivers.insert(hop.link);
                strictest = strictest.min(hop.requested);
                (hop.answered, seen.open) = (true, false);
            }
        }
        let skip = self.config.skip;
        if !receivers.is_empty()
            && let Some(advert) = self.advertise(cx, dest, |ordering| ordering.answer(strictest, skip))
        {
            receivers.into_iter().for_each(|to| send_reply(cx, to, dest, advert));
        }
    }
}

pub(super) fn send_reply(cx: &mut Context<'_>, to: Link, dest: NodeAddr, advert: Advert) {
    cx.count(Stat::RepliesSent);
    cx.send(to, &Message::Reply { dest, advert }.emit());
}
