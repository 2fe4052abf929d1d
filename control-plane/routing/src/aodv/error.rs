//! Route errors (section 6.11), for AODV and MRAODV.

use std::time::Duration;

use xdpmesh_common::{Link, NodeAddr};

use super::ordering::Sequence;
use super::routes::Routes;
use super::wire::{MAX_UNREACHABLE, Message};
use crate::Stat;
use crate::discovery::RELAY_JITTER;
use crate::ordered::OrderedEntry;
use crate::protocol::Context;

impl Routes {
    /// Handles a neighbour's route error (section 6.11, case iii).
    pub fn receive_error(&mut self, cx: &mut Context<'_>, from: Link, unreachable: &[(NodeAddr, Sequence)]) {
        let mut lost = Vec::new();
        for &(dest, reported) in unreachable {
            if self.table.remove_successor(cx, dest, from) {
                self.table.change(cx, dest, |entry| entry.note_error(reported));
                lost.push(dest);
            }
        }
        self.report_lost(cx, lost);
    }

    /// Invalidates the routes over a broken link, and reports them (section 6.11, case i).
    pub fn handle_link_lost(&mut self, cx: &mut Context<'_>, link: Link) {
        let mut lost = self.table.routed_by(link);
        lost.retain(|&dest| self.table.remove_successor(cx, dest, link));
        self.report_lost(cx, lost);
    }

    /// Handles a packet with no route (section 6.11, case ii). The lookup also lets a standby replace an expired hop.
    pub fn handle_miss(&mut self, cx: &mut Context<'_>, dest: NodeAddr, relayed: bool) {
        let entry = self.table.current(cx, dest);
        if relayed && entry.successors().is_empty() {
            let sequence = entry.sequence();
            send_error(cx, vec![(dest, sequence.unwrap_or_default())], false);
            if sequence.is_none() {
                // This node may have restarted, and the sender may have only its dataplane to notice that.
                cx.greet();
            }
        }
    }

    fn report_lost(&mut self, cx: &mut Context<'_>, lost: Vec<NodeAddr>) {
        let offered =
            |dest: NodeAddr| Some((dest, self.table.get(dest).filter(|entry| entry.is_offered())?.sequence()?));
        let unreachable: Vec<_> = lost.into_iter().filter_map(offered).collect();
        unreachable.chunks(MAX_UNREACHABLE).for_each(|some| send_error(cx, some.to_vec(), false));
    }
}

pub(crate) fn send_error(cx: &mut Context<'_>, unreachable: Vec<(NodeAddr, Sequence)>, prunes: bool) {
    cx.count(if prunes { Stat::BranchesPruned } else { Stat::ErrorsSent });
    cx.broadcast(&Message::Error { unreachable, prunes }.emit(), if prunes { RELAY_JITTER } else { Duration::ZERO });
}
