//! `xdpmesh-lab soak`: real routers under traffic, while links and daemons fail at random.

mod faults;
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
use serde::Serialize;
use xdpmesh::cli::{ProtocolName, name_of, seconds};
use xdpmesh::terminal::table;

use self::faults::{Faults, is_witness};
use self::traffic::Traffic;
use crate::bench::Footprint;
use crate::input::Graph;
use crate::progress::Progress;
use crate::{Mesh, MeshOptions, Node, interrupt, unique_name};

const FORMAT_VERSION: u32 = 1;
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
    let mut mesh = Mesh::up(&unique_name("soak"), topology, &MeshOptions { router_flags, ..MeshOptions::default() })?;
    let (traffic, mut faults, stop) = (Traffic::open(&mesh)?, Faults::default(), AtomicBool::new(false));
    let (heaps, (packets_sent, packets_arrived)) = std::thread::scope(|scope| {
        let flows = scope.spawn(|| traffic.flow_until(&stop, ChaCha8Rng::seed_from_u64(!options.seed)));
        let heaps = torment(&mut mesh, &mut faults, options);
        stop.store(true, Relaxed);
        Ok::<_, anyhow::Error>((heaps?, flows.join().map_err(|_| anyhow!("the flows have panicked"))?))
    })?;
    faults.mend_all(&mut mesh)?;
    mesh.nodes().iter().try_for_each(Node::wait_out_hold_down)?;

    let routers = mesh.nodes().len();
    let total = |counter: &str| witnesses(&mesh).map(|node| node.counter(counter)).sum::<Result<u64>>();
    let growth = heaps[0].iter().zip(&heaps[2]).map(|(early, late)| late.saturating_sub(*early));
    Ok(Report {
        format_version: FORMAT_VERSION,
        protocol,
        routers,
        duration_s: options.duration.as_secs_f64(),
        faults: faults.counts,
        packets_sent,
        packets_arrived,
        pairs: routers * (routers - 1),
        unconnected: traffic.roll_call()?,
        heap_kib: heaps.iter().filter_map(|third| third.iter().copied().max()).collect(),
        heap_growth_kib: growth.max().unwrap_or_default(),
        drop_duplicate: total("drop_duplicate")?,
        drop_ttl_expired: total("drop_ttl_expired")?,
    })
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
            ("largest heap", list(self.heap_kib.iter().map(|kib| format!("{kib} KiB")).collect())),
            ("largest growth", format!("{} KiB", self.heap_growth_kib)),
        ];
        table(&[], rows.map(|(name, value)| vec![name.to_owned(), value]))
    }

    pub fn failure(&self) -> Option<String> {
        let unconnected = self.unconnected.first().map(|(from, to)| format!("{from} does not reach {to}"));
        let grown = format!("a router's heap has grown by more than {MAX_GROWTH_KIB} KiB");
        unconnected.or((self.heap_growth_kib > MAX_GROWTH_KIB).then_some(grown))
    }
}
