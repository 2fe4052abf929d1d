//! Carrying out what the link monitor concludes.

use xdpmesh_common::control::{KIND_DOUBT, KIND_ECHO_REQUEST, KIND_NONE};
use xdpmesh_common::{Link, Mac, NodeAddr};

use crate::discovery::Discovery;
use crate::link::{Action, Failure};
use crate::protocol::{Context, Protocol};
use crate::{Concern, Output, Stat, wire};

pub(super) fn follow_link_monitor(cx: &mut Context<'_>, protocol: &mut dyn Protocol, discovery: &mut Discovery) {
    while let Some(action) = cx.node.links.poll_action(cx.maps, cx.now) {
        match action {
            Action::SendEcho { link, sequence, known, is_large } => {
                cx.count(Stat::EchoesSent);
                cx.send_frame(link, KIND_ECHO_REQUEST, &wire::echo_body(sequence, known));
                if is_large {
                    cx.pad_last_frame();
                }
            }
            Action::EchoesLost(count) => cx.node.stats.add(Stat::EchoesLost, count),
            Action::Poll(link) => _ = cx.node.station_queries.insert(link),
            Action::FramesLost { link, count } => cx.node.salvage.note_lost(link, count),
            Action::FramesDelivered { link, until } => cx.node.salvage.note_delivered(link, until),
            Action::Reweigh { link, weight } => cx.node.fib.reweigh(cx.maps, cx.now, link, weight),
            Action::Reprice(link) => protocol.handle_link_cost(cx, link),
            Action::Suspect(link) => {
                cx.count(Stat::LinksSuspected);
                avoid(cx, protocol, link);
                // The next packet would start the search, but a slow flow's last one may be lost already.
                for [source, dest] in Vec::from_iter(cx.node.salvage.at_risk(link)) {
                    if source == cx.addr().node && cx.is_lingering(dest) {
                        discovery.repair(cx, protocol, dest);
                    }
                }
            }
            Action::Distrust { link, neighbor } => {
                cx.count(Stat::LinksDistrusted);
                if cx.is_distrusted(link) {
                    avoid(cx, protocol, link);
                }
                cx.node.outputs.push_back(Output::Concern { link, neighbor, concern: Concern::LosesUnicasts });
            }
            Action::Avoid(link) => avoid(cx, protocol, link),
            Action::Warn(link) => {
                cx.send_frame(Link { mac: Mac::BROADCAST, ..link }, KIND_DOUBT, &wire::subject_item(&link.mac.0));
            }
            Action::GiveUp { link, neighbor, failure } => give_up(cx, protocol, link, neighbor, failure),
            Action::Forget(link) => drop_routes(cx, protocol, link),
        }
    }
}

/// Has the protocol drop its routes by `link`. Those that have no other next hop linger.
fn avoid(cx: &mut Context<'_>, protocol: &mut dyn Protocol, link: Link) {
    cx.on_suspicion(true, |cx| protocol.handle_link_lost(cx, link));
}

fn give_up(cx: &mut Context<'_>, protocol: &mut dyn Protocol, link: Link, neighbor: NodeAddr, failure: Failure) {
    cx.count(if failure == Failure::Restarted { Stat::NeighborRestarts } else { Stat::LinkFailures });
    if failure == Failure::Restarted {
        if protocol.hold_down().is_zero() {
            return;
        }
        if cx.maps.admitted(link) != cx.neighbor_identity(link).map(|(_, boot_id)| boot_id) {
            cx.maps.set_admitted(link, None);
        }
    }
    drop_routes(cx, protocol, link);
    cx.node.salvage.note_link_lost(link, cx.now);
    if !cx.node.retirements.covers(link, cx.now) {
        cx.node.outputs.push_back(Output::LinkLost { link, neighbor, failure });
    }
}

fn drop_routes(cx: &mut Context<'_>, protocol: &mut dyn Protocol, link: Link) {
    protocol.handle_link_lost(cx, link);
    for dest in cx.node.fib.lingering_by(link) {
        cx.break_lingering(dest, link);
        protocol.handle_miss(cx, dest, true);
    }
}

/// Repeats the route error for each lingering route that still carries data, since its source may have missed it.
pub(super) fn review_lingering(cx: &mut Context<'_>, protocol: &mut dyn Protocol, discovery: &Discovery) {
    for dest in cx.node.fib.review_lingering(cx.maps, &mut cx.node.links, cx.now) {
        if !discovery.is_searching(dest) {
            cx.on_suspicion(true, |cx| protocol.handle_miss(cx, dest, true));
        }
    }
}

pub(super) fn follow_mtus(cx: &mut Context<'_>) {
    let config = cx.node.config;
    for (iface_index, _) in config.ifaces() {
        cx.node.config.set_narrowest(iface_index, cx.node.links.narrowest(iface_index).unwrap_or(0));
    }
}

/// Tells the neighbours on an interface that its MTU has changed.
pub(super) fn announce_mtu(cx: &mut Context<'_>, iface: u8) {
    if cx.node.kind != KIND_NONE && cx.node.links.has_neighbors(iface) {
        cx.send_messages(Link { iface, mac: Mac::BROADCAST }, Vec::new(), false);
    }
}
