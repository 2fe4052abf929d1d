//! `xdpmesh-lab soak`: real routers under traffic, while links, daemons and machines fail at random.

mod faults;
mod meddling;
mod traffic;

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use clap::Args;
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;
use rustix::process::Signal;
use serde::Serialize;
use xdpmesh::cli::{ProtocolName, name_of, seconds};
use xdpmesh::terminal::table;

use self::faults::{Faults, is_witness};
use self::meddling::machine_state;
use self::traffic::Traffic;
use crate::bench::Footprint;
use crate::input::Graph;
use crate::progress::Progress;
use crate::{Mesh, MeshOptions, Node, interrupt, unique_name};

const FORMAT_VERSION: u32 = 1;
const NOT_WITH_LANS: [&str; 4] = ["--link-monitor", "--accept", "--announce", "--config"];
const STEP: Duration = Duration::from_millis(500);
/// The most that a heap may grow. An allocator takes memory in steps of about half this size.
const MAX_GROWTH_KIB: u64 = 256;

#[derive(Clone, Debug, Args)]
#[non_exhaustive]
pub struct Options {
    /// As for `up`
    #[arg(value_name = "SHAPE|FILE", default_value = "random:50")]
    pub shape: PathBuf,
    #[arg(long, value_enum, ignore_case = true, default_value_t)]
    pub protocol: ProtocolName,
    /// How long the faults go on
    #[arg(long, value_name = "SECONDS", default_value = "600", value_parser = seconds(1.0..=604_800.0))]
    pub duration: Duration,
    /// Chooses the random mesh, the faults and the flows
    #[arg(long, default_value_t = 1)]
    pub seed: u64,
    /// More flags for every `xdpmesh run`
    #[arg(last = true)]
    pub router_flags: Vec<String>,
}

/// The soak's results. Fields are only ever added.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Report {
    pub format_version: u32,
    pub protocol: String,
    pub routers: usize,
    pub duration_s: f64,
    pub faults: BTreeMap<&'static str, u32>,
    pub packets_sent: u64,
    pub packets_arrived: u64,
    pub pairs: usize,
    pub unconnected: Vec<(Ipv4Addr, Ipv4Addr)>,
    /// The pairs of LANs, which is 0 if the routers' flags rule announcements out.
    pub lan_pairs: usize,
    pub unconnected_lans: Vec<(Ipv4Addr, Ipv4Addr)>,
    /// The routers whose machine is not as it was before they started, once they have stopped.
    pub left_behind: Vec<Ipv4Addr>,
    /// The largest heap after each third of the run, among the routers that were never restarted.
    pub heap_kib: Vec<u64>,
    /// The most that one of those heaps grew in the last two thirds.
    pub heap_growth_kib: u64,
    /// The drops at the routers that were never restarted. A looping packet ends in this counter or the next.
    pub drop_duplicate: u64,
    pub drop_ttl_expired: u64,
}

/// Runs the soak.
///
/// # Errors
///
/// Fails if the mesh cannot be made, or if a router ends by itself.
pub fn run(options: &Options) -> Result<Report> {
    let topology = Graph::named(&options.shape, options.seed)?.topology()?;
    let protocol = name_of(options.protocol);
    let router_flags =
        [format!("--protocol={protocol}")].into_iter().chain(options.router_flags.iter().cloned()).collect();
    let mut mesh = Mesh::wire(&unique_name("soak"), topology, &MeshOptions { router_flags, ..MeshOptions::default() })?;
    // These flags may forbid announcements, or leave no room for one more.
    let has_lans = !options.router_flags.iter().any(|flag| NOT_WITH_LANS.iter().any(|name| flag.starts_with(name)));
    let (traffic, lans) = (Traffic::between_nodes(&mesh)?, has_lans.then(|| Traffic::between_lans(&mesh)).transpose()?);
    let (mut faults, numbers, stop) = (Faults::new(has_lans), 1..=mesh.topology().nodes, AtomicBool::new(false));
    // The kernel settles a link's state a moment after it comes up.
    interrupt::sleep(Duration::from_secs(1))?;
    let before = mesh.nodes().iter().map(machine_state).collect::<Result<Vec<_>>>()?;
    numbers.clone().try_for_each(|number| faults.start_router(&mut mesh, number))?;
    let (heaps, packets_sent, packets_arrived) = std::thread::scope(|scope| {
        let (stop, rng) = (&stop, |stream: u64| ChaCha8Rng::seed_from_u64(!options.seed ^ stream));
        let all = (0..).zip([&traffic].into_iter().chain(&lans));
        let flows = Vec::from_iter(all.map(|(stream, it)| scope.spawn(move || it.flow_until(stop, rng(stream)))));
        let heaps = torment(&mut mesh, &mut faults, options);
        stop.store(true, Relaxed);
        let counts = flows.into_iter().map(|flows| flows.join().map_err(|_| anyhow!("the flows have panicked")));
        let (sent, arrived): (Vec<u64>, Vec<u64>) = counts.collect::<Result<_>>()?;
        anyhow::Ok((heaps?, sent.iter().sum(), arrived.iter().sum()))
    })?;
    faults.mend_all(&mut mesh)?;
    mesh.nodes().iter().try_for_each(Node::wait_out_hold_down)?;

    let routers = mesh.nodes().len();
    let total = |counter: &str| witnesses(&mesh).map(|node| node.counter(counter)).sum::<Result<u64>>();
    let growth = heaps[0].iter().zip(&heaps[2]).map(|(early, late)| late.saturating_sub(*early));
    let mut report = Report {
        format_version: FORMAT_VERSION,
        protocol,
        routers,
        duration_s: options.duration.as_secs_f64(),
        faults: faults.counts,
        packets_sent,
        packets_arrived,
        pairs: routers * (routers - 1),
        unconnected: traffic.roll_call()?,
        lan_pairs: lans.as_ref().map_or(0, |_| routers * (routers - 1)),
        unconnected_lans: lans.as_ref().map(Traffic::roll_call).transpose()?.unwrap_or_default(),
        left_behind: Vec::new(),
        heap_kib: heaps.iter().filter_map(|third| third.iter().copied().max()).collect(),
        heap_growth_kib: growth.max().unwrap_or_default(),
        drop_duplicate: total("drop_duplicate")?,
        drop_ttl_expired: total("drop_ttl_expired")?,
    };
    // The routers stop side by side, since each takes a while to withdraw its LAN.
    numbers.clone().try_for_each(|number| mesh.signal(number, Signal::TERM))?;
    for (number, before) in numbers.zip(before) {
        mesh.stop_router(number, Signal::TERM)?;
        let node = mesh.node(number)?;
        report.left_behind.extend((machine_state(node)? != before).then(|| node.address()));
    }
    Ok(report)
}

