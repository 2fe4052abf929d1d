//! The memory and CPU time that a running router takes.

use std::collections::BTreeMap;
use std::fs;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use xdpmesh::cli::ProtocolName;

use super::chain::Chain;
use super::figure::{Experiment, boxed};
use super::{Case, Forwarder, Part, Quantity, Setting};
use crate::{Node, interrupt};

const MIB: f64 = (1 << 20) as f64;

#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Footprint {
    /// The peak resident size.
    pub resident_bytes: u64,
    /// The memory that the router has allocated and that is resident now.
    pub heap_bytes: u64,
    /// The size of the BPF maps, as the kernel accounts it. Before Linux 6.4 this is a low estimate.
    pub map_bytes: u64,
    pub cpu_time: Duration,
}

impl Footprint {
    pub fn of(node: &Node) -> Result<Self> {
        let process = format!("/proc/{}", node.pid().context("the router is not running")?);
        let status = fs::read_to_string(format!("{process}/status"))?;
        let bytes =
            |name: &str| field(&status, name).map(|kib| kib * 1024).context("the kernel tells no resident size");
        // A map may be open twice.
        let maps: BTreeMap<u64, u64> = files_in(&format!("{process}/fdinfo"), "")?
            .filter_map(|info| field(&info, "map_id:").zip(field(&info, "memlock:")))
            .collect();
        let nanos = files_in(&format!("{process}/task"), "/schedstat")?.map(|times| field(&times, ""));
        Ok(Self {
            resident_bytes: bytes("VmHWM:")?,
            heap_bytes: bytes("RssAnon:")?,
            map_bytes: maps.values().sum(),
            cpu_time: Duration::from_nanos(
                nanos.flatten().reduce(|a, b| a + b).context("the kernel tells no CPU time")?,
            ),
        })
    }
}

/// Reads the file at each entry's path plus `suffix`. Skips an entry that disappears meanwhile.
fn files_in(folder: &str, suffix: &'static str) -> Result<impl Iterator<Item = String> + use<>> {
    let entries = fs::read_dir(folder)?.flatten();
    Ok(entries.filter_map(move |entry| fs::read_to_string(format!("{}{suffix}", entry.path().display())).ok()))
}

/// Returns the first number after `name` at the start of a line.
fn field(text: &str, name: &str) -> Option<u64> {
    text.lines().find_map(|line| line.strip_prefix(name))?.split_whitespace().next()?.parse().ok()
}

pub(super) fn experiments() -> Result<Vec<Box<dyn Experiment>>> {
    let case =
        |&protocol: &ProtocolName| Case::new(Part::Footprint, Forwarder::Auto, Setting::default()).under(protocol);
    boxed(super::PROTOCOLS.iter().map(case), |case| {
        // Make the router find a route and answer a status query, so that the code for both is resident.
        let chain = Chain::new(case)?;
        chain.wait_out_hold_down()?;
        let [near, far] = chain.sockets()?;
        near.send(&[0])?;
        far.recv(&mut [0]).context("a datagram was lost")?;
        Ok(Idle(chain))
    })
}

struct Idle(Chain);

impl Experiment for Idle {
    fn case(&self) -> &Case {
        &self.0.case
    }

    fn measure(&mut self, span: Duration) -> Result<Vec<(Quantity, f64)>> {
        let (before, started) = (Footprint::of(self.0.first())?, Instant::now());
        interrupt::sleep(span)?;
        let after = Footprint::of(self.0.first())?;
        let busy = after.cpu_time.saturating_sub(before.cpu_time).div_duration_f64(started.elapsed());
        Ok(vec![
            (Quantity::ResidentMib, after.resident_bytes as f64 / MIB),
            (Quantity::MapsMib, after.map_bytes as f64 / MIB),
            (Quantity::IdlePercentOfCore, busy * 100.0),
        ])
    }
}
