//! Ranks the edges of each prefix, and writes the ranking into the dataplane.

use std::collections::{BTreeMap, BTreeSet};

use ipnet::IpNet;
use xdpmesh_common::NodeAddr;
use xdpmesh_common::edge::{MAX_OFFERS, Offer, Offers, Standing};

use crate::Maps;
use crate::metric::PathCost;

/// One node's offer of a prefix. Better candidates sort first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct Candidate {
    pub standing: Standing,
    /// Whether the offer is withdrawn. It is kept a while for its TCP connections, in case it comes back.
    pub is_withdrawn: bool,
    pub hops: u8,
    pub edge: NodeAddr,
}

/// The candidates for each prefix, best first. This node's own prefixes have none.
pub type Prefixes = BTreeMap<IpNet, Vec<Candidate>>;

/// Ranks the edges by the `costs` of their routes. An edge with no known cost comes after those that have one.
pub(super) fn rank(
    own: &BTreeSet<IpNet>,
    offers: impl Iterator<Item = (IpNet, Candidate)>,
    costs: impl Fn(NodeAddr) -> Option<PathCost>,
) -> Prefixes {
    let mut table = Prefixes::new();
    offers.for_each(|(prefix, candidate)| table.entry(prefix).or_default().push(candidate));
    table.retain(|_, candidates| candidates.iter().any(|candidate| !candidate.is_withdrawn));
    for candidates in table.values_mut() {
        // An edge that is only doubted stays in the list, so it keeps its flows and its probes.
        candidates.sort_unstable_by_key(|it| (it.is_withdrawn || it.standing == Standing::Lost, it.hops, it.edge));
        candidates.truncate(MAX_OFFERS);
        candidates.sort_unstable_by_key(|it| {
            (it.standing, it.is_withdrawn, costs(it.edge).unwrap_or(PathCost(u16::MAX)), *it)
        });
    }
    table.extend(own.iter().map(|&prefix| (prefix, Vec::new())));
    table
}

/// The prefixes and edges that are installed in the dataplane.
#[derive(Clone, Debug)]
pub(super) struct Written {
    prefixes: BTreeMap<IpNet, Offers>,
    edges: BTreeSet<NodeAddr>,
}

impl Written {
    /// Reads the entries that an earlier daemon may have left.
    pub fn read(maps: &dyn Maps) -> Self {
        Self { prefixes: maps.prefixes(), edges: maps.edges() }
    }

    /// Writes new entries before it removes old ones, so that no packet finds neither.
    pub fn update(&mut self, maps: &mut dyn Maps, table: &Prefixes, edges: BTreeSet<NodeAddr>) {
        let offers = |ranked: &[Candidate]| Offers::of(ranked.iter().map(|it| Offer::new(it.edge, it.standing)));
        let prefixes: BTreeMap<_, _> = table.iter().map(|(&prefix, ranked)| (prefix, offers(ranked))).collect();
        edges.difference(&self.edges).for_each(|&edge| maps.set_edge(edge, true));
        for (prefix, offers) in prefixes.iter().filter(|&(prefix, offers)| self.prefixes.get(prefix) != Some(offers)) {
            maps.set_prefix(*prefix, Some(*offers));
        }
        self.prefixes.keys().filter(|old| !prefixes.contains_key(old)).for_each(|&old| maps.set_prefix(old, None));
        self.edges.difference(&edges).for_each(|&edge| maps.set_edge(edge, false));
        *self = Self { prefixes, edges };
    }
}
