//! The policy rules by which a gateway with no uplink sends its LAN's traffic to another gateway.
//!
//! The kernel's own default route may still exist, and must stay in use for the uplink check.

use std::collections::BTreeSet;
use std::io;
use std::net::{IpAddr, Ipv4Addr};

use anyhow::{Context, Result};
use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use netlink_packet_route::AddressFamily;
use netlink_packet_route::RouteNetlinkMessage::{DelRule, GetRule, NewRule};
use netlink_packet_route::route::RouteHeader;
use netlink_packet_route::rule::{RuleAction, RuleAttribute, RuleFlags, RuleMessage};

use super::{Netlink, PROTOCOL};

/// The priority of the kernel's rule for the main table. Ours come just before it, and so after the user's.
const MAIN_RULE: u32 = 32_766;
const FIRST_RULE: u32 = MAIN_RULE - 4;

/// The rules, in the order in which the kernel tries them.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Role {
    /// What comes out of the mesh device with this name skips the other rules, so no two gateways trade a packet.
    FromMesh(String),
    /// Any route of the main table but its default route still wins.
    Specific,
    Forwarded,
    /// A local program chooses the mesh by binding to the node's address.
    FromNode(Ipv4Addr),
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rule {
    /// The routing table of the mesh device that the rule belongs to.
    pub table: u32,
    is_ipv6: bool,
    role: Role,
}

impl Rule {
    /// Returns the rules for one address family.
    pub fn all(table: u32, is_ipv6: bool, device: &str, node: Ipv4Addr) -> impl Iterator<Item = Self> {
        let from_node = (!is_ipv6).then_some(Role::FromNode(node));
        let roles = [Role::FromMesh(device.to_owned()), Role::Specific, Role::Forwarded].into_iter().chain(from_node);
        roles.map(move |role| Self { table, is_ipv6, role })
    }

    fn message(&self) -> RuleMessage {
        use RuleAttribute::{Goto, Iifname, Priority, Protocol, Source, SuppressIfGroup, SuppressPrefixLen, Table};
        let mut message = RuleMessage::default();
        message.header.family = if self.is_ipv6 { AddressFamily::Inet6 } else { AddressFamily::Inet };
        message.header.action = RuleAction::ToTable;
        message.attributes = match &self.role {
            Role::FromMesh(device) => {
                message.header.action = RuleAction::Goto;
                vec![Priority(FIRST_RULE), Table(self.table), Iifname(device.clone()), Goto(MAIN_RULE)]
            }
            // No interface is in that group. It only tells whose rule this is.
            Role::Specific => {
                let main = Table(RouteHeader::RT_TABLE_MAIN.into());
                vec![Priority(FIRST_RULE + 1), main, SuppressPrefixLen(0), SuppressIfGroup(self.table)]
            }
            Role::Forwarded => {
                message.header.flags = RuleFlags::Invert;
                vec![Priority(FIRST_RULE + 2), Table(self.table), Iifname("lo".into())]
            }
            Role::FromNode(node) => {
                message.header.src_len = 32;
                vec![Priority(FIRST_RULE + 3), Table(self.table), Source((*node).into())]
            }
        };
        message.attributes.push(Protocol(PROTOCOL.into()));
        message
    }

    fn parse(message: RuleMessage) -> Option<Self> {
        let (mut is_ours, mut priority, mut table, mut group, mut device, mut node) = (false, 0, 0, None, None, None);
        for attribute in message.attributes {
            match attribute {
                RuleAttribute::Protocol(protocol) => is_ours = u8::from(protocol) == PROTOCOL,
                RuleAttribute::Priority(number) => priority = number,
                RuleAttribute::Table(number) => table = number,
                RuleAttribute::SuppressIfGroup(number) => group = Some(number),
                RuleAttribute::Iifname(name) => device = Some(name),
                RuleAttribute::Source(IpAddr::V4(addr)) => node = Some(addr),
                _ => {}
            }
        }
        let (role, table) = match priority.checked_sub(FIRST_RULE).filter(|_| is_ours)? {
            0 => (Role::FromMesh(device?), table),
            1 => (Role::Specific, group?),
            2 => (Role::Forwarded, table),
            3 => (Role::FromNode(node?), table),
            _ => return None,
        };
        Some(Self { table, is_ipv6: message.header.family == AddressFamily::Inet6, role })
    }
}

impl Netlink {
    /// Returns the rules of every router in this namespace.
    pub fn rules(&self) -> Result<BTreeSet<Rule>> {
        let all = self.dump(GetRule(RuleMessage::default()), |all: &mut BTreeSet<Rule>, message| {
            if let NewRule(rule) = message {
                all.extend(Rule::parse(rule));
            }
        });
        match all {
            // The kernel is built without policy routing.
            Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => Ok(BTreeSet::new()),
            all => all.context("cannot list the kernel's rules"),
        }
    }

    pub fn add_rule(&self, rule: &Rule) -> io::Result<()> {
        self.change(NewRule(rule.message()), NLM_F_CREATE | NLM_F_EXCL)
    }

    pub fn delete_rule(&self, rule: &Rule) -> io::Result<()> {
        self.change(DelRule(rule.message()), 0)
    }
}
