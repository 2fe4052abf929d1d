//! Binds the forwarding decision to XDP and TC.
//!
//! Each program exists once for each forwarding method, so that no method pays for another's code in registers or in
//! verifier work.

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
use xdpmesh_common::config::{Forwarding, NodeConfig};
use xdpmesh_common::edge::{unwrap, wrap};
use xdpmesh_common::forward::{Hook, Verdict, flood, originate_by, receive_by};
use xdpmesh_common::source_route::MAX_OVERHEAD;
use xdpmesh_ebpf::{TcFrame, XdpFrame};

use crate::maps::Maps;

macro_rules! programs {
    ($forwarding:expr, $relay:ident, $inbound:ident, $outbound:ident) => {
        #[xdp]
        #[inline(always)]
        fn $relay(ctx: XdpContext) -> u32 {
            relay(&ctx, $forwarding)
        }

        #[classifier]
        #[inline(always)]
        fn $inbound(ctx: TcContext) -> i32 {
            inbound(&ctx, $forwarding)
        }

        #[classifier]
        #[inline(always)]
        fn $outbound(ctx: TcContext) -> i32 {
            outbound(&ctx, $forwarding)
        }
    };
}

programs!(Forwarding::Routed, xdpmesh_relay, xdpmesh_in, xdpmesh_out);
programs!(Forwarding::Learning, xdpmesh_l_relay, xdpmesh_l_in, xdpmesh_l_out);
programs!(Forwarding::SourceRouted, xdpmesh_s_relay, xdpmesh_s_in, xdpmesh_s_out);

/// Runs in XDP on each mesh interface, where it relays packets and answers echoes.
#[inline(always)]
fn relay(ctx: &XdpContext, forwarding: Forwarding) -> u32 {
    let Some((config, mut maps)) = Maps::open() else {
        return XDP_PASS;
    };
    let ingress = ctx.ingress_ifindex() as u32;
    match receive_by(forwarding, config, &mut maps, &mut XdpFrame(ctx), ingress, Hook::Xdp) {
        Verdict::PASS | Verdict::DELIVER => XDP_PASS,
        Verdict::DROP => XDP_DROP,
        Verdict { ifindex } if ifindex == ingress => XDP_TX,
        Verdict { ifindex } => redirect(ifindex, 0) as u32,
    }
}

/// Runs at the TC ingress of each mesh interface, where it delivers packets and relays those that XDP could not.
#[inline(always)]
fn inbound(ctx: &TcContext, forwarding: Forwarding) -> i32 {
    let Some((config, mut maps, mut frame)) = open(ctx, forwarding) else {
        return TC_ACT_UNSPEC;
    };
    let ingress = frame.ifindex();
    let verdict = receive_by(forwarding, config, &mut maps, &mut frame, ingress, Hook::Tc);
    let verdict = if verdict == Verdict::DELIVER { unwrap(config, &mut maps, &mut frame) } else { verdict };
    carry_out(forwarding, config, &mut maps, &mut frame, verdict)
}

/// Runs at the TC egress of the mesh device, where it wraps and originates local packets.
#[inline(always)]
fn outbound(ctx: &TcContext, forwarding: Forwarding) -> i32 {
    let Some((config, mut maps, mut frame)) = open(ctx, forwarding) else {
        return TC_ACT_UNSPEC;
    };
    if wrap(config, &mut maps, &mut frame) == Verdict::DROP {
        return TC_ACT_SHOT;
    }
    let verdict = originate_by(forwarding, config, &mut maps, &mut frame);
    carry_out(forwarding, config, &mut maps, &mut frame, verdict)
}

#[inline(always)]
fn open(ctx: &TcContext, forwarding: Forwarding) -> Option<(&'static NodeConfig, Maps, TcFrame<'_>)> {
    let extra = if forwarding == Forwarding::SourceRouted { MAX_OVERHEAD as u32 } else { 0 };
    let Some(frame) = TcFrame::with_more(ctx, extra) else {
        debug!(ctx, "no memory to read the headers of a frame");
        return None;
    };
    let (config, maps) = Maps::open()?;
    Some((config, maps, frame))
}

#[inline(always)]
fn carry_out(
    forwarding: Forwarding,
    config: &NodeConfig,
    maps: &mut Maps,
    frame: &mut TcFrame<'_>,
    verdict: Verdict,
) -> i32 {
    let verdict = if forwarding == Forwarding::Learning && verdict == Verdict::FLOOD {
        flood(config, maps, frame, TcFrame::send_copy)
    } else {
        verdict
    };
    match verdict {
        // TC_ACT_OK would skip the filters that other software has attached.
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
