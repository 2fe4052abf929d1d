//! The I/O for subnets and gateways: the sockets that the tunnel needs, and the check of the uplink.

mod sockets;
mod uplink;

use std::fs::File;
use std::io::Write;
use std::net::IpAddr;
use std::sync::Arc;

use anyhow::Result;
use tracing::debug;
use xdpmesh_common::config::NodeConfig;
use xdpmesh_routing::edge::Prefixes;
use xdpmesh_routing::{Maps, Router};

use self::sockets::{Arrival, TunnelSockets};
pub(crate) use self::uplink::Uplink;
use crate::cli::EdgeArgs;
use crate::dataplane::now;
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
    followed: Option<Arc<Prefixes>>,
    /// The tunnel's sockets. They are opened only once a prefix is known or a group is joined, because they also get a copy of all traffic
    /// to the user's own tunnels.
    sockets: Option<TunnelSockets>,
}

impl EdgeIo {
    pub fn new(uplink: Uplink, config: &NodeConfig, maps: &dyn Maps) -> Result<Self> {
        let sockets = (!maps.prefixes().is_empty()).then(|| TunnelSockets::open(config)).transpose()?;
        Ok(Self { uplink, followed: None, sockets })
    }

    /// Follows a new `--uplink-check`, and returns whether the uplink counts as up.
    pub fn reload(&mut self, args: &EdgeArgs) -> bool {
        self.uplink.reload(args);
        self.uplink.is_up()
    }

    pub fn uplink_verdict(&self) -> Option<bool> {
        self.uplink.verdict()
    }

    /// Follows the router's prefix table, and returns it if it has changed.
    pub fn follow<'a>(&mut self, router: &'a Router) -> Result<Option<&'a Prefixes>> {
        let has_members = || router.groups().is_some_and(|groups| groups.values().any(|members| members.ports != 0));
        if self.sockets.is_none() && has_members() {
            self.sockets = Some(TunnelSockets::open(router.config())?);
        }
        let is_new = |table: &&Arc<Prefixes>| self.followed.as_ref().is_none_or(|old| !Arc::ptr_eq(old, table));
        let Some(table) = router.prefixes().filter(is_new) else { return Ok(None) };
        if self.sockets.is_none() && !table.is_empty() {
            self.sockets = Some(TunnelSockets::open(router.config())?);
        }
        self.followed = Some(Arc::clone(table));
        Ok(Some(table))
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

/// Removes the prefixes and edges that an earlier daemon has left, for a router that takes no part in announcements.
pub(crate) fn clear(maps: &mut dyn Maps) {
    maps.prefixes().into_keys().for_each(|prefix| maps.set_prefix(prefix, None));
    maps.edges().into_iter().for_each(|edge| maps.set_edge(edge, false));
}
