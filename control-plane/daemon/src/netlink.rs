//! Interfaces and addresses, through rtnetlink.

use std::net::{IpAddr, Ipv4Addr};
use std::pin::Pin;

use anyhow::{Context, Result};
use futures_util::{FutureExt, Stream, StreamExt, TryStreamExt};
use rtnetlink::packet_route::address::AddressAttribute;
use rtnetlink::packet_route::link::{
    InfoKind, LinkAttribute, LinkFlags, LinkInfo, LinkLayerType, LinkMessage, LinkXdp, XdpAttached,
};
use rtnetlink::packet_route::tc::TcHandle;
use rtnetlink::{Handle, LinkUnspec, MulticastGroup};
use xdpmesh_common::config::Iface;
use xdpmesh_common::{Mac, MeshAddr};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Interface {
    pub name: String,
    pub iface: Iface,
    pub carrier: bool,
    pub is_ethernet: bool,
    pub is_veth: bool,
    pub has_xdp: bool,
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
                LinkAttribute::Xdp(xdp) => interface.has_xdp = !xdp.contains(&LinkXdp::Attached(XdpAttached::None)),
                _ => {}
            }
        }
        interface
    }
}

pub struct Netlink {
    handle: Handle,
    changes: Pin<Box<dyn Stream<Item = ()>>>,
}

impl Netlink {
    pub fn connect() -> Result<Self> {
        // Two sockets, so that a storm of notifications cannot cost a request its answer.
        let (requests, handle, _) = rtnetlink::new_connection().context("cannot open a netlink socket")?;
        let (notifications, _, changes) = rtnetlink::new_multicast_connection(&[MulticastGroup::Link])?;
        tokio::spawn(requests);
        tokio::spawn(notifications);
        Ok(Self { handle, changes: Box::pin(changes.map(drop).chain(futures_util::stream::pending())) })
    }

    /// Waits until some interface may have changed.
    pub async fn changed(&mut self) {
        self.changes.next().await;
        while self.changes.next().now_or_never().is_some() {}
    }

    pub async fn interfaces(&self) -> Result<Vec<Interface>> {
        let links = self.handle.link().get().execute();
        links.map_ok(Interface::from).try_collect().await.context("cannot list the interfaces")
    }

    /// Every IPv4 address, with the index of its interface.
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

    /// Brings the mesh device up. With no ARP: the dataplane knows the next hops.
    pub async fn configure(&self, device: Iface, addr: MeshAddr) -> Result<()> {
        // An address that was set is one that udev leaves alone.
        let link = LinkUnspec::new_with_index(device.ifindex).address(device.mac.0.to_vec()).mtu(device.mtu.into());
        self.handle.link().set(link.arp(false).multicast(false).up().build()).execute().await?;
        let address = self.handle.address().add(device.ifindex, Ipv4Addr::from(addr.node).into(), addr.prefix_len());
        Ok(address.execute().await?)
    }

    pub async fn set_mtu(&self, device: Iface) -> Result<()> {
        let link = LinkUnspec::new_with_index(device.ifindex).mtu(device.mtu.into());
        Ok(self.handle.link().set(link.build()).execute().await?)
    }

    pub async fn remove_clsact(&self, ifindex: u32) -> Result<()> {
        let mut request = self.handle.qdisc().del(ifindex as i32);
        request.message_mut().header.parent = TcHandle::CLSACT;
        Ok(request.execute().await?)
    }
}
