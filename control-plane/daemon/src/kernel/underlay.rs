//! Finds the far ends of the tunnels that carry mesh links. A packet for one of them must never enter the mesh.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use super::netlink::{Interface, Kind, Netlink, generic};

/// Further far ends are not kept out of the mesh.
pub const MAX_PEERS: usize = 1024;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Peer {
    /// The tunnel's name, or `None` for a `--tunnel-peer`.
    pub tunnel: Option<String>,
    /// The interface by which the kernel would send to it.
    pub via: Option<u32>,
}

/// Returns the peers of the tunnels under the interfaces `mesh`, however deep, and of those under the `given` peers.
pub fn peers(netlink: &Netlink, present: &[Interface], mesh: Vec<u32>, given: &[IpAddr]) -> BTreeMap<IpAddr, Peer> {
    let (mut peers, mut visited, mut pending) = (BTreeMap::new(), BTreeSet::new(), mesh);
    let mut add = |addr: IpAddr, tunnel: Option<&String>| {
        let is_new = !addr.is_unspecified() && !addr.is_multicast() && !peers.contains_key(&addr);
        if !is_new || peers.len() >= MAX_PEERS {
            return None;
        }
        peers.entry(addr).or_insert(Peer { tunnel: tunnel.cloned(), via: netlink.interface_to(addr) }).via
    };
    pending.extend(given.iter().filter_map(|&addr| add(addr, None)));
    while let Some(ifindex) = pending.pop() {
        let found = present.iter().find(|interface| interface.iface.ifindex == ifindex);
        let Some(interface) = found.filter(|_| visited.insert(ifindex)) else { continue };
        let ports = present.iter().filter(|port| port.master == Some(ifindex));
        pending.extend(ports.map(|port| port.iface.ifindex).chain(interface.parent));
        // A failure means that the interface has just gone, which is the next event.
        let listed = match interface.kind {
            Kind::Vxlan => netlink.vxlan_remotes(ifindex).unwrap_or_default(),
            Kind::WireGuard => generic::wireguard_endpoints(ifindex).unwrap_or_default(),
            _ => Vec::new(),
        };
        pending.extend(interface.remote.into_iter().chain(listed).filter_map(|addr| add(addr, Some(&interface.name))));
    }
    peers
}
