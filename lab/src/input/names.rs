//! Maps the node IDs in a file to the simulation's node indices 0, 1, 2 and so on.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, ensure};

use super::quote;

/// The number of hosts in a /16.
pub const MAX_NODES: usize = 65_534;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Names {
    ids: Vec<String>,
    places: BTreeMap<String, usize>,
}

impl Names {
    /// Sorts the IDs in natural order (`n9` before `n10`), so that neither the order of lines nor the kind of ID
    /// changes a run.
    pub fn new<'a>(ids: impl IntoIterator<Item = &'a str>) -> Result<Self> {
        let mut ids: Vec<&str> = ids.into_iter().collect::<BTreeSet<_>>().into_iter().collect();
        ensure!((2..=MAX_NODES).contains(&ids.len()), "a mesh has 2 to {MAX_NODES} nodes, not {}", ids.len());
        ids.sort_by_key(|id| {
            let stem = id.trim_end_matches(|c: char| c.is_ascii_digit());
            (stem, id[stem.len()..].parse::<u128>().ok())
        });
        let ids: Vec<String> = ids.into_iter().map(String::from).collect();
        Ok(Self { places: ids.iter().cloned().zip(0..).collect(), ids })
    }

    /// `count` nodes, numbered from `first`.
    pub fn numbered(first: usize, count: usize) -> Result<Self> {
        ensure!(count <= MAX_NODES, "a mesh has 2 to {MAX_NODES} nodes, not {count}");
        let ids: Vec<String> = (first..first + count).map(|number| number.to_string()).collect();
        Self::new(ids.iter().map(String::as_str))
    }

    pub fn count(&self) -> usize {
        self.ids.len()
    }

    /// The ID of the node at `place`, safe to print.
    pub fn id(&self, place: usize) -> String {
        self.ids[place].replace(char::is_control, " ")
    }

    pub fn place(&self, id: &str) -> Result<usize> {
        self.places.get(id).copied().with_context(|| {
            let (first, last) = (quote(&self.ids[0]), quote(&self.ids[self.count() - 1]));
            format!("there is no node {}: the mesh has {first} to {last}", quote(id))
        })
    }
}
