//! A control frame's way in: past the keys, to the link monitor, and on to the protocol.

use std::time::Duration;

use rand::RngExt;
use xdpmesh_common::control::{
    KIND_ANNOUNCE, KIND_CHALLENGE, KIND_DOUBT, KIND_ECHO_REPLY, KIND_ECHO_REQUEST, KIND_NONE, KIND_RESPONSE,
};
use xdpmesh_common::packet::{ETHERTYPE_IPV4, Ethernet};
use xdpmesh_common::{Link, Mac};
use zerocopy::FromBytes;

use super::links::{follow_link_monitor, follow_mtus};
use crate::auth::{self, Audience};
use crate::claims::Claims;
use crate::context::HeldFrame;
use crate::discovery::Discovery;
use crate::edge::{self, Edge};
use crate::link::{LinkReports, Reception};
use crate::multicast::Multicast;
use crate::paths::{PathItems, Search};
use crate::protocol::{Context, Protocol};
use crate::survey::Survey;
use crate::wire::{self, CommonItems, ControlFrame, LinkItems, WireError};
use crate::{Concern, Instant, Output, Stat, encapsulation, retirement};

/// The most frames that wait for their links to answer an echo, and how long each is worth reading.
const MAX_HELD_FRAMES: usize = 32;
const HELD_FRAME_LIFETIME: Duration = Duration::from_secs(1);

/// The parts of the router that a frame may be for.
pub(super) struct Parts<'a> {
    pub protocol: &'a mut dyn Protocol,
    pub discovery: &'a mut Discovery,
    pub edge: Option<&'a mut Edge>,
    pub multicast: Option<&'a mut Multicast>,
    pub claims: Option<&'a mut Claims>,
    pub survey: Option<&'a mut Survey>,
}

#[derive(Clone, Copy)]
struct Heard<'a> {
    from: Link,
    audience: Audience,
    frame: ControlFrame<'a>,
    bytes: &'a [u8],
}

#[derive(Clone, Copy)]
enum Content {
    EchoReply { sequence: u32 },
    Warning { about: Mac },
    Messages,
}

/// Receives an envelope, or a packet in the protocol's own encapsulation.
pub(super) fn receive_any(cx: &mut Context<'_>, parts: &mut Parts<'_>, iface: u8, bytes: &[u8]) {
    let is_ip = Ethernet::ref_from_prefix(bytes).is_ok_and(|(eth, _)| eth.ethertype == ETHERTYPE_IPV4);
    match cx.node.codec.filter(|_| is_ip).map(|codec| encapsulation::unpack(codec, cx.node.kind, bytes)) {
        None => receive(cx, parts, iface, bytes),
        Some(Ok(envelope)) => receive(cx, parts, iface, &envelope),
        Some(Err(error)) => refuse(cx, iface, error),
    }
}

fn refuse(cx: &mut Context<'_>, iface: u8, error: WireError) {
    cx.count(Stat::DropBadControl);
    cx.node.outputs.push_back(Output::BadFrame { iface, error });
}

fn receive(cx: &mut Context<'_>, parts: &mut Parts<'_>, iface: u8, bytes: &[u8]) {
    let result = ControlFrame::parse(bytes).and_then(|frame| {
        let audience = match frame.to {
            Mac::BROADCAST => Audience::All,
            to if to == cx.node.config.iface(iface).mac => Audience::ThisNode,
            _ => Audience::Another,
        };
        let heard = Heard { from: Link { iface, mac: frame.from }, audience, frame, bytes };
        cx.node.concerns.review(heard.from, &frame);
        // Only a sound summary proves that a stranger is a router. Noise would otherwise fill the log.
        if !cx.addr().contains(frame.sender) && frame.kind == KIND_ANNOUNCE && edge::wire::has_summary(frame.body) {
            raise(cx, heard, Concern::OutsidePrefix);
        }
        cx.check_nodes([frame.sender].into_iter())?;
        // One of this node's radios may hear another.
        if cx.node.config.has_mac(frame.from) && frame.sender == cx.addr().node || !is_genuine(cx, heard) {
            return Ok(());
        }
        if frame.sender == cx.addr().node {
            raise(cx, heard, Concern::OwnAddress);
            // The two may have no other neighbour to tell them which must move.
            let is_claim = frame.kind == KIND_ANNOUNCE && parts.claims.is_some();
            let is_handshake = matches!(frame.kind, KIND_CHALLENGE | KIND_RESPONSE);
            if (is_claim || is_handshake)
                && is_new(cx, parts, heard)
                && let Some(claims) = &mut parts.claims
            {
                claims.handle_frame(cx, heard.from, frame.sender, frame.body)?;
            }
            return Ok(());
        }
        if is_new(cx, parts, heard) { act_on(cx, parts, heard) } else { Ok(()) }
    });
    if let Err(error) = result {
        refuse(cx, iface, error);
    }
}

