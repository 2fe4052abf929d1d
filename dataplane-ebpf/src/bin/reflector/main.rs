//! For the benchmark only: closes the ring, by sending each forwarded frame round again as a new packet.

#![no_std]
#![no_main]

mod layout;

use aya_ebpf::bindings::xdp_action::XDP_DROP;
use aya_ebpf::helpers::bpf_redirect;
use aya_ebpf::macros::{map, xdp};
use aya_ebpf::maps::Array;
use aya_ebpf::programs::XdpContext;
use xdpmesh_common::packet::{DataHeaders, Frame};
use xdpmesh_ebpf::XdpFrame;

use crate::layout::{FRESH_TTL, Settings, Tally};

#[map]
static SETTINGS: Array<Settings> = Array::with_max_entries(1, 0);
#[map]
static TALLY: Array<Tally> = Array::with_max_entries(1, 0);

#[xdp]
fn reflect(ctx: XdpContext) -> u32 {
    send_round(&mut XdpFrame(&ctx)).unwrap_or(XDP_DROP)
}

#[inline(always)]
fn send_round(frame: &mut XdpFrame<'_>) -> Option<u32> {
    let settings = SETTINGS.get(0)?;
    // SAFETY: array values are never freed, and only one CPU runs this.
    let tally = unsafe { &mut *TALLY.get_ptr_mut(0)? };
    let DataHeaders { eth, ip } = frame.view(0)?;
    if !eth.dest.is(settings.sink) || ip.ttl() != FRESH_TTL - 1 {
        return None;
    }
    if tally.reflected >= settings.limit {
        tally.retired += 1;
        return None;
    }
    tally.reflected += 1;
    ip.set_id(tally.reflected as u16);
    ip.set_ttl(FRESH_TTL);
    eth.dest = settings.forwarder;
    eth.source = settings.generator;
    // SAFETY: the helper takes no pointers.
    Some(unsafe { bpf_redirect(settings.egress_ifindex, 0) } as u32)
}
