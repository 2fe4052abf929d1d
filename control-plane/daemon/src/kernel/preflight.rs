//! What must hold before the router changes anything on the machine.

use std::net::Ipv4Addr;

use anyhow::{Context, Result, anyhow, bail, ensure};
use rustix::thread::{CapabilitySet, capabilities};
use xdpmesh_common::MeshAddr;

use crate::kernel::device::MeshDevice;
use crate::kernel::hooks::has_our_xdp;
use crate::kernel::installed::Installed;
use crate::kernel::netlink::Interface;
use crate::kernel::version::{kernel_is_at_least, release};

/// The smallest usable MTU. It fits the longest control message, and is what every IPv4 host must accept.
const MIN_MTU: u16 = 576;

pub fn kernel() -> Result<()> {
    // The dataplane needs atomic compare-exchange in BPF. This is the first long-term release that has it.
    let (major, minor) = (5, 15);
    ensure!(
        kernel_is_at_least(major, minor),
        "unsupported kernel: this is Linux {}, and xdpmesh needs {major}.{minor} or later",
        release()
    );
    Ok(())
}

pub fn privileges() -> Result<()> {
    let held = capabilities(None).context("cannot read this process's capabilities")?.effective;
    let needed = [
        ("CAP_NET_ADMIN", CapabilitySet::NET_ADMIN),
        ("CAP_NET_RAW", CapabilitySet::NET_RAW),
        ("CAP_BPF", CapabilitySet::BPF | CapabilitySet::SYS_ADMIN),
        ("CAP_PERFMON", CapabilitySet::PERFMON | CapabilitySet::SYS_ADMIN),
    ];
    let missing: Vec<_> =
        needed.iter().filter(|(_, any_of)| !held.intersects(*any_of)).map(|(name, _)| *name).collect();
    ensure!(missing.is_empty(), "missing privileges: run as root, or with {}", missing.join(", "));
    Ok(())
}

pub fn no_interface(name: &str, present: &[Interface]) -> anyhow::Error {
    let usable = present.iter().filter(|other| other.is_ethernet && Installed::parse(&other.alias).is_none());
    let usable: Vec<_> = usable.map(|other| &*other.name).collect();
    let usable = if usable.is_empty() { "none".to_owned() } else { usable.join(", ") };
    anyhow!("no interface named {name} (Ethernet and Wi-Fi interfaces here: {usable})")
}

/// Checks that a router can use `interface`. An interface that a device in `ours` has recorded counts as free.
pub fn interface(interface: &Interface, present: &[Interface], ours: &[&MeshDevice]) -> Result<()> {
    let Interface { name, iface, .. } = interface;
    let is_ours = ours.iter().any(|device| device.installed.interfaces.contains_key(&iface.ifindex));
    // Our program may be unrecorded, if the interface has been in another namespace or its mesh device was deleted.
    let may_replace = interface.xdp.is_none() || has_our_xdp(interface).unwrap_or(is_ours);
    let is_free = may_replace && (is_ours || !Installed::covers(interface, present));
    ensure!(interface.is_ethernet, "{name} is not an Ethernet or Wi-Fi interface");
    ensure!(iface.mtu >= MIN_MTU, "{name} has an MTU of {}, and a mesh needs {MIN_MTU}", iface.mtu);
    ensure!(is_free, "{name} is in use: another router, or another XDP program, is attached to it");
    Ok(())
}

/// Refuses a mesh prefix that contains an assigned address. The kernel would have two routes into the mesh, and might
/// pick the wrong one.
pub fn address_is_free(mesh: MeshAddr, assigned: &[(u32, Ipv4Addr)], present: &[Interface]) -> Result<()> {
    if let Some((ifindex, addr)) = assigned.iter().find(|(_, addr)| mesh.contains((*addr).into())) {
        let owner = present.iter().find(|interface| interface.iface.ifindex == *ifindex);
        let owner = owner.map_or("another interface", |interface| &interface.name);
        bail!("--address {mesh} overlaps {addr} on {owner}: remove that address, or choose another prefix");
    }
    Ok(())
}
