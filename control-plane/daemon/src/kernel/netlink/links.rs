//! Interfaces and their addresses.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::os::fd::RawFd;

use anyhow::{Context, Result};
use ipnet::{IpNet, Ipv4Net};
use netlink_packet_core::{NLM_F_CREATE, NLM_F_REPLACE};
use netlink_packet_route::AddressFamily;
use netlink_packet_route::RouteNetlinkMessage::{
    DelLink, GetAddress, GetLink, GetNeighbour, NewAddress, NewLink, NewNeighbour, SetLink,
};
use netlink_packet_route::address::{AddressAttribute, AddressMessage, AddressScope};
use netlink_packet_route::link::{
    InfoData, InfoGeneve, InfoGre, InfoGre6, InfoIpTunnel, InfoKind, InfoPortKind, InfoVxlan, LinkAttribute, LinkFlags,
    LinkInfo, LinkLayerType, LinkMessage, LinkXdp, XdpAttached,
};
use netlink_packet_route::neighbour::{NeighbourAddress, NeighbourAttribute, NeighbourMessage};
use xdpmesh_common::config::Iface;
use xdpmesh_common::{Mac, MeshAddr};

use super::Netlink;

/// Where an XDP program is attached. Each value is the kernel's flag for that mode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum XdpHook {
    Generic = 2,
    Native = 4,
}

