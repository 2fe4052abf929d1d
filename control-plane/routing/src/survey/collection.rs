//! The origin's side of a survey: gathering the reports, and deciding when they are complete.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use xdpmesh_common::NodeAddr;

use super::report::Report;
use super::wire::{self, PartId};
use crate::Instant;

/// A survey ends when no part has come for this long.
const PATIENCE: Duration = Duration::from_secs(2);
/// The time that routers behind one of an earlier release need to hear of the survey, measure and find a route.
const DETOUR: Duration = Duration::from_secs(3);
const MAX_PARTS: usize = 4096;

#[derive(Clone, Debug)]
pub(super) struct Collection {
    /// The key is an address and a boot ID. Each report has the number of its parts that are still missing.
    reports: BTreeMap<(NodeAddr, u32), (Report, u8)>,
    parts: BTreeSet<PartId>,
    /// The routers whose reports are expected, and have not begun to arrive.
    awaited: BTreeSet<NodeAddr>,
    /// Until when routers may answer that nobody knows of. It is set once a neighbour is found that sends no beacons.
    detour_ends: Option<Instant>,
    last_news: Instant,
}

impl Collection {
    /// `first_part` is the earliest that a part can come.
    pub fn new(expected: BTreeSet<NodeAddr>, first_part: Instant) -> Self {
        let (reports, parts) = Default::default();
        Self { reports, parts, awaited: expected, detour_ends: None, last_news: first_part }
    }

    pub fn needs_detour(&self) -> bool {
        self.detour_ends.is_some()
    }

    pub fn ends(&self) -> Instant {
        let is_complete = self.awaited.is_empty() && self.reports.values().all(|&(_, missing)| missing == 0);
        let end = if is_complete { self.last_news } else { self.last_news + PATIENCE };
        end.max(self.detour_ends.unwrap_or_default())
    }

    pub fn add(&mut self, part: PartId, body: &[u8], now: Instant) {
        let (addr, _) = part.router;
        if self.parts.len() >= MAX_PARTS || !self.parts.insert(part) {
            return;
        }
        self.last_news = self.last_news.max(now);
        self.awaited.remove(&addr);
        let (report, missing) =
            self.reports.entry(part.router).or_insert((Report { addr, ..Report::default() }, part.count));
        *missing = missing.saturating_sub(1);
        let known_links = report.links.len();
        // What a damaged part had before its fault is still worth showing.
        let _ = wire::read_part(body, report);
        for (neighbor, has_beacons) in
            Vec::from_iter(report.links[known_links..].iter().map(|it| (it.neighbor, it.heard.is_some())))
        {
            if !has_beacons {
                self.detour_ends.get_or_insert(now + DETOUR);
            } else if self.reports.range((neighbor, 0)..=(neighbor, u32::MAX)).next().is_none() {
                self.awaited.insert(neighbor);
            }
        }
    }

    pub fn into_reports(self) -> Vec<Report> {
        self.reports.into_values().map(|(report, _)| report).collect()
    }
}
