//! Keeps a kernel route into the mesh device for each prefix of another router. The routes vanish with the device.

use std::collections::BTreeSet;

use ipnet::IpNet;
use tracing::{debug, warn};
use xdpmesh_common::config::NodeConfig;

use crate::kernel::netlink::Netlink;

/// How many routes are written before the protocol gets its turn again.
const BATCH: usize = 32;

pub struct PrefixRoutes {
    wanted: BTreeSet<IpNet>,
    /// The prefixes whose routes have yet to be added or deleted.
    pending: BTreeSet<IpNet>,
    /// For IPv4 and for IPv6, whether the last addition failed, so that a cause is logged once.
    is_failing: [bool; 2],
}

impl PrefixRoutes {
    pub fn new(present: BTreeSet<IpNet>) -> Self {
        Self { pending: present.clone(), wanted: present, is_failing: [false; 2] }
    }

    pub fn want(&mut self, wanted: BTreeSet<IpNet>) {
        self.pending.extend(self.wanted.symmetric_difference(&wanted));
        self.wanted = wanted;
    }

    pub fn renew(&mut self) {
        self.pending.extend(&self.wanted);
    }

    /// Writes a batch of pending routes. Returns true if more are waiting.
    pub async fn write_some(&mut self, netlink: &Netlink, config: &NodeConfig) -> bool {
        if self.pending.is_empty() {
            return false;
        }
        // Deletions come first, or a stream of changes could leave stale routes to pile up.
        let (stale, new) = (self.pending.difference(&self.wanted), self.pending.intersection(&self.wanted));
        for prefix in stale.chain(new).copied().take(BATCH).collect::<Vec<_>>() {
            self.pending.remove(&prefix);
            if !self.wanted.contains(&prefix) {
                let deleted = netlink.delete_route(prefix, config).await;
                deleted.unwrap_or_else(|error| debug!("cannot delete the route to {prefix}: {error}"));
                continue;
            }
            let (result, is_ipv6) = (netlink.set_route(prefix, config).await, prefix.addr().is_ipv6());
            if !std::mem::replace(&mut self.is_failing[usize::from(is_ipv6)], result.is_err())
                && let Err(error) = result
            {
                let hint =
                    if is_ipv6 { "; IPv6 needs a kernel with it, and mesh interfaces with an MTU of 1280" } else { "" };
                warn!("cannot add the route to {prefix}: {error}{hint}");
            }
        }
        !self.pending.is_empty()
    }
}
