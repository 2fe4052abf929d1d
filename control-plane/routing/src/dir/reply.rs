//! Route replies: sections 2.3.3 and 2.3.4.

use xdpmesh_common::Link;

use super::request_table::RequestKey;
use super::wire::{Message, PathHop, Reply, Request};
use super::{Dir, Fd};
use crate::Stat;
use crate::ordered::OrderedEntry;
use crate::ordered::Successor;
use crate::protocol::Context;
use crate::time::ROUTE_LIFETIME;

impl Dir {
    /// This node is the destination, or satisfies SDC from `distance` hops off.
    pub(super) fn answer(&mut self, cx: &mut Context<'_>, to: Link, request: Request, distance: u8) {
        let Request { dest, id, mut path, .. } = request;
        let index = path.len();
        path.push(PathHop { node: cx.addr().node, max_fd: Fd::of_hops(distance) });
        let reply = Reply { dest, id, feasible: Fd::of_hops(distance), distance, lifetime: ROUTE_LIFETIME, path };
        self.send_reply(cx, to, reply, index);
    }

    pub(super) fn receive_reply(&mut self, cx: &mut Context<'_>, from: Link, reply: Reply) {
        let Some(index) = reply.path.iter().position(|hop| hop.node == cx.addr().node) else { return };
        // No feasible distance is above its distance, and `Entry::accept` counts on that.
        let is_sound = reply.feasible <= Fd::of_hops(reply.distance) && !reply.lifetime.is_zero();
        let Some(distance) = reply.distance.checked_add(1).filter(|_| is_sound) else { return };
        let expires = cx.end_of(reply.lifetime);
        let successor = Successor { link: from, label: reply.feasible, distance, expires };
        self.table.learn(cx, reply.dest, |entry| entry.accept(successor, reply.path[index].max_fd));

        // Even if it brought nothing new: the route that made it so serves the origin too.
        if let Some(to) = reply.path[..index].last().and_then(|hop| cx.link_to(hop.node))
            && let Some(distance) = self.table.current(cx, reply.dest).successors().distance()
        {
            self.send_reply(cx, to, Reply { distance, ..reply }, index);
        }
    }

    /// Offers this node's route to the node before `place` on the path, unless the origin gains nothing by that.
    fn send_reply(&mut self, cx: &mut Context<'_>, to: Link, mut reply: Reply, index: usize) {
        let [.., last_hop, this] = reply.path[..=index] else { return };
        let (key, length) = (RequestKey::new(&reply.path, reply.dest, reply.id), index + usize::from(reply.distance));
        let is_dest = reply.dest == this.node;
        if !self.requests.is_news(key, length, last_hop.node, is_dest, cx.is_channel_busy()) {
            return;
        }
        if !is_dest {
            let Some(offer) = self.table.advertise(cx, reply.dest, |entry| entry.offer(to, this.max_fd)) else {
                return;
            };
            (reply.feasible, reply.distance, reply.lifetime) = offer;
        }
        self.requests.note_reply(key, length, last_hop.node, cx.now);
        cx.count(Stat::RepliesSent);
        cx.send(to, &Message::Reply(reply).emit());
    }
}
