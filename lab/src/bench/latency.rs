//! Round trips along a chain, both with routes in place and before any route is found.

use std::net::UdpSocket;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use xdpmesh::cli::ProtocolName;

use super::Forwarder::{Auto, Kernel, Native, Tc};
use super::chain::Chain;
use super::figure::{Experiment, boxed};
use super::{Case, Part, Quantity, Setting};
use crate::cpu;

const PERCENTILES: [(Quantity, f64); 3] =
    [(Quantity::RoundTripP50Us, 0.5), (Quantity::RoundTripP99Us, 0.99), (Quantity::RoundTripP999Us, 0.999)];
/// The time allowed for the route to be found, and for packets to stop passing through the daemon.
const WARM_UP: Duration = Duration::from_millis(300);

pub fn round_trips(cpu: usize) -> Result<Vec<Box<dyn Experiment>>> {
    let setting = Setting { hops: Some(4), offloads: Some(false), ..Setting::default() };
    let cases = [Kernel, Native, Tc].map(|forwarder| Case::new(Part::Latency, forwarder, setting));
    boxed(cases, |case| Ok(RoundTrips { chain: Chain::new(case)?, cpu }))
}

pub fn discoveries() -> Vec<Box<dyn Experiment>> {
    let mut experiments: Vec<Box<dyn Experiment>> = Vec::new();
    for protocol in super::PROTOCOLS {
        let is_baseline = matches!(protocol, ProtocolName::Aodv | ProtocolName::Mraodv | ProtocolName::Dsr);
        for hops in [1, 4, 8].into_iter().filter(|&hops| hops == 4 || !is_baseline) {
            let case = Case::new(Part::Discovery, Auto, Setting { hops: Some(hops), ..Setting::default() });
            experiments.push(Box::new(Discovery { case: case.under(protocol), chain: None }));
        }
    }
    experiments
}

/// Times one round trip. One thread plays both ends, so that no wake-up is included.
fn round_trip([near, far]: &[UdpSocket; 2]) -> Result<Duration> {
    let (mut payload, started) = ([0; 22], Instant::now());
    for (sender, receiver) in [(near, far), (far, near)] {
        sender.send(&payload)?;
        receiver.recv(&mut payload).context("a datagram was lost")?;
    }
    Ok(started.elapsed())
}

fn round_trips_for(span: Duration, sockets: &[UdpSocket; 2]) -> Result<Vec<Duration>> {
    let (mut times, started) = (Vec::new(), Instant::now());
    while started.elapsed() < span {
        times.push(round_trip(sockets)?);
    }
    Ok(times)
}

struct RoundTrips {
    chain: Chain,
    cpu: usize,
}

impl Experiment for RoundTrips {
    fn case(&self) -> &Case {
        &self.chain.case
    }

    fn measure(&mut self, span: Duration) -> Result<Vec<(Quantity, f64)>> {
        self.chain.wait_out_hold_down()?;
        let sockets = self.chain.sockets()?;
        let mut times = cpu::run_on(self.cpu, || {
            round_trips_for(WARM_UP, &sockets)?;
            round_trips_for(span, &sockets)
        })?;
        self.chain.check_relays()?;
        times.sort();
        let at = |share: f64| times[(times.len() as f64 * share) as usize].as_secs_f64() * 1e6;
        Ok(PERCENTILES.map(|(quantity, share)| (quantity, at(share))).into())
    }
}

/// The first round trip. Each run starts new routers, which have never heard of each other.
struct Discovery {
    case: Case,
    chain: Option<Chain>,
}

impl Experiment for Discovery {
    fn case(&self) -> &Case {
        &self.case
    }

    fn prepare(&mut self) -> Result<()> {
        self.chain = Some(Chain::new(self.case.clone())?);
        Ok(())
    }

    fn measure(&mut self, _: Duration) -> Result<Vec<(Quantity, f64)>> {
        let chain = self.chain.take().context("no routers were started")?;
        chain.wait_out_hold_down()?;
        Ok(vec![(Quantity::FirstRoundTripMs, round_trip(&chain.sockets()?)?.as_secs_f64() * 1e3)])
    }
}
