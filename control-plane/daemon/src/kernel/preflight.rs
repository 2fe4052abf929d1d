//! What must hold before the router changes anything on the machine. The reconciler makes the same checks later.

use anyhow::{Context, Result, anyhow, bail, ensure};
use rustix::thread::{CapabilitySet, capabilities};
use xdpmesh_common::MeshAddr;

use crate::kernel::hooks::Holder;
use crate::kernel::installed::Installed;
use crate::kernel::netlink::{Address, Interface};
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
    let relation = if crate::slots::is_pattern(name) { "matches" } else { "named" };
    anyhow!("no interface {relation} {name} (Ethernet and Wi-Fi interfaces here: {usable})")
}

/// Checks that `interface` can carry a mesh.
pub fn interface(interface: &Interface, present: &[Interface]) -> Result<()> {
    let Interface { name, iface, .. } = interface;
    ensure!(
        interface.is_ethernet,
        "{name} is not an Ethernet or Wi-Fi interface: put a VXLAN on it, as docs/guide/tunnels.md shows"
    );
    ensure!(iface.mtu >= MIN_MTU, "{name} has an MTU of {}, and a mesh needs {MIN_MTU}", iface.mtu);
    is_no_port(interface, present).map_err(|error| anyhow!("{error}: give that to --iface instead"))
}

/// Checks that `interface` can be a LAN of this router. `others` are the other routers' mesh devices, among others.
pub fn lan<'a>(interface: &Interface, others: impl IntoIterator<Item = &'a Interface>) -> Result<()> {
    let name = &interface.name;
    ensure!(
        interface.is_ethernet,
        "{name} is not an Ethernet or Wi-Fi interface: give its prefixes to --announce instead"
    );
    ensure!(Installed::parse(&interface.alias).is_none(), "{name} is a mesh device, and no LAN");
    let others = Vec::from_iter(others.into_iter().cloned());
    is_no_port(interface, &others).map_err(|error| anyhow!("{error}: give that to --lan instead"))?;
    is_free(interface, None, &others)
}

/// Refuses a port of a bridge or a bond, because the router's sockets get none of its frames.
pub fn is_no_port(interface: &Interface, present: &[Interface]) -> Result<()> {
    let Some(master) = interface.master else { return Ok(()) };
    bail!("{} is a port of the bridge or bond {}", interface.name, name_of(master, present));
}

/// Checks that no other program, and no mesh device among `others`, has `interface`. `xdp` holds its XDP hook.
pub fn is_free<'a>(
    interface: &Interface,
    xdp: Option<Holder>,
    others: impl IntoIterator<Item = &'a Interface>,
) -> Result<()> {
    let name = &interface.name;
    ensure!(!Installed::covers(interface, others), "{name} is in use: another router is attached to it");
    // Our program may be unrecorded, if the interface has been in another namespace or its mesh device was deleted.
    let Some(Holder::Other(program)) = xdp else { return Ok(()) };
    bail!("{name} is in use: {program} holds its XDP hook");
}

/// Refuses a mesh prefix that contains an assigned address. The kernel would have two routes into the mesh, and might
/// pick the wrong one.
pub fn address_is_free(mesh: MeshAddr, assigned: &Address, present: &[Interface]) -> Result<()> {
    let (addr, owner) = (assigned.net.addr(), name_of(assigned.ifindex, present));
    ensure!(
        !mesh.contains(addr.into()),
        "--address {mesh} overlaps {addr} on {owner}: remove that address, or choose another prefix"
    );
    Ok(())
}

fn name_of(ifindex: u32, present: &[Interface]) -> &str {
    present.iter().find(|it| it.iface.ifindex == ifindex).map_or("another interface", |it| &it.name)
}
