//! The MRAODV paper's metric: how long the routes of one search last.

use std::collections::BTreeMap;
use std::time::Duration;

use xdpmesh_routing::Stat;

use crate::sim::{Scenario, World};

#[derive(Clone, Copy, Debug)]
enum Search {
    NotYet,
    Since(Duration),
    Lasted(Duration),
    Failed,
}

/// The first search of each node that is the source of exactly one flow.
pub struct FirstSearches(BTreeMap<usize, Search>);

impl FirstSearches {
    pub fn new(scenario: &Scenario) -> Self {
        let mut flows = BTreeMap::<usize, usize>::new();
        scenario.flows.iter().for_each(|flow| *flows.entry(flow.from).or_default() += 1);
        Self(flows.into_iter().filter(|&(_, count)| count == 1).map(|(node, _)| (node, Search::NotYet)).collect())
    }

    pub fn look_at(&mut self, world: &World) {
        for (&node, search) in &mut self.0 {
            let Some(stats) = world.station(node).map(|station| station.router.stats()) else { continue };
            *search = match (*search, stats.get(Stat::Discoveries)) {
                (Search::NotYet, 1..) => Search::Since(world.now()),
                (Search::Since(_), _) if stats.get(Stat::DiscoveriesFailed) > 0 => Search::Failed,
                (Search::Since(start), 2..) => Search::Lasted(world.now() - start),
                (unchanged, _) => unchanged,
            };
        }
    }

    /// Returns the mean time from a source's first search until its second, or until `end`.
    pub fn mean(&self, end: Duration) -> Option<Duration> {
        let span = |search: &Search| match *search {
            Search::Since(start) => Some(end - start),
            Search::Lasted(span) => Some(span),
            Search::NotYet | Search::Failed => None,
        };
        let spans: Vec<Duration> = self.0.values().filter_map(span).collect();
        spans.iter().sum::<Duration>().checked_div(spans.len() as u32)
    }
}
