//! The BPF programs and their maps, from user space.

mod attach;
mod maps;

use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use aya::maps::{MapData, RingBuf};
use aya::programs::{ProgramError, SchedClassifier, Xdp};
use aya::{Ebpf, EbpfLoader, include_bytes_aligned};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use rustix::time::{ClockId, clock_gettime};
use xdpmesh_common::config::NodeConfig;
use xdpmesh_routing::Instant;

pub(crate) use self::attach::{Attached, remove_stale_filter};
pub use self::maps::{KernelMaps, MapReader, Plain};

static OBJECT: &[u8] = include_bytes_aligned!(concat!(env!("OUT_DIR"), "/dataplane"));

const RELAY: &str = "xdpmesh_relay";
const INBOUND: &str = "xdpmesh_in";
const OUTBOUND: &str = "xdpmesh_out";

/// The clock that the dataplane reads.
pub fn now() -> Instant {
    Instant(read_clock(ClockId::Monotonic))
}

/// How long that clock has stood still since the machine booted.
pub(crate) fn time_suspended() -> Duration {
    // The order matters: a delay between the two readings must not look like a suspend.
    let since_boot = read_clock(ClockId::Boottime);
    since_boot.saturating_sub(read_clock(ClockId::Monotonic))
}

fn read_clock(clock: ClockId) -> Duration {
    clock_gettime(clock).try_into().unwrap_or_default()
}

/// A loaded dataplane, attached to nothing yet.
pub struct Dataplane {
    pub programs: Programs,
    pub maps: KernelMaps,
    pub reader: MapReader,
    pub reports: RingBuf<MapData>,
}

impl Dataplane {
    /// Call it before other threads may open files: for a moment, none can.
    ///
    /// # Errors
    /// If the kernel refuses a map or a program.
    pub fn load(config: &NodeConfig) -> Result<Self> {
        let ebpf = loader()?.load(OBJECT).context("unsupported kernel: cannot create the BPF maps")?;
        let mut programs = Programs(ebpf);
        programs.relay()?.load().map_err(refused)?;
        programs.inbound()?.load().map_err(refused)?;
        programs.outbound()?.load().map_err(refused)?;
        let (mut maps, reader, reports) = maps::take(&mut programs.0)?;
        maps.set_config(config)?;
        Ok(Self { programs, maps, reader, reports })
    }
}

/// A new loader parses all of the kernel's type information if it can open it, which
/// takes 30 MB and half the start-up time. The programs need none, and aya has no switch.
fn loader() -> Result<EbpfLoader<'static>> {
    let limit = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: Some(0), ..limit })?;
    let loader = EbpfLoader::new();
    setrlimit(Resource::Nofile, limit)?;
    Ok(loader)
}

fn refused(error: ProgramError) -> anyhow::Error {
    let ProgramError::LoadError { io_error, verifier_log } = error else { return error.into() };
    let log = verifier_log.to_string();
    tracing::debug!("{log}");
    // The line before the closing statistics has the reason.
    let mut lines = log.lines().rev().filter(|line| !line.trim().is_empty());
    let is_statistics =
        |line: &&str| ["processed ", "stack depth", "verification time"].iter().any(|s| line.starts_with(s));
    let reason = lines.find(|line| !is_statistics(line)).unwrap_or("no reason given");
    anyhow!("unsupported kernel: it refuses the dataplane: {io_error}: {reason} (--verbose shows all)")
}

/// Dropping it detaches them.
pub struct Programs(Ebpf);

impl Programs {
    /// The XDP program of the mesh interfaces.
    ///
    /// # Errors
    /// Here and below: only if the embedded object lacks the program.
    pub fn relay(&mut self) -> Result<&mut Xdp> {
        Ok(self.0.program_mut(RELAY).context(RELAY)?.try_into()?)
    }

    /// The TC program at the ingress of the mesh interfaces.
    pub fn inbound(&mut self) -> Result<&mut SchedClassifier> {
        Ok(self.0.program_mut(INBOUND).context(INBOUND)?.try_into()?)
    }

    /// The TC program at the egress of the mesh device.
    pub fn outbound(&mut self) -> Result<&mut SchedClassifier> {
        Ok(self.0.program_mut(OUTBOUND).context(OUTBOUND)?.try_into()?)
    }

    /// Copies the programs' diagnostics to the log, from a task of its own.
    pub(crate) fn forward_diagnostics(&mut self) -> Result<()> {
        let mut logger = aya_log::EbpfLogger::init(&mut self.0)?;
        let records = crate::sys::watch(&logger)?;
        tokio::spawn(async move {
            while let Ok(mut ready) = records.readable().await {
                ready.clear_ready();
                logger.flush();
            }
        });
        Ok(())
    }
}