fn raise(cx: &mut Context<'_>, heard: Heard<'_>, concern: Concern) {
    cx.node.concerns.note(heard.from, &heard.frame, concern, cx.now);
    cx.node.outputs.push_back(Output::Concern { link: heard.from, neighbor: heard.frame.sender, concern });
}

fn is_genuine(cx: &mut Context<'_>, heard: Heard<'_>) -> bool {
    let Some(guard) = &cx.node.guard else {
        if auth::is_signed(&heard.frame, heard.bytes) {
            raise(cx, heard, Concern::HasKey);
        }
        return true;
    };
    let Err(concern) = guard.verify(&heard.frame, heard.bytes) else { return true };
    cx.count(Stat::DropUnauthentic);
    raise(cx, heard, concern);
    false
}

/// Returns false for a replay, for a frame that must wait for a challenge, and for a challenge or a response.
fn is_new(cx: &mut Context<'_>, parts: &mut Parts<'_>, heard: Heard<'_>) -> bool {
    let (Heard { from, audience, frame, bytes }, Some(guard)) = (heard, &mut cx.node.guard) else { return true };
    // An echo request's tags prove neither its age nor what follows its body. Only the dataplane answers it.
    if frame.kind == KIND_ECHO_REQUEST {
        return false;
    }
    if frame.kind == KIND_ECHO_REPLY {
        // A reply that comes after its hop has left the last route also counts as a replay.
        let is_awaited = guard.own_echo(&frame, bytes).is_some_and(|sequence| cx.node.links.awaits(from, sequence));
        cx.node.stats.add(Stat::DropReplayed, usize::from(!is_awaited));
        return is_awaited;
    }
    let admission = guard.admit(from, audience, &frame, bytes, cx.node.rng.random(), cx.now);
    cx.node.stats.add(Stat::DropReplayed, admission.replays);
    if let Some(nonce) = admission.response {
        cx.send_frame(from, KIND_RESPONSE, &wire::subject_item(&nonce));
    }
    if let Some(nonce) = admission.challenge {
        cx.count(Stat::ChallengesSent);
        cx.send_frame(from, KIND_CHALLENGE, &wire::subject_item(&nonce));
    }
    admission.released.iter().for_each(|held| receive(cx, parts, from.iface, held));
    admission.is_new
}

