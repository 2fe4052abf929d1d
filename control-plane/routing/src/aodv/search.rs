//! Requests and replies: sections 6.5 to 6.7.

use xdpmesh_common::{Link, NodeAddr};

use super::Aodv;
use super::entry::Label;
use super::routes::successor_in;
use super::wire::{Message, Reply, Request};
use crate::Stat;
use crate::ordered::{MIN_OFFERED_LIFETIME, Place};
use crate::protocol::{Context, EXPANDING_RING};

/// An origin that asks again has not got the reply, so this many later copies of its request get one too.
const SPARE_REPLIES: u8 = 3;

/// Where the replies to an origin's latest request go. The RFC takes the route to the origin, but a request
/// with a low sequence number, as after a reboot, sets up none.
#[derive(Clone, Copy, Debug, Hash)]
pub(super) struct Asker {
    link: Link,
    /// What it has been offered.
    best: Option<Label>,
}

impl Aodv {
    pub(super) fn receive_request(&mut self, cx: &mut Context<'_>, from: Link, request: Request) {
        let (key, ends) = ((request.origin, request.id), (request.dest, request.origin));
        if let Some(spare_replies) = self.seen.get_mut(key) {
            if let Some(fewer) = spare_replies.checked_sub(1) {
                *spare_replies = fewer;
                self.answer(cx, from, &request);
            }
            return;
        }
        if self.seen.insert(key, 0, cx.now).is_none() && request.dest != cx.addr().node {
            return cx.count_full(Stat::FullRequests);
        }
        self.routes.learn_way_back(cx, from, &request);
        let has_answered_in_vain = self.askers.get_mut(ends).is_some_and(|asker| asker.best.is_some());
        if self.answer(cx, from, &request) {
            if has_answered_in_vain && !cx.node.links.channel().is_busy() {
                self.seen.insert(key, SPARE_REPLIES, cx.now);
            }
        } else {
            // The last reply may have been lost on any link of its way. This tries them all at once.
            if is_network_wide(&request) && self.askers.get_mut(ends).is_some() {
                cx.rely_on(from);
            }
            self.askers.insert(ends, Asker { link: from, best: None }, cx.now);
            self.routes.relay(cx, request);
        }
    }

    /// False if the request must go on.
    fn answer(&mut self, cx: &mut Context<'_>, from: Link, request: &Request) -> bool {
        if request.dest == cx.addr().node {
            let sequence = self.routes.own_sequence().or_newer(request.dest_sequence);
            self.routes.set_own_sequence(cx, sequence);
        } else if self.may_answer(cx, from, request) {
            cx.count(Stat::RepliesCached);
            if request.wants_gratuitous {
                self.tell(cx, request.dest, request.origin);
            }
        } else {
            return false;
        }
        let best = self.send_reply(cx, from, request.dest, request.origin);
        self.askers.insert((request.dest, request.origin), Asker { link: from, best }, cx.now);
        true
    }

    /// Section 6.6: the route is valid, and no older than the one that the origin last had.
    fn may_answer(&mut self, cx: &mut Context<'_>, from: Link, request: &Request) -> bool {
        let entry = self.routes.table.current(cx, request.dest);
        let is_fresh = |own: Label| request.dest_sequence.is_none_or(|asked| !asked.is_newer_than(own.sequence));
        !request.is_for_destination_only
            && entry.valid_label().is_some_and(is_fresh)
            && entry.successors().remaining(cx.now) >= MIN_OFFERED_LIFETIME
            && !entry.leads_by(from)
    }

    pub(super) fn receive_reply(&mut self, cx: &mut Context<'_>, from: Link, reply: &Reply) {
        let Some(successor) = successor_in(cx, from, reply) else { return };
        let before = self.routes.table.current(cx, reply.dest).valid_label();
        self.routes.table.learn(cx, reply.dest, |entry| entry.accept(successor, successor.label.one_hop_on()));
        let Some(own) = self.routes.table.current(cx, reply.dest).valid_label() else { return };
        match self.askers.get_mut((reply.dest, reply.origin)) {
            // Even if the reply brought nothing new. The RFC drops it then, and the origin asks in vain.
            Some(asker) if asker.best.is_none_or(|best| own < best) => {
                asker.best = Some(own);
                let to = asker.link;
                self.send_reply(cx, to, reply.dest, reply.origin);
            }
            None if before != Some(own) => self.tell(cx, reply.origin, reply.dest),
            _ => {}
        }
    }

    /// Section 6.6.3: offers the route to `about` to the next hop towards `node`.
    fn tell(&mut self, cx: &mut Context<'_>, node: NodeAddr, about: NodeAddr) {
        let next = self.routes.table.current(cx, node).successors().iter().next().map(|successor| successor.link);
        next.into_iter().for_each(|to| _ = self.send_reply(cx, to, about, node));
    }

    fn send_reply(&mut self, cx: &mut Context<'_>, to: Link, dest: NodeAddr, origin: NodeAddr) -> Option<Label> {
        let (reply, label) = self.routes.offer(cx, dest, origin)?;
        cx.count(Stat::RepliesSent);
        cx.send(to, &Message::Reply(reply).emit());
        Some(label)
    }

    pub(super) fn forget_askers(&mut self, link: Link) {
        self.askers.take(|_, asker| asker.link == link);
    }
}

fn is_network_wide(request: &Request) -> bool {
    EXPANDING_RING.last().is_some_and(|&(widest, _)| request.ttl.saturating_add(request.hops) >= widest)
}
