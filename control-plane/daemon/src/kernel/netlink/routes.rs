//! The kernel's routes into the mesh device.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use anyhow::{Context, Result};
use ipnet::IpNet;
use netlink_packet_core::{NLM_F_CREATE, NLM_F_REPLACE};
use netlink_packet_route::AddressFamily;
use netlink_packet_route::RouteNetlinkMessage::{DelRoute, GetRoute, NewRoute};
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteFlags, RouteHeader, RouteMessage, RouteMetric, RouteProtocol, RouteScope,
    RouteType,
};
use xdpmesh_common::MeshAddr;

use super::{Interface, Netlink, PROTOCOL, number_of};

/// A route that leads an announced prefix into the mesh device.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Route {
    pub prefix: IpNet,
    /// Whether it is in the device's own table, which only the rules of [`super::Rule`] consult.
    pub is_fallback: bool,
}

/// What the kernel's tables hold that matters to a router.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Routes {
    /// The router's routes, each with its MTU.
    pub ours: BTreeMap<Route, u32>,
    /// Whether the two routes exist that the kernel makes for the node's address.
    pub has_local: bool,
    pub has_connected: bool,
    /// Those of the router's own prefixes that some route leads to, other than into the mesh.
    pub served: BTreeSet<IpNet>,
    /// Whether another interface gets the groups of applications that name none, as by a default route.
    pub has_groups_elsewhere: bool,
}

fn message_for(prefix: IpNet) -> RouteMessage {
    let mut message = RouteMessage::default();
    message.header.address_family = if prefix.addr().is_ipv6() { AddressFamily::Inet6 } else { AddressFamily::Inet };
    message.header.destination_prefix_length = prefix.prefix_len();
    message.attributes.push(RouteAttribute::Destination(prefix.addr().into()));
    message
}

impl Route {
    /// The route of IPv4's groups. The kernel makes IPv6's itself.
    pub const GROUPS: Self =
        Self { prefix: IpNet::new_assert(IpAddr::V4(Ipv4Addr::new(224, 0, 0, 0)), 4), is_fallback: false };

    fn table(self, device: u32) -> u32 {
        if self.is_fallback { number_of(device) } else { RouteHeader::RT_TABLE_MAIN.into() }
    }

    fn message(self, device: u32) -> RouteMessage {
        let mut message = message_for(self.prefix);
        (message.header.protocol, message.header.kind) = (PROTOCOL.into(), RouteType::Unicast);
        message.header.scope = if self.prefix.addr().is_ipv6() { RouteScope::Universe } else { RouteScope::Link };
        let (table, metric) = (RouteAttribute::Table(self.table(device)), RouteAttribute::Priority(number_of(device)));
        message.attributes.extend([table, metric, RouteAttribute::Oif(device)]);
        message
    }
}

impl Netlink {
    pub fn set_route(&self, route: Route, device: u32, mtu: u32) -> io::Result<()> {
        let mut message = route.message(device);
        message.attributes.push(RouteAttribute::Metrics(vec![RouteMetric::Mtu(mtu)]));
        self.change(NewRoute(message), NLM_F_CREATE | NLM_F_REPLACE)
    }

    pub fn delete_route(&self, route: Route, device: u32) -> io::Result<()> {
        self.change(DelRoute(route.message(device)), 0)
    }

    /// Adds the routes that the kernel makes for an address, unless they exist.
    pub(super) fn add_routes_of_address(&self, device: u32, addr: MeshAddr) -> io::Result<()> {
        const LOCAL_TABLE: u8 = 255;
        let node = IpAddr::from(Ipv4Addr::from(addr.node));
        let mesh = IpNet::new_assert(node, addr.prefix_len()).trunc();
        let local = (node.into(), RouteType::Local, RouteScope::Host, LOCAL_TABLE);
        let broadcast = (mesh.broadcast().into(), RouteType::Broadcast, RouteScope::Link, LOCAL_TABLE);
        let connected = (mesh, RouteType::Unicast, RouteScope::Link, RouteHeader::RT_TABLE_MAIN);
        for (prefix, kind, scope, table) in [local, broadcast, connected] {
            let mut message = message_for(prefix);
            message.header = RouteHeader { kind, scope, table, protocol: RouteProtocol::Kernel, ..message.header };
            message.attributes.extend([RouteAttribute::Oif(device), RouteAttribute::PrefSource(node.into())]);
            match self.change(NewRoute(message), NLM_F_CREATE) {
                Err(error) if error.kind() != io::ErrorKind::AlreadyExists => return Err(error),
                _ => {}
            }
        }
        Ok(())
    }

