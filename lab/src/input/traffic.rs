//! ns-2 traffic files, as cbrgen writes them.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use super::{MAX_SECONDS, Names, Text, number, quote, tcl, time};
use crate::sim::{Cbr, MIN_INTERVAL, PACKET_SIZES};

// ns-2's, for what a file does not set.
const DEFAULT_SIZE: usize = 210;
const DEFAULT_BITS_PER_SECOND: f64 = 448e3;

/// An agent, or the application on one.
#[derive(Clone, Default)]
struct Object<'a> {
    line: usize,
    is_source: bool,
    node: Option<usize>,
    agent: Option<&'a str>,
    peer: Option<&'a str>,
    size: Option<usize>,
    interval: Option<Duration>,
    bits_per_second: Option<f64>,
    dithered: bool,
    max_packets: Option<u64>,
    /// True for a start, false for a stop.
    switches: Vec<(Duration, bool)>,
}

#[derive(Default)]
struct Objects<'a>(BTreeMap<&'a str, Object<'a>>);

pub fn read_traffic(text: &Text, names: &Names) -> Result<Vec<Cbr>> {
    // cbrgen counts nodes from 0, whatever their IDs.
    let mut ids =
        text.text.lines().flat_map(|line| tcl::words(line.split('#').next().unwrap_or_default())).filter_map(tcl::node);
    let counts_places =
        ids.any(|id| names.place(id).is_err() && id.parse().is_ok_and(|place: usize| place < names.count()));
    let names = &if counts_places { Names::numbered(0, names.count())? } else { names.clone() };

    let mut objects = Objects::default();
    text.for_each_line(|number, line| objects.read(number, line, names))?;
    let mut sources: Vec<_> = objects.0.iter().filter(|(_, object)| object.is_source).collect();
    ensure!(!sources.is_empty(), "{} has no CBR flow", text.name);
    sources.sort_by_key(|(_, source)| source.line);
    let mut flows = Vec::new();
    for (name, source) in sources {
        flows
            .extend(objects.flows_of(source).with_context(|| format!("{}: {}", text.place(source.line), quote(name)))?);
    }
    Ok(flows)
}

impl<'a> Objects<'a> {
    fn read(&mut self, line_number: usize, line: &'a str, names: &Names) -> Result<()> {
        match *tcl::words(line).as_slice() {
            ["$god_", ..] | ["set", "god_", ..] | ["$ns_", "at", _, "$god_", ..] => {}
            ["set", _, ..] if line.contains("TCP") || line.contains("FTP") => {
                bail!("the simulator has no TCP: make the file with `cbrgen.tcl -type cbr`")
            }
            ["set", name, "new", class] => {
                let is_source = matches!(class, "Application/Traffic/CBR" | "Agent/CBR");
                let is_agent = matches!(class, "Agent/UDP" | "Agent/Null" | "Agent/LossMonitor");
                ensure!(is_source || is_agent, "{} is not for CBR traffic over UDP", quote(class));
                let old = self.0.insert(name, Object { line: line_number, is_source, ..Object::default() });
                ensure!(old.is_none(), "{} is made a second time", quote(name));
            }
            ["$ns_", "attach-agent", node, agent] => {
                let id = tcl::node(node).with_context(|| format!("{} is not of the form $node_(N)", quote(node)))?;
                self.get(agent)?.node = Some(names.place(id)?);
            }
            ["$ns_", "connect", agent, peer] => self.get(agent)?.peer = Some(self.name(peer)?),
            ["$ns_", "at", at, source, switch @ ("start" | "stop")] => {
                let source = self.get(source)?;
                ensure!(source.is_source, "only a CBR source can {switch}");
                source.switches.push((time(at)?, switch == "start"));
            }
            [source, "attach-agent", agent] => self.get(source)?.agent = Some(self.name(agent)?),
            [object, "set", key, value] => self.get(object)?.set(key, value)?,
            _ => bail!("{} is not a line that cbrgen writes", quote(line)),
        }
        Ok(())
    }

