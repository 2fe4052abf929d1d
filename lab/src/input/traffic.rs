//! ns-2 traffic files, as cbrgen writes them.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use super::{MAX_SECONDS, Names, Text, number, quote, tcl, time};
use crate::sim::{Cbr, MIN_INTERVAL, PACKET_SIZES, Transfer};

// These are ns-2's defaults, for what a file does not set.
const DEFAULT_SIZE: usize = 210;
const DEFAULT_BITS_PER_SECOND: f64 = 448e3;
const DEFAULT_SEGMENT: usize = 1000;
const DEFAULT_WINDOW: u16 = 20;

/// An agent, or the application on one.
#[derive(Clone, Default)]
struct Object<'a> {
    line: usize,
    is_source: bool,
    is_tcp: bool,
    node: Option<usize>,
    agent: Option<&'a str>,
    peer: Option<&'a str>,
    /// The receiving node of a TCP connection, which is a single object with both ends.
    far_end: Option<usize>,
    window: Option<u16>,
    size: Option<usize>,
    interval: Option<Duration>,
    bits_per_second: Option<f64>,
    dithered: bool,
    max_packets: Option<u64>,
    /// The times at which the source starts (`true`) or stops (`false`).
    switches: Vec<(Duration, bool)>,
}

#[derive(Default)]
struct Objects<'a>(BTreeMap<&'a str, Object<'a>>);

pub fn read_traffic(text: &Text, names: &Names) -> Result<Vec<Cbr>> {
    read(text, names, false).map(|(flows, _)| flows)
}

pub fn read_traffic_with_tcp(text: &Text, names: &Names) -> Result<(Vec<Cbr>, Vec<Transfer>)> {
    read(text, names, true)
}

fn read(text: &Text, names: &Names, has_tcp: bool) -> Result<(Vec<Cbr>, Vec<Transfer>)> {
    // cbrgen counts nodes from 0, whatever their IDs.
    let mut ids =
        text.text.lines().flat_map(|line| tcl::words(line.split('#').next().unwrap_or_default())).filter_map(tcl::node);
    let counts_places =
        ids.any(|id| names.place(id).is_err() && id.parse().is_ok_and(|place: usize| place < names.count()));
    let names = &if counts_places { Names::numbered(0, names.count())? } else { names.clone() };

    let mut objects = Objects::default();
    text.for_each_line(|number, line| {
        let is_tcp = line.starts_with("set") && (line.contains("TCP") || line.contains("FTP"));
        ensure!(
            has_tcp || !is_tcp,
            "the simulator has no TCP: use `radio`, or make the file with `cbrgen.tcl -type cbr`"
        );
        objects.read(number, line, names)
    })?;
    let mut sources: Vec<_> = objects.0.iter().filter(|(_, object)| object.is_source).collect();
    ensure!(!sources.is_empty(), "{} has no CBR flow", text.name);
    sources.sort_by_key(|(_, source)| source.line);
    let (mut flows, mut transfers) = (Vec::new(), Vec::new());
    for (name, source) in sources {
        let place = || format!("{}: {}", text.place(source.line), quote(name));
        if source.is_tcp {
            transfers.extend(objects.transfers_of(source).with_context(place)?);
        } else {
            flows.extend(objects.flows_of(source).with_context(place)?);
        }
    }
    Ok((flows, transfers))
}

impl<'a> Objects<'a> {
    fn read(&mut self, line_number: usize, line: &'a str, names: &Names) -> Result<()> {
        match *tcl::words(line).as_slice() {
            ["$god_", ..] | ["set", "god_", ..] | ["$ns_", "at", _, "$god_", ..] => {}
            ["set", name, "$ns_", "create-connection", "TCP", from, "TCPSink", to, _] => {
                let (node, far_end) = (Some(place_of(from, names)?), Some(place_of(to, names)?));
                self.make(name, Object { line: line_number, is_tcp: true, node, far_end, ..Object::default() })?;
            }
            ["set", name, agent, "attach-source" | "attach-app", "FTP"] => {
                ensure!(self.get(agent)?.far_end.is_some(), "{} is no TCP connection", quote(agent));
                let agent = Some(self.name(agent)?);
                self.make(
                    name,
                    Object { line: line_number, is_source: true, is_tcp: true, agent, ..Object::default() },
                )?;
            }
            ["set", name, "new", class] => {
                let is_source = matches!(class, "Application/Traffic/CBR" | "Agent/CBR");
                let is_agent = matches!(class, "Agent/UDP" | "Agent/Null" | "Agent/LossMonitor");
                ensure!(is_source || is_agent, "{} is not for CBR traffic over UDP", quote(class));
                self.make(name, Object { line: line_number, is_source, ..Object::default() })?;
            }
            ["$ns_", "attach-agent", node, agent] => self.get(agent)?.node = Some(place_of(node, names)?),
            ["$ns_", "connect", agent, peer] => self.get(agent)?.peer = Some(self.name(peer)?),
            ["$ns_", "at", at, source, switch @ ("start" | "stop")] => {
                let source = self.get(source)?;
                ensure!(source.is_source, "only a CBR or FTP source can {switch}");
                source.switches.push((time(at)?, switch == "start"));
            }
            [source, "attach-agent", agent] => self.get(source)?.agent = Some(self.name(agent)?),
            [object, "set", key, value] => self.get(object)?.set(key, value)?,
            _ => bail!("{} is not a line that cbrgen writes", quote(line)),
        }
        Ok(())
    }

