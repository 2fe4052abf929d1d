//! Requests from the end of the hold-down, kept for after it, so that nodes
//! which start together do not miss each other's first floods.

use std::collections::VecDeque;
use std::time::Duration;

use xdpmesh_common::{Link, NodeAddr};

use crate::protocol::Context;
use crate::{Instant, Stat};

const WINDOW: Duration = Duration::from_millis(500);
const MAX_DEFERRED: usize = 256;

#[derive(Clone, Debug, Hash)]
pub(crate) struct Deferred<R> {
    requests: VecDeque<(Link, R)>,
    until: Instant,
}

impl<R> Default for Deferred<R> {
    fn default() -> Self {
        Self { requests: VecDeque::new(), until: Instant::default() }
    }
}

impl<R> Deferred<R> {
    /// Defers `request`. Returns false if the end of the hold-down is too far off, or if the queue is full.
    pub fn keep(&mut self, cx: &Context<'_>, from: Link, request: R) -> bool {
        let is_kept = cx.hold_down_ends() - cx.now <= WINDOW && self.requests.len() < MAX_DEFERRED;
        if is_kept {
            self.requests.push_back((from, request));
            self.until = cx.hold_down_ends();
        }
        is_kept
    }

    /// Returns whether to act on a request for `dest` now. During the hold-down, a node answers only for itself.
    pub fn admits(&mut self, cx: &mut Context<'_>, from: Link, request: R, dest: NodeAddr) -> bool {
        if cx.now >= cx.hold_down_ends() {
            return true;
        }
        let is_for_self = dest == cx.addr().node;
        if !self.keep(cx, from, request) && !is_for_self {
            cx.count(Stat::DropHoldDown);
        }
        is_for_self
    }

    pub fn forget_link(&mut self, link: Link) {
        self.requests.retain(|&(from, _)| from != link);
    }

    pub fn pop_due(&mut self, now: Instant) -> Option<(Link, R)> {
        if self.until <= now { self.requests.pop_front() } else { None }
    }

    pub fn deadline(&self) -> Option<Instant> {
        (!self.requests.is_empty()).then_some(self.until)
    }
}
