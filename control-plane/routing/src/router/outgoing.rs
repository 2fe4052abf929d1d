//! Control frames on their way out, and what else the link monitor asks for.

use xdpmesh_common::control::{KIND_DOUBT, KIND_ECHO_REQUEST};
use xdpmesh_common::{Link, Mac};

use crate::link::{Action, Failure, LOSSY_COPIES};
use crate::protocol::{Context, Protocol};
use crate::wire::{self};
use crate::{Concern, Output};
use crate::{Instant, Stat};

/// An interface with this MTU leaves the MTU item out of its frames.
const USUAL_MTU: u16 = 1500;

pub(super) fn follow_link_monitor(cx: &mut Context<'_>, protocol: &mut dyn Protocol) {
    while let Some(action) = cx.node.links.poll_action() {
        match action {
            Action::SendEcho { link, sequence } => {
                cx.count(Stat::EchoesSent);
                cx.send_frame(link, KIND_ECHO_REQUEST, &wire::echo_body(sequence));
            }
            Action::EchoesLost(count) => cx.node.stats.add(Stat::EchoesLost, count),
            Action::Reweigh { link, weight } => cx.node.fib.reweigh(cx.maps, cx.now, link, weight),
            Action::GiveUp { failure: Failure::Restarted, .. } if protocol.hold_down().is_zero() => {
                cx.count(Stat::NeighborRestarts)
            }
            Action::GiveUp { link, neighbor, failure } => {
                cx.count(if failure == Failure::Restarted { Stat::NeighborRestarts } else { Stat::LinkFailures });
                protocol.handle_link_lost(cx, link);
                match failure {
                    // Most packets sent over a lossy link have arrived, so none is salvaged.
                    Failure::Lossy => cx.node.salvage.note_confirmed(link, cx.now),
                    _ => cx.node.salvage.note_link_lost(link, cx.now),
                }
                cx.node.outputs.push_back(Output::LinkLost { link, neighbor, failure });
            }
            Action::Forget(link) => protocol.handle_link_lost(cx, link),
            Action::Lapse(link) => {
                cx.count(Stat::SparesLapsed);
                protocol.handle_spare_lapsed(cx, link);
            }
            Action::Distrust { link, neighbor } => {
                cx.count(Stat::LinksDistrusted);
                protocol.handle_link_lost(cx, link);
                cx.node.outputs.push_back(Output::Concern { link, neighbor, concern: Concern::LosesUnicasts });
            }
            Action::Warn(link) => {
                cx.send_frame(Link { mac: Mac::BROADCAST, ..link }, KIND_DOUBT, &wire::subject_item(&link.mac.0));
            }
        }
    }
}

pub(super) fn follow_mtus(cx: &mut Context<'_>) {
    let config = cx.node.config;
    for (iface_index, _) in config.ifaces() {
        cx.node.config.set_narrowest(iface_index, cx.node.links.narrowest(iface_index).unwrap_or(0));
    }
}

pub(super) fn send_messages(cx: &mut Context<'_>, due_by: Instant) {
    for (to, mut body) in cx.node.outbox.take_due(due_by) {
        let mtu = cx.node.config.iface(to.iface).mtu;
        if mtu != USUAL_MTU {
            body.extend(wire::mtu_item(mtu));
        }
        for _ in 0..if cx.node.links.is_distrusted(to) { LOSSY_COPIES } else { 1 } {
            let len = cx.send_frame(to, cx.node.kind, &body);
            cx.count(Stat::ControlFramesSent);
            cx.node.stats.add(Stat::ControlBytesSent, len);
        }
    }
}
