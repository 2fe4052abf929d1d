//! Control messages for a router that is no neighbour. The envelope travels in an IP packet, which relays treat as data.
//!
//! Its signature is checked, but not its age. So a routed message must do no harm if it is replayed.

use xdpmesh_common::control::KIND_ROUTED;
use xdpmesh_common::edge::probe::Probe;
use xdpmesh_common::{Mac, NodeAddr};
use zerocopy::IntoBytes;

use crate::protocol::Context;
use crate::wire::ControlFrame;
use crate::{Output, Stat};

/// The envelope names both routers in place of stations, so that the signature covers them.
fn station(node: NodeAddr) -> Mac {
    let [a, b, c, d] = node.0.to_be_bytes();
    Mac([2, 0, a, b, c, d])
}

pub(crate) fn send(cx: &mut Context<'_>, to: NodeAddr, body: &[u8]) {
    let envelope = cx.signed_frame(station(cx.addr().node), station(to), KIND_ROUTED, body);
    let headers = Probe::before_message(&cx.node.config, to, envelope.len());
    cx.node.outputs.push_back(Output::Release([headers.as_bytes(), &envelope].concat()));
}

/// Returns the sender and the body of the message in the dataplane's copy of `frame`, if it is genuine.
pub(crate) fn open<'a>(cx: &mut Context<'_>, frame: &'a [u8]) -> Option<(NodeAddr, &'a [u8])> {
    let bytes = frame.get(size_of::<Probe>()..).unwrap_or_default();
    let is_for_us = |it: &ControlFrame<'_>| it.kind == KIND_ROUTED && it.to == station(cx.addr().node);
    let Some(envelope) = ControlFrame::parse(bytes).ok().filter(|it| is_for_us(it) && cx.addr().is_peer(it.sender))
    else {
        cx.count(Stat::DropBadControl);
        return None;
    };
    if cx.node.guard.as_ref().is_some_and(|guard| guard.verify(&envelope, bytes).is_err()) {
        cx.count(Stat::DropUnauthentic);
        return None;
    }
    Some((envelope.sender, envelope.body))
}
