//! Multicast in a run: one group, its members, and the nodes that send to it.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use clap::{Args, value_parser};
use xdpmesh_common::multicast::MAX_UNICASTS;
use xdpmesh_routing::multicast::Settings;

use super::Cbr;
use crate::input::MAX_NODES;

pub(super) const GROUP: Ipv4Addr = Ipv4Addr::new(239, 2, 3, 1);
const HEADING: &str = "Multicast (at --rate and --size)";

#[derive(Clone, Copy, Debug, Default, Args)]
#[group(skip)]
pub(crate) struct GroupFlags {
    /// How many random nodes send to one group. There are then no other flows unless they are asked for
    #[arg(long, value_name = "COUNT", value_parser = value_parser!(u32).range(1..=MAX_NODES as i64), help_heading = HEADING)]
    pub senders: Option<u32>,
    /// How many random nodes have joined it [default: all]
    #[arg(long, value_name = "COUNT", value_parser = value_parser!(u32).range(1..=MAX_NODES as i64), requires = "senders", help_heading = HEADING)]
    pub members: Option<u32>,
    /// As for the router: more members than this get a flood [default: 4]
    #[arg(long, value_name = "COUNT", value_parser = value_parser!(u8).range(0..=MAX_UNICASTS as i64), requires = "senders", help_heading = HEADING)]
    pub multicast_unicasts: Option<u8>,
    /// Every node relays every flood and repairs none, for comparison
    #[arg(long, requires = "senders", help_heading = HEADING)]
    pub plain_flooding: bool,
}

impl GroupFlags {
    pub fn router_settings(self) -> Settings {
        let mut settings = Settings::default();
        settings.max_unicasts = self.multicast_unicasts.map_or(settings.max_unicasts, usize::from);
        settings.floods_plainly = self.plain_flooding;
        settings
    }

    /// Adds the flags that decide a result to its `settings`.
    pub fn describe(self, settings: &mut BTreeMap<String, String>) {
        let Some(senders) = self.senders else { return };
        let unicasts = self.router_settings().max_unicasts as u32;
        let counts = [("senders", Some(senders)), ("members", self.members), ("multicast-unicasts", Some(unicasts))];
        settings.extend(counts.into_iter().filter_map(|(flag, count)| Some((flag.into(), count?.to_string()))));
        settings.extend(self.plain_flooding.then(|| ("plain-flooding".into(), "true".into())));
    }
}

#[derive(Clone, Debug)]
pub(crate) struct GroupTraffic {
    pub settings: Settings,
    /// The nodes that have joined, in ascending order.
    pub members: Vec<usize>,
    /// Their `to` means nothing.
    pub flows: Vec<Cbr>,
}

impl GroupTraffic {
    /// Returns the members that a packet from `sender` is due at. Each counts as a packet of its own, with the next serial
    /// number.
    pub(super) fn receivers(&self, sender: usize) -> impl Iterator<Item = usize> {
        self.members.iter().copied().filter(move |&member| member != sender)
    }
}
