//! Single steps of a router, for a model checker. The checker replaces the clock, chance and discovery's retries, and
//! decides when each step happens.

use std::hash::{Hash, Hasher};

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;
use xdpmesh_common::{Link, NodeAddr};

use super::Router;
use super::outgoing::{follow_link_monitor, send_messages};
use crate::protocol::Context;
use crate::{Instant, Maps};

impl Router {
    pub fn reseed(&mut self, seed: u64) {
        self.node.rng = ChaCha8Rng::seed_from_u64(seed);
    }

    /// Makes one attempt of a search, with no retry.
    pub fn request_route(&mut self, now: Instant, maps: &mut dyn Maps, dest: NodeAddr, hop_limit: u8) {
        self.protocol.request_route(&mut Context { now, maps, node: &mut self.node }, dest, hop_limit);
    }

    /// Fails `link` as if the link monitor had found it silent.
    pub fn fail_link(&mut self, now: Instant, maps: &mut dyn Maps, link: Link) {
        self.node.links.note_failure(link);
        follow_link_monitor(&mut Context { now, maps, node: &mut self.node }, self.protocol.as_mut());
    }

    pub fn protocol_deadline(&self) -> Option<Instant> {
        self.protocol.deadline()
    }

    /// Runs the protocol's timers but not the link monitor's, and sends what waits, without its jitter.
    pub fn settle(&mut self, now: Instant, maps: &mut dyn Maps) {
        let cx = &mut Context { now, maps, node: &mut self.node };
        self.protocol.handle_timer(cx);
        while let Some(due) = cx.node.outbox.deadline() {
            send_messages(cx, due);
        }
    }

    /// Copies the router. Returns `None` if its protocol cannot be checked.
    pub fn duplicate(&self) -> Option<Self> {
        let protocol = self.protocol.as_checkable()?.duplicate();
        Some(Self { node: self.node.clone(), protocol, discovery: self.discovery.clone(), edge: self.edge.clone() })
    }

    /// Hashes all the state of a settled router that frames and the steps above can depend on.
    pub fn hash_state(&self, mut hasher: &mut dyn Hasher) {
        (self.node.config.boot_id, self.node.hold_down_ends).hash(&mut hasher);
        self.node.links.hash_neighbors(&mut hasher);
        self.protocol.as_checkable().inspect(|protocol| protocol.hash_state(hasher));
    }
}
