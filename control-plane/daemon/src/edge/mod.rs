//! The I/O for subnets and gateways: kernel routes, the sockets that the tunnel needs, and the check of the uplink.

mod sockets;
mod uplink;

use std::fs::File;
use std::io::Write;
use std::net::IpAddr;
use std::sync::Arc;

use anyhow::Result;
use ipnet::IpNet;
use tracing::debug;
use xdpmesh_common::config::NodeConfig;
use xdpmesh_routing::edge::Prefixes;
use xdpmesh_routing::{Maps, Router};

use self::sockets::{Arrival, TunnelSockets};
pub(crate) use self::uplink::Uplink;
use crate::dataplane::now;
use crate::kernel::device::MeshDevice;
use crate::kernel::netlink::Netlink;
use crate::kernel::prefix_routes::PrefixRoutes;
use crate::kernel::sockets::Sockets;

/// How many packets are read from one socket before the others get their turn.
const BATCH: usize = 64;

pub(crate) enum Wakeup {
    Uplink {
        is_up: bool,
    },
    /// [`EdgeIo::read`] may have something.
    Packets,
}

pub(crate) struct EdgeIo {
    uplink: Uplink,
    routes: PrefixRoutes,
    followed: Option<Arc<Prefixes>>,
    /// The tunnel's sockets. They are opened only once a prefix is known, because they also get a copy of all traffic
    /// to the user's own tunnels.
    sockets: Option<TunnelSockets>,
}

impl EdgeIo {
    pub async fn new(uplink: Uplink, netlink: &Netlink, config: &NodeConfig, maps: &dyn Maps) -> Result<Self> {
        let is_warm = !maps.prefixes().is_empty();
        let left = if is_warm { netlink.routes_into(config.mesh_device.ifindex).await? } else { Default::default() };
        let sockets = is_warm.then(|| TunnelSockets::open(config)).transpose()?;
        Ok(Self { uplink, routes: PrefixRoutes::new(left), followed: None, sockets })
    }

    /// Removes the prefixes and edges that an earlier daemon has left, for a router that takes no part in
    /// announcements.
    pub fn clear(&mut self, maps: &mut dyn Maps) {
        maps.prefixes().into_keys().for_each(|prefix| maps.set_prefix(prefix, None));
        maps.edges().into_iter().for_each(|edge| maps.set_edge(edge, false));
        self.routes.want(Default::default());
    }

    /// Follows the router's prefix table. Returns true if the table has changed.
    pub fn follow(&mut self, router: &Router, device: &MeshDevice) -> Result<bool> {
        let is_new = |table: &&Arc<Prefixes>| self.followed.as_ref().is_none_or(|old| !Arc::ptr_eq(old, table));
        let Some(table) = router.prefixes().filter(is_new) else { return Ok(false) };
        if has_ipv6(table) && !self.followed.as_deref().is_some_and(has_ipv6) {
            device.enable_ipv6(router.config());
        }
        if self.sockets.is_none() && !table.is_empty() {
            self.sockets = Some(TunnelSockets::open(router.config())?);
        }
        self.routes.want(table.iter().filter(|(_, others)| !others.is_empty()).map(|(&prefix, _)| prefix).collect());
        self.followed = Some(Arc::clone(table));
        Ok(true)
    }

    /// Schedules the routes for rewriting: the kernel drops them when the device goes down, and they include its MTU.
    pub fn note_interface_change(&mut self) {
        self.routes.renew();
    }

    /// Restores IPv6 after an MTU change, which resets the device's IPv6 MTU, and below 1280 all its IPv6 settings.
    pub fn note_mtu_change(&self, device: &MeshDevice, config: &NodeConfig) {
        if self.followed.as_deref().is_some_and(has_ipv6) {
            device.enable_ipv6(config);
        }
    }

    /// Writes a batch of kernel routes. Returns true if more are waiting.
    pub async fn write_routes(&mut self, netlink: &Netlink, config: &NodeConfig) -> bool {
        self.routes.write_some(netlink, config).await
    }

    pub async fn ready(&mut self) -> Wakeup {
        let readable = async {
            match &self.sockets {
                Some(sockets) => sockets.readable().await,
                None => std::future::pending().await,
            }
        };
        tokio::select! {
            is_up = self.uplink.changed() => Wakeup::Uplink { is_up },
            () = readable => Wakeup::Packets,
        }
    }

    /// Reads a batch of packets from each tunnel socket. Returns true if more may be waiting.
    pub fn read(
        &self,
        router: &mut Router,
        maps: &mut dyn Maps,
        mut tap: &File,
        icmp: &Sockets,
        buffer: &mut [u8],
    ) -> bool {
        let Some(sockets) = &self.sockets else { return false };
        let mut has_more = false;
        for arrival in Arrival::ALL {
            let mut count = 0;
            while count < BATCH
                && let Some(packet) = sockets.receive(arrival, buffer)
            {
                count += 1;
                let sent = match arrival {
                    Arrival::Error => router.pass_on_error(now(), maps, packet).map(|(to, message)| match to {
                        IpAddr::V4(to) => icmp.send_icmp(to.into(), &message),
                        IpAddr::V6(to) => sockets.send_icmpv6(to, &message),
                    }),
                    _ => router.unwrap(now(), maps, packet).map(|frame| tap.write(&frame)),
                };
                if let Some(Err(error)) = sent {
                    debug!("cannot send: {error}");
                }
            }
            has_more |= count == BATCH;
        }
        has_more
    }
}

fn has_ipv6(table: &Prefixes) -> bool {
    table.keys().any(|prefix| matches!(prefix, IpNet::V6(_)))
}
