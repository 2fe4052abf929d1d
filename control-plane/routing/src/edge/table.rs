//! Ranks the edges of each prefix, and writes that into the dataplane.

use std::collections::{BTreeMap, BTreeSet};

use ipnet::IpNet;
use xdpmesh_common::NodeAddr;
use xdpmesh_common::edge::{MAX_OFFERS, Offer, Offers, Standing};

use crate::Maps;

/// One node's offer of a prefix. The lesser is the better.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct Candidate {
    pub standing: Standing,
    /// It is kept for a while for the TCP connections that it has, in case it comes back.
    pub is_withdrawn: bool,
    pub hops: u8,
    pub edge: NodeAddr,
}

/// For each prefix, the best first. This node's own have none.
pub type Prefixes = BTreeMap<IpNet, Vec<Candidate>>;

pub(super) fn rank(own: &BTreeSet<IpNet>, offers: impl Iterator<Item = (IpNet, Candidate)>) -> Prefixes {
    let mut table = Prefixes::new();
    offers.for_each(|(prefix, candidate)| table.entry(prefix).or_default().push(candidate));
    table.retain(|_, candidates| candidates.iter().any(|candidate| !candidate.is_withdrawn));
    for candidates in table.values_mut() {
        // One that is only doubted keeps its place, and so its flows and its probes.
        candidates.sort_unstable_by_key(|it| (it.is_withdrawn || it.standing == Standing::Lost, it.hops, it.edge));
        candidates.truncate(MAX_OFFERS);
        candidates.sort_unstable();
    }
    table.extend(own.iter().map(|&prefix| (prefix, Vec::new())));
    table
}

/// What the dataplane has.
#[derive(Clone, Debug)]
pub(super) struct Written {
    prefixes: BTreeMap<IpNet, Offers>,
    edges: BTreeSet<NodeAddr>,
}

impl Written {
    /// An earlier daemon may have left some.
    pub fn read(maps: &dyn Maps) -> Self {
        Self { prefixes: maps.prefixes(), edges: maps.edges() }
    }

    /// New entries come before old ones go, so no packet falls between two.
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
