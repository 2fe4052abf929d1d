//! The multicast groups and the LANs, as users see them.

use std::sync::Arc;

use xdpmesh_common::multicast::DEVICE_PORT;
use xdpmesh_routing::Router;
use xdpmesh_routing::multicast::{self, LanRole};

use super::model::{FORMAT_VERSION, Group, Groups, Lan};
use crate::dataplane::{MapReader, now};
use crate::terminal::table;

#[derive(Clone, Default)]
pub(super) struct Snapshot {
    groups: Arc<multicast::Groups>,
    /// The role on each LAN, by its index.
    roles: [Option<LanRole>; DEVICE_PORT as usize],
}

impl Snapshot {
    pub fn of(router: &Router) -> Self {
        let now = now();
        let roles = std::array::from_fn(|index| router.lan_role(index as u8, now));
        Self { groups: router.groups().cloned().unwrap_or_default(), roles }
    }

    pub fn describe(&self, device: &str, lans: &[String], maps: &MapReader) -> Groups {
        let ports = (0..).zip(lans.iter().map(String::as_str)).chain([(DEVICE_PORT, device)]);
        let groups = self.groups.iter().map(|(&group, members)| {
            let entry = maps.group(group).unwrap_or_default();
            let wanting = ports.clone().filter(|(port, _)| members.ports >> port & 1 != 0);
            Group {
                group,
                interfaces: wanting.map(|(_, name)| name.to_owned()).collect(),
                routers: members.routers.iter().map(|&router| router.into()).collect(),
                flooded: members.is_flooded,
                sent: entry.sent,
                received: entry.received,
                limited: entry.limited,
            }
        });
        let lans = lans.iter().zip(self.roles).filter(|(name, _)| !name.is_empty()).map(|(name, role)| {
            let [igmp_querier, mld_querier] = role.map(|role| role.is_querier).unwrap_or_default();
            let forwarder = role.and_then(|role| role.forwarder).map(Into::into);
            Lan { name: name.clone(), carried: role.is_some(), forwarder, igmp_querier, mld_querier }
        });
        Groups { format_version: FORMAT_VERSION, groups: groups.collect(), lans: lans.collect() }
    }
}

pub(super) fn groups_table(Groups { groups, lans, .. }: &Groups) -> String {
    /// More routers than this are only counted.
    const LISTED: usize = 4;
    let or_dash = |words: Vec<String>| if words.is_empty() { "-".into() } else { words.join(" ") };
    let rows = groups.iter().map(|group| {
        let routers = match group.routers.len() {
            ..=LISTED => or_dash(group.routers.iter().map(ToString::to_string).collect()),
            count => format!("{count} routers"),
        };
        let way = if group.routers.is_empty() {
            "-"
        } else if group.flooded {
            "flood"
        } else {
            "unicast"
        };
        let counts = [group.sent, group.received, group.limited].map(|count| count.to_string());
        [&[group.group.to_string(), or_dash(group.interfaces.clone()), routers, way.into()][..], &counts].concat()
    });
    let mut text = if groups.is_empty() {
        "No groups. They appear when an application or a LAN's host joins one.".into()
    } else {
        table(&["GROUP", "HERE", "ELSEWHERE", "SENT AS", "SENT", "RECEIVED", "LIMITED"], rows)
    };
    if !lans.is_empty() {
        let rows = lans.iter().map(|lan| {
            let asks = [("IGMP", lan.igmp_querier), ("MLD", lan.mld_querier)].into_iter().filter(|(_, asks)| *asks);
            let forwarder = or_dash(lan.forwarder.iter().map(ToString::to_string).collect());
            vec![lan.name.clone(), forwarder, or_dash(asks.map(|(name, _)| name.into()).collect())]
        });
        text += &format!("\n\n{}", table(&["LAN", "FORWARDER", "QUERIER FOR"], rows));
    }
    text
}