fn witnesses(mesh: &Mesh) -> impl Iterator<Item = &Node> {
    mesh.nodes().iter().filter(|node| is_witness(node.number()))
}

/// Makes faults for the whole run. Returns the witnesses' heaps in KiB after each third.
fn torment(mesh: &mut Mesh, faults: &mut Faults, options: &Options) -> Result<Vec<Vec<u64>>> {
    let (mut rng, started) = (ChaCha8Rng::seed_from_u64(options.seed), Instant::now());
    let progress = Progress::new("seconds", options.duration.as_secs());
    let mut third = |end: Duration| {
        while started.elapsed() < end {
            for node in mesh.nodes().iter().filter(|node| !faults.is_down(node.number())) {
                let last_words = || node.log().lines().last().unwrap_or_default().to_owned();
                node.status().with_context(|| format!("router {} has ended: {}", node.number(), last_words()))?;
            }
            faults.step(mesh, &mut rng)?;
            interrupt::sleep(STEP)?;
            progress.set(started.elapsed().as_secs());
        }
        witnesses(mesh).map(|node| Ok(Footprint::of(node)?.heap_bytes / 1024)).collect::<Result<Vec<u64>>>()
    };
    (1..=3).map(|number| third(options.duration * number / 3)).collect()
}

impl Report {
    pub fn table(&self) -> String {
        let list = |items: Vec<String>| items.join(", ");
        let rows = [
            ("routers", format!("{}, with {}, for {} s", self.routers, self.protocol, self.duration_s)),
            (
                "faults",
                list(self.faults.iter().map(|(kind, count)| format!("{count} {}", kind.replace('_', " "))).collect()),
            ),
            ("packets", format!("{} of {} arrived meanwhile", self.packets_arrived, self.packets_sent)),
            (
                "dropped",
                format!("{} duplicates, {} at the end of their TTL", self.drop_duplicate, self.drop_ttl_expired),
            ),
            ("pairs connected", format!("{} of {}", self.pairs - self.unconnected.len(), self.pairs)),
            ("LANs connected", format!("{} of {}", self.lan_pairs - self.unconnected_lans.len(), self.lan_pairs)),
            ("left something behind", format!("{} routers", self.left_behind.len())),
            ("largest heap", list(self.heap_kib.iter().map(|kib| format!("{kib} KiB")).collect())),
            ("largest growth", format!("{} KiB", self.heap_growth_kib)),
        ];
        table(&[], rows.map(|(name, value)| vec![name.to_owned(), value]))
    }

    pub fn failure(&self) -> Option<String> {
        let unconnected = self
            .unconnected
            .iter()
            .chain(&self.unconnected_lans)
            .next()
            .map(|(from, to)| format!("{from} does not reach {to}"));
        let untidy = self.left_behind.first().map(|router| format!("{router} has left something on its machine"));
        let grown = format!("a router's heap has grown by more than {MAX_GROWTH_KIB} KiB");
        unconnected.or(untidy).or((self.heap_growth_kib > MAX_GROWTH_KIB).then_some(grown))
    }
}
