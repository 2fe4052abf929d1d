//! The links that lately passed messages have crossed, for directed requests (section 4).

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use xdpmesh_common::NodeAddr;

use super::wire::Stop;
use crate::Instant;

const LIFETIME: Duration = Duration::from_secs(3);
const MAX_LINKS: usize = 1024;

#[derive(Clone, Debug, Default, Hash)]
pub(super) struct LinkCache {
    /// When each expires. The lower address comes first.
    links: BTreeMap<(NodeAddr, NodeAddr), Instant>,
    next_sweep: Option<Instant>,
}

impl LinkCache {
    /// `path` has led to `last`, which may be on it.
    pub fn note_path(&mut self, path: &[Stop], last: Option<NodeAddr>, now: Instant) {
        let nodes = || path.iter().map(|stop| stop.node).chain(last);
        for (a, b) in nodes().zip(nodes().skip(1)) {
            if self.links.len() < MAX_LINKS || self.links.contains_key(&key(a, b)) {
                self.links.insert(key(a, b), now + LIFETIME);
                self.next_sweep.get_or_insert(now + LIFETIME);
            }
        }
    }

    pub fn forget(&mut self, a: NodeAddr, b: NodeAddr) {
        self.links.remove(&key(a, b));
    }

    /// A shortest path, without `from`. Its links are forgotten: a reply brings them back if they still stand.
    pub fn take_path(&mut self, from: NodeAddr, to: NodeAddr, now: Instant) -> Option<Vec<NodeAddr>> {
        let mut neighbors = BTreeMap::<NodeAddr, Vec<NodeAddr>>::new();
        for (&(a, b), _) in self.links.iter().filter(|&(_, &expires)| now < expires) {
            neighbors.entry(a).or_default().push(b);
            neighbors.entry(b).or_default().push(a);
        }
        // Every link costs 1, so breadth first is Dijkstra's order.
        let (mut towards_dest, mut queue) = (BTreeMap::from([(to, None)]), VecDeque::from([to]));
        while let Some(node) = queue.pop_front() {
            for &next in neighbors.get(&node)? {
                if let Entry::Vacant(place) = towards_dest.entry(next) {
                    place.insert(Some(node));
                    queue.push_back(next);
                }
            }
        }
        let path: Vec<_> = std::iter::successors(*towards_dest.get(&from)?, |node| towards_dest[node]).collect();
        [from].iter().chain(&path).zip(&path).for_each(|(&a, &b)| self.forget(a, b));
        Some(path)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.next_sweep
    }

    pub fn handle_timer(&mut self, now: Instant) {
        if self.next_sweep.is_some_and(|due| due <= now) {
            self.links.retain(|_, &mut expires| now < expires);
            self.next_sweep = (!self.links.is_empty()).then_some(now + LIFETIME);
        }
    }
}

fn key(a: NodeAddr, b: NodeAddr) -> (NodeAddr, NodeAddr) {
    (a.min(b), a.max(b))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dir::Fd;

    const START: Instant = Instant(Duration::ZERO);

    fn cache(paths: &[&[u32]]) -> LinkCache {
        let mut cache = LinkCache::default();
        for path in paths {
            let stops: Vec<_> = path.iter().map(|&node| Stop { node: NodeAddr(node), max_fd: Fd::INFINITY }).collect();
            cache.note_path(&stops, None, START);
        }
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
        assert_eq!(cache.take_path(NodeAddr(1), NodeAddr(2), START + LIFETIME), None);
        cache.handle_timer(START + LIFETIME);
        assert_eq!((cache.links.len(), cache.deadline()), (0, None));
    }
}
