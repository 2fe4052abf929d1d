//! The kernel's routes into the mesh device.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use anyhow::{Context, Result};
use futures_util::TryStreamExt;
use ipnet::IpNet;
use rtnetlink::RouteMessageBuilder;
use rtnetlink::packet_route::AddressFamily;
use rtnetlink::packet_route::route::{RouteAddress, RouteAttribute, RouteMessage, RouteMetric, RouteScope};
use xdpmesh_common::config::NodeConfig;
use xdpmesh_common::edge::inner_mtu;

use super::Netlink;

/// The protocol number of our routes, which `ip route show proto 120` lists.
const PROTOCOL: u8 = 120;
/// A metric above any that people or DHCP clients use, so that every other route to the same prefix wins and none is
/// replaced.
const BASE_METRIC: u32 = 2_000_000_000;

fn route(prefix: IpNet, config: &NodeConfig) -> RouteMessage {
    let builder = RouteMessageBuilder::<IpAddr>::new().protocol(PROTOCOL.into());
    // The metric includes the ifindex, so that two routers in one namespace leave each other's routes alone.
    let device = config.mesh_device.ifindex;
    let mut route = builder.output_interface(device).priority(BASE_METRIC.saturating_add(device)).build();
    route.header.destination_prefix_length = prefix.prefix_len();
    route.attributes.push(RouteAttribute::Destination(prefix.addr().into()));
    match prefix {
        IpNet::V4(_) => (route.header.address_family, route.header.scope) = (AddressFamily::Inet, RouteScope::Link),
        IpNet::V6(_) => route.header.address_family = AddressFamily::Inet6,
    }
    route
}

impl Netlink {
    pub async fn set_route(&self, prefix: IpNet, config: &NodeConfig) -> Result<()> {
        let mut route = route(prefix, config);
        route
            .attributes
            .push(RouteAttribute::Metrics(vec![RouteMetric::Mtu(inner_mtu(config, prefix.addr().is_ipv6()))]));
        Ok(self.handle.route().add(route).replace().execute().await?)
    }

    pub async fn delete_route(&self, prefix: IpNet, config: &NodeConfig) -> Result<()> {
        Ok(self.handle.route().del(route(prefix, config)).execute().await?)
    }

    /// Returns the prefixes that a router has routed into `device`.
    pub async fn routes_into(&self, device: u32) -> Result<BTreeSet<IpNet>> {
        let ours = |route: RouteMessage| {
            let is_ours =
                u8::from(route.header.protocol) == PROTOCOL && route.attributes.contains(&RouteAttribute::Oif(device));
            std::future::ready(Ok(is_ours.then(|| prefix_of(&route)).flatten()))
        };
        let all = self.handle.route().get(RouteMessage::default()).execute();
        all.try_filter_map(ours).try_collect().await.context("cannot list the kernel's routes")
    }
}

fn prefix_of(route: &RouteMessage) -> Option<IpNet> {
    let start = route.attributes.iter().find_map(|attribute| match attribute {
        RouteAttribute::Destination(RouteAddress::Inet(addr)) => Some(IpAddr::from(*addr)),
        RouteAttribute::Destination(RouteAddress::Inet6(addr)) => Some(IpAddr::from(*addr)),
        _ => None,
    });
    let default = match route.header.address_family {
        AddressFamily::Inet6 => Ipv6Addr::UNSPECIFIED.into(),
        _ => Ipv4Addr::UNSPECIFIED.into(),
    };
    IpNet::new(start.unwrap_or(default), route.header.destination_prefix_length).ok()
}
