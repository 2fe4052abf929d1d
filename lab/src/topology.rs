//! Who hears whom. Nodes are numbered from 1.

use std::collections::BTreeSet;
use std::str::FromStr;

use anyhow::{Context, Result, bail, ensure};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde::{Deserialize, Serialize};

const MAX_NODES: usize = 250;
const SHAPES: &str = "line:N, ring:N, grid:WxH, diamond or random:N";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    Line(u8),
    Ring(u8),
    /// A grid whose nodes are numbered row by row.
    Grid {
        width: u8,
        height: u8,
    },
    /// Four nodes, in which 1 reaches 4 through 2 or through 3.
    Diamond,
    /// Nodes scattered over a square, with the shortest radio range that connects them all.
    Random(u8),
}

impl FromStr for Shape {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let text = text.to_ascii_lowercase();
        let number =
            |text: &str| text.parse::<u16>().map(usize::from).with_context(|| format!("{text:?} is not a size"));
        let nodes = |count: usize, least: usize| {
            ensure!((least..=MAX_NODES).contains(&count), "this shape takes {least} to {MAX_NODES} nodes");
            Ok(count as u8)
        };
        Ok(match text.split_once(':') {
            None if text == "diamond" => Self::Diamond,
            Some(("line", size)) => Self::Line(nodes(number(size)?, 2)?),
            Some(("ring", size)) => Self::Ring(nodes(number(size)?, 3)?),
            Some(("random", size)) => Self::Random(nodes(number(size)?, 2)?),
            Some(("grid", size)) => {
                let (width, height) = size.split_once('x').context("a grid's size is WxH, such as 5x5")?;
                let (width, height) = (number(width)?, number(height)?);
                nodes(width * height, 2)?;
                Self::Grid { width: width as u8, height: height as u8 }
            }
            _ => bail!("expected {SHAPES}"),
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Topology {
    pub nodes: u8,
    /// Each link once, with the lower number first.
    pub links: BTreeSet<(u8, u8)>,
}

impl Topology {
    pub const MAX_NODES: usize = MAX_NODES;

    /// `seed` matters only to a random shape.
    pub fn new(shape: Shape, seed: u64) -> Self {
        let chain = |nodes: u8| (1..nodes).map(|node| (node, node + 1));
        let (nodes, links) = match shape {
            Shape::Line(nodes) => (nodes, chain(nodes).collect()),
            Shape::Ring(nodes) => (nodes, chain(nodes).chain([(1, nodes)]).collect()),
            Shape::Diamond => (4, [(1, 2), (1, 3), (2, 4), (3, 4)].into()),
            Shape::Random(nodes) => (nodes, scatter(nodes, seed)),
            Shape::Grid { width, height } => {
                let nodes = width * height;
                let down = (1..=nodes - width).map(|node| (node, node + width));
                (nodes, chain(nodes).filter(|(node, _)| node % width != 0).chain(down).collect())
            }
        };
        Self { nodes, links }
    }

    pub fn has_link(&self, a: u8, b: u8) -> bool {
        self.links.contains(&(a.min(b), a.max(b)))
    }

    pub fn neighbors(&self, node: u8) -> impl Iterator<Item = u8> {
        (1..=self.nodes).filter(move |&other| self.has_link(node, other))
    }
}

/// Adds links, shortest first, until all nodes are connected.
fn scatter(nodes: u8, seed: u64) -> BTreeSet<(u8, u8)> {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let places: Vec<(f64, f64)> = (0..=nodes).map(|_| (rng.random(), rng.random())).collect();
    let length = |&(a, b): &(u8, u8)| {
        let ((ax, ay), (bx, by)) = (places[usize::from(a)], places[usize::from(b)]);
        (ax - bx).hypot(ay - by)
    };
    let mut pairs: Vec<_> = (1..=nodes).flat_map(|b| (1..b).map(move |a| (a, b))).collect();
    pairs.sort_by(|one, other| length(one).total_cmp(&length(other)));

    let mut island: Vec<u8> = (0..=nodes).collect();
    let still_apart = |&(a, b): &(u8, u8)| {
        let apart = island[1..].iter().any(|&other| other != island[1]);
        let (keep, merge) = (island[usize::from(a)], island[usize::from(b)]);
        island.iter_mut().filter(|name| **name == merge).for_each(|name| *name = keep);
        apart
    };
    pairs.into_iter().take_while(still_apart).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn links(text: &str) -> Vec<(u8, u8)> {
        Topology::new(text.parse().unwrap(), 1).links.into_iter().collect()
    }

    #[test]
    fn shapes_have_their_links() {
        assert_eq!(links("line:3"), [(1, 2), (2, 3)]);
        assert_eq!(links("Ring:3"), [(1, 2), (1, 3), (2, 3)]);
        assert_eq!(links("grid:3x2"), [(1, 2), (1, 4), (2, 3), (2, 5), (3, 6), (4, 5), (5, 6)]);
        assert_eq!(links("grid:1x250").len(), 249);
    }

    #[test]
    fn a_random_mesh_is_connected_and_follows_its_seed() {
        for seed in 0..20 {
            let topology = Topology::new(Shape::Random(30), seed);
            let (mut reached, mut frontier) = (BTreeSet::from([1]), vec![1]);
            while let Some(node) = frontier.pop() {
                frontier.extend(topology.neighbors(node).filter(|&next| reached.insert(next)));
            }
            assert_eq!(reached.len(), 30);
            assert!(topology.links.len() < 200);
            assert_eq!(topology, Topology::new(Shape::Random(30), seed));
            assert_ne!(topology, Topology::new(Shape::Random(30), seed + 1));
        }
    }

    #[test]
    fn a_bad_shape_names_its_fault() {
        for (text, fault) in [
            ("star:4", SHAPES),
            ("line", SHAPES),
            ("ring:2", "3 to 250"),
            ("grid:16x16", "2 to 250"),
            ("grid:5", "WxH"),
            ("line:x", "size"),
        ] {
            assert!(text.parse::<Shape>().unwrap_err().to_string().contains(fault), "{text}");
        }
    }
}
