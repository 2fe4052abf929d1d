//! The costs of other nodes' links, which requests and replies tell, and the cheapest paths over the cached links.

use std::cmp::Reverse;
use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BinaryHeap};
use std::time::Duration;

use xdpmesh_common::NodeAddr;

use crate::Instant;
use crate::metric::PathCost;
use crate::time::Timers;

/// A cost outlasts its link in the cache, because data teaches links but not their costs.
const LIFETIME: Duration = Duration::from_secs(600);
/// The most costs that are kept. The oldest is evicted.
const MAX_COSTS: usize = 2048;

/// A link in one direction.
pub(super) type Hop = (NodeAddr, NodeAddr);

#[derive(Clone, Debug, Default)]
pub(super) struct HopCosts {
    costs: BTreeMap<Hop, PathCost>,
    expiries: Timers<Hop>,
}

impl HopCosts {
    /// Returns whether `cost` is news.
    pub fn note(&mut self, hop: Hop, cost: PathCost, now: Instant) -> bool {
        let is_news = self.get(hop, now) != Some(cost);
        self.costs.insert(hop, cost);
        self.expiries.set(hop, now + LIFETIME);
        if self.costs.len() > MAX_COSTS
            && let Some(oldest) = self.expiries.pop_due(now + LIFETIME)
        {
            self.costs.remove(&oldest);
        }
        is_news
    }

    pub fn get(&self, hop: Hop, now: Instant) -> Option<PathCost> {
        self.costs.get(&hop).copied().filter(|_| self.expiries.get(hop).is_some_and(|expires| now < expires))
    }
}

pub(super) fn hops_of(path: &[NodeAddr]) -> impl Iterator<Item = Hop> {
    path.iter().copied().zip(path.iter().copied().skip(1))
}

/// The cheapest paths from one node, as the predecessor of each node that it reaches.
pub(super) struct Cheapest(BTreeMap<NodeAddr, Option<NodeAddr>>);

impl Cheapest {
    /// Runs Dijkstra's algorithm. `links_of` returns a node's neighbours, with the cost to each. Only the paths that
    /// cost less than `limit` are sure to be found, which keeps the work small when a flood has filled the cache.
    pub fn search(start: NodeAddr, limit: PathCost, links_of: impl Fn(NodeAddr) -> Vec<(NodeAddr, PathCost)>) -> Self {
        let (mut before, mut frontier) = (BTreeMap::new(), BinaryHeap::from([Reverse((PathCost(0), start, None))]));
        while let Some(Reverse((cost, node, from))) = frontier.pop() {
            if let Entry::Vacant(vacant) = before.entry(node) {
                vacant.insert(from);
                if cost + PathCost::LEAST >= limit {
                    continue;
                }
                frontier
                    .extend(links_of(node).into_iter().map(|(next, more)| Reverse((cost + more, next, Some(node)))));
            }
        }
        Self(before)
    }

    /// Returns the path to `dest`, including both ends.
    pub fn to(&self, dest: NodeAddr) -> Option<Vec<NodeAddr>> {
        self.0.get(&dest)?;
        let mut path = Vec::from_iter(std::iter::successors(Some(dest), |node| self.0[node]));
        path.reverse();
        Some(path)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_search_reads_no_links_beyond_its_limit() {
        let links_of = |node: NodeAddr| vec![(NodeAddr(node.0 + 1), PathCost::LEAST)];
        let found = Cheapest::search(NodeAddr(0), PathCost::LEAST.times(3.5), links_of);
        assert_eq!((found.to(NodeAddr(3)).map(|path| path.len()), found.0.len()), (Some(4), 4));
    }

    #[test]
    fn costs_are_bounded_and_expire() {
        let (mut costs, at) = (HopCosts::default(), |millis: u32| Instant(Duration::from_millis(millis.into())));
        let hop = |node: u32| (NodeAddr(0), NodeAddr(node));
        assert!((0..3000).all(|node| costs.note(hop(node), PathCost(21), at(node))));
        assert_eq!((costs.costs.len(), costs.get(hop(0), at(3000))), (MAX_COSTS, None));
        assert_eq!([at(3000), at(3000) + LIFETIME].map(|now| costs.get(hop(2999), now)), [Some(PathCost(21)), None]);
    }
}
