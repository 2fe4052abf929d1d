//! Route requests: section 6.5.

use xdpmesh_common::Link;

use super::Aodv;
use super::ordering::Label;
use super::wire::Request;
use crate::Stat;
use crate::protocol::{Context, EXPANDING_RING};

/// The number of later copies of a repeated request that also get a reply, since the first reply was lost.
const SPARE_REPLIES: u8 = 3;

/// The neighbour that gets the replies to an origin's latest request. The RFC uses the reverse route, but a request
/// with a low sequence number, as after a reboot, sets up none.
#[derive(Clone, Copy, Debug, Hash)]
pub(super) struct Requester {
    pub link: Link,
    /// The best label that the requester has been offered.
    pub best: Option<Label>,
}

impl Aodv {
    pub(super) fn receive_request(&mut self, cx: &mut Context<'_>, from: Link, request: Request) {
        let Some(search) = cx.receive_search(from, request.dest, request.origin, request.hops) else { return };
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
        self.routes.learn_reverse_route(cx, from, &request);
        let reply_was_lost = self.requesters.get_mut(ends).is_some_and(|requester| requester.best.is_some());
        if self.answer(cx, from, &request) {
            if reply_was_lost && !search.is_refresh() && !cx.is_channel_busy() {
                self.seen.insert(key, SPARE_REPLIES, cx.now);
            }
        } else {
            // The last reply may have been lost on any link of its path. Each relay tests its own link, all at once.
            if is_network_wide(&request) && !search.is_refresh() && self.requesters.get_mut(ends).is_some() {
                cx.rely_on(from);
            }
            self.requesters.insert(ends, Requester { link: from, best: None }, cx.now);
            self.routes.relay(cx, from, request, search);
        }
    }

    pub(super) fn forget_requesters(&mut self, link: Link) {
        self.requesters.take(|_, requester| requester.link == link);
    }
}

fn is_network_wide(request: &Request) -> bool {
    EXPANDING_RING.last().is_some_and(|&(widest, _)| request.ttl.saturating_add(request.hops) >= widest)
}
