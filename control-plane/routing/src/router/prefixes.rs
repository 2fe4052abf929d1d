//! What a router offers for subnets and gateways. All of it does nothing before [`Router::start_edge`].

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;

use super::Router;
use crate::edge::{Edge, Policy, Prefixes};
use crate::protocol::Context;
use crate::{Instant, Maps};

/// Two summaries, and the repairs that they cause.
const FAREWELL: Duration = Duration::from_millis(700);

impl Router {
    /// From now on it announces its prefixes, relays those of others, and routes to them. Call it after [`Self::resume`].
    pub fn start_edge(&mut self, now: Instant, maps: &mut dyn Maps, policy: Policy, has_uplink: bool) {
        self.edge = Some(Edge::start(&mut Context { now, maps, node: &mut self.node }, policy, has_uplink));
    }

    fn at_edge<T>(
        &mut self,
        now: Instant,
        maps: &mut dyn Maps,
        act: impl FnOnce(&mut Edge, &mut Context<'_>) -> T,
    ) -> Option<T> {
        Some(act(self.edge.as_mut()?, &mut Context { now, maps, node: &mut self.node }))
    }

    pub fn set_uplink(&mut self, now: Instant, maps: &mut dyn Maps, has_uplink: bool) {
        self.at_edge(now, maps, |edge, cx| edge.set_uplink(cx, has_uplink));
    }

    /// Before a router stops for good. It must run until the time returned, to repeat that for neighbours that miss it.
    pub fn withdraw_all(&mut self, now: Instant, maps: &mut dyn Maps) -> Instant {
        if self.at_edge(now, maps, Edge::withdraw_all) == Some(true) { now + FAREWELL } else { now }
    }

    /// For a wrapped packet that the kernel has got: the frame that the mesh device must receive.
    pub fn unwrap(&mut self, now: Instant, maps: &mut dyn Maps, packet: &[u8]) -> Option<Vec<u8>> {
        self.at_edge(now, maps, |edge, cx| edge.unwrap(cx, packet))?
    }

    /// For an ICMP packet about a wrapped one: the inner source, and the ICMP or ICMPv6 message to send there.
    pub fn pass_on_error(&mut self, now: Instant, maps: &mut dyn Maps, packet: &[u8]) -> Option<(IpAddr, Vec<u8>)> {
        self.at_edge(now, maps, |edge, cx| edge.pass_on_error(cx, packet))?
    }

    /// Another `Arc` after each change. None until it is known, which takes a moment after a warm start.
    pub fn prefixes(&self) -> Option<&Arc<Prefixes>> {
        self.edge.as_ref()?.table()
    }

    /// Those of its own that are not withdrawn.
    pub fn announced(&self) -> BTreeSet<IpNet> {
        self.edge.as_ref().map(|edge| edge.announced(self.node.config.addr.node)).unwrap_or_default()
    }
}
