//! Finding a loop in one destination's successor graph.

use rustc_hash::FxHashMap;

/// Returns the nodes of a cycle through `start`, whose next hops are `first_hops`. A change at one node can only make a
/// cycle through that node.
pub fn cycle_through(
    start: usize,
    first_hops: &[usize],
    next_hops: impl Fn(usize) -> Vec<usize>,
) -> Option<Vec<usize>> {
    let mut came_from = FxHashMap::default();
    let mut edges: Vec<(usize, usize)> = first_hops.iter().map(|&next| (start, next)).collect();
    while let Some((from, node)) = edges.pop() {
        if node == start {
            let mut cycle: Vec<usize> =
                std::iter::successors(Some(from), |node| came_from.get(node).copied()).collect();
            cycle.reverse();
            return Some(cycle);
        }
        came_from.entry(node).or_insert_with(|| {
            edges.extend(next_hops(node).into_iter().map(|next| (node, next)));
            from
        });
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cycle_is_found_behind_a_second_hop_and_paths_that_join_are_none() {
        let find = |graph: &[&[usize]]| cycle_through(0, graph[0], |node| graph[node].to_vec());
        assert_eq!(find(&[&[1, 2], &[3], &[3], &[]]), None);
        assert_eq!(find(&[&[1, 2], &[3], &[4], &[4, 0], &[]]), Some(vec![0, 1, 3]));
        assert_eq!(find(&[&[1], &[2], &[1]]), None, "that one was found when it formed");
    }
}
