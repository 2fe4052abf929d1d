//! How far away the destinations were that this node has found. The memory needs no timer.

use std::collections::BTreeMap;
use std::time::Duration;

use xdpmesh_common::NodeAddr;

use crate::Instant;

const MEMORY: Duration = Duration::from_secs(3600);
/// The destination that was found longest ago is evicted.
const MAX_DESTINATIONS: usize = 256;

#[derive(Clone, Debug, Default)]
pub(super) struct Distances(BTreeMap<NodeAddr, (Instant, u8)>);

impl Distances {
    pub fn note(&mut self, dest: NodeAddr, hops: u8, now: Instant) {
        self.0.insert(dest, (now, hops));
        if self.0.len() > MAX_DESTINATIONS
            && let Some((&oldest, _)) = self.0.iter().min_by_key(|&(_, found)| found)
        {
            self.0.remove(&oldest);
        }
    }

    pub fn get(&self, dest: NodeAddr, now: Instant) -> Option<u8> {
        self.0.get(&dest).filter(|&&(found, _)| now - found < MEMORY).map(|&(_, hops)| hops)
    }
}
