//! The flags for multicast.

use anyhow::{Result, ensure};
use clap::Args;
use ipnet::IpNet;
use xdpmesh_common::multicast::MAX_UNICASTS;
use xdpmesh_routing::multicast::Settings;

use super::rates::bit_rate;

const MAX_RANGES: usize = 64;

#[derive(Clone, Debug, Default, Args)]
#[group(skip)]
pub(crate) struct MulticastArgs {
    /// Only these groups cross the mesh, or "none"; repeat for up to 64 [default: all but link-local ones]
    #[arg(long, value_name = "GROUP/LEN", value_parser = range, help_heading = "Multicast")]
    multicast: Vec<Range>,

    /// A group with up to this many other routers is sent to each, and a larger one is flooded [default: 4]
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u8).range(0..=MAX_UNICASTS as i64), help_heading = "Multicast")]
    multicast_unicasts: Option<u8>,

    /// The most that this router sends or relays for one group, or "none" [default: 2mbit]
    #[arg(long, value_name = "RATE", value_parser = limit, help_heading = "Multicast")]
    max_group_rate: Option<Limit>,

    /// The same for all groups together [default: 4mbit]
    #[arg(long, value_name = "RATE", value_parser = limit, help_heading = "Multicast")]
    max_multicast_rate: Option<Limit>,
}

#[derive(Clone, Copy, Debug)]
struct Range(Option<IpNet>);

#[derive(Clone, Copy, Debug)]
struct Limit(Option<u64>);

impl MulticastArgs {
    /// Returns `None` for a router that sends no control frames.
    pub fn settings(&self, sends_frames: bool) -> Result<Option<Settings>> {
        let ranges: Vec<_> = self.multicast.iter().filter_map(|range| range.0).collect();
        ensure!(ranges.is_empty() || ranges.len() == self.multicast.len(), "--multicast none stands alone");
        ensure!(ranges.len() <= MAX_RANGES, "--multicast may be given at most {MAX_RANGES} times");
        let is_tuned = self.multicast_unicasts.is_some() || self.max_group_rate.or(self.max_multicast_rate).is_some();
        ensure!(
            sends_frames || ranges.is_empty() && !is_tuned,
            "multicast needs control frames, which --link-monitor off forbids"
        );
        let mut settings = Settings::default();
        settings.groups = (!self.multicast.is_empty()).then_some(ranges);
        settings.max_unicasts = self.multicast_unicasts.map_or(settings.max_unicasts, usize::from);
        settings.group_rate = self.max_group_rate.map_or(settings.group_rate, |limit| limit.0);
        settings.total_rate = self.max_multicast_rate.map_or(settings.total_rate, |limit| limit.0);
        Ok(sends_frames.then_some(settings))
    }
}

fn is_none(text: &str) -> bool {
    text.trim().eq_ignore_ascii_case("none")
}

fn range(text: &str) -> Result<Range, String> {
    if is_none(text) {
        return Ok(Range(None));
    }
    let is_of_groups = |range: &IpNet| range.network().is_multicast() && range.broadcast().is_multicast();
    let range = super::edge_flags::prefix_or_address(text).filter(is_of_groups);
    let range = range.ok_or("expected groups, such as 239.2.3.1, 239.0.0.0/8 or ff05::/16, or none")?;
    if range.trunc() != range {
        return Err(format!("that is a group in {}: give the range, or the group alone", range.trunc()));
    }
    Ok(Range(Some(range)))
}

fn limit(text: &str) -> Result<Limit, String> {
    if is_none(text) {
        Ok(Limit(None))
    } else {
        bit_rate(text).map(Some).map(Limit).map_err(|error| error + ", or none")
    }
}
