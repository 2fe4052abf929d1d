//! Control frames on their way out, and what else the link monitor asks for.

use xdpmesh_common::carriage::ALL_NEIGHBORS;
use xdpmesh_common::control::{KIND_DOUBT, KIND_ECHO_REQUEST};
use xdpmesh_common::{Link, Mac};

use super::{Concern, Output};
use crate::link::{Action, Failure, LOSSY_COPIES};
use crate::outbox::Outbox;
use crate::protocol::{Context, Protocol};
use crate::wire::{self, ControlFrame};
use crate::{Instant, Stat, carrier};

/// An interface with this MTU does not tell it with each message.
const USUAL_MTU: u16 = 1500;

pub(super) fn follow_link_monitor(cx: &mut Context<'_>, protocol: &mut dyn Protocol) {
    while let Some(action) = cx.node.links.poll_action() {
        match action {
            Action::SendEcho { link, sequence } => {
                cx.count(Stat::EchoesSent);
                send_frame(cx, link, KIND_ECHO_REQUEST, &wire::echo_body(sequence));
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
                    // Most of what left by it has arrived.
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
                send_frame(cx, Link { mac: Mac::BROADCAST, ..link }, KIND_DOUBT, &wire::subject_item(&link.mac.0));
            }
        }
    }
}

pub(super) fn follow_mtus(cx: &mut Context<'_>) {
    let config = cx.node.config;
    for (position, _) in config.ifaces() {
        cx.node.config.set_narrowest(position, cx.node.links.narrowest(position).unwrap_or(0));
    }
}

pub(super) fn send_messages(cx: &mut Context<'_>, due_by: Instant) {
    for (to, mut body) in cx.node.outbox.take_due(due_by) {
        let mtu = cx.node.config.iface(to.iface).mtu;
        if mtu != USUAL_MTU {
            body.extend(wire::mtu_item(mtu));
        }
        for _ in 0..if cx.node.links.is_distrusted(to) { LOSSY_COPIES } else { 1 } {
            let len = send_frame(cx, to, cx.node.kind, &body);
            cx.count(Stat::ControlFramesSent);
            cx.node.stats.add(Stat::ControlBytesSent, len);
        }
    }
}

/// On each interface that is up, in as few frames as will hold them. Returns how many that makes.
pub(crate) fn broadcast_now(cx: &mut Context<'_>, kind: u8, messages: &[Vec<u8>]) -> usize {
    let (config, mut outbox) = (cx.node.config, Outbox::default());
    for (iface, _) in config.ifaces().filter(|&(iface, _)| config.has_carrier(iface)) {
        let all = Link { iface, mac: Mac::BROADCAST };
        messages.iter().for_each(|message| outbox.push(all, message, cx.now, cx.room(iface)));
    }
    let frames = outbox.take_due(cx.now);
    frames.iter().for_each(|(to, body)| _ = send_frame(cx, *to, kind, body));
    frames.len()
}

/// Returns what it takes of the MTU.
pub(super) fn send_frame(cx: &mut Context<'_>, to: Link, kind: u8, body: &[u8]) -> usize {
    let config = &cx.node.config;
    let from = config.iface(to.iface).mac;
    let frame = ControlFrame { to: to.mac, from, kind, sender: config.addr.node, boot_id: config.boot_id, body };
    let bytes = cx.node.guard.as_mut().map_or_else(|| frame.emit(), |guard| guard.sign(&frame, cx.now));
    let receiver = cx.node.links.identity(to).map_or(ALL_NEIGHBORS, |(neighbor, _)| neighbor);
    let carrier = cx.node.carrier.filter(|_| kind == cx.node.kind);
    let bytes = carrier.and_then(|carrier| carrier::pack(carrier, &bytes, receiver)).unwrap_or(bytes);
    let len = bytes.len() - xdpmesh_common::packet::ETH_LEN;
    cx.node.outputs.push_back(Output::Frame { iface: to.iface, bytes });
    len
}
