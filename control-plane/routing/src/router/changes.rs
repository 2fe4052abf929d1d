//! The settings that can change while the router runs.

use rand::RngExt;

use super::Router;
use crate::auth::Guard;
use crate::edge::Policy;
use crate::protocol::Context;
use crate::{Instant, Keys, Limits, Maps, multicast, retirement};

impl Router {
    /// Replaces the keys. What is known of the neighbours' sessions stays, so no frame has to wait for a challenge.
    pub fn set_keys(&mut self, now: Instant, keys: Option<Keys>) {
        self.node
            .config
            .set_echo_keys(keys.as_ref().map_or([xdpmesh_common::echo::EchoKey([0; 2]); 2], Keys::for_echoes));
        self.node.guard = match (self.node.guard.take(), keys) {
            (Some(guard), Some(keys)) => Some(guard.with_keys(keys)),
            (_, keys) => keys.map(|keys| Guard::new(keys, self.node.rng.random(), now)),
        };
    }

    /// Replaces the limits. That of the routes must stay within the dataplane's table.
    pub fn set_limits(&mut self, limits: Limits) {
        (self.node.limits, self.node.links.limits) = (limits, limits);
    }

    /// Replaces what the router announces and accepts. `policy` must have the LANs' prefixes.
    pub fn set_policy(&mut self, now: Instant, maps: &mut dyn Maps, policy: Policy, has_uplink: bool) {
        if let Some(edge) = &mut self.edge {
            edge.set_policy(&mut Context { now, maps, node: &mut self.node }, policy, has_uplink);
        }
    }

    /// Takes the rates and the number of unicasts from `settings`.
    pub fn set_multicast_limits(&mut self, now: Instant, maps: &mut dyn Maps, settings: &multicast::Settings) {
        self.at_multicast(now, maps, |multicast, cx| multicast.set_limits(cx, settings));
    }

    /// Moves the routes off an interface, here and at its neighbours. Returns when it may be taken away. It is not used
    /// again until [`crate::Input::IfaceChanged`] has given its index another kernel index.
    pub fn retire_interface(&mut self, now: Instant, maps: &mut dyn Maps, iface: u8) -> Instant {
        retirement::begin(&mut Context { now, maps, node: &mut self.node }, iface)
    }
}
