//! The steps that bring the machine to what it should be.

use ipnet::IpNet;

use super::state::Sysctl;
use crate::kernel::netlink::{Route, Rule, XdpHook};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Repair {
    /// Records an interface in the mesh device's alias, before anything on it is changed.
    Claim {
        ifindex: u32,
        is_lan: bool,
    },
    /// Undoes what was changed on an interface, and takes it out of the alias.
    Release(u32),
    SaveAlias,
    AddQdisc(u32),
    SetFilter(u32),
    DisableChecksumOffload(u32),
    DisableVlanOffload(u32),
    RemoveXdp(u32, XdpHook),
    SetXdp(u32, XdpHook),
    BringUp,
    ForbidAggregates,
    AddAddress,
    AddLinkLocal,
    AddLanAddress(u32, IpNet),
    DeleteLanAddress(u32, IpNet),
    SetSysctl(Sysctl, u32),
    SetRoute(Route),
    DeleteRoute(Route),
    AddRule(Rule),
    DeleteRule(Rule),
}

/// The part of the machine that a repair changes. Repairs of one part are logged and held back together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Part {
    Claim(u32),
    Alias,
    Filter(u32),
    Offloads(u32),
    Xdp(u32),
    Link,
    Address,
    LinkLocal,
    LanAddresses(u32),
    Sysctls,
    Routes { is_ipv6: bool },
    Rules,
}

impl Repair {
    pub fn part(&self) -> Part {
        match *self {
            Self::Claim { ifindex, .. } | Self::Release(ifindex) => Part::Claim(ifindex),
            Self::SaveAlias => Part::Alias,
            Self::AddQdisc(ifindex) | Self::SetFilter(ifindex) => Part::Filter(ifindex),
            Self::DisableChecksumOffload(ifindex) | Self::DisableVlanOffload(ifindex) => Part::Offloads(ifindex),
            Self::RemoveXdp(ifindex, _) | Self::SetXdp(ifindex, _) => Part::Xdp(ifindex),
            Self::BringUp | Self::ForbidAggregates => Part::Link,
            Self::AddAddress => Part::Address,
            Self::AddLinkLocal => Part::LinkLocal,
            Self::AddLanAddress(ifindex, _) | Self::DeleteLanAddress(ifindex, _) => Part::LanAddresses(ifindex),
            Self::SetSysctl(..) => Part::Sysctls,
            Self::SetRoute(route) | Self::DeleteRoute(route) => Part::Routes { is_ipv6: route.prefix.addr().is_ipv6() },
            Self::AddRule(_) | Self::DeleteRule(_) => Part::Rules,
        }
    }
}

impl Part {
    /// Returns the interface, unless the part belongs to the mesh device alone.
    pub fn ifindex(self) -> Option<u32> {
        match self {
            Self::Claim(ifindex)
            | Self::Filter(ifindex)
            | Self::Offloads(ifindex)
            | Self::Xdp(ifindex)
            | Self::LanAddresses(ifindex) => Some(ifindex),
            _ => None,
        }
    }

    /// Returns whether a router that cannot set this part up should not start.
    pub fn is_essential(self) -> bool {
        !matches!(
            self,
            Self::Offloads(_)
                | Self::LinkLocal
                | Self::LanAddresses(_)
                | Self::Sysctls
                | Self::Routes { .. }
                | Self::Rules
        )
    }

    pub fn describe(self, interface: &str) -> String {
        let part = match self {
            Self::Claim(_) | Self::Link => "settings",
            Self::Alias => "alias",
            Self::Filter(_) => "TC filter",
            Self::Offloads(_) => "offload settings",
            Self::Xdp(_) => "XDP program",
            Self::Address => "address",
            Self::LinkLocal => "link-local address",
            Self::LanAddresses(_) => "addresses",
            Self::Sysctls => "sysctls",
            Self::Routes { is_ipv6: false } => "IPv4 routes",
            Self::Routes { is_ipv6: true } => "IPv6 routes",
            Self::Rules => "policy rules",
        };
        format!("the {part} of {interface}")
    }
}
