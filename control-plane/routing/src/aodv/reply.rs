//! Route replies: sections 6.6 and 6.7.

use xdpmesh_common::{Link, NodeAddr};

use super::Aodv;
use super::ordering::Label;
use super::request::Requester;
use super::routes::successor_in;
use super::wire::{Message, Reply, Request};
use crate::Stat;
use crate::ordered::OrderedEntry;
use crate::protocol::Context;
use crate::time::MIN_OFFERED_LIFETIME;

impl Aodv {
    /// Replies to `request` if this node can. Returns false if the request must be relayed.
    pub(super) fn answer(&mut self, cx: &mut Context<'_>, from: Link, request: &Request) -> bool {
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
        self.requesters.insert((request.dest, request.origin), Requester { link: from, best }, cx.now);
        true
    }

    /// Returns whether the route is valid and no older than the origin's last one (section 6.6).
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
        match self.requesters.get_mut((reply.dest, reply.origin)) {
            // Forward the reply even if it brought nothing new. The RFC drops it then, and the origin asks in vain.
            Some(requester) if requester.best.is_none_or(|best| own < best) => {
                requester.best = Some(own);
                let to = requester.link;
                self.send_reply(cx, to, reply.dest, reply.origin);
            }
            None if before != Some(own) => self.tell(cx, reply.origin, reply.dest),
            _ => {}
        }
    }

    /// Sends a gratuitous reply (section 6.6.3) with the route to `about` to the next hop towards `node`.
    fn tell(&mut self, cx: &mut Context<'_>, node: NodeAddr, about: NodeAddr) {
        let next = self.routes.table.current(cx, node).successors().iter().next().map(|successor| successor.link);
        next.into_iter().for_each(|to| _ = self.send_reply(cx, to, about, node));
    }

    fn send_reply(&mut self, cx: &mut Context<'_>, to: Link, dest: NodeAddr, origin: NodeAddr) -> Option<Label> {
        let (reply, label) = self.routes.offer(cx, dest, origin)?;
        cx.count(Stat::RepliesSent);
        cx.send_reply(to, dest, Message::Reply(reply).emit());
        Some(label)
    }
}
