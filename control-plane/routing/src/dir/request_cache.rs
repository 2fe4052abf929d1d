//! The requests seen lately. The paper keeps no such state, and so would relay a request once for every path.

use std::collections::BTreeMap;

use xdpmesh_common::NodeAddr;
use xdpmesh_common::route::MAX_HOPS;

use super::wire::Stop;
use crate::Instant;
use crate::ordered::{MAX_REQUESTS, REQUEST_LIFETIME};
use crate::time::Timers;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct RequestKey {
    origin: Option<NodeAddr>,
    dest: NodeAddr,
    id: u32,
}

impl RequestKey {
    pub fn new(path: &[Stop], dest: NodeAddr, id: u32) -> Self {
        Self { origin: path.first().map(|stop| stop.node), dest, id }
    }
}

#[derive(Clone, Debug, Default, Hash)]
pub(super) struct Seen {
    pub relayed: bool,
    /// The length of the shortest route that this node has offered the origin.
    shortest: Option<usize>,
    /// Who has had a reply of that length.
    answered: Vec<NodeAddr>,
}

impl Seen {
    pub fn is_answered(&self) -> bool {
        self.shortest.is_some()
    }

    /// Whether the origin gains by a route of `length` through `last_hop`: it is shorter, or, if `ties` count, another.
    pub fn is_news(&self, length: usize, last_hop: NodeAddr, ties: bool) -> bool {
        let is_another = ties && self.answered.len() < MAX_HOPS && !self.answered.contains(&last_hop);
        self.shortest.is_none_or(|shortest| length < shortest || length == shortest && is_another)
    }

    pub fn note_reply(&mut self, length: usize, last_hop: NodeAddr) {
        if self.shortest.replace(length) != Some(length) {
            self.answered.clear();
        }
        self.answered.push(last_hop);
        self.answered.sort();
    }
}

#[derive(Clone, Debug, Default, Hash)]
pub(super) struct RequestCache {
    seen: BTreeMap<RequestKey, Seen>,
    expiry: Timers<RequestKey>,
}

impl RequestCache {
    pub fn get(&self, key: RequestKey) -> Option<&Seen> {
        self.seen.get(&key)
    }

    /// `None` if it is new and the cache is full.
    pub fn entry(&mut self, key: RequestKey, now: Instant) -> Option<&mut Seen> {
        if !self.seen.contains_key(&key) {
            if self.seen.len() >= MAX_REQUESTS {
                return None;
            }
            self.expiry.set(key, now + REQUEST_LIFETIME);
        }
        Some(self.seen.entry(key).or_default())
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.expiry.next()
    }

    pub fn expire(&mut self, now: Instant) {
        while let Some(key) = self.expiry.pop_due(now) {
            self.seen.remove(&key);
        }
    }
}
