//! A bounded memory of nodes that needs no timer.

use std::collections::BTreeMap;
use std::time::Duration;

use xdpmesh_common::NodeAddr;

use crate::Instant;

/// The most nodes that are remembered. The node that would expire first is evicted.
const MAX_NODES: usize = 256;

#[derive(Clone, Debug, Default, Hash)]
pub(crate) struct Recent(BTreeMap<NodeAddr, Instant>);

impl Recent {
    pub fn note(&mut self, node: NodeAddr, now: Instant, span: Duration) {
        self.0.insert(node, now + span);
        if self.0.len() > MAX_NODES
            && let Some((&first, _)) = self.0.iter().min_by_key(|&(_, until)| until)
        {
            self.0.remove(&first);
        }
    }

    pub fn forget(&mut self, node: NodeAddr) {
        self.0.remove(&node);
    }

    pub fn has(&self, node: NodeAddr, now: Instant) -> bool {
        self.0.get(&node).is_some_and(|&until| now < until)
    }
}