fn act_on(cx: &mut Context<'_>, parts: &mut Parts<'_>, heard: Heard<'_>) -> Result<(), WireError> {
    let (Heard { from, frame, .. }, overheard) = (heard, heard.audience == Audience::Another);
    if frame.kind == KIND_ANNOUNCE && !overheard {
        retirement::handle_frame(cx, from, frame.body)?;
    }
    if cx.node.retirements.covers(from, cx.now) {
        return Ok(());
    }
    // An announcement creates no neighbour, so an idle router has none to time out.
    let reads_announcements =
        parts.edge.is_some() || parts.multicast.is_some() || parts.claims.is_some() || parts.survey.is_some();
    if frame.kind == KIND_ANNOUNCE && reads_announcements {
        // A router's first frame is an announcement, so a link that failed during its restart is tried again.
        cx.node.links.retry(from, cx.now);
        // A unicast is a poll or a survey's, and its answer is the addressee's to give.
        return if overheard { Ok(()) } else { read_announcements(cx, parts, heard) };
    }
    if let Some(edge) = &mut parts.edge {
        edge.note_traffic(cx.now);
    }
    if let Some(multicast) = &mut parts.multicast {
        multicast.note_traffic(cx.now);
    }
    if let Some(claims) = &mut parts.claims {
        claims.note_traffic(cx, from, frame.sender);
    }
    let content = match frame.kind {
        KIND_ECHO_REPLY if !overheard => Content::EchoReply { sequence: wire::parse_echo(frame.body)? },
        KIND_DOUBT if cx.node.config.sends_echoes() => {
            Content::Warning { about: Mac(wire::parse_subject(frame.body)?) }
        }
        kind if kind == parts.protocol.kind() && kind != KIND_NONE => Content::Messages,
        kind => {
            cx.count(Stat::DropOtherProtocol);
            Concern::of_kind(kind).into_iter().for_each(|concern| raise(cx, heard, concern));
            return Ok(());
        }
    };
    let (common, items) = (CommonItems::parse(frame.body)?, LinkItems::parse(frame.body)?);
    let (reports, paths) = (LinkReports::parse(frame.body)?, PathItems::parse(frame.body)?);
    let (identity, is_messages) = ((frame.sender, frame.boot_id), matches!(content, Content::Messages));
    // A malformed frame must not pass for a new neighbour, or for a restart.
    if is_messages && (cx.node.links.identity(from) != Some(identity) || cx.node.links.is_in_doubt(from)) {
        parts.protocol.check_frame(cx, frame.body)?;
    }
    let answers = if let Content::EchoReply { sequence } = content { Some(sequence) } else { None };
    match cx.node.links.note_frame(from, identity, answers, cx.now) {
        Reception::Accept => {}
        Reception::Stale => return Ok(()),
        Reception::NoRoom => {
            cx.count_full(Stat::FullNeighbors);
            return Ok(());
        }
    }
    if cx.node.links.has_twin(from) {
        raise(cx, heard, Concern::SharedAddress);
    }
    if common.mtu.or(is_messages.then_some(wire::USUAL_MTU)).is_some_and(|mtu| cx.node.links.note_mtu(from, mtu)) {
        follow_mtus(cx);
    }

    match content {
        Content::EchoReply { sequence } => return note_echo_reply(cx, parts, heard, sequence),
        Content::Warning { about } if about == cx.node.config.iface(from.iface).mac => {
            cx.node.links.note_warning(from, cx.now)
        }
        Content::Warning { .. } => {}
        Content::Messages => {
            if !overheard || items.sender.is_none_or(|sender| !sender.refuses_receiver) {
                cx.node.links.note_sender(from, items.sender, heard.audience == Audience::All, cx.now);
            }
            if let Some(reports) = reports.filter(|_| !overheard && cx.uses_costs()) {
                cx.node.links.note_reports(from, &reports, cx.node.config.addr.node);
            }
            if items.sender.is_none() && cx.node.config.checks_admission() && cx.maps.admitted(from).is_none() {
                // It runs the first release, so admitting it takes a while. That begins before it has data to send.
                cx.node.admission.invite(from, cx.now);
            }
            if !overheard {
                cx.node.links.retry(from, cx.now);
            }
        }
    }
    // Act on the link monitor first, so that a restarted neighbour's old routes go before its new messages are read.
    follow_link_monitor(cx, parts.protocol, parts.discovery);
    if !is_messages {
        return Ok(());
    }
    cx.count(Stat::ControlFramesReceived);
    if !cx.node.links.is_in_doubt(from) {
        let has_requests = !overheard && paths.searches.iter().any(Search::is_flood);
        if has_requests && cx.uses_costs() && cx.delay_requests(from, heard.bytes) {
            return parts.protocol.check_frame(cx, frame.body);
        }
        return pass_to_protocol(cx, parts.protocol, from, overheard, frame.body);
    }
    if !overheard {
        let held = &mut cx.node.held_frames;
        held.push_back(HeldFrame { from, since: cx.now, bytes: heard.bytes.to_vec() });
        held.drain(..held.len().saturating_sub(MAX_HELD_FRAMES));
    }
    Ok(())
}

