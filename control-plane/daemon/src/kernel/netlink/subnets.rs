//! The addresses that a router gives its LANs. The metric of each marks it as that router's, and outlasts the daemon.

use std::collections::BTreeSet;
use std::io;

use anyhow::{Context, Result};
use ipnet::IpNet;
use netlink_packet_core::{NLM_F_CREATE, NLM_F_REPLACE};
use netlink_packet_route::AddressFamily;
use netlink_packet_route::RouteNetlinkMessage::{DelAddress, GetAddress, NewAddress};
use netlink_packet_route::address::{AddressAttribute, AddressMessage};

use super::{Netlink, number_of};

/// It differs from the metric of the routes into the mesh, so that neither replaces the other.
fn metric_of(device: u32) -> AddressAttribute {
    AddressAttribute::RoutePriority(number_of(device) - 1_000_000_000)
}

fn message(ifindex: u32, net: IpNet) -> AddressMessage {
    let mut message = AddressMessage::default();
    message.header.family = if net.addr().is_ipv6() { AddressFamily::Inet6 } else { AddressFamily::Inet };
    (message.header.index, message.header.prefix_len) = (ifindex, net.prefix_len());
    message.attributes = vec![AddressAttribute::Local(net.addr()), AddressAttribute::Address(net.addr())];
    if let IpNet::V4(net) = net {
        message.attributes.push(AddressAttribute::Broadcast(net.broadcast()));
    }
    message
}

impl Netlink {
    /// Returns the addresses of the router with the mesh device `device`, each with its interface.
    pub fn lan_addresses(&self, device: u32) -> Result<BTreeSet<(u32, IpNet)>> {
        let all = self.dump(GetAddress(AddressMessage::default()), |all: &mut BTreeSet<(u32, IpNet)>, message| {
            let NewAddress(AddressMessage { header, attributes, .. }) = message else { return };
            for attribute in attributes.iter().filter(|_| attributes.contains(&metric_of(device))) {
                if let AddressAttribute::Address(addr) = attribute {
                    all.extend(IpNet::new(*addr, header.prefix_len).map(|net| (header.index, net)));
                }
            }
        });
        all.context("cannot list the addresses")
    }

    pub fn add_lan_address(&self, device: u32, ifindex: u32, net: IpNet) -> io::Result<()> {
        let mut message = message(ifindex, net);
        message.attributes.push(metric_of(device));
        self.change(NewAddress(message), NLM_F_CREATE | NLM_F_REPLACE)
    }

    pub fn delete_lan_address(&self, ifindex: u32, net: IpNet) -> Result<()> {
        self.change(DelAddress(message(ifindex, net)), 0).with_context(|| format!("cannot remove the address {net}"))
    }
}