    fn make(&mut self, name: &'a str, object: Object<'a>) -> Result<()> {
        ensure!(self.0.insert(name, object).is_none(), "{} is made a second time", quote(name));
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

    /// Returns one flow for each time that `source` is started.
    fn flows_of(&self, source: &Object<'_>) -> Result<Vec<Cbr>> {
        let (from, to) = self.ends_of(source)?;
        let size = source.size.unwrap_or(DEFAULT_SIZE);
        let by_rate = 8.0 * size as f64 / source.bits_per_second.unwrap_or(DEFAULT_BITS_PER_SECOND);
        let interval = source.interval.unwrap_or(Duration::from_secs_f64(by_rate.min(MAX_SECONDS)));
        ensure!(interval >= MIN_INTERVAL, "its packets are less than {MIN_INTERVAL:?} apart");

        let (dithered, mut left) = (source.dithered, source.max_packets.unwrap_or(u64::MAX));
        let flow = |(start, stop): (Duration, Duration)| {
            let max_packets = left;
            left = left.saturating_sub((stop - start).div_duration_f64(interval).ceil() as u64);
            Cbr { from, to, start, stop, interval, size, dithered, max_packets }
        };
        Ok(source.runs()?.into_iter().map(flow).collect())
    }

    fn transfers_of(&self, source: &Object<'_>) -> Result<Vec<Transfer>> {
        let ((from, to), agent) = (self.ends_of(source)?, source.agent.map_or(source, |name| &self.0[name]));
        let (size, window) = (agent.size.unwrap_or(DEFAULT_SEGMENT), agent.window.unwrap_or(DEFAULT_WINDOW));
        Ok(source.runs()?.into_iter().map(|(start, stop)| Transfer { from, to, start, stop, size, window }).collect())
    }

    fn ends_of(&self, source: &Object<'_>) -> Result<(usize, usize)> {
        let agent = source.agent.map_or(source, |name| &self.0[name]);
        let from = agent.node.context("it is attached to no node")?;
        let to = agent.peer.map_or(agent.far_end, |name| self.0[name].node).context("it is connected to no node")?;
        ensure!(from != to, "it sends to its own node");
        Ok((from, to))
    }
}

fn place_of(node: &str, names: &Names) -> Result<usize> {
    names.place(tcl::node(node).with_context(|| format!("{} is not of the form $node_(N)", quote(node)))?)
}

impl Object<'_> {
    /// Returns the start and the stop of each period in which the source sends.
    fn runs(&self) -> Result<Vec<(Duration, Duration)>> {
        let mut switches = self.switches.clone();
        switches.sort_by_key(|&(at, _)| at);
        switches.dedup_by_key(|&mut (_, starts)| starts);
        let stops = switches.iter().skip(1).map(|&(at, _)| at).chain([Duration::MAX]);
        let runs = switches.iter().zip(stops).filter_map(|(&(start, starts), stop)| starts.then_some((start, stop)));
        Some(runs.collect::<Vec<_>>()).filter(|runs| !runs.is_empty()).context("it is never started")
    }

    fn set(&mut self, key: &str, value: &str) -> Result<()> {
        match key {
            "packetSize_" | "packet_size_" if self.is_source != self.is_tcp => {
                let size = value.parse().ok().filter(|size| PACKET_SIZES.contains(size));
                let (least, most) = PACKET_SIZES.into_inner();
                self.size =
                    Some(size.with_context(|| format!("{} is not a size from {least} to {most}", quote(value)))?);
            }
            "window_" if self.is_tcp => {
                let window = value.parse().ok().filter(|&window| window > 0);
                self.window = Some(window.with_context(|| format!("{} is not a count from 1 to 65535", quote(value)))?);
            }
            "interval_" | "rate_" | "random_" | "maxpkts_" if self.is_tcp => bail!("TCP has no {} here", quote(key)),
            "interval_" => self.interval = Some(time(value)?),
            "rate_" => (self.interval, self.bits_per_second) = (None, Some(bits_per_second(value)?)),
            "random_" => self.dithered = value == "true" || value != "false" && number(value)? != 0.0,
            "maxpkts_" => {
                self.max_packets =
                    Some(value.parse().ok().with_context(|| format!("{} is not a count", quote(value)))?);
            }
            // These settings only affect ns-2's traces and its own splitting of datagrams.
            "fid_" | "class_" | "type_" | "packetSize_" => {}
            _ => bail!("{} is not a setting that cbrgen writes", quote(key)),
        }
        Ok(())
    }
}

/// Parses a rate such as `64Kb`, `1.5Mb` or, in bytes, `2KB`.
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
