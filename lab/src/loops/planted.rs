//! A ring of ECMF routers whose links are unidirectional, so that frames can only go round. The destination is a
//! neighbour of the last router.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use xdpmesh::cli::XdpChoice;
use xdpmesh::monitor::Subscription;
use xdpmesh::monitor::model::Event;
use xdpmesh_common::damping::Rule;
use xdpmesh_common::packet::{ETHERTYPE_IPV4, Ethernet};
use xdpmesh_common::{Mac, NodeAddr};
use xdpmesh_routing::ecmf::Dummy;
use zerocopy::IntoBytes;

use super::express::Express;
use super::generator::Port;
use super::{Kind, Options};
use crate::{Mesh, MeshOptions, Node, RADIO, Topology, interrupt, medium, unique_name};

/// Every router has a static route to this address, by a neighbour that does not exist.
pub const SINK: NodeAddr = NodeAddr::new(10, 42, 1, 9);
const SINK_MAC: Mac = Mac([2, 0, 0, 0, 1, 9]);
const LAP_SOURCE: NodeAddr = NodeAddr::new(10, 42, 1, 1);
const ENDING_SOURCE: NodeAddr = NodeAddr::new(10, 42, 1, 2);

const MAX_LAP_SPAN: Duration = Duration::from_secs(1);
/// How long past the route lifetime a loop is watched.
const OVERTIME: Duration = Duration::from_secs(2);
const QUIET: Duration = Duration::from_millis(50);
const PATIENCE: Duration = Duration::from_secs(10);

pub struct Laps {
    pub packets: u64,
    pub span: Duration,
    /// The packets relayed by each router of the loop.
    pub relayed: Vec<u64>,
    pub damped: u64,
    pub ttl_expired: u64,
}

#[derive(Default)]
pub struct Ending {
    pub lifetime_s: Option<f64>,
    pub repair_s: Option<f64>,
}

pub struct Loop<'a> {
    _express: Express,
    pub mesh: Mesh,
    options: &'a Options,
    /// The port of each router of the loop.
    ports: Vec<Port>,
    plantings: u16,
}

impl<'a> Loop<'a> {
    pub fn up(options: &'a Options, rule: Rule) -> Result<Self> {
        let last = options.length;
        let links = (1..=last).map(|node| (node, node + 1)).chain([(1, last)]).collect();
        let (lifetime, name) = (options.route_lifetime.as_secs_f64(), rule.name());
        let mut flags = format!("--protocol ecmf --link-monitor off --route-lifetime {lifetime} --damping {name}");
        flags += &format!(" --static {SINK},{RADIO},{SINK_MAC}");
        if rule.takes_k() {
            flags += &format!(" --damping-k {}", options.damping_k);
        }
        let router_flags = flags.split(' ').map(String::from).collect();
        let topology = Topology { nodes: last + 1, links };
        let mesh_options = MeshOptions { xdp: XdpChoice::Native, router_flags, ..MeshOptions::default() };
        let mesh = Mesh::up(&unique_name("loops"), topology, &mesh_options)?;
        let ring: Vec<_> = (1..=last).map(|node| (node, node % last + 1)).collect();
        let express = Express::open(&mesh, &ring)?;
        if last > 2 {
            ring.iter().try_for_each(|&(node, next)| mesh.cut_one_way(next, node))?;
        }
        let ports = (1..=last).map(|node| Port::open(&mesh, node)).collect::<Result<_>>()?;
        Ok(Self { _express: express, mesh, options, ports, plantings: 0 })
    }

    /// Returns the first router's port, where traffic enters the loop.
    pub fn entrance(&self) -> &Port {
        &self.ports[0]
    }

    fn dest(&self) -> Result<&Node> {
        self.mesh.node(self.options.length + 1)
    }