    fn name(&self, reference: &'a str) -> Result<&'a str> {
        let name = reference.strip_prefix('$').filter(|name| self.0.contains_key(name));
        name.with_context(|| format!("no line above makes {}", quote(reference)))
    }

    fn get(&mut self, reference: &'a str) -> Result<&mut Object<'a>> {
        let name = self.name(reference)?;
        Ok(self.0.entry(name).or_default())
    }

    /// One for each time that it is started.
    fn flows_of(&self, source: &Object<'_>) -> Result<Vec<Cbr>> {
        let agent = source.agent.map_or(source, |name| &self.0[name]);
        let from = agent.node.context("it is attached to no node")?;
        let to = agent.peer.and_then(|name| self.0[name].node).context("it is connected to no node")?;
        ensure!(from != to, "it sends to its own node");
        let size = source.size.unwrap_or(DEFAULT_SIZE);
        let by_rate = 8.0 * size as f64 / source.bits_per_second.unwrap_or(DEFAULT_BITS_PER_SECOND);
        let interval = source.interval.unwrap_or(Duration::from_secs_f64(by_rate.min(MAX_SECONDS)));
        ensure!(interval >= MIN_INTERVAL, "its packets are less than {MIN_INTERVAL:?} apart");

        let mut switches = source.switches.clone();
        switches.sort_by_key(|&(at, _)| at);
        switches.dedup_by_key(|&mut (_, starts)| starts);
        let stops = switches.iter().skip(1).map(|&(at, _)| at).chain([Duration::MAX]);
        let (dithered, mut left) = (source.dithered, source.max_packets.unwrap_or(u64::MAX));
        let runs = switches.iter().zip(stops).filter(|((_, starts), _)| *starts);
        let flow = |(&(start, _), stop): (&(Duration, bool), Duration)| {
            let max_packets = left;
            left = left.saturating_sub((stop - start).div_duration_f64(interval).ceil() as u64);
            Cbr { from, to, start, stop, interval, size, dithered, max_packets }
        };
        Some(runs.map(flow).collect::<Vec<_>>()).filter(|flows| !flows.is_empty()).context("it is never started")
    }
}

impl Object<'_> {
    fn set(&mut self, key: &str, value: &str) -> Result<()> {
        match key {
            "packetSize_" | "packet_size_" if self.is_source => {
                let size = value.parse().ok().filter(|size| PACKET_SIZES.contains(size));
                let (least, most) = PACKET_SIZES.into_inner();
                self.size =
                    Some(size.with_context(|| format!("{} is not a size from {least} to {most}", quote(value)))?);
            }
            "interval_" => self.interval = Some(time(value)?),
            "rate_" => (self.interval, self.bits_per_second) = (None, Some(bits_per_second(value)?)),
            "random_" => self.dithered = value == "true" || value != "false" && number(value)? != 0.0,
            "maxpkts_" => {
                self.max_packets =
                    Some(value.parse().ok().with_context(|| format!("{} is not a count", quote(value)))?);
            }
            // For ns-2's traces, and its own splitting of datagrams.
            "fid_" | "class_" | "type_" | "packetSize_" => {}
            _ => bail!("{} is not a setting of CBR traffic", quote(key)),
        }
        Ok(())
    }
}

/// Such as `64Kb`, `1.5Mb` or, in bytes, `2KB`.
fn bits_per_second(text: &str) -> Result<f64> {
    let digits = text.trim_end_matches(char::is_alphabetic);
    let unit = match &text[digits.len()..] {
        "" | "b" => 1.0,
        "B" => 8.0,
        "k" | "K" | "kb" | "Kb" => 1e3,
        "kB" | "KB" => 8e3,
        "m" | "M" | "mb" | "Mb" => 1e6,
        "mB" | "MB" => 8e6,
        _ => 0.0,
    };
    Some(number(digits)? * unit).filter(|&rate| rate > 0.0).with_context(|| format!("{} is not a rate", quote(text)))
}
