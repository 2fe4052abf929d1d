//! Where recent packets have been, for the loop ratio.

use std::collections::VecDeque;

use rustc_hash::FxHashMap;

const MAX_PACKETS: usize = 16_384;

/// Maps each node that a packet has reached to the node that it first came from. The source maps to `None`.
type Trail = FxHashMap<usize, Option<usize>>;

#[derive(Clone, Debug, Default)]
pub struct Trails {
    first_serial: usize,
    recent: VecDeque<Trail>,
}

impl Trails {
    /// Starts the trail of the packet with the next serial number. A group's packet has no `source` and no trail, because
    /// its copies cross each other's paths.
    pub fn start(&mut self, source: Option<usize>) {
        if self.recent.len() == MAX_PACKETS {
            self.recent.pop_front();
            self.first_serial += 1;
        }
        self.recent.push_back(source.into_iter().map(|source| (source, None)).collect());
    }

    /// Records a hop, and returns whether the packet had already passed `to` on its way to `from`. A duplicate made by
    /// a link does not count.
    pub fn note_hop(&mut self, serial: u32, from: usize, to: usize) -> bool {
        let place = (serial as usize).checked_sub(self.first_serial);
        let Some(trail) = place.and_then(|place| self.recent.get_mut(place)).filter(|trail| !trail.is_empty()) else {
            return false;
        };
        let first_came_from = *trail.entry(to).or_insert(Some(from));
        first_came_from != Some(from)
            && std::iter::successors(Some(from), |node| *trail.get(node)?).any(|node| node == to)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_return_counts_and_a_duplicate_or_a_second_path_does_not() {
        let mut trails = Trails::default();
        trails.start(Some(0));
        let hops = [(0, 1), (0, 1), (1, 2), (0, 2), (2, 3), (3, 1), (2, 0)];
        assert_eq!(
            hops.map(|(from, to)| trails.note_hop(0, from, to)),
            [false, false, false, false, false, true, true]
        );
    }
}