    /// Returns the interface by which the kernel would send to `addr`, if it has a route.
    pub fn interface_to(&self, addr: IpAddr) -> Option<u32> {
        let mut found = None;
        let asked = self.ask(GetRoute(message_for(addr.into())), 0, |answer| {
            let NewRoute(route) = answer else { return };
            found =
                route.attributes.iter().find_map(|it| if let RouteAttribute::Oif(it) = it { Some(*it) } else { None });
        });
        asked.ok().and(found)
    }

    /// Reads the routes of the router that has `device`, `addr` and the prefixes `own`, among the interfaces `present`.
    pub fn routes(&self, device: u32, addr: MeshAddr, own: &BTreeSet<IpNet>, present: &[Interface]) -> Result<Routes> {
        let down =
            Vec::from_iter(present.iter().filter(|it| !it.carrier).map(|it| RouteAttribute::Oif(it.iface.ifindex)));
        let node = IpAddr::from(Ipv4Addr::from(addr.node));
        let mesh = IpNet::new_assert(node, addr.prefix_len()).trunc();
        let all = self.dump(GetRoute(RouteMessage::default()), |routes: &mut Routes, message| {
            let NewRoute(message) = message else { return };
            let Some(prefix) = prefix_of(&message).filter(|_| !message.header.flags.contains(RouteFlags::Cloned))
            else {
                return;
            };
            let (has, kind) =
                (|attribute: RouteAttribute| message.attributes.contains(&attribute), message.header.kind);
            if !has(RouteAttribute::Oif(device)) {
                let leads_somewhere = matches!(kind, RouteType::Unicast | RouteType::Local)
                    && !message.attributes.iter().any(|it| down.contains(it));
                routes.has_groups_elsewhere |= kind == RouteType::Unicast && prefix.contains(&Route::GROUPS.prefix);
                // VPNs often split the default route in two.
                let is_part = |own: &IpNet| own.contains(&prefix) && (own.prefix_len() > 0 || prefix.prefix_len() == 1);
                let overlapping = own.iter().filter(|own| is_part(own) || prefix.contains(*own));
                return routes.served.extend(overlapping.filter(|_| leads_somewhere));
            }
            routes.has_local |= kind == RouteType::Local && prefix == node.into();
            routes.has_connected |= kind == RouteType::Unicast && prefix == mesh;
            if u8::from(message.header.protocol) == PROTOCOL && has(RouteAttribute::Priority(number_of(device))) {
                let mut either = [false, true].into_iter().map(|is_fallback| Route { prefix, is_fallback });
                let route = either.find(|route| has(RouteAttribute::Table(route.table(device))));
                routes.ours.extend(route.map(|route| (route, mtu_of(&message).unwrap_or(0))));
            }
        });
        all.context("cannot list the kernel's routes")
    }
}

fn mtu_of(route: &RouteMessage) -> Option<u32> {
    let metrics =
        route.attributes.iter().find_map(|it| if let RouteAttribute::Metrics(all) = it { Some(all) } else { None });
    metrics?.iter().find_map(|metric| if let RouteMetric::Mtu(mtu) = metric { Some(*mtu) } else { None })
}

fn prefix_of(route: &RouteMessage) -> Option<IpNet> {
    let start = route.attributes.iter().find_map(|attribute| match attribute {
        RouteAttribute::Destination(RouteAddress::Inet(addr)) => Some(IpAddr::from(*addr)),
        RouteAttribute::Destination(RouteAddress::Inet6(addr)) => Some(IpAddr::from(*addr)),
        _ => None,
    });
    let default = match route.header.address_family {
        AddressFamily::Inet => Ipv4Addr::UNSPECIFIED.into(),
        AddressFamily::Inet6 => Ipv6Addr::UNSPECIFIED.into(),
        _ => return None,
    };
    IpNet::new(start.unwrap_or(default), route.header.destination_prefix_length).ok()
}
