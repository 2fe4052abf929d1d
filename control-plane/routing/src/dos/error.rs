//! Losing a successor. A relay does no local repair, but may ask its neighbours where a stranded packet can go.

use xdpmesh_common::{Link, NodeAddr};

use super::Dos;
use crate::ordered::send_error;
use crate::protocol::Context;

impl Dos {
    /// Removes a failed link from every route.
    pub(super) fn remove_link(&mut self, cx: &mut Context<'_>, link: Link) {
        for dest in self.table.routed_by(link) {
            let has_stranded_packet = !cx.is_channel_saturated()
                && (cx.may_salvage(dest, link) || cx.is_channel_crowded() && cx.has_just_sent(dest, link));
            if self.table.remove_successor(cx, dest, link) {
                if has_stranded_packet {
                    self.ask_neighbors(cx, dest, 1);
                }
                send_error(cx, dest);
            }
        }
    }

    /// Removes a successor, and broadcasts a route error if it was the last one, as AODV does.
    pub(super) fn remove_successor(&mut self, cx: &mut Context<'_>, dest: NodeAddr, link: Link) {
        if self.table.remove_successor(cx, dest, link) {
            send_error(cx, dest);
        }
    }
}
