//! A router's beacons in one survey, and those that it hears. They spread the survey, find the links and measure them.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::Duration;

use rand::RngExt;
use xdpmesh_common::control::KIND_ANNOUNCE;
use xdpmesh_common::{Link, NodeAddr};

use super::report::HeardLink;
use super::wire::{Beacon, Message, SurveyId};
use crate::gossip::wire::poll_item;
use crate::protocol::Context;
use crate::{Instant, Stat};

/// The beacons, and those of a neighbour that began a little later, are over after this long.
pub(super) const MEASURING: Duration = Duration::from_millis(1300);
const GAP: Duration = Duration::from_millis(60);
const FIRST_JITTER: Duration = Duration::from_millis(20);
const MOST: u8 = 16;
const LEAST: u8 = 4;
/// Where routers are dense each sends fewer, so that a router hears about this many in all.
const BUDGET: usize = 200;
/// These beacons also ask for announcements. That is the one question that an earlier release answers.
const POLLING: [u8; 3] = [0, 3, 8];
const MAX_LINKS: usize = 128;

#[derive(Clone, Copy, Debug)]
struct Neighbor {
    addr: NodeAddr,
    last: Option<Beacon>,
    /// A bit for each beacon that has arrived.
    arrived: u32,
}

impl Neighbor {
    fn share(&self) -> Option<f64> {
        let heard = self.arrived.count_ones();
        Some(f64::from(heard) / f64::from(u32::from(self.last?.count).max(heard)))
    }
}

#[derive(Clone, Debug)]
pub(super) struct Beacons {
    depth: u8,
    sent: u8,
    next: Option<Instant>,
    neighbors: BTreeMap<Link, Neighbor>,
}

impl Beacons {
    pub fn start(cx: &mut Context<'_>, depth: u8) -> Self {
        let next = Some(cx.now + FIRST_JITTER.mul_f64(cx.rng().random()));
        Self { depth, sent: 0, next, neighbors: BTreeMap::new() }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.next
    }

    /// Records any frame of announcements, with its beacon if it has one.
    pub fn note(&mut self, link: Link, addr: NodeAddr, beacon: Option<Beacon>) {
        if self.neighbors.len() >= MAX_LINKS && !self.neighbors.contains_key(&link) {
            return;
        }
        let neighbor = self.neighbors.entry(link).or_insert(Neighbor { addr, last: None, arrived: 0 });
        if let Some(beacon) = beacon {
            (neighbor.last, neighbor.arrived) = (Some(beacon), neighbor.arrived | 1 << (beacon.index % 32));
            self.depth = self.depth.min(beacon.depth.saturating_add(1));
        }
    }

    pub fn send_due(&mut self, cx: &mut Context<'_>, survey: SurveyId) {
        if self.next.take_if(|due| *due <= cx.now).is_none() {
            return;
        }
        let affordable = (BUDGET / self.neighbors.len().max(1)).clamp(LEAST.into(), MOST.into()) as u8;
        let beacon = Beacon { depth: self.depth, index: self.sent, count: affordable.max(self.sent + 1) };
        let poll = if POLLING.contains(&self.sent) { poll_item() } else { Vec::new() };
        let frames = cx.broadcast_now(KIND_ANNOUNCE, &[[Message::Beacon(beacon).emit(survey), poll].concat()]);
        cx.node.stats.add(Stat::SurveyFramesSent, frames);
        self.sent += 1;
        if self.sent < beacon.count {
            self.next = Some(cx.now + GAP.mul_f64(cx.rng().random_range(0.7..1.3)));
        }
    }

    /// Returns the neighbours that may take a report, the best first. Each comes before this router in the order of depth
    /// and address, and a depth only falls, so no report goes round a loop.
    pub fn parents(&self, node: NodeAddr) -> Vec<Link> {
        let rank = |(&link, it): (&Link, &Neighbor)| {
            let depth = it.last.map(|beacon| beacon.depth).filter(|&depth| (depth, it.addr) < (self.depth, node))?;
            Some((it.share() < Some(0.5), depth, Reverse(it.arrived.count_ones()), link))
        };
        let mut ranked = Vec::from_iter(self.neighbors.iter().filter_map(rank));
        ranked.sort_unstable();
        ranked.into_iter().map(|(.., link)| link).collect()
    }

    pub fn links(&self, cx: &Context<'_>, interfaces: &[String]) -> Vec<HeardLink> {
        let details = BTreeMap::from_iter(cx.node.links.details().map(|detail| (detail.neighbor.link, detail)));
        let describe = |(link, neighbor): (&Link, &Neighbor)| HeardLink {
            neighbor: neighbor.addr,
            macs: [cx.node.config.iface(link.iface).mac, link.mac],
            interface: interfaces.get(usize::from(link.iface)).cloned().unwrap_or_default(),
            heard: neighbor.share(),
            signal_dbm: details.get(link).and_then(|detail| detail.signal_dbm),
            rate: details.get(link).and_then(|detail| detail.rate),
            cost: details.get(link).map(|detail| detail.cost).unwrap_or_default(),
        };
        self.neighbors.iter().map(describe).collect()
    }
}
