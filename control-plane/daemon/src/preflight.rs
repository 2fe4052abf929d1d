//! What must hold before the router changes anything on the machine.

use std::net::Ipv4Addr;

use anyhow::{Context, Result, bail, ensure};
use rustix::thread::{CapabilitySet, capabilities};
use xdpmesh_common::MeshAddr;
use xdpmesh_common::config::MAX_IFACES;

use crate::netlink::Interface;

/// Room for the longest control message, and what every IPv4 host must take.
const MIN_MTU: u16 = 576;

pub fn kernel() -> Result<()> {
    // For atomic compare-exchange in BPF, rounded up to a long-term release.
    let (major, minor) = (5, 15);
    ensure!(
        kernel_is_at_least(major, minor),
        "unsupported kernel: this is Linux {}, and xdpmesh needs {major}.{minor} or later",
        release()
    );
    Ok(())
}

pub fn kernel_is_at_least(major: u32, minor: u32) -> bool {
    let release = release();
    let mut numbers = release.split(|c: char| !c.is_ascii_digit()).map(|number| number.parse::<u32>().ok());
    (numbers.next().flatten(), numbers.next().flatten()) >= (Some(major), Some(minor))
}

fn release() -> String {
    rustix::system::uname().release().to_string_lossy().into_owned()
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

/// The interfaces that `names` asks for, if a router can have them.
pub fn interfaces(names: &[String], present: &[Interface]) -> Result<Vec<Interface>> {
    ensure!(names.len() <= MAX_IFACES, "a router takes at most {MAX_IFACES} interfaces");
    let mut chosen: Vec<Interface> = Vec::new();
    for name in names {
        let Some(found) = present.iter().find(|interface| interface.name == *name) else {
            let usable: Vec<_> = present.iter().filter(|other| other.is_ethernet).map(|other| &*other.name).collect();
            let usable = if usable.is_empty() { "none".to_owned() } else { usable.join(", ") };
            bail!("no interface named {name} (Ethernet and Wi-Fi interfaces here: {usable})");
        };
        ensure!(chosen.iter().all(|other| other.name != *name), "--iface {name} is given twice");
        ensure!(found.is_ethernet, "{name} is not an Ethernet or Wi-Fi interface");
        ensure!(found.iface.mtu >= MIN_MTU, "{name} has an MTU of {}, and a mesh needs {MIN_MTU}", found.iface.mtu);
        ensure!(!found.has_xdp, "{name} is in use: another router, or another XDP program, is attached to it");
        chosen.push(found.clone());
    }
    Ok(chosen)
}

/// The kernel would have two routes into the mesh, and might pick the wrong one.
pub fn address_is_free(mesh: MeshAddr, assigned: &[(u32, Ipv4Addr)], present: &[Interface]) -> Result<()> {
    if let Some((ifindex, addr)) = assigned.iter().find(|(_, addr)| mesh.contains((*addr).into())) {
        let owner = present.iter().find(|interface| interface.iface.ifindex == *ifindex);
        let owner = owner.map_or("another interface", |interface| &interface.name);
        bail!("--address {mesh} overlaps {addr} on {owner}: remove that address, or choose another prefix");
    }
    Ok(())
}
