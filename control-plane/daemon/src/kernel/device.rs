//! The mesh device. It outlives the daemon, and its alias records everything else that does.

use std::fs::{self, File};

use anyhow::{Context, Result};
use tracing::warn;
use xdpmesh_common::config::{Iface, NodeConfig};
use xdpmesh_common::edge::inner_mtu;

use crate::kernel::hooks;
use crate::kernel::installed::Installed;
use crate::kernel::netlink::{Interface, Netlink};
use crate::kernel::sys;

/// An open mesh device, which only one process can hold. Dropping it leaves everything in place.
pub struct MeshDevice {
    pub tap: File,
    pub name: String,
    pub iface: Iface,
    pub installed: Installed,
}

impl MeshDevice {
    pub async fn create(netlink: &Netlink, installed: Installed) -> Result<Self> {
        let (tap, name) = sys::open_tap("mesh%d").context("cannot create the mesh device through /dev/net/tun")?;
        // IPv6 stays off until an IPv6 prefix is known. On a kernel without IPv6 this write fails harmlessly.
        let _ = fs::write(format!("/proc/sys/net/ipv6/conf/{name}/disable_ipv6"), "1");
        // With no daemon the device has no carrier, and must be routed into all the same.
        let _ = fs::write(format!("/proc/sys/net/ipv4/conf/{name}/ignore_routes_with_linkdown"), "0");
        let found = netlink.interfaces().await?.into_iter().find(|interface| interface.name == name);
        let device = Self { tap, iface: found.with_context(|| format!("{name} vanished"))?.iface, name, installed };
        device.save_installed(netlink).await?;
        sys::persist_tap(&device.tap).with_context(|| format!("cannot make {} persistent", device.name))?;
        Ok(device)
    }

    /// Opens the mesh devices that pass `is_wanted` and have no daemon.
    pub fn orphans(present: &[Interface], is_wanted: impl Fn(&Interface, &Installed) -> bool) -> Vec<Self> {
        let take = |interface: &Interface| {
            let installed = Installed::parse(&interface.alias).filter(|installed| is_wanted(interface, installed))?;
            let (tap, name) = sys::open_tap(&interface.name).ok()?;
            Some(Self { tap, name, iface: interface.iface, installed })
        };
        present.iter().filter_map(take).collect()
    }

    /// Enables IPv6 with no address and no neighbour discovery, since the dataplane encapsulates what is routed here.
    pub fn enable_ipv6(&self, config: &NodeConfig) {
        const NO_ADDRESS: &str = "1";
        // IPv6 forwarding uses the device's MTU, not a route's.
        let mtu = inner_mtu(config, true).to_string();
        let settings = [
            ("addr_gen_mode", NO_ADDRESS),
            ("accept_ra", "0"),
            ("ignore_routes_with_linkdown", "0"),
            ("disable_ipv6", "0"),
            ("mtu", &mtu),
        ];
        let set =
            |(name, value): &(&str, &str)| fs::write(format!("/proc/sys/net/ipv6/conf/{}/{name}", self.name), value);
        if let Err(error) = settings.iter().try_for_each(set) {
            warn!("cannot turn IPv6 on for {}: {error}", self.name);
        }
    }

    pub async fn save_installed(&self, netlink: &Netlink) -> Result<()> {
        let saved = netlink.set_alias(self.iface.ifindex, self.installed.to_string()).await;
        saved.with_context(|| format!("cannot set the alias of {}", self.name))
    }

    /// Undoes what the router has installed, and deletes the device. Logs and returns false if anything is left.
    pub async fn remove(self, netlink: &Netlink) -> bool {
        let present = netlink.interfaces().await.inspect_err(|error| warn!("{error:#}"));
        let Ok(present) = present else { return false };
        let mut results = Vec::new();
        for interface in &present {
            if let Some(&changes) = self.installed.interfaces.get(&interface.iface.ifindex) {
                results.push(hooks::detach(netlink, interface, changes).await);
            }
        }
        // After a failure the device stays, since its alias is the only record of what is left.
        if results.iter().all(Result::is_ok)
            && present.iter().any(|interface| interface.iface.ifindex == self.iface.ifindex)
        {
            results
                .push(netlink.delete(self.iface.ifindex).await.with_context(|| format!("cannot delete {}", self.name)));
        }
        results.into_iter().filter_map(Result::err).inspect(|error| warn!("{error:#}")).count() == 0
    }
}
