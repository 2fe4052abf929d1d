//! The router's table of prefixes, as users see it.

use std::collections::BTreeSet;
use std::sync::Arc;

use ipnet::IpNet;
use xdpmesh_common::NodeAddr;
use xdpmesh_common::edge::Standing;
use xdpmesh_routing::Router;
use xdpmesh_routing::edge::{self, Candidate};

use super::model::{FORMAT_VERSION, Prefix, PrefixEdge, Prefixes};

#[derive(Clone, Default)]
pub(super) struct Snapshot {
    table: Arc<edge::Prefixes>,
    announced: BTreeSet<IpNet>,
}

impl Snapshot {
    pub fn of(router: &Router) -> Self {
        Self { table: router.prefixes().cloned().unwrap_or_default(), announced: router.announced() }
    }

    pub fn describe(&self, node: NodeAddr) -> Prefixes {
        let describe = |(prefix, others): (&IpNet, &Vec<Candidate>)| {
            let state = if self.announced.contains(prefix) { "announced" } else { "withdrawn" };
            let own = others.is_empty().then(|| PrefixEdge { address: node.into(), hops: 0, state: state.into() });
            let others = others.iter().map(|it| PrefixEdge {
                address: it.edge.into(),
                hops: it.hops,
                state: state_of(it).into(),
            });
            Prefix { prefix: prefix.to_string(), edges: others.chain(own).collect() }
        };
        Prefixes { format_version: FORMAT_VERSION, prefixes: self.table.iter().map(describe).collect() }
    }
}

fn state_of(candidate: &Candidate) -> &'static str {
    match candidate.standing {
        _ if candidate.is_withdrawn => "withdrawn",
        Standing::Sound => "announced",
        Standing::Doubted => "doubted",
        Standing::Silent => "silent",
        Standing::Lost => "lost",
    }
}
