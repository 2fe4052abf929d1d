//! Closes the benchmark's ring: it checks each forwarded frame, and sends it round again as a new packet. Only the
//! benchmark uses this program.

#![no_std]
#![no_main]

mod layout;

use aya_ebpf::Global;
use aya_ebpf::bindings::xdp_action::XDP_DROP;
use aya_ebpf::helpers::bpf_redirect;
use aya_ebpf::macros::{map, xdp};
use aya_ebpf::maps::{Array, PerCpuArray};
use aya_ebpf::programs::XdpContext;
use xdpmesh_common::packet::{DataHeaders, ETHERTYPE_IPV4, Frame};
use xdpmesh_common::source_route::{HEADER_AT, Progress, RouteHeader};
use xdpmesh_ebpf::XdpFrame;
use zerocopy::native_endian::{U16, U32};
use zerocopy::{FromBytes, IntoBytes, KnownLayout, Unaligned};

use crate::layout::{FRESH_TTL, Lane, MacWords, Settings, Stream};

const MAX_STREAMS: u32 = 1 << 14;

#[map]
static SETTINGS: Array<Settings> = Array::with_max_entries(1, 0);
#[map]
static STREAMS: Array<Stream> = Array::with_max_entries(MAX_STREAMS, 0);
#[map]
static LANES: PerCpuArray<Lane> = PerCpuArray::with_max_entries(1, 0);

/// The kernel's index of the interface that `bare_redirect` sends to. The loader sets it.
#[unsafe(no_mangle)]
static BARE_EGRESS: Global<u32> = Global::new(0);

/// [`DataHeaders`], as the words that are summed and compared.
#[derive(FromBytes, IntoBytes, KnownLayout, Unaligned)]
#[repr(C)]
struct Words {
    dest: [U16; 3],
    source: [U16; 3],
    ethertype: U16,
    ip: [U32; 5],
}

/// Redirects a frame without reading or changing it, which gives the upper bound on any forwarder's speed.
#[xdp]
fn bare_redirect(_: XdpContext) -> u32 {
    redirect(BARE_EGRESS.load())
}

#[xdp]
fn reflect(ctx: XdpContext) -> u32 {
    send_round(&mut XdpFrame(&ctx)).unwrap_or(XDP_DROP)
}

#[inline(always)]
fn send_round(frame: &mut XdpFrame<'_>) -> Option<u32> {
    let settings = SETTINGS.get(0)?;
    // SAFETY: array values are never freed, and this one is this CPU's own.
    let lane = unsafe { &mut *LANES.get_ptr_mut(0)? };
    let has_advanced = settings.segments_left == 0 || rewind_route(frame, settings.segments_left as usize);
    let words: &mut Words = frame.view(0)?;
    if words.ethertype != ETHERTYPE_IPV4.to_be() {
        return None;
    }
    let is_right = has_advanced && has_right_addresses(words, settings) && folded_sum(&words.ip) == 0xffff;
    if !is_right || u32::from(words.ip[2].get().to_ne_bytes()[0]) != settings.ttl {
        lane.wrong += 1;
        return None;
    }
    if lane.reflected >= settings.limit {
        lane.retired += 1;
        return None;
    }

    let &[source, dest] = STREAMS.get(lane.first_stream + lane.turn)?;
    // Each stream's IDs start at a different value, as those of real streams do.
    let [id_high, id_low] = (lane.laps as u16).wrapping_add(lane.turn as u16).to_be_bytes();
    let protocol = words.ip[2].get().to_ne_bytes()[1];
    let id_word = u32::from_ne_bytes([id_high, id_low, 0, 0]);
    let ttl_word = u32::from_ne_bytes([FRESH_TTL, protocol, 0, 0]);
    words.ip = [words.ip[0].get(), id_word, ttl_word, source, dest].map(U32::new);
    let [sum_first, sum_second] = (!folded_sum(&words.ip)).to_ne_bytes();
    words.ip[2].set(ttl_word | u32::from_ne_bytes([0, 0, sum_first, sum_second]));
    let DataHeaders { eth, .. } = frame.view(0)?;
    (eth.dest, eth.source) = (settings.forwarder, settings.generator);

    lane.reflected += 1;
    lane.turn += 1;
    if lane.turn >= settings.streams {
        (lane.turn, lane.laps) = (0, lane.laps + 1);
    }
    Some(redirect(settings.egress_ifindex))
}

/// Undoes the forwarder's step along the source route. Returns false if the forwarder did not take that step.
#[inline(always)]
fn rewind_route(frame: &mut XdpFrame<'_>, left: usize) -> bool {
    let Some(header) = frame.view::<RouteHeader>(HEADER_AT) else { return false };
    core::mem::replace(&mut header.progress, Progress::new(left + 1, false)).left() == left
}

#[inline(always)]
fn has_right_addresses(words: &Words, settings: &Settings) -> bool {
    let [_, _, high, low] = words.ip[4].get().to_ne_bytes();
    let flipped = u16::from_ne_bytes([high, low]) & settings.per_destination;
    let is = |seen: &[U16; 3], [a, b, c]: MacWords, flipped: u16| {
        (seen[0].get() ^ a) | (seen[1].get() ^ b) | (seen[2].get() ^ c ^ flipped) == 0
    };
    is(&words.source, settings.egress, 0) && settings.next_hops.iter().any(|&hop| is(&words.dest, hop, flipped))
}

#[inline(always)]
fn folded_sum(words: &[U32; 5]) -> u16 {
    let sum: u64 = words.iter().map(|word| u64::from(word.get())).sum();
    let fold = |sum: u64| (sum & 0xffff) + (sum >> 16);
    fold(fold(fold(sum))) as u16
}

#[inline(always)]
fn redirect(ifindex: u32) -> u32 {
    // SAFETY: the helper takes no pointers.
    unsafe { bpf_redirect(ifindex, 0) as u32 }
}
