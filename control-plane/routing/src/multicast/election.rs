//! Of the routers on one LAN only one, its *forwarder*, carries multicast. Two would double every packet.
//!
//! Each router says hello on the LAN. A router that reaches the mesh goes first, then the one that forwards already, and
//! then the one with the lowest address.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::Duration;

use xdpmesh_common::{Mac, NodeAddr};

use super::wire::LanHello;
use crate::Instant;
use crate::time::earliest;

/// A new router listens this long before it forwards, and says hello three times meanwhile.
const LISTENING: Duration = Duration::from_millis(300);
const INTERVAL_ALONE: Duration = Duration::from_secs(5);
const INTERVAL: Duration = Duration::from_secs(1);
const HOLD_TIME: Duration = Duration::from_millis(3500);
/// The shortest time between two hellos.
const MIN_GAP: Duration = Duration::from_millis(20);
/// Further routers on the LAN are ignored.
const MAX_RIVALS: usize = 16;

/// A router, and its interface on the LAN. One router may have two there.
pub(super) type Candidate = (NodeAddr, Mac);

#[derive(Clone, Debug)]
pub(super) struct Election {
    node: Candidate,
    pub own: LanHello,
    /// The last hello of each other router, and when it expires.
    rivals: BTreeMap<Candidate, (LanHello, Instant)>,
    listens_until: Option<Instant>,
    last_hello: Instant,
    next_hello: Instant,
}

impl Election {
    /// A router that takes over a dataplane that `forwards` goes on at once.
    pub fn new(node: Candidate, has_mesh: bool, forwards: bool, now: Instant) -> Self {
        let (own, listens_until) = (LanHello { stays: true, has_mesh, forwards }, (!forwards).then(|| now + LISTENING));
        Self { node, own, rivals: BTreeMap::new(), listens_until, last_hello: Instant::default(), next_hello: now }
    }

    pub fn set_mac(&mut self, mac: Mac) {
        self.node.1 = mac;
    }

    pub fn is_shared(&self) -> bool {
        !self.rivals.is_empty()
    }

    /// Returns the router that says that it forwards.
    pub fn forwarder(&self) -> Option<NodeAddr> {
        let rival = self.rivals.iter().find(|(_, (hello, _))| hello.forwards).map(|(&rival, _)| rival);
        self.own.forwards.then_some(self.node).or(rival).map(|(router, _)| router)
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([Some(self.next_hello), self.listens_until, self.rivals.values().map(|&(_, until)| until).min()])
    }

    fn say_hello_within(&mut self, gap: Duration) {
        self.next_hello = self.next_hello.min(self.last_hello + gap);
    }

    /// Changes what this router says of itself.
    pub fn change(&mut self, own: LanHello) {
        if std::mem::replace(&mut self.own, own) != own {
            self.say_hello_within(MIN_GAP);
        }
    }

    /// Records that another router delivers packets on the LAN.
    pub fn note_stranger(&mut self) {
        self.say_hello_within(INTERVAL);
    }

    pub fn note_hello(&mut self, from: Candidate, hello: LanHello, now: Instant) {
        // An access point may send a router's own broadcasts back.
        if from == self.node {
            return;
        }
        let old = self.rivals.remove(&from).map(|(old, _)| old);
        if hello.stays && self.rivals.len() < MAX_RIVALS {
            self.rivals.insert(from, (hello, now + HOLD_TIME));
        }
        // A rival that has restarted says the same as before, but must hear of the forwarder before it stops listening.
        if old != Some(hello) || self.own.forwards {
            self.say_hello_within(MIN_GAP);
        }
    }

    /// Holds the election, and returns the hello to send if one is due.
    pub fn take_due(&mut self, now: Instant) -> Option<LanHello> {
        self.rivals.retain(|_, (_, until)| *until > now);
        self.listens_until.take_if(|until| *until <= now);
        let is_best =
            self.rivals.iter().all(|(&rival, &(hello, _))| (self.own, Reverse(self.node)) > (hello, Reverse(rival)));
        self.change(LanHello { forwards: is_best && self.own.stays && self.listens_until.is_none(), ..self.own });
        if now < self.next_hello {
            return None;
        }
        let usual = if self.is_shared() { INTERVAL } else { INTERVAL_ALONE };
        (self.last_hello, self.next_hello) = (now, now + self.listens_until.map_or(usual, |_| LISTENING / 3));
        Some(self.own)
    }
}