fn read_announcements(cx: &mut Context<'_>, parts: &mut Parts<'_>, heard: Heard<'_>) -> Result<(), WireError> {
    let Heard { from, frame, .. } = heard;
    if let Some(survey) = &mut parts.survey
        && survey.handle_frame(cx, from, &frame)?
    {
        return Ok(());
    }
    if let Some(edge) = &mut parts.edge
        && let Some(concern) = edge.handle_frame(cx, from, frame.sender, frame.body)?
    {
        raise(cx, heard, concern);
    }
    if let Some((edge, survey)) = parts.edge.as_mut().zip(parts.survey.as_mut()) {
        edge.asked_surveys.drain(..).for_each(|id| survey.note_announced(cx, id));
    }
    if let Some(claims) = &mut parts.claims {
        claims.handle_frame(cx, from, frame.sender, frame.body)?;
    }
    parts.multicast.as_mut().map_or(Ok(()), |multicast| multicast.handle_frame(cx, from, frame.sender, frame.body))
}

fn pass_to_protocol(
    cx: &mut Context<'_>,
    protocol: &mut dyn Protocol,
    from: Link,
    overheard: bool,
    body: &[u8],
) -> Result<(), WireError> {
    cx.node.marked = CommonItems::parse(body)?.last_resorts;
    cx.node.paths.frame = if cx.uses_costs() { PathItems::parse(body)? } else { PathItems::default() };
    cx.on_suspicion(LinkItems::parse(body)?.is_suspicion, |cx| protocol.handle_frame(cx, from, overheard, body))?;
    for (dest, _) in cx.node.paths.frame.costs.clone() {
        protocol.handle_route_cost(cx, from, dest);
    }
    Ok(())
}

/// Reads a frame that has waited, unless it is too old or its sender has restarted since.
fn read_held(cx: &mut Context<'_>, protocol: &mut dyn Protocol, held: &HeldFrame) -> Result<(), WireError> {
    let frame = ControlFrame::parse(&held.bytes)?;
    let is_current = cx.neighbor_identity(held.from) == Some((frame.sender, frame.boot_id));
    if is_current && cx.now - held.since < HELD_FRAME_LIFETIME && !cx.node.links.is_in_doubt(held.from) {
        pass_to_protocol(cx, protocol, held.from, false, frame.body)?;
    }
    Ok(())
}

/// Reads the requests whose delay ends by `due_by`. They were checked when they arrived.
pub(super) fn read_delayed(cx: &mut Context<'_>, protocol: &mut dyn Protocol, due_by: Instant) {
    while let Some(held) = cx.node.paths.delayed.pop_due(due_by) {
        _ = read_held(cx, protocol, &held);
    }
}

fn note_echo_reply(
    cx: &mut Context<'_>,
    parts: &mut Parts<'_>,
    heard: Heard<'_>,
    sequence: u32,
) -> Result<(), WireError> {
    let (from, was_blacklisted) = (heard.from, cx.is_blacklisted(heard.from));
    let answer =
        cx.node.links.note_answer(from, sequence, wire::parse_exchange(heard.frame.body, cx.has_keys()), cx.now);
    follow_link_monitor(cx, parts.protocol, parts.discovery);
    let Some(answer) = answer else { return Ok(()) };
    cx.node.salvage.note_confirmed(from, answer.sent, answer.missing.unwrap_or(1), cx.now);
    if answer.is_first_release {
        cx.node.admission.note_first_release_answer(from, answer.sent, cx.now);
    }
    if !cx.is_blacklisted(from) && (parts.protocol.handle_link_answered(cx, from) || was_blacklisted) {
        parts.discovery.ask_again(cx, parts.protocol);
    }
    if cx.node.links.is_in_doubt(from) {
        return Ok(());
    }
    let (waited, others): (Vec<_>, Vec<_>) = cx.node.held_frames.drain(..).partition(|held| held.from == from);
    cx.node.held_frames = others.into();
    waited.iter().try_for_each(|held| read_held(cx, parts.protocol, held))
}
