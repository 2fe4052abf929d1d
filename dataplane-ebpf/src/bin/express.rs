//! Takes a unicast frame from one port of the medium straight to another, because the bridge would cost several times
//! what the router does. Only the loop workbench uses this program.

#![no_std]
#![no_main]

use aya_ebpf::bindings::xdp_action::XDP_PASS;
use aya_ebpf::helpers::bpf_redirect;
use aya_ebpf::macros::{map, xdp};
use aya_ebpf::maps::HashMap;
use aya_ebpf::programs::XdpContext;
use xdpmesh_common::Mac;
use xdpmesh_common::packet::{Ethernet, Frame};
use xdpmesh_ebpf::XdpFrame;

/// Maps a sender's and a receiver's address to the kernel's index of the receiver's port.
#[map]
static LANES: HashMap<[Mac; 2], u32> = HashMap::with_max_entries(256, 0);

#[xdp]
fn express(ctx: XdpContext) -> u32 {
    let Some(ends) = XdpFrame(&ctx).view::<Ethernet>(0).map(|eth| [eth.source, eth.dest]) else { return XDP_PASS };
    // SAFETY: no entry is ever removed, and the helper takes no pointers.
    unsafe { LANES.get(ends).map_or(XDP_PASS, |&port| bpf_redirect(port, 0) as u32) }
}
