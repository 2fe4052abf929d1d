//! The forwarding benchmark. docs/performance.md has the method.

mod ring;

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use xdpmesh::terminal::table;

const FRAMES: u64 = 128;
const FRAME_BYTES: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Forwarder {
    Kernel,
    Generic,
    Native,
}

const FORWARDERS: [Forwarder; 3] = [Forwarder::Kernel, Forwarder::Generic, Forwarder::Native];

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Report {
    pub format_version: u32,
    pub kernel: String,
    pub frame_bytes: usize,
    pub seconds_per_run: f64,
    pub results: Vec<Rate>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Rate {
    pub forwarder: Forwarder,
    /// The median of the runs.
    pub mpps: f64,
    pub times_kernel: f64,
    /// Slowest first.
    pub runs_mpps: Vec<f64>,
}

/// Measures each forwarder `rounds` times, in turn, so that a drifting machine affects all alike.
pub fn run(rounds: u32, span: Duration) -> Result<Report> {
    ensure!(rounds > 0, "the benchmark needs at least one round");
    let cpu = crate::cpu::allowed()?.pop().context("no CPU to run on")?;
    let mut runs = FORWARDERS.map(|_| Vec::new());
    for _ in 0..rounds {
        for (forwarder, runs) in FORWARDERS.into_iter().zip(&mut runs) {
            runs.push(ring::measure(forwarder, cpu, span).with_context(|| forwarder.title())? / 1e6);
        }
    }
    runs.iter_mut().for_each(|runs| runs.sort_by(f64::total_cmp));
    let median = |runs: &[f64]| runs[runs.len() / 2].midpoint(runs[(runs.len() - 1) / 2]);
    let kernel = median(&runs[0]);
    let results = FORWARDERS.into_iter().zip(runs).map(|(forwarder, runs_mpps)| {
        let mpps = median(&runs_mpps);
        Rate { forwarder, mpps, times_kernel: mpps / kernel, runs_mpps }
    });
    Ok(Report {
        format_version: 1,
        kernel: rustix::system::uname().release().to_string_lossy().into_owned(),
        frame_bytes: FRAME_BYTES,
        seconds_per_run: span.as_secs_f64(),
        results: results.collect(),
    })
}

impl Forwarder {
    fn title(self) -> &'static str {
        match self {
            Self::Kernel => "kernel IP forwarding",
            Self::Generic => "xdpmesh, generic XDP",
            Self::Native => "xdpmesh, native XDP",
        }
    }
}

impl Report {
    pub fn table(&self) -> String {
        let rows = self.results.iter().map(|rate| {
            let [slowest, fastest] = [rate.runs_mpps.first(), rate.runs_mpps.last()].map(|run| run.unwrap_or(&0.0));
            let figures = [
                format!("{:.2}", rate.mpps),
                format!("{slowest:.2} to {fastest:.2}"),
                format!("{:.2}", rate.times_kernel),
            ];
            [rate.forwarder.title().to_owned()].into_iter().chain(figures).collect()
        });
        let heading =
            format!("One core, {}-byte frames, a closed ring over veth, Linux {}", self.frame_bytes, self.kernel);
        format!("{heading}\n\n{}", table(&["FORWARDER", "MPPS", "RANGE", "x KERNEL"], rows))
    }
}
