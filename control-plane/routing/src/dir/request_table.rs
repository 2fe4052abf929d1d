//! The requests seen lately. The paper keeps no such state, and so would relay a request once for every path.

use std::time::Duration;

use xdpmesh_common::NodeAddr;
use xdpmesh_common::route::MAX_HOPS;

use super::wire::{PathHop, Request};
use crate::Instant;
use crate::discovery::RequestTable;
use crate::paths::Search;
use crate::time::{Timers, earliest};

/// How long a copy from a suspect last hop waits for another copy. It allows for a detour of a few relays.
const SUSPECT_WAIT: Duration = Duration::from_millis(25);
const MAX_ANSWERED: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct RequestKey {
    origin: Option<NodeAddr>,
    dest: NodeAddr,
    id: u32,
}

impl RequestKey {
    pub fn new(path: &[PathHop], dest: NodeAddr, id: u32) -> Self {
        Self { origin: path.first().map(|hop| hop.node), dest, id }
    }
}

#[derive(Clone, Debug, Default, Hash)]
struct Seen {
    relayed: bool,
    /// The length of the shortest route that this node has offered the origin.
    shortest: Option<usize>,
    /// The last hops that have had a reply.
    answered: Vec<NodeAddr>,
    is_refresh: bool,
    postponed: Option<(Request, Search)>,
}

#[derive(Clone, Debug, Default, Hash)]
pub(super) struct Requests {
    seen: RequestTable<RequestKey, Seen>,
    postponed: Timers<RequestKey>,
}

impl Requests {
    pub fn is_relayed(&self, key: RequestKey) -> bool {
        self.seen.get(key).is_some_and(|seen| seen.relayed)
    }

    pub fn is_answered(&self, key: RequestKey) -> bool {
        self.seen.get(key).is_some_and(|seen| seen.shortest.is_some())
    }

    /// Returns the last hops that got a reply to the origin's other attempts. Those replies evidently did not arrive,
    /// so these neighbours may not hear this node.
    pub fn suspects(&self, key: RequestKey) -> impl Iterator<Item = NodeAddr> {
        let attempts = self.seen.range(RequestKey { id: 0, ..key }..=RequestKey { id: u32::MAX, ..key });
        let is_retry = self.seen.get(key).is_none_or(|seen| !seen.is_refresh);
        let others = attempts.filter(move |(other, seen)| is_retry && **other != key && !seen.is_refresh);
        others.flat_map(|(_, seen)| seen.answered.iter().copied())
    }

    /// Records that the request is a refresh, which does not mean that an earlier reply was lost.
    pub fn note_refresh(&mut self, key: RequestKey, now: Instant) {
        if let Some(seen) = self.seen.get_or_default(key, now) {
            seen.is_refresh = true;
        }
    }

    /// Returns whether the origin may gain from a route of `length` through `last_hop`. An equally long route counts if
    /// `ties` is set. On a busy channel only a shorter route is worth the airtime.
    pub fn is_news(&self, key: RequestKey, length: usize, last_hop: NodeAddr, ties: bool, is_busy: bool) -> bool {
        let Some(Seen { shortest: Some(shortest), answered, .. }) = self.seen.get(key) else { return true };
        let is_tie = ties && length == *shortest && answered.len() < MAX_HOPS;
        let is_retry = answered.len() < MAX_ANSWERED && self.suspects(key).next().is_some();
        length < *shortest || !is_busy && !answered.contains(&last_hop) && (is_tie || is_retry)
    }

    pub fn note_reply(&mut self, key: RequestKey, length: usize, last_hop: NodeAddr, now: Instant) {
        let Some(seen) = self.seen.get_or_default(key, now) else { return };
        seen.shortest = Some(seen.shortest.map_or(length, |shortest| shortest.min(length)));
        if let (Err(index), true) = (seen.answered.binary_search(&last_hop), seen.answered.len() < MAX_ANSWERED) {
            seen.answered.insert(index, last_hop);
        }
    }

    /// Returns false if the request table is full.
    pub fn note_relayed(&mut self, key: RequestKey, now: Instant) -> bool {
        self.postponed.cancel(key);
        self.seen.get_or_default(key, now).map(|seen| (seen.relayed, seen.postponed) = (true, None)).is_some()
    }

    /// Holds `copy` in place of any earlier copy, which also came sooner in the attempt that failed. Returns false if
    /// the request table is full.
    pub fn postpone(&mut self, key: RequestKey, copy: (Request, Search), now: Instant) -> bool {
        let Some(seen) = self.seen.get_or_default(key, now) else { return false };
        if seen.postponed.replace(copy).is_none() {
            self.postponed.set(key, now + SUSPECT_WAIT);
        }
        true
    }

    pub fn pop_postponed(&mut self, now: Instant) -> Option<(Request, Search)> {
        std::iter::from_fn(|| self.postponed.pop_due(now)).find_map(|key| self.seen.get_mut(key)?.postponed.take())
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.seen.deadline(), self.postponed.next()])
    }

    pub fn expire(&mut self, now: Instant) {
        self.seen.expire(now);
    }
}
