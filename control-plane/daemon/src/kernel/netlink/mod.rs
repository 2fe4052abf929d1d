//! Interfaces and addresses, through rtnetlink.

mod routes;

use std::net::{IpAddr, Ipv4Addr};
use std::os::fd::RawFd;
use std::pin::Pin;

use anyhow::{Context, Result};
use futures_util::{FutureExt, Stream, StreamExt, TryStreamExt};
use rtnetlink::packet_core::NetlinkPayload;
use rtnetlink::packet_route::address::AddressAttribute;
use rtnetlink::packet_route::link::{
    InfoKind, LinkAttribute, LinkFlags, LinkInfo, LinkLayerType, LinkMessage, LinkXdp, XdpAttached,
};
use rtnetlink::packet_route::tc::TcHandle;
use rtnetlink::packet_route::{AddressFamily, RouteNetlinkMessage};
use rtnetlink::{Handle, LinkUnspec, MulticastGroup};
use xdpmesh_common::config::Iface;
use xdpmesh_common::{Mac, MeshAddr};

/// Where an XDP program is attached. Each value is the kernel's flag for that mode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum XdpHook {
    Generic = 2,
    Native = 4,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Interface {
    pub name: String,
    pub iface: Iface,
    pub carrier: bool,
    pub is_ethernet: bool,
    pub is_veth: bool,
    /// The hook of the attached XDP program, which need not be ours.
    pub xdp: Option<XdpHook>,
    pub xdp_program: u32,
    pub alias: String,
}

impl From<LinkMessage> for Interface {
    fn from(message: LinkMessage) -> Self {
        let mut interface = Self {
            iface: Iface { ifindex: message.header.index, ..Iface::default() },
            carrier: message.header.flags.contains(LinkFlags::Up | LinkFlags::LowerUp),
            is_ethernet: message.header.link_layer_type == LinkLayerType::Ether,
            ..Self::default()
        };
        for attribute in message.attributes {
            match attribute {
                LinkAttribute::IfName(name) => interface.name = name,
                LinkAttribute::Address(mac) => interface.iface.mac = Mac(mac.try_into().unwrap_or_default()),
                LinkAttribute::Mtu(mtu) => interface.iface.mtu = mtu.try_into().unwrap_or(u16::MAX),
                LinkAttribute::LinkInfo(info) => interface.is_veth = info.contains(&LinkInfo::Kind(InfoKind::Veth)),
                LinkAttribute::IfAlias(alias) => interface.alias = alias,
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
        interface
    }
}

pub struct Netlink {
    handle: Handle,
    /// The link notifications. Each holds the interface's ifindex if the interface was deleted.
    changes: Pin<Box<dyn Stream<Item = Option<u32>>>>,
}

impl Netlink {
    pub fn connect() -> Result<Self> {
        // Requests have a socket of their own, so that a storm of notifications cannot cost a request its answer.
        let (requests, handle, _) = rtnetlink::new_connection().context("cannot open a netlink socket")?;
        let (notifications, _, changes) = rtnetlink::new_multicast_connection(&[MulticastGroup::Link])?;
        tokio::spawn(requests);
        tokio::spawn(notifications);
        let changes = changes.map(|(message, _)| match message.payload {
            // A bridge also sends `DelLink`, in its own address family, when a port leaves it.
            NetlinkPayload::InnerMessage(RouteNetlinkMessage::DelLink(link))
                if link.header.interface_family == AddressFamily::Unspec =>
            {
                Some(link.header.index)
            }
            _ => None,
        });
        Ok(Self { handle, changes: Box::pin(changes.chain(futures_util::stream::pending())) })
    }

    /// Waits until some interface may have changed. Returns the deleted ifindexes, since an ifindex may be reused.
    pub async fn changed(&mut self) -> Vec<u32> {
        let first = self.changes.next().await;
        let others = std::iter::from_fn(|| self.changes.next().now_or_never().flatten());
        first.into_iter().chain(others).flatten().collect()
    }

    pub async fn interfaces(&self) -> Result<Vec<Interface>> {
        let links = self.handle.link().get().execute();
        links.map_ok(Interface::from).try_collect().await.context("cannot list the interfaces")
    }

    /// Returns every IPv4 address, with the ifindex of its interface.
    pub async fn addresses(&self) -> Result<Vec<(u32, Ipv4Addr)>> {
        let messages = self.handle.address().get().execute();
        let messages: Vec<_> = messages.try_collect().await.context("cannot list the addresses")?;
        let addresses = messages.iter().flat_map(|message| {
            message.attributes.iter().filter_map(|attribute| match attribute {
                AddressAttribute::Local(IpAddr::V4(addr)) => Some((message.header.index, *addr)),
                _ => None,
            })
        });
        Ok(addresses.collect())
    }

    /// Brings the mesh device up. ARP is off, because the dataplane knows the next hops.
    pub async fn configure(&self, device: Iface, addr: MeshAddr) -> Result<()> {
        // Setting the MAC address explicitly keeps udev from changing it.
        let link = LinkUnspec::new_with_index(device.ifindex).address(device.mac.0.to_vec()).mtu(device.mtu.into());
        self.handle.link().set(link.arp(false).multicast(false).up().build()).execute().await?;
        let address = self.handle.address().add(device.ifindex, Ipv4Addr::from(addr.node).into(), addr.prefix_len());
        Ok(address.replace().execute().await?)
    }

    pub async fn set_mtu(&self, device: Iface) -> Result<()> {
        self.set(device.ifindex, LinkAttribute::Mtu(device.mtu.into())).await
    }

    /// Makes TCP send single segments. GSO aggregates from other sources still arrive.
    pub async fn forbid_aggregates(&self, device: Iface) -> Result<()> {
        self.set(device.ifindex, LinkAttribute::GsoMaxSegs(1)).await
    }

    pub async fn set_alias(&self, ifindex: u32, alias: String) -> Result<()> {
        self.set(ifindex, LinkAttribute::IfAlias(alias)).await
    }

    /// Replaces the XDP program atomically, or removes it if `program` is `None`. This uses netlink because a BPF link
    /// would end with this process.
    pub async fn set_xdp(&self, ifindex: u32, hook: XdpHook, program: Option<RawFd>) -> Result<()> {
        self.set(ifindex, LinkAttribute::Xdp(vec![LinkXdp::Fd(program.unwrap_or(-1)), LinkXdp::Flags(hook as u32)]))
            .await
    }

    async fn set(&self, ifindex: u32, attribute: LinkAttribute) -> Result<()> {
        let link = LinkUnspec::new_with_index(ifindex).append_extra_attribute(attribute);
        Ok(self.handle.link().set(link.build()).execute().await?)
    }

    pub async fn delete(&self, ifindex: u32) -> Result<()> {
        Ok(self.handle.link().del(ifindex).execute().await?)
    }

    /// Removes the clsact qdisc, unless it still has a filter.
    pub async fn remove_clsact(&self, ifindex: u32) -> Result<()> {
        let filters = || self.handle.traffic_filter(ifindex as i32).get();
        if filters().ingress().execute().count().await + filters().egress().execute().count().await > 0 {
            return Ok(());
        }
        let mut request = self.handle.qdisc().del(ifindex as i32);
        request.message_mut().header.parent = TcHandle::CLSACT;
        Ok(request.execute().await?)
    }
}
