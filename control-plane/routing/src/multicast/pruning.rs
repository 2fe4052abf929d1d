//! Whether this router must relay a flood that has come from one neighbour. This is a pure function of the hellos.
//!
//! It is the coverage condition of Wu and Dai, "Broadcasting in Ad Hoc Networks Based on Self-Pruning", with a margin.
//! A router stays silent if each of its neighbours gets enough copies from the sender, and from routers of a higher
//! rank that the flood reaches without it. Those may stay silent in turn, but only in favour of still higher ones.

use xdpmesh_common::NodeAddr;
use xdpmesh_common::multicast::MAX_PRUNED;

/// The copies that each neighbour must expect, in 255ths. With a margin that takes two sound links, so that no single cut
/// loses a flood.
const ONE_COPY: u32 = 100;
const WITH_MARGIN: u32 = 255 * 3 / 2;
/// With this many neighbours, airtime counts for more than the margin.
const DENSE: usize = 8;
/// A flood counts as reaching a relay over a link that delivers this share of broadcasts, in 255ths.
const SOUND: u8 = 160;

/// A router with many neighbours covers many, so it ranks high.
pub(super) type Rank = (usize, NodeAddr);

pub(super) struct Neighbor<'a> {
    pub addr: NodeAddr,
    /// A bit for each interface on which it is heard.
    pub ifaces: u8,
    /// The list in its last hello.
    pub hears: &'a [(NodeAddr, u8)],
    /// Whether its hellos still come, so that it can be relied on to relay.
    pub is_fresh: bool,
}

/// A set of neighbours, with a bit for each index.
type Set = u128;
const _: () = assert!(MAX_PRUNED <= Set::BITS as usize);

fn indices(mut set: Set) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lowest = (set != 0).then(|| set.trailing_zeros() as usize)?;
        set &= set - 1;
        Some(lowest)
    })
}

/// Returns, for the floods from each of `neighbors`, a bit for each interface on which to relay them. `neighbors` must
/// be sorted by address. If `hellos_are_rare`, a cut would go unnoticed for long, so even a dense mesh keeps a margin.
pub(super) fn relay_interfaces(own: Rank, neighbors: &[Neighbor<'_>], hellos_are_rare: bool) -> Vec<u8> {
    let count = neighbors.len();
    // The share of the broadcasts of x that w hears is at w × count + x.
    let (mut shares, mut reaches) = (vec![0; count * count], vec![0 as Set; count]);
    let mut higher: Set = 0;
    let is_dense = count >= DENSE;
    let enough = if is_dense && !hellos_are_rare { ONE_COPY } else { WITH_MARGIN };
    for (w, neighbor) in neighbors.iter().enumerate() {
        higher |= Set::from(neighbor.is_fresh && (neighbor.hears.len(), neighbor.addr) > own) << w;
        for &(addr, share) in neighbor.hears.iter().filter(|(addr, _)| *addr != neighbor.addr) {
            if let Ok(x) = neighbors.binary_search_by_key(&addr, |it| it.addr) {
                shares[w * count + x] = share;
                reaches[x] |= Set::from(share >= SOUND) << w;
            }
        }
    }
    let for_sender = |sender: usize| {
        let (mut relays, mut newest): (Set, Set) = (1 << sender, 1 << sender);
        while newest != 0 {
            newest = indices(newest).fold(0, |all, x| all | reaches[x]) & higher & !relays;
            relays |= newest;
        }
        let is_covered = |w: usize| {
            let mut copies = 0;
            // In a dense mesh, the relays themselves get no second copy. That would take a further relay.
            w == sender
                || is_dense && relays >> w & 1 != 0
                || indices(relays).any(|x| {
                    copies += u32::from(shares[w * count + x]);
                    copies >= enough
                })
        };
        (0..count).filter(|&w| !is_covered(w)).fold(0, |ifaces, w| ifaces | neighbors[w].ifaces)
    };
    (0..count).map(for_sender).collect()
}

#[cfg(test)]
mod tests {
    use std::collections::{BTreeSet, VecDeque};

    use proptest::prelude::*;

    use super::*;

    type Links = BTreeSet<(usize, usize)>;

    /// Floods from node 0 over `working`, with the routers' knowledge of `known`. Returns those reached, and the relays.
    fn flood(known: &Links, working: &Links, hellos_are_rare: bool) -> (BTreeSet<usize>, usize) {
        let around = |links: &Links, node: usize| Vec::from_iter(links.range((node, 0)..(node + 1, 0)).map(|it| it.1));
        let hello = |node: usize| Vec::from_iter(around(known, node).into_iter().map(|it| (NodeAddr(it as u32), 255)));
        let (mut reached, mut senders, mut count) = (BTreeSet::from([0]), VecDeque::from([0]), 0);
        while let Some(sender) = senders.pop_front() {
            count += 1;
            for node in around(working, sender).into_iter().filter(|&node| reached.insert(node)) {
                let lists = Vec::from_iter(around(known, node).into_iter().map(|it| (it, hello(it))));
                let neighbors = lists.iter().map(|(it, hears)| Neighbor {
                    addr: NodeAddr(*it as u32),
                    ifaces: 1,
                    hears,
                    is_fresh: true,
                });
                let needed =
                    relay_interfaces((lists.len(), NodeAddr(node as u32)), &Vec::from_iter(neighbors), hellos_are_rare);
                if lists.iter().zip(needed).any(|((it, _), ifaces)| *it == sender && ifaces != 0) {
                    senders.push_back(node);
                }
            }
        }
        (reached, count)
    }

    fn within_range(places: &[(i32, i32)]) -> Links {
        let pairs = (0..places.len()).flat_map(|a| (0..places.len()).map(move |b| (a, b)));
        pairs
            .filter(|&(a, b)| a != b && (places[a].0 - places[b].0).pow(2) + (places[a].1 - places[b].1).pow(2) < 900)
            .collect()
    }

    fn component(links: &Links) -> BTreeSet<usize> {
        let mut reached = BTreeSet::from([0]);
        while let Some(&(_, next)) = links.iter().find(|(a, b)| reached.contains(a) && !reached.contains(b)) {
            reached.insert(next);
        }
        reached
    }

    #[test]
    fn a_cell_needs_one_relay_at_most() {
        let cell = within_range(&[(0, 0); 40]);
        assert_eq!([false, true].map(|hellos_are_rare| flood(&cell, &cell, hellos_are_rare).1), [1, 2]);
    }

    proptest! {
        #[test]
        fn a_pruned_flood_reaches_all_that_a_plain_one_does(
            places in prop::collection::vec((0..120, 0..40), 2..40), hellos_are_rare: bool,
        ) {
            let links = within_range(&places);
            prop_assert_eq!(flood(&links, &links, hellos_are_rare).0, component(&links));
        }

        #[test]
        fn in_a_small_cell_no_single_cut_loses_a_flood(count in 3..=DENSE, cut: prop::sample::Index) {
            let known = within_range(&vec![(0, 0); count]);
            let (a, b) = *cut.get(&Vec::from_iter(known.iter().copied()));
            let working = known.iter().copied().filter(|&link| link != (a, b) && link != (b, a)).collect();
            prop_assert_eq!(flood(&known, &working, false).0.len(), count);
        }
    }
}
