//! Generated towns, like the Wi-Fi parts of community networks: nearly trees, in which many links are weak.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use anyhow::{Context, Result};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::{Graph, Names, Network, quote};
use crate::link::Phy;

const SIZES: RangeInclusive<usize> = 4..=250;
/// A new router links to one of this many that came before it, which gives paths of realistic length.
const NEARBY: usize = 8;
/// One router in this many has a second such link.
const ROUTERS_PER_SPARE_LINK: usize = 4;
/// The worst link loses this share of its tries. Half the links lose under a quarter as much.
const WORST_LOSS: f64 = 0.8;
/// A direction's quality differs from its link's by up to this.
const ASYMMETRY: f64 = 0.12;

/// Makes the town that `size` asks for, as in `town:50`.
pub(super) fn generate(size: &str, seed: u64) -> Result<Network> {
    let nodes = size.parse().ok().filter(|nodes| SIZES.contains(nodes));
    let nodes = nodes
        .with_context(|| format!("a town has {} to {} routers, not {}", SIZES.start(), SIZES.end(), quote(size)))?;
    let (mut rng, mut links, mut phys) = (ChaCha8Rng::seed_from_u64(seed), BTreeSet::new(), BTreeMap::new());
    for node in (1..nodes).chain((3..nodes).step_by(ROUTERS_PER_SPARE_LINK)) {
        links.insert((rng.random_range(node.saturating_sub(NEARBY)..node), node));
    }
    for &(a, b) in &links {
        let mean = 1.0 - WORST_LOSS * rng.random::<f64>().powi(2);
        for direction in [(a, b), (b, a)] {
            let quality = mean + rng.random_range(-ASYMMETRY..ASYMMETRY);
            phys.extend((quality < 1.0).then_some((direction, Phy { quality: Some(quality), rate: None })));
        }
    }
    Ok(Network { graph: Graph { names: Names::numbered(1, nodes)?, links: links.into_iter().collect() }, phys })
}
