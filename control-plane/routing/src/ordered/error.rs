//! The route errors of DOS and DIR. Both use one format: an error names one destination that its sender cannot reach.

use std::time::Duration;

use bytes::BufMut;
use xdpmesh_common::NodeAddr;

use super::{OrderedEntry, Table};
use crate::Stat;
use crate::protocol::Context;
use crate::wire::put_item;

/// The kind of a route error's item.
pub(crate) const ROUTE_ERROR: u8 = 3;

pub(crate) fn error_item(dest: NodeAddr) -> Vec<u8> {
    let mut item = Vec::new();
    put_item(&mut item, ROUTE_ERROR, |value| value.put_u32(dest.0));
    item
}

/// Tells all neighbours that this node has no route to `dest`.
pub(crate) fn send_error(cx: &mut Context<'_>, dest: NodeAddr) {
    cx.count(Stat::ErrorsSent);
    cx.broadcast(&error_item(dest), Duration::ZERO);
}

impl<E: OrderedEntry> Table<E> {
    /// Answers a relayed packet that has no route with an error. The lookup also lets a standby replace an expired hop.
    pub fn handle_miss(&mut self, cx: &mut Context<'_>, dest: NodeAddr, relayed: bool) {
        if self.current(cx, dest).successors().is_empty() && relayed {
            send_error(cx, dest);
        }
    }
}
