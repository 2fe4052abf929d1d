//! The router's methods for its address and its LANs' subnets. They do nothing before [`Router::start_claims`].

use std::collections::BTreeSet;

use ipnet::IpNet;
use xdpmesh_common::MeshAddr;

use super::Router;
use crate::claims::{Claims, Settings, Subnets};
use crate::protocol::Context;
use crate::{Instant, Maps};

impl Router {
    /// Claims this router's address, and starts to look out for clashes.
    pub fn start_claims(&mut self, now: Instant, maps: &mut dyn Maps, settings: Settings) {
        self.claims = Some(Claims::start(&mut Context { now, maps, node: &mut self.node }, settings));
    }

    /// Names the LANs that get subnets from the pools. None may overlap one of the `local` networks.
    pub fn set_pool_lans(&mut self, now: Instant, lans: &[String], local: BTreeSet<IpNet>) {
        if let Some(claims) = &mut self.claims {
            claims.pool_mut().set_lans(lans, local, now);
        }
    }

    /// Returns the subnets that the LANs are to use.
    pub fn subnets(&self) -> Option<&Subnets> {
        Some(self.claims.as_ref()?.pool().in_use())
    }

    /// Returns each LAN that gets no subnet, with the pool that has none left.
    pub fn exhausted_pools(&self) -> Option<&Subnets> {
        Some(self.claims.as_ref()?.pool().exhausted())
    }

    /// Returns whether another running router has this router's address, and neither will move.
    pub fn has_twin(&self) -> bool {
        self.node.has_twin
    }

    /// Returns a free address, if this router must give up its own. The caller then starts a new router with it, and
    /// does not call [`Self::withdraw_all`], which would speak for the address's other owner.
    pub fn next_address(&self) -> Option<MeshAddr> {
        self.claims.as_ref()?.next_address()
    }
}
