//! What a node remembers of each request that it has seen.

use xdpmesh_common::NodeAddr;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct RequestKey {
    pub initiator: NodeAddr,
    pub target: NodeAddr,
    pub id: u16,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Seen {
    pub copies: u8,
    /// The paper's Hs: the shortest route in the replies that were overheard before the request came.
    pub hops_overheard: Option<usize>,
    /// A cached reply that waits for its turn: the route, and this node's index in it.
    pub delayed: Option<(Vec<NodeAddr>, usize)>,
}
