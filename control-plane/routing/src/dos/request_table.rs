//! The requests seen lately, each with its last hops: this node's part of the request DAG.

use std::hash::{Hash, Hasher};
use std::ops::RangeInclusive;

use xdpmesh_common::{Link, NodeAddr};

use super::Label;
use super::wire::Request;
use crate::Instant;
use crate::discovery::RequestTable;
use crate::metric::PathCost;
use crate::ordered::hash_by_link;
use crate::paths::{Purpose, Search};

const MAX_LAST_HOPS: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct RequestKey {
    pub dest: NodeAddr,
    pub origin: NodeAddr,
    id: u32,
}

impl RequestKey {
    pub fn of(request: &Request) -> Self {
        Self { dest: request.dest, origin: request.origin, id: request.id }
    }

    fn all_for(dest: NodeAddr) -> RangeInclusive<Self> {
        Self { dest, origin: NodeAddr(0), id: 0 }..=Self { dest, origin: NodeAddr(u32::MAX), id: u32::MAX }
    }
}

#[derive(Clone, Copy, Debug, Hash)]
pub(super) struct LastHop {
    pub link: Link,
    pub requested: Label,
    /// The cost from the origin to this node, by this hop.
    pub cost: PathCost,
    pub answered: bool,
}

#[derive(Clone, Copy, Debug, Hash)]
pub(super) struct Sent {
    pub at: Instant,
    pub label: Label,
    pub hop_limit: u8,
}

#[derive(Clone, Debug)]
pub(super) struct Seen {
    pub first: Request,
    pub search: Search,
    /// How often this node has relayed the request.
    pub relays: u8,
    /// Whether the origin has asked again since.
    pub is_superseded: bool,
    pub last_hops: Vec<LastHop>,
    /// The copy of the request that this node broadcast.
    pub sent: Option<Sent>,
    /// Whether the origin still waits for a reply from this node.
    pub open: bool,
    /// Whether this node's reply to the origin's last attempt was evidently lost. The nearest last hop may not hear
    /// this node, so every last hop now gets a reply.
    pub reply_was_lost: bool,
}

/// Last hops are shuffled before one is picked, so their order does not matter.
impl Hash for Seen {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        let Self { first, search, relays, is_superseded, last_hops, sent, open, reply_was_lost } = self;
        (first, search, relays, is_superseded, sent, open, reply_was_lost).hash(hasher);
        hash_by_link(last_hops, |hop| hop.link, hasher);
    }
}

impl Seen {
    /// Adds the sender of a copy that has cost `cost`, unless it is known or the copy may have passed through this node.
    /// A copy that `is_gain` is cheaper than all before it, so it has not, and it replaces its sender's earlier one.
    pub fn add_last_hop(&mut self, link: Link, copy: &Request, cost: PathCost, is_gain: bool) -> bool {
        if is_gain {
            self.last_hops.retain(|hop| hop.link != link);
            self.last_hops.truncate(MAX_LAST_HOPS - 1);
        }
        let is_cyclic = !is_gain && self.sent.is_some_and(|sent| copy.label < sent.label);
        let is_new = self.last_hops.iter().all(|hop| hop.link != link);
        let added = !is_cyclic && is_new && self.last_hops.len() < MAX_LAST_HOPS;
        if added {
            self.last_hops.push(LastHop { link, requested: copy.label, cost, answered: false });
        }
        added
    }

    pub fn least_cost(&self, is_counted: impl Fn(&LastHop) -> bool) -> Option<PathCost> {
        self.last_hops.iter().filter(|hop| is_counted(hop)).map(|hop| hop.cost).min()
    }
}

pub(super) type Requests = RequestTable<RequestKey, Seen>;

impl Requests {
    /// Records a new request, after which the origin's earlier attempts need no reply. Returns `None` if the table is
    /// full.
    pub(super) fn record(&mut self, request: Request, search: Search, now: Instant) -> Option<&mut Seen> {
        if self.is_full() {
            return None;
        }
        let mut reply_was_lost = false;
        for earlier in self.for_dest(request.dest).filter(|seen| seen.first.origin == request.origin) {
            (earlier.open, earlier.is_superseded) = (false, true);
            let is_retry = [earlier.search.purpose, search.purpose] == [Purpose::Find; 2];
            reply_was_lost |= is_retry && earlier.last_hops.iter().any(|hop| hop.answered);
        }
        let seen = Seen {
            first: request,
            search,
            relays: 0,
            is_superseded: false,
            last_hops: Vec::new(),
            sent: None,
            open: true,
            reply_was_lost,
        };
        self.insert(RequestKey::of(&request), seen, now)
    }

    pub(super) fn for_dest(&mut self, dest: NodeAddr) -> impl Iterator<Item = &mut Seen> {
        self.range_mut(RequestKey::all_for(dest))
    }

    pub(super) fn forget_link(&mut self, link: Link) {
        for (_, seen) in self.iter_mut() {
            seen.last_hops.retain(|hop| hop.link != link);
        }
    }
}
