//! Picks the daemon's frames from all that arrive. Those of a VLAN are not the mesh's.
//!
//! If a protocol's messages are IP packets, one socket receives both these packets and the envelopes, so that they keep their order: a signed frame that is
//! overtaken counts as a replay.

use libc::{BPF_ABS, BPF_B, BPF_H, BPF_JEQ, BPF_JMP, BPF_JSET, BPF_K, BPF_LD, BPF_RET, BPF_W};
use socket2::SockFilter;
use xdpmesh_common::config::NodeConfig;
use xdpmesh_common::control::{ETHERTYPE_CONTROL, KIND_ECHO_REPLY, KIND_ECHO_REQUEST, TAGGED_MARK};
use xdpmesh_common::encapsulation::{AODV_PORTS, Encapsulation};
use xdpmesh_common::packet::{ETH_LEN, ETHERTYPE_IPV4, PROTOCOL_UDP};
use xdpmesh_common::source_route::{HEADER_AT, OPTION_SOURCE_ROUTE, PROTOCOL_DSR};

const PACKET_TYPE: u32 = (libc::SKF_AD_OFF + libc::SKF_AD_PKTTYPE) as u32;
const MARK: u32 = (libc::SKF_AD_OFF + libc::SKF_AD_MARK) as u32;
const HAS_VLAN_TAG: u32 = (libc::SKF_AD_OFF + libc::SKF_AD_VLAN_TAG_PRESENT) as u32;

/// One test: the field's size and offset, the comparison and its operand, and the jumps on a match and on a mismatch.
type Test = (u32, u32, u32, u32, Then, Then);

#[derive(Clone, Copy)]
enum Then {
    Next,
    /// Skips this many tests.
    Skip(u8),
    Take,
    Leave,
}

/// Builds the program for a socket that gets only envelopes. It comes after TC, which has marked those of a VLAN. One
/// that a VLAN interface has taken is addressed to this host again, and may be another router's.
pub fn for_envelopes() -> Vec<SockFilter> {
    assemble(&[
        (BPF_W, MARK, BPF_JEQ, TAGGED_MARK, Then::Next, Then::Take),
        (BPF_W, PACKET_TYPE, BPF_JEQ, libc::PACKET_OTHERHOST.into(), Then::Leave, Then::Take),
    ])
}

/// Builds a classic BPF program that agrees with [`xdpmesh_common::encapsulation::is_message`]. Returns `None` if the
/// protocol sends only envelopes.
pub fn for_messages(config: &NodeConfig) -> Option<Vec<SockFilter>> {
    use Then::{Leave, Next, Skip, Take};
    let (ip, after_ip) = (ETH_LEN as u32, HEADER_AT as u32);
    let (protocol, is_message): (u8, Test) = if config.encapsulates_in(Encapsulation::Aodv) {
        (PROTOCOL_UDP, (BPF_W, after_ip, BPF_JEQ, AODV_PORTS, Take, Leave))
    } else if config.encapsulates_in(Encapsulation::Dsr) {
        (PROTOCOL_DSR, (BPF_B, after_ip + 4, BPF_JEQ, OPTION_SOURCE_ROUTE.into(), Leave, Take))
    } else {
        return None;
    };
    Some(assemble(&[
        (BPF_W, HAS_VLAN_TAG, BPF_JEQ, 0, Next, Leave),
        (BPF_H, ip - 2, BPF_JEQ, ETHERTYPE_IPV4.into(), Next, Skip(4)),
        (BPF_B, ip + 9, BPF_JEQ, protocol.into(), Next, Leave),
        (BPF_B, ip, BPF_JEQ, 0x45, Next, Leave),
        (BPF_H, ip + 6, BPF_JSET, 0x3fff, Leave, Next),
        is_message,
        (BPF_H, ip - 2, BPF_JEQ, ETHERTYPE_CONTROL.into(), Next, Leave),
        // The socket comes before TC, which has yet to answer or drop these echoes.
        (BPF_B, ip + 1, BPF_JEQ, KIND_ECHO_REQUEST.into(), Leave, Next),
        (BPF_B, ip + 1, BPF_JEQ, KIND_ECHO_REPLY.into(), Next, Take),
        (BPF_W, PACKET_TYPE, BPF_JEQ, libc::PACKET_HOST.into(), Take, Leave),
    ]))
}

fn assemble(tests: &[Test]) -> Vec<SockFilter> {
    let instructions =
        (0..tests.len() as u8).rev().zip(tests).flat_map(|(after, &(size, at, comparison, value, yes, no))| {
            let jump = |then: Then| match then {
                Then::Next => 0,
                Then::Skip(count) => 2 * count,
                Then::Take => 2 * after,
                Then::Leave => 2 * after + 1,
            };
            let load = SockFilter::new((BPF_LD | size | BPF_ABS) as u16, 0, 0, at);
            [load, SockFilter::new((BPF_JMP | comparison | BPF_K) as u16, jump(yes), jump(no), value)]
        });
    instructions.chain([u32::MAX, 0].map(|len| SockFilter::new((BPF_RET | BPF_K) as u16, 0, 0, len))).collect()
}
