//! The code shared by the protocols that keep each destination's nodes in order: DOS, DIR, AODV and MRAODV.
//!
//! Their invariant: every successor's stored label is below this node's own,
//! and no lower than the label that the successor has now.

mod error;
mod restart;
mod successors;
mod table;

use std::hash::{Hash, Hasher};

use xdpmesh_common::Link;

pub(crate) use self::error::{ROUTE_ERROR, error_item, send_error};
pub(crate) use self::successors::{Successor, Successors};
pub(crate) use self::table::{OrderedEntry, Table};

/// Hashes `items` as a set, so that a checker does not tell apart the orders in which they came.
pub(crate) fn hash_by_link<T: Hash>(items: &[T], link: impl Fn(&T) -> Link, hasher: &mut impl Hasher) {
    let mut sorted: Vec<&T> = items.iter().collect();
    sorted.sort_by_key(|item| link(item));
    sorted.hash(hasher);
}