    /// Teaches each router that the destination lies behind the next, with a dummy packet that
    /// seems to come from there. Returns the last router's uptime at that moment.
    fn plant(&mut self) -> Result<f64> {
        let last = self.options.length;
        let routed = if self.options.kind == Kind::Complete { last } else { last - 1 };
        let uptime_s = self.mesh.node(last)?.status()?.uptime_s;
        self.plantings += 1;
        // The last router is taught first, so its route is the first to expire.
        for (node, port) in (1..=routed).zip(&self.ports).rev() {
            let eth = Ethernet::new(medium::mac(node), medium::mac(node % last + 1), ETHERTYPE_IPV4);
            let dummy = Dummy::Answer.packet(self.dest()?.address().into(), self.mesh.node(node)?.address().into());
            port.send(&mut [eth.as_bytes(), &dummy].concat(), self.plantings)?;
        }
        Ok(uptime_s)
    }

    /// Sends into the loop while it stands, with the destination out of range. Call it first.
    pub fn count_laps(&mut self) -> Result<Laps> {
        let (last, lifetime) = (self.options.length, self.options.route_lifetime);
        self.mesh.cut(last, last + 1)?;
        let ends = (LAP_SOURCE, self.dest()?.address().into());
        self.plant()?;
        let started = Instant::now();
        let packets =
            self.entrance().send_steadily(ends, self.options.rate, MAX_LAP_SPAN.min(lifetime / 2), || false)?;
        let span = started.elapsed();
        ensure!(packets > 0, "the machine is too busy to send anything");

        let relayed = self.settle()?;
        Ok(Laps {
            packets,
            span,
            relayed,
            damped: self.mesh.total("drop_duplicate")?,
            ttl_expired: self.mesh.total("drop_ttl_expired")?,
        })
    }

    /// Waits until nothing goes round. Returns what each router of the loop has relayed.
    pub fn settle(&self) -> Result<Vec<u64>> {
        let relayed = || self.mesh.nodes()[..self.options.length.into()].iter().map(relayed_by).collect::<Result<_>>();
        let mut before: Vec<u64> = relayed()?;
        interrupt::wait_for("the loop to empty", PATIENCE, || {
            interrupt::sleep(QUIET)?;
            Ok(std::mem::replace(&mut before, relayed()?) == before)
        })?;
        Ok(before)
    }

    /// Plants the loop again with the destination in range, and follows the last router's route under traffic.
    pub fn watch_it_end(&mut self) -> Result<Ending> {
        let (last, span) = (self.options.length, self.options.route_lifetime + OVERTIME);
        self.mesh.heal(last, last + 1)?;
        let ends = (ENDING_SOURCE, self.dest()?.address().into());
        // Plant twice, so that the end of the earlier loop is not among the events.
        self.plant()?;
        let events = Subscription::open(self.mesh.node(last)?.state_dir())?;
        let planted_at = self.plant()?;

        let (rate, done) = (self.options.rate, AtomicBool::new(false));
        std::thread::scope(|scope| {
            let traffic = scope.spawn(|| self.entrance().send_steadily(ends, rate, span, || done.load(Relaxed)));
            let ending = self.follow(events, planted_at, span);
            done.store(true, Relaxed);
            traffic.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)).and(ending)
        })
    }

    fn follow(&self, mut events: Subscription, planted_at: f64, span: Duration) -> Result<Ending> {
        let (dest, deadline) = (self.dest()?, Instant::now() + span);
        let leads_to = |node: u8, mac: Option<&String>| mac == Some(&medium::mac(node).to_string());
        let mut ending = Ending::default();
        while ending.repair_s.is_none() && Instant::now() < deadline {
            interrupt::check()?;
            let Some(line) = events.next_event(Duration::from_millis(100))? else { continue };
            if let Event::Route { route, .. } = line.event
                && route.destination == dest.address()
            {
                let next_hop = route.next_hops.first().map(|hop| &hop.mac);
                let age = ((line.uptime_s - planted_at).max(0.0) * 1e3).round() / 1e3;
                ending.lifetime_s = ending.lifetime_s.or((!leads_to(1, next_hop)).then_some(age));
                ending.repair_s = leads_to(dest.number(), next_hop).then_some(age);
            }
        }
        Ok(ending)
    }
}

pub fn relayed_by(node: &Node) -> Result<u64> {
    Ok(node.counter("forwarded_xdp")? + node.counter("forwarded_tc")?)
}
