//! Single steps of a router, for a model checker. The checker replaces the clock, chance and discovery's retries, and
//! decides when each step happens.

use std::hash::{Hash, Hasher};
use std::time::Duration;

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;
use xdpmesh_common::control::BootId;
use xdpmesh_common::{Link, NodeAddr};

use super::Router;
use super::links::follow_link_monitor;
use crate::link::Action;
use crate::protocol::Context;
use crate::{Instant, Maps, paths};

impl Router {
    pub fn reseed(&mut self, seed: u64) {
        self.node.rng = ChaCha8Rng::seed_from_u64(seed);
    }

    /// Makes one attempt of a search, with no retry.
    pub fn request_route(&mut self, now: Instant, maps: &mut dyn Maps, dest: NodeAddr, hop_limit: u8) {
        self.protocol.request_route(&mut Context { now, maps, node: &mut self.node }, dest, hop_limit);
    }

    /// Refreshes the route to `dest`, and renews each of its spare next hops.
    pub fn refresh_route(&mut self, now: Instant, maps: &mut dyn Maps, dest: NodeAddr) {
        let cx = &mut Context { now, maps, node: &mut self.node };
        self.protocol.refresh_route(cx, dest);
        for spare in cx.route(dest).unwrap_or_default().hops().iter().skip(1) {
            self.protocol.renew_spare(cx, dest, spare.link);
        }
    }

    /// Fails `link` as if the link monitor had found it silent.
    pub fn fail_link(&mut self, now: Instant, maps: &mut dyn Maps, link: Link) {
        self.conclude(now, maps, Action::Forget(link));
    }

    /// Acts as if the link monitor had suspected `link`, so that the routes by it linger.
    pub fn suspect_link(&mut self, now: Instant, maps: &mut dyn Maps, link: Link) {
        self.conclude(now, maps, Action::Suspect(link));
    }

    fn conclude(&mut self, now: Instant, maps: &mut dyn Maps, action: Action) {
        self.node.links.conclude(action);
        let cx = &mut Context { now, maps, node: &mut self.node };
        follow_link_monitor(cx, self.protocol.as_mut(), &mut self.discovery);
    }

    /// Returns the boot ID that this router would confirm to the neighbour on `link`.
    pub fn known_boot_id(&self, link: Link) -> Option<BootId> {
        self.node.links.identity(link).filter(|_| !self.node.links.is_in_doubt(link)).map(|(_, boot_id)| boot_id)
    }

    /// Acts as if an echo that has just left by `link` were answered by the neighbour with `identity`.
    pub fn identify(&mut self, now: Instant, maps: &mut dyn Maps, link: Link, identity: (NodeAddr, BootId)) {
        self.node.links.identify(link, identity, now);
        self.conclude(now, maps, Action::EchoesLost(0));
    }

    /// Returns whether an echo must show which incarnation is on `link`.
    pub fn is_in_doubt(&self, link: Link) -> bool {
        self.node.links.is_in_doubt(link)
    }

    pub fn protocol_deadline(&self) -> Option<Instant> {
        self.protocol.deadline()
    }

    /// Runs the protocol's timers but not the link monitor's, and sends what waits, without its jitter.
    pub fn settle(&mut self, now: Instant, maps: &mut dyn Maps) {
        let cx = &mut Context { now, maps, node: &mut self.node };
        let soon = now + Duration::from_secs(1);
        super::incoming::read_delayed(cx, self.protocol.as_mut(), soon);
        self.protocol.handle_timer(cx);
        paths::send_floods(cx, soon);
        while let Some(due) = cx.node.outbox.deadline() {
            // Numbered broadcasts would make equal frames differ.
            for (to, body) in cx.node.outbox.take_due(due) {
                cx.node.broadcasts = Default::default();
                cx.send_messages(to, body, false);
            }
        }
        // A checker may deliver any frame again, so none needs to be held.
        cx.node.held_frames.clear();
    }

    /// Copies the router. Returns `None` if its protocol cannot be checked.
    pub fn duplicate(&self) -> Option<Self> {
        let protocol = self.protocol.as_checkable()?.duplicate();
        let (edge, multicast) = (self.edge.clone(), self.multicast.clone());
        Some(Self {
            node: self.node.clone(),
            protocol,
            discovery: self.discovery.clone(),
            edge,
            multicast,
            claims: self.claims.clone(),
            survey: self.survey.clone(),
        })
    }

    /// Hashes all the state of a settled router that frames and the steps above can depend on.
    pub fn hash_state(&self, mut hasher: &mut dyn Hasher) {
        (self.node.config.boot_id, self.node.config.checks_admission()).hash(&mut hasher);
        self.node.links.hash_neighbors(&mut hasher);
        self.protocol.as_checkable().inspect(|protocol| protocol.hash_state(hasher));
    }
}
