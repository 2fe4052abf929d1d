//! What a node remembers of each request that it has seen.

use xdpmesh_common::NodeAddr;

use crate::metric::PathCost;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct RequestKey {
    pub initiator: NodeAddr,
    pub target: NodeAddr,
    pub id: u16,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Seen {
    pub copies: u8,
    /// The routes that this node, as the target, has answered. Weak links bring several copies by one route.
    pub answered: Vec<Vec<NodeAddr>>,
    /// The cost of the cheapest copy that this node has relayed, and how many it has relayed.
    pub relayed: Option<(PathCost, u8)>,
    /// The paper's Hs: the shortest route in the replies that were overheard before the request came.
    pub hops_overheard: Option<usize>,
    /// A cached reply that waits for its turn: the route, and this node's index in it.
    pub delayed: Option<(Vec<NodeAddr>, usize)>,
}
