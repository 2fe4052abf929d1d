//! Binds the forwarding decision to XDP and TC.

#![no_std]
#![no_main]

mod maps;

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS, XDP_TX};
use aya_ebpf::bindings::{BPF_F_INGRESS, TC_ACT_SHOT, TC_ACT_UNSPEC};
use aya_ebpf::helpers::bpf_redirect;
use aya_ebpf::macros::{classifier, xdp};
use aya_ebpf::programs::{TcContext, XdpContext};
use aya_log_ebpf::debug;
use xdpmesh_common::config::NodeConfig;
use xdpmesh_common::forward::{Hook, Verdict, originate, receive};
use xdpmesh_ebpf::{TcFrame, XdpFrame};

use crate::maps::Maps;

/// On each mesh interface: relays, and answers echoes.
#[xdp]
fn xdpmesh_relay(ctx: XdpContext) -> u32 {
    let Some((config, mut maps)) = Maps::open() else {
        return XDP_PASS;
    };
    let ingress = ctx.ingress_ifindex() as u32;
    match receive(config, &mut maps, &mut XdpFrame(&ctx), ingress, Hook::Xdp) {
        Verdict::PASS | Verdict::DELIVER => XDP_PASS,
        Verdict::DROP => XDP_DROP,
        Verdict { ifindex } if ifindex == ingress => XDP_TX,
        Verdict { ifindex } => redirect(ifindex, 0) as u32,
    }
}

/// At the ingress of each mesh interface: delivers, and relays what XDP could not.
#[classifier]
fn xdpmesh_in(ctx: TcContext) -> i32 {
    let Some((config, mut maps, mut frame)) = open(&ctx) else {
        return TC_ACT_UNSPEC;
    };
    let ingress = frame.ifindex();
    tc_action(config, receive(config, &mut maps, &mut frame, ingress, Hook::Tc))
}

/// At the egress of the mesh device.
#[classifier]
fn xdpmesh_out(ctx: TcContext) -> i32 {
    let Some((config, mut maps, mut frame)) = open(&ctx) else {
        return TC_ACT_UNSPEC;
    };
    tc_action(config, originate(config, &mut maps, &mut frame))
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
fn tc_action(config: &NodeConfig, verdict: Verdict) -> i32 {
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
