//! Binds the forwarding decision to XDP and TC.
//!
//! Each program exists twice, for a node that learns (`_l_`) and for one that does
//! not, so that neither pays for the other's code in registers or in the verifier.

#![no_std]
#![no_main]

mod edge;
mod maps;
mod routes;
mod windows;

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS, XDP_TX};
use aya_ebpf::bindings::{BPF_F_INGRESS, TC_ACT_SHOT, TC_ACT_UNSPEC};
use aya_ebpf::helpers::bpf_redirect;
use aya_ebpf::macros::{classifier, xdp};
use aya_ebpf::programs::{TcContext, XdpContext};
use aya_log_ebpf::debug;
use xdpmesh_common::config::NodeConfig;
use xdpmesh_common::edge::{unwrap, wrap};
use xdpmesh_common::forward::{Hook, Verdict, flood, originate_as, receive_as};
use xdpmesh_ebpf::{TcFrame, XdpFrame};

use crate::maps::Maps;

#[xdp]
#[inline(always)]
fn xdpmesh_relay(ctx: XdpContext) -> u32 {
    relay(&ctx, false)
}

#[xdp]
#[inline(always)]
fn xdpmesh_l_relay(ctx: XdpContext) -> u32 {
    relay(&ctx, true)
}

#[classifier]
#[inline(always)]
fn xdpmesh_in(ctx: TcContext) -> i32 {
    inbound(&ctx, false)
}

#[classifier]
#[inline(always)]
fn xdpmesh_l_in(ctx: TcContext) -> i32 {
    inbound(&ctx, true)
}

#[classifier]
#[inline(always)]
fn xdpmesh_out(ctx: TcContext) -> i32 {
    outbound(&ctx, false)
}

#[classifier]
#[inline(always)]
fn xdpmesh_l_out(ctx: TcContext) -> i32 {
    outbound(&ctx, true)
}

/// On each mesh interface: relays, and answers echoes.
#[inline(always)]
fn relay(ctx: &XdpContext, learns: bool) -> u32 {
    let Some((config, mut maps)) = Maps::open() else {
        return XDP_PASS;
    };
    let ingress = ctx.ingress_ifindex() as u32;
    match receive_as(learns, config, &mut maps, &mut XdpFrame(ctx), ingress, Hook::Xdp) {
        Verdict::PASS | Verdict::DELIVER => XDP_PASS,
        Verdict::DROP => XDP_DROP,
        Verdict { ifindex } if ifindex == ingress => XDP_TX,
        Verdict { ifindex } => redirect(ifindex, 0) as u32,
    }
}

/// At the ingress of each mesh interface: delivers, and relays what XDP could not.
#[inline(always)]
fn inbound(ctx: &TcContext, learns: bool) -> i32 {
    let Some((config, mut maps, mut frame)) = open(ctx) else {
        return TC_ACT_UNSPEC;
    };
    let ingress = frame.ifindex();
    let verdict = receive_as(learns, config, &mut maps, &mut frame, ingress, Hook::Tc);
    let verdict = if verdict == Verdict::DELIVER { unwrap(config, &mut maps, &mut frame) } else { verdict };
    carry_out(learns, config, &mut maps, &mut frame, verdict)
}

/// At the egress of the mesh device.
#[inline(always)]
fn outbound(ctx: &TcContext, learns: bool) -> i32 {
    let Some((config, mut maps, mut frame)) = open(ctx) else {
        return TC_ACT_UNSPEC;
    };
    if wrap(config, &mut maps, &mut frame) == Verdict::DROP {
        return TC_ACT_SHOT;
    }
    let verdict = originate_as(learns, config, &mut maps, &mut frame);
    carry_out(learns, config, &mut maps, &mut frame, verdict)
}

#[inline(always)]
fn open(ctx: &TcContext) -> Option<(&'static NodeConfig, Maps, TcFrame<'_>)> {
    let Some(frame) = TcFrame::new(ctx) else {
        debug!(ctx, "no memory to read the headers of a frame");
        return None;
    };
    let (config, maps) = Maps::open()?;
    Some((config, maps, frame))
}

#[inline(always)]
fn carry_out(learns: bool, config: &NodeConfig, maps: &mut Maps, frame: &mut TcFrame<'_>, verdict: Verdict) -> i32 {
    let verdict =
        if learns && verdict == Verdict::FLOOD { flood(config, maps, frame, TcFrame::send_copy) } else { verdict };
    match verdict {
        // Not TC_ACT_OK, which would skip other people's filters.
        Verdict::PASS => TC_ACT_UNSPEC,
        Verdict::DROP => TC_ACT_SHOT,
        Verdict::DELIVER => redirect(config.mesh_device.ifindex, BPF_F_INGRESS.into()) as i32,

        Verdict { ifindex } => redirect(ifindex, 0) as i32,
    }
}

#[inline(always)]
fn redirect(ifindex: u32, flags: u64) -> i64 {
    // SAFETY: the helper takes no pointers.
    unsafe { bpf_redirect(ifindex, flags) }
}
