//! What a lost neighbour changes in the searches under way. The route errors themselves are AODV's.

use xdpmesh_common::{Link, NodeAddr};

use super::Mraodv;
use crate::protocol::Context;

impl Mraodv {
    /// Removes the neighbour on `link` from the searches whose destination `is_affected` selects.
    pub(super) fn forget_neighbor(&mut self, cx: &mut Context<'_>, link: Link, is_affected: impl Fn(NodeAddr) -> bool) {
        let mut changed = Vec::new();
        for (&search, tree) in self.trees.iter_mut().filter(|(search, _)| is_affected(search.dest)) {
            tree.forget(link);
            changed.extend(tree.is_settled.then_some(search));
        }
        changed.into_iter().for_each(|search| self.follow_offers(cx, search));
    }
}