/// The kinds of interface that the router treats in a way of their own.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Kind {
    Veth,
    Vlan,
    Vxlan,
    WireGuard,
    /// A bridge, a bond or a macvlan. It gets its frames from another interface, which has taken their VLAN tags off.
    Stacked,
    #[default]
    Other,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Interface {
    pub name: String,
    pub iface: Iface,
    pub is_up: bool,
    pub carrier: bool,
    pub uses_arp: bool,
    pub is_multicast: bool,
    pub is_ethernet: bool,
    pub kind: Kind,
    /// The bridge or bond that takes this interface's frames.
    pub master: Option<u32>,
    /// The interface in this namespace that this one is built on.
    pub parent: Option<u32>,
    /// The far end of a tunnel whose packets are routed in this namespace.
    pub remote: Option<IpAddr>,
    pub gso_max_segs: u32,
    /// The hook of the attached XDP program, which need not be ours.
    pub xdp: Option<XdpHook>,
    pub xdp_program: u32,
    pub alias: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address {
    pub ifindex: u32,
    pub net: Ipv4Net,
}

impl From<LinkMessage> for Interface {
    fn from(message: LinkMessage) -> Self {
        let flags = message.header.flags;
        let mut interface = Self {
            iface: Iface { ifindex: message.header.index, ..Iface::default() },
            is_up: flags.contains(LinkFlags::Up),
            carrier: flags.contains(LinkFlags::Up | LinkFlags::LowerUp),
            uses_arp: !flags.contains(LinkFlags::Noarp),
            is_multicast: flags.contains(LinkFlags::Multicast),
            is_ethernet: message.header.link_layer_type == LinkLayerType::Ether,
            ..Self::default()
        };
        let (mut is_based_elsewhere, mut is_in_vrf) = (false, false);
        for attribute in message.attributes {
            match attribute {
                LinkAttribute::IfName(name) => interface.name = name,
                LinkAttribute::Address(mac) => interface.iface.mac = Mac(mac.try_into().unwrap_or_default()),
                LinkAttribute::Mtu(mtu) => interface.iface.mtu = mtu.try_into().unwrap_or(u16::MAX),
                LinkAttribute::IfAlias(alias) => interface.alias = alias,
                LinkAttribute::Controller(master) => interface.master = Some(master),
                LinkAttribute::Link(parent) => interface.parent = Some(parent),
                LinkAttribute::LinkNetNsId(_) => is_based_elsewhere = true,
                LinkAttribute::GsoMaxSegs(count) => interface.gso_max_segs = count,
                LinkAttribute::LinkInfo(all) => all.into_iter().for_each(|info| match info {
                    LinkInfo::Kind(kind) => interface.kind = kind.into(),
                    LinkInfo::Data(data) => interface.remote = remote_of(data),
                    LinkInfo::PortKind(kind) => is_in_vrf = kind == InfoPortKind::Vrf,
                    _ => {}
                }),
                LinkAttribute::Xdp(xdp) => xdp.into_iter().for_each(|attribute| match attribute {
                    LinkXdp::Attached(XdpAttached::None) => {}
                    LinkXdp::Attached(XdpAttached::SocketBuffer) => interface.xdp = Some(XdpHook::Generic),
                    LinkXdp::Attached(_) => interface.xdp = Some(XdpHook::Native),
                    LinkXdp::ProgId(id) => interface.xdp_program = id,
                    _ => {}
                }),
                _ => {}
            }
        }
        // A VRF only chooses the routing table, and leaves the frames to its members.
        interface.master = interface.master.filter(|_| !is_in_vrf);
        interface.parent = interface.parent.filter(|_| !is_based_elsewhere && interface.kind != Kind::Veth);
        interface.remote = interface.remote.filter(|_| !is_based_elsewhere);
        interface
    }
}

impl From<InfoKind> for Kind {
    fn from(kind: InfoKind) -> Self {
        match kind {
            InfoKind::Veth => Self::Veth,
            InfoKind::Vlan => Self::Vlan,
            InfoKind::Vxlan => Self::Vxlan,
            InfoKind::Wireguard => Self::WireGuard,
            InfoKind::Bridge | InfoKind::Bond | InfoKind::MacVlan | InfoKind::IpVlan => Self::Stacked,
            _ => Self::Other,
        }
    }
}

fn remote_of(data: InfoData) -> Option<IpAddr> {
    macro_rules! find {
        ($all:expr, $($variant:path),+) => {
            $all.into_iter().find_map(|it| match it {
                $($variant(addr) => Some(IpAddr::from(addr)),)+
                _ => None,
            })
        };
    }
    match data {
        InfoData::Vxlan(all) => find!(all, InfoVxlan::Group, InfoVxlan::Group6),
        InfoData::Geneve(all) => find!(all, InfoGeneve::Remote, InfoGeneve::Remote6),
        InfoData::GreTap(all) | InfoData::GreTun(all) => find!(all, InfoGre::Remote),
        InfoData::GreTap6(all) | InfoData::GreTun6(all) => find!(all, InfoGre6::Remote),
        InfoData::IpTunnel(all) => find!(all, InfoIpTunnel::Remote),
        _ => None,
    }
}

fn link(ifindex: u32, attributes: Vec<LinkAttribute>) -> LinkMessage {
    let mut message = LinkMessage::default();
    (message.header.index, message.attributes) = (ifindex, attributes);
    message
}

impl Netlink {
    pub fn interfaces(&self) -> Result<Vec<Interface>> {
        let all = self.dump(GetLink(LinkMessage::default()), |all: &mut Vec<Interface>, message| {
            if let NewLink(link) = message {
                all.push(link.into());
            }
        });
        all.context("cannot list the interfaces")
    }

    /// Returns every IPv4 address.
    pub fn addresses(&self) -> Result<Vec<Address>> {
        let mut request = AddressMessage::default();
        request.header.family = AddressFamily::Inet;
        let all = self.dump(GetAddress(request), |all: &mut Vec<Address>, message| {
            let NewAddress(AddressMessage { header, attributes, .. }) = message else { return };
            for attribute in attributes {
                if let AddressAttribute::Local(IpAddr::V4(addr)) = attribute {
                    all.extend(Ipv4Net::new(addr, header.prefix_len).map(|net| Address { ifindex: header.index, net }));
                }
            }
        });
        all.context("cannot list the addresses")
    }

    /// Returns the prefix of every global or link-local IPv6 address, with the address's interface.
    pub fn ipv6_prefixes(&self) -> Result<Vec<(u32, IpNet)>> {
        let mut request = AddressMessage::default();
        request.header.family = AddressFamily::Inet6;
        let all = self.dump(GetAddress(request), |all: &mut Vec<(u32, IpNet)>, message| {
            let NewAddress(AddressMessage { header, attributes, .. }) = message else { return };
            let is_listed = matches!(header.scope, AddressScope::Universe | AddressScope::Link);
            for attribute in attributes.into_iter().filter(|_| is_listed) {
                if let AddressAttribute::Address(addr @ IpAddr::V6(_)) = attribute {
                    all.extend(IpNet::new(addr, header.prefix_len).map(|net| (header.index, net.trunc())));
                }
            }
        });
        all.context("cannot list the IPv6 addresses")
    }

    /// Returns the far ends in a VXLAN interface's forwarding table, if this namespace routes to them.
    pub fn vxlan_remotes(&self, ifindex: u32) -> Result<Vec<IpAddr>> {
        let mut request = NeighbourMessage::default();
        request.header.family = AddressFamily::Bridge;
        let all = self.dump(GetNeighbour(request), |all: &mut Vec<IpAddr>, message| {
            let NewNeighbour(NeighbourMessage { header, attributes, .. }) = message else { return };
            if header.ifindex != ifindex || attributes.iter().any(|it| matches!(it, NeighbourAttribute::LinkNetNsId(_)))
            {
                return;
            }
            for attribute in attributes {
                if let NeighbourAttribute::Destination(NeighbourAddress::Other(bytes)) = attribute {
                    let ipv4 = <[u8; 4]>::try_from(&bytes[..]).map(IpAddr::from);
                    all.extend(ipv4.or(<[u8; 16]>::try_from(&bytes[..]).map(IpAddr::from)));
                }
            }
        });
        all.context("cannot list the VXLAN peers")
    }

    /// Brings the mesh device up. ARP is off, because the dataplane knows the next hops.
    pub fn bring_up(&self, device: Iface, is_multicast: bool) -> io::Result<()> {
        // Setting the MAC address explicitly keeps udev from changing it.
        let attributes = vec![LinkAttribute::Address(device.mac.0.to_vec()), LinkAttribute::Mtu(device.mtu.into())];
        let mut message = link(device.ifindex, attributes);
        message.header.flags = LinkFlags::Up | LinkFlags::Noarp;
        message.header.change_mask = message.header.flags | LinkFlags::Multicast;
        message.header.flags.set(LinkFlags::Multicast, is_multicast);
        self.change(SetLink(message), 0)
    }

    /// Assigns `addr`, or puts back its routes. Assigning it afresh would flush the routes that others have added.
    pub fn add_address(&self, ifindex: u32, addr: MeshAddr) -> io::Result<()> {
        let (mut message, node) = (AddressMessage::default(), Ipv4Addr::from(addr.node));
        (message.header.family, message.header.index) = (AddressFamily::Inet, ifindex);
        message.header.prefix_len = addr.prefix_len();
        message.attributes = vec![AddressAttribute::Local(node.into()), AddressAttribute::Address(node.into())];
        message.attributes.push(AddressAttribute::Broadcast(Ipv4Net::new_assert(node, addr.prefix_len()).broadcast()));
        self.change(NewAddress(message), NLM_F_CREATE | NLM_F_REPLACE)?;
        self.add_routes_of_address(ifindex, addr)
    }

    /// Adds a link-local address that ends in the node's, and so is unique in the mesh.
    pub fn add_link_local(&self, ifindex: u32, addr: MeshAddr) -> io::Result<()> {
        let mut message = AddressMessage::default();
        (message.header.family, message.header.index, message.header.prefix_len) = (AddressFamily::Inet6, ifindex, 64);
        let own = Ipv6Addr::from_bits(0xfe80 << 112 | u128::from(addr.node.0));
        message.attributes.push(AddressAttribute::Address(own.into()));
        self.change(NewAddress(message), NLM_F_CREATE | NLM_F_REPLACE)
    }

    /// Makes TCP send single segments. GSO aggregates from other sources still arrive.
    pub fn forbid_aggregates(&self, ifindex: u32) -> io::Result<()> {
        self.set(ifindex, LinkAttribute::GsoMaxSegs(1))
    }

    pub fn set_alias(&self, ifindex: u32, alias: String) -> io::Result<()> {
        self.set(ifindex, LinkAttribute::IfAlias(alias))
    }

    /// Replaces the XDP program atomically, or removes it if `program` is `None`. This uses netlink because a BPF link
    /// would end with this process.
    pub fn set_xdp(&self, ifindex: u32, hook: XdpHook, program: Option<RawFd>) -> io::Result<()> {
        self.set(ifindex, LinkAttribute::Xdp(vec![LinkXdp::Fd(program.unwrap_or(-1)), LinkXdp::Flags(hook as u32)]))
    }

    fn set(&self, ifindex: u32, attribute: LinkAttribute) -> io::Result<()> {
        self.change(SetLink(link(ifindex, vec![attribute])), 0)
    }

    pub fn delete(&self, ifindex: u32) -> io::Result<()> {
        self.change(DelLink(link(ifindex, Vec::new())), 0)
    }
}
