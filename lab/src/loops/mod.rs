//! The loop workbench: what each damping rule does to a planted loop, and to
//! packets that are only out of order. docs/design/damping.md has the method.

mod disorder;
mod express;
mod generator;
mod planted;
mod plot;
mod report;

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::{Args, ValueEnum};
use serde::{Deserialize, Serialize};
use xdpmesh::cli::{damping_k, damping_rule, seconds};
use xdpmesh_common::damping::{DEFAULT_K, Rule};

use self::planted::Loop;
pub use self::report::{Disorder, Outcome, Report};

const MAX_DEPTHS: usize = 32;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    /// Every node's route leads to the next
    #[default]
    Complete,
    /// The last node has no route, and floods
    Partial,
}

#[derive(Clone, Debug, Args)]
#[non_exhaustive]
pub struct Options {
    /// How many routers the loop has
    #[arg(long, value_name = "NODES", default_value_t = 4, value_parser = clap::value_parser!(u8).range(2..=32))]
    pub length: u8,

    #[arg(long, value_enum, ignore_case = true, default_value_t)]
    pub kind: Kind,

    /// Packets per second into the loop
    #[arg(long, default_value_t = 10_000, value_parser = clap::value_parser!(u32).range(10..=10_000_000))]
    pub rate: u32,

    /// The rules to compare [default: all]
    #[arg(long, value_name = "RULE,...", value_delimiter = ',', ignore_case = true, value_parser = damping_rule())]
    pub damping: Vec<Rule>,

    /// How many IDs last-k remembers
    #[arg(long, value_name = "K", default_value_t = DEFAULT_K, value_parser = damping_k())]
    pub damping_k: u8,

    /// How long a planted route lasts
    #[arg(long, value_name = "SECONDS", default_value = "5", value_parser = seconds(0.5..=60.0))]
    pub route_lifetime: Duration,

    /// By how many packets one is late, for the false drops and the missed duplicates
    #[arg(
        long,
        value_name = "DEPTH,...",
        value_delimiter = ',',
        default_value = "0,2,4,8,32,128,480,1024",
        value_parser = clap::value_parser!(u16).range(..=4096)
    )]
    pub reorder: Vec<u16>,

    /// Chooses the reordering
    #[arg(long, default_value_t = 1)]
    pub seed: u64,
}

/// Builds the loop anew for each rule, and tells `progress` which is next.
pub fn run(options: &Options, mut progress: impl FnMut(Rule)) -> Result<Report> {
    ensure!(options.reorder.len() <= MAX_DEPTHS, "--reorder takes at most {MAX_DEPTHS} depths");
    let is_chosen = |rule: &Rule| options.damping.is_empty() || options.damping.contains(rule);
    let mut rules = Vec::new();
    for rule in Rule::ALL.iter().copied().filter(is_chosen) {
        progress(rule);
        rules.push(study(options, rule).with_context(|| format!("damping {}", rule.name()))?);
    }
    Ok(Report {
        format_version: report::FORMAT_VERSION,
        kernel: rustix::system::uname().release().to_string_lossy().into_owned(),
        kind: options.kind,
        length: options.length,
        rate: options.rate,
        ttl: generator::TTL,
        route_lifetime_s: options.route_lifetime.as_secs_f64(),
        seed: options.seed,
        rules,
    })
}

fn study(options: &Options, rule: Rule) -> Result<Outcome> {
    let mut ring = Loop::up(options, rule)?;
    let laps = ring.count_laps()?;
    let ending = ring.watch_it_end()?;
    ring.settle()?;

    let mut depths = options.reorder.clone();
    depths.sort_unstable();
    depths.dedup();
    let reordering = (0..).zip(depths).map(|(run, depth)| disorder::measure(&ring, run, depth, options.seed));
    Ok(Outcome {
        damping: rule.name().into(),
        k: rule.takes_k().then_some(options.damping_k),
        packets: laps.packets,
        rate: laps.packets as f64 / laps.span.as_secs_f64(),
        transmissions_per_packet: laps.relayed.iter().sum::<u64>() as f64 / laps.packets as f64,
        relayed: laps.relayed,
        damped: laps.damped,
        ttl_expired: laps.ttl_expired,
        overflowed: laps.packets.saturating_sub(laps.damped + laps.ttl_expired),
        lifetime_s: ending.lifetime_s,
        repair_s: ending.repair_s,
        reordering: reordering.collect::<Result<_>>()?,
    })
}
