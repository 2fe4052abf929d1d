//! Route replies (sections 8.2.4 and 8.2.5), and overhearing them for the paper's suppression.

use xdpmesh_common::NodeAddr;

use super::Dsr;
use super::request_table::RequestKey;
use super::wire::{Packet, Reply};
use crate::Stat;
use crate::protocol::Context;

impl Dsr {
    /// Records the length of an overheard reply's route (the first half of the paper's figure 2).
    pub(super) fn note_reply(&mut self, cx: &Context<'_>, initiator: NodeAddr, reply: &Reply) {
        if let (Some(id), Some(&target)) = (reply.request_id, reply.route.last())
            && self.config.suppresses_replies
            && let Some(seen) = self.requests.get_or_default(RequestKey { initiator, target, id }, cx.now)
            && seen.copies == 0
        {
            seen.hops_overheard = Some(seen.hops_overheard.unwrap_or(usize::MAX).min(reply.route.len()));
        }
    }

    /// Cancels delayed replies that are no shorter than the `hops` that the initiator already uses (section 8.2.5).
    pub(super) fn cancel_replies(&mut self, cx: &mut Context<'_>, initiator: NodeAddr, target: NodeAddr, hops: usize) {
        for key in self.delays.keys().filter(|key| (key.initiator, key.target) == (initiator, target)) {
            if self
                .requests
                .get_mut(key)
                .is_some_and(|seen| seen.delayed.take_if(|(route, _)| hops < route.len()).is_some())
            {
                cx.count(Stat::RepliesCancelled);
            }
        }
    }

    pub(super) fn send_delayed_replies(&mut self, cx: &mut Context<'_>) {
        while let Some(key) = self.delays.pop_due(cx.now) {
            if let Some((route, index)) = self.requests.get_mut(key).and_then(|seen| seen.delayed.take()) {
                cx.count(Stat::RepliesCached);
                self.send_reply(cx, &route, index, key.id);
            }
        }
    }

    pub(super) fn send_reply(&mut self, cx: &mut Context<'_>, route: &[NodeAddr], index: usize, request_id: u16) {
        reply_packet(route, index, Some(request_id)).iter().for_each(|reply| self.send_routed(cx, reply, None));
    }
}

/// Builds the reply that carries `route` from the node at `index` back to its first node (section 8.2.4).
pub(super) fn reply_packet(route: &[NodeAddr], index: usize, request_id: Option<u16>) -> Option<Packet> {
    let reverse_route: Vec<NodeAddr> = route[..=index].iter().rev().copied().collect();
    Some(Packet { reply: Some(Reply { route: route[1..].to_vec(), request_id }), ..Packet::along(&reverse_route)? })
}
