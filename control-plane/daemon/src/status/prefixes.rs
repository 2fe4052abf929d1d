//! The router's table of prefixes, as users see it.

use std::collections::BTreeSet;
use std::sync::Arc;

use ipnet::IpNet;
use xdpmesh_common::NodeAddr;
use xdpmesh_common::edge::Standing;
use xdpmesh_routing::Router;
use xdpmesh_routing::edge::{self, Candidate};

use super::model::{FORMAT_VERSION, Prefix, PrefixEdge, Prefixes, Ranking};

#[derive(Clone, Default)]
pub(super) struct Snapshot {
    table: Arc<edge::Prefixes>,
    own: BTreeSet<IpNet>,
    announced: BTreeSet<IpNet>,
    priority: u16,
}

impl Snapshot {
    pub fn of(router: &Router) -> Self {
        let (own, priority) = router.policy().map(|it| (it.own().clone(), it.priority())).unwrap_or_default();
        Self { table: router.prefixes().cloned().unwrap_or_default(), own, announced: router.announced(), priority }
    }

    pub fn describe(&self, node: NodeAddr) -> Ranking {
        let describe = |(prefix, others): (&IpNet, &Vec<Candidate>)| {
            let state = if self.announced.contains(prefix) { "announced" } else { "withdrawn" };
            let own =
                self.own.contains(prefix).then(|| PrefixEdge { address: node.into(), hops: 0, state: state.into() });
            let others = others.iter().map(|it| PrefixEdge {
                address: it.edge.into(),
                hops: it.hops,
                state: state_of(it).into(),
            });
            Prefix { prefix: prefix.to_string(), edges: others.chain(own).collect() }
        };
        let priorities = self.table.values().flatten().map(|it| (it.edge, it.priority)).chain([(node, self.priority)]);
        Ranking {
            prefixes: Prefixes { format_version: FORMAT_VERSION, prefixes: self.table.iter().map(describe).collect() },
            priorities: priorities.filter(|&(_, priority)| priority != 0).map(|(edge, it)| (edge.into(), it)).collect(),
        }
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
