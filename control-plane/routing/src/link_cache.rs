//! The links that lately passed messages have crossed: DSR's route cache, and DIR's for directed requests.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use xdpmesh_common::NodeAddr;

use crate::Instant;

/// The one that would expire first makes room.
const MAX_LINKS: usize = 1024;

#[derive(Clone, Debug, Hash)]
pub(crate) struct LinkCache {
    lifetime: Duration,
    /// When each expires. The lower address comes first.
    links: BTreeMap<(NodeAddr, NodeAddr), Instant>,
    next_sweep: Option<Instant>,
}

/// The shortest paths from one node: for each node, the one before it.
pub(crate) struct Paths(BTreeMap<NodeAddr, Option<NodeAddr>>);

impl Paths {
    /// With both ends.
    pub fn to(&self, dest: NodeAddr) -> Option<Vec<NodeAddr>> {
        self.0.get(&dest)?;
        let mut path: Vec<_> = std::iter::successors(Some(dest), |node| self.0[node]).collect();
        path.reverse();
        Some(path)
    }
}

impl LinkCache {
    pub fn new(lifetime: Duration) -> Self {
        Self { lifetime, links: BTreeMap::new(), next_sweep: None }
    }

    /// True if it has a link that is new.
    pub fn note_path(&mut self, path: impl Iterator<Item = NodeAddr> + Clone, now: Instant) -> bool {
        let mut has_news = false;
        for (a, b) in path.clone().zip(path.skip(1)) {
            has_news |= self.links.insert(key(a, b), now + self.lifetime).is_none_or(|expired| expired <= now);
            self.next_sweep.get_or_insert(now + self.lifetime);
            if self.links.len() > MAX_LINKS
                && let Some((&oldest, _)) = self.links.iter().min_by_key(|&(_, expires)| expires)
            {
                self.links.remove(&oldest);
            }
        }
        has_news
    }

    pub fn forget(&mut self, a: NodeAddr, b: NodeAddr) {
        self.links.remove(&key(a, b));
    }

    /// `first_hops` take the place of the links that are cached for `start`.
    pub fn paths_from(&self, start: NodeAddr, first_hops: Option<Vec<NodeAddr>>, now: Instant) -> Paths {
        let mut neighbors = BTreeMap::<NodeAddr, Vec<NodeAddr>>::new();
        for (&(a, b), _) in self.links.iter().filter(|&(_, &expires)| now < expires) {
            neighbors.entry(a).or_default().push(b);
            neighbors.entry(b).or_default().push(a);
        }
        neighbors.extend(first_hops.map(|hops| (start, hops)));
        // Every link costs 1, so breadth first is Dijkstra's order.
        let (mut before, mut queue) = (BTreeMap::from([(start, None)]), VecDeque::from([start]));
        while let Some(node) = queue.pop_front() {
            for &next in neighbors.get(&node).into_iter().flatten() {
                if let Entry::Vacant(place) = before.entry(next) {
                    place.insert(Some(node));
                    queue.push_back(next);
                }
            }
        }
        Paths(before)
    }

    /// A shortest path, without `from`. Its links are forgotten: a reply brings them back if they still stand.
    pub fn take_path(&mut self, from: NodeAddr, to: NodeAddr, now: Instant) -> Option<Vec<NodeAddr>> {
        let backwards = self.paths_from(to, None, now).to(from)?;
        backwards.windows(2).for_each(|pair| self.forget(pair[0], pair[1]));
        Some(backwards.into_iter().rev().skip(1).collect())
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.next_sweep
    }

    pub fn handle_timer(&mut self, now: Instant) {
        if self.next_sweep.is_some_and(|due| due <= now) {
            self.links.retain(|_, &mut expires| now < expires);
            self.next_sweep = (!self.links.is_empty()).then_some(now + self.lifetime);
        }
    }
}

fn key(a: NodeAddr, b: NodeAddr) -> (NodeAddr, NodeAddr) {
    (a.min(b), a.max(b))
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: Instant = Instant(Duration::ZERO);
    const LIFETIME: Duration = Duration::from_secs(3);

    fn cache(paths: &[&[u32]]) -> LinkCache {
        let mut cache = LinkCache::new(LIFETIME);
        paths.iter().for_each(|path| _ = cache.note_path(path.iter().copied().map(NodeAddr), START));
        cache
    }

    #[test]
    fn paths_are_joined_and_each_is_tried_once_shortest_first() {
        let mut cache = cache(&[&[9, 4, 3, 1], &[1, 2], &[2, 9]]);
        let mut next = || Some(cache.take_path(NodeAddr(1), NodeAddr(9), START)?.iter().map(|node| node.0).collect());
        assert_eq!([next(), next(), next()], [Some(vec![2, 9]), Some(vec![3, 4, 9]), None]);
    }

    #[test]
    fn it_is_bounded_and_expires() {
        let mut cache = cache(&[&(0..2000).collect::<Vec<_>>()]);
        assert_eq!(cache.links.len(), MAX_LINKS);
        assert_eq!(cache.take_path(NodeAddr(1998), NodeAddr(1999), START + LIFETIME), None);
        cache.handle_timer(START + LIFETIME);
        assert_eq!((cache.links.len(), cache.deadline()), (0, None));
    }
}
