//! Towns like those of community networks: nearly trees, whose links lose many broadcasts and some unicasts.

use std::collections::{BTreeMap, BTreeSet};

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::net::{DOS, DSR, Net, Path, SOUND, Setup, ms};

/// A link that delivers this share of broadcasts, on a radio that tries each unicast four times.
pub fn fading(quality: f64) -> Path {
    let loss = (1.0 - quality).powi(4);
    Path { loss, broadcast_loss: (1.0 - quality / (1.0 - loss)).max(0.0), ..SOUND }
}

fn town(nodes: usize, setup: Setup, seed: u64) -> Net {
    let (mut rng, mut links) = (ChaCha8Rng::seed_from_u64(seed), BTreeSet::new());
    for node in (1..nodes).chain((0..nodes / 4).map(|extra| 3 + extra * 4 % (nodes - 3))) {
        links.insert((rng.random_range(node.saturating_sub(8)..node), node));
    }
    let mut net = Net::ready(&Vec::from_iter(links.iter().copied()), setup, seed);
    net.overhearing = false;
    for (a, b) in links {
        let mean = 1.0 - 0.8 * rng.random::<f64>().powi(2);
        for ends in [(a, b), (b, a)] {
            net.paths.insert(ends, fading((mean + rng.random_range(-0.12..0.12)).min(1.0)));
        }
    }
    net
}

fn best_delivery(net: &Net, from: usize, to: usize) -> f64 {
    let mut best = vec![0.0; net.nodes.len()];
    best[from] = 1.0;
    for _ in 0..net.nodes.len() {
        for (&(a, b), path) in &net.paths {
            best[b] = f64::max(best[b], best[a] * (1.0 - path.loss));
        }
    }
    best[to]
}

/// Each pair sends a packet a second for 30 s. Returns the delays of those that arrive, sorted.
fn exchange(net: &mut Net, pairs: &[(usize, usize)]) -> Vec<std::time::Duration> {
    let mut sent = BTreeMap::new();
    for tick in 0..35 * pairs.len() {
        let index = tick % pairs.len();
        if (index % 5..index % 5 + 30).contains(&(tick / pairs.len())) {
            sent.insert(net.packets_sent, net.now);
            net.send(pairs[index].0, pairs[index].1);
        }
        net.run(ms(1000 / pairs.len() as u64));
    }
    net.run(ms(3000));
    let arrivals = net.nodes.iter().flat_map(|node| &node.received);
    let mut delays = Vec::from_iter(arrivals.filter_map(|(at, number)| Some(*at - sent.remove(number)?)));
    delays.sort();
    delays
}

/// Returns the share of what the best paths would deliver, in a first round and in a second, and the second's 95th
/// percentile of delay.
fn measure(nodes: usize, setup: Setup, seed: u64) -> (f64, f64, u128) {
    let mut net = town(nodes, setup, seed);
    let mut pair = || (net.rng.random_range(0..nodes), net.rng.random_range(1..nodes));
    let pairs = Vec::from_iter((0..40).map(|_| pair()).map(|(from, step)| (from, (from + step) % nodes)));
    let best: f64 = pairs.iter().map(|&(from, to)| 30.0 * best_delivery(&net, from, to)).sum();
    assert!(best < 0.97 * 1200.0, "the links must lose unicasts");
    let [cold, warm] = [0; 2].map(|_| exchange(&mut net, &pairs));
    (cold.len() as f64 / best, warm.len() as f64 / best, warm[warm.len() * 95 / 100].as_millis())
}

#[test]
fn dos_delivers_nearly_what_the_best_paths_would() {
    let results = [(40, 1), (50, 2), (70, 3), (100, 4)].map(|(nodes, seed)| measure(nodes, DOS(), seed));
    // The links' own losses move one town's share by 0.015 either way, so the mean has the tighter bound.
    assert!(results.iter().all(|&(cold, warm, p95)| cold >= 0.9 && warm >= 0.9 && p95 <= 50), "{results:?}");
    assert!(results.iter().map(|&(_, warm, _)| warm).sum::<f64>() / 4.0 >= 0.95, "{results:?}");
}

#[test]
fn the_other_protocols_with_costs_come_close() {
    let results = [Setup::Dir, Setup::Aodv, Setup::Mraodv { mnh: false }, DSR()].map(|setup| measure(50, setup, 2));
    assert!(results.iter().all(|&(_, warm, _)| warm >= 0.85), "{results:?}");
}
