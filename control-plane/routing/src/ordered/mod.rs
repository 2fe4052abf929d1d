//! What the protocols share that keep each destination's nodes in an order: DOS, DIR, AODV and MRAODV.
//!
//! Their invariant: every successor's stored label is below this node's own,
//! and no lower than the label that the successor has now.

mod deferred;
mod note;
mod successors;
mod table;

use std::hash::{Hash, Hasher};
use std::time::Duration;

use xdpmesh_common::Link;

pub(crate) use self::deferred::Deferred;
pub(crate) use self::successors::{Successor, Successors};
pub use self::table::MAX_DESTINATIONS;
pub(crate) use self::table::{Place, ROUTE_LIFETIME, Table};

/// Keeps neighbours that relay the same flood from colliding.
pub(crate) const RELAY_JITTER: Duration = Duration::from_millis(5);
/// A route about to expire is not offered: it might not outlast the reply.
pub(crate) const MIN_OFFERED_LIFETIME: Duration = Duration::from_secs(1);
/// How long a request is remembered: RFC 3561's `PATH_DISCOVERY_TIME`. A copy that waits longer in a queue starts the flood anew.
pub(crate) const REQUEST_LIFETIME: Duration = Duration::from_millis(5600);
pub(crate) const MAX_REQUESTS: usize = 2048;

/// Hashes `items` as a set, so that a checker does not tell apart the orders in which they came.
pub(crate) fn hash_by_link<T: Hash>(items: &[T], link: impl Fn(&T) -> Link, hasher: &mut impl Hasher) {
    let mut sorted: Vec<&T> = items.iter().collect();
    sorted.sort_by_key(|item| link(item));
    sorted.hash(hasher);
}
