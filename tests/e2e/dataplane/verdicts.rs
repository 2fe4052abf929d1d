//! Each case is a frame in, with the expected verdict, frame out and counter.

use xdpmesh_common::control::{BootId, KIND_DOS, KIND_ECHO_REPLY, KIND_ECHO_REQUEST};
use xdpmesh_common::forward::RELEASED;
use xdpmesh_common::{Mac, NodeAddr};
use xdpmesh_routing::wire::ControlFrame;

use super::rig::Action::{self, Bounce, Drop, Pass, Redirect};
use super::rig::Program::{self, TcIn, TcOut, Xdp};
use super::rig::*;

const OTHER: Mac = Mac([2, 0, 0, 0, 0, 77]);
const RECORD_ROUTE: &[u8] = &[7, 7, 4, 0, 0, 0, 0, 0];

/// A name, a frame, a verdict, a frame out and a counter. With no frame out, the frame must be untouched. With no
/// counter, none may move.
type Case = (&'static str, Vec<u8>, Action, Option<Vec<u8>>, &'static str);

fn check(program: Program, cases: Vec<Case>) {
    for (name, frame, action, frame_out, counter) in cases {
        let mut rig = Rig::new();
        let (actual, bytes) = rig.run(program, &frame);
        let mut expected = frame_out.unwrap_or(frame);
        if let (TcOut, Redirect) = (program, actual) {
            expected = restamped(expected, id_of(&bytes));
        }
        assert_eq!((actual, bytes), (action, expected), "{name}");
        assert_eq!(rig.counters(), Vec::from_iter((!counter.is_empty()).then_some((counter, 1))), "{name}");
    }
}

/// Gives the expected frame the actual ID, because the first ID of a stream is random.
fn restamped(frame: Vec<u8>, id: u16) -> Vec<u8> {
    let (mut ip, payload) = etherparse::Ipv4Header::from_slice(&frame[14..]).unwrap();
    ip.identification = id;
    ip.header_checksum = ip.calc_header_checksum();
    [&frame[..14], &ip.to_bytes(), payload].concat()
}

fn to(dest: NodeAddr) -> Packet {
    Packet { dest, ..TRANSIT }
}

fn with(mut frame: Vec<u8>, at: usize, bytes: &[u8]) -> Vec<u8> {
    frame[at..at + bytes.len()].copy_from_slice(bytes);
    frame
}

fn cut(mut frame: Vec<u8>, len: usize) -> Vec<u8> {
    frame.truncate(len);
    frame
}

fn control(to: Mac, kind: u8) -> Vec<u8> {
    ControlFrame { to, from: PREVIOUS.mac, kind, sender: SOURCE, boot_id: BootId(1), body: &[1, 4, 0, 0, 0, 9] }.emit()
}

/// Returns the cases that XDP and TC must decide alike. The two send in different ways, and have separate counters.
fn common_cases(back_out: Action, forwarded: &'static str) -> Vec<Case> {
    let relayed =
        |name, packet: Packet| (name, packet.bytes(), back_out, Some(packet.relayed_to(NEXT).bytes()), forwarded);
    let dropped = |name, frame, counter| (name, frame, Drop, None, counter);
    let passed = |name, frame| (name, frame, Pass, None, "");
    let padded = |packet: Packet| [packet.bytes(), vec![0; 18]].concat();
    let tiny = Packet { len: 28, ..TRANSIT };
    let options = Packet { options: RECORD_ROUTE, ..TRANSIT };
    let answer = ControlFrame {
        to: PREVIOUS.mac,
        from: RADIO,
        kind: KIND_ECHO_REPLY,
        sender: ME,
        boot_id: BootId(0x0b00_71d0),
        body: &[1, 4, 0, 0, 0, 9],
    };
    vec![
        relayed("transit", TRANSIT),
        relayed("TTL 2", Packet { ttl: 2, ..TRANSIT }),
        relayed("IP options", options),
        relayed("the longest IP options", Packet { options: &[1; 40], ..TRANSIT }),
        relayed("no payload", Packet { len: 20, ..TRANSIT }),
        relayed("a first fragment", Packet { fragment: (0, true), ..TRANSIT }),
        relayed("a last fragment", Packet { fragment: (185, false), ..TRANSIT }),
        relayed("a source outside the mesh", Packet { source: STRANGER, ..TRANSIT }),
        ("Ethernet padding", padded(tiny), back_out, Some(padded(tiny.relayed_to(NEXT))), forwarded),
        (
            "the other interface, at its MTU",
            Packet { len: 1300, ..to(NARROW) }.bytes(),
            Redirect,
            Some(Packet { len: 1300, ..to(NARROW) }.relayed_to(NEXT_BY_SECOND).bytes()),
            forwarded,
        ),
        dropped("TTL 1", Packet { ttl: 1, ..TRANSIT }.bytes(), "drop_ttl_expired"),
        dropped("TTL 0", Packet { ttl: 0, ..TRANSIT }.bytes(), "drop_ttl_expired"),
        dropped("no route", to(UNKNOWN).bytes(), "drop_no_route"),
        dropped("an expired route", to(EXPIRED).bytes(), "drop_no_route"),
        dropped("overheard", Packet { to: OTHER, ..TRANSIT }.bytes(), "drop_other_station"),
        dropped("overheard, for this node", Packet { to: OTHER, ..to(ME) }.bytes(), "drop_other_station"),
        dropped("this node's own packet", Packet { source: ME, ..TRANSIT }.bytes(), "drop_own_packet"),
        dropped("cut in the payload", cut(TRANSIT.bytes(), 113), "drop_malformed"),
        dropped("cut after the header", cut(TRANSIT.bytes(), 34), "drop_malformed"),
        dropped("cut in the options", cut(options.bytes(), 38), "drop_malformed"),
        dropped("options beyond the packet", with(tiny.bytes(), 14, &[0x4f]), "drop_malformed"),
        dropped("a header of 16 bytes", with(TRANSIT.bytes(), 14, &[0x44]), "drop_malformed"),
        dropped("IP version 6", with(TRANSIT.bytes(), 14, &[0x65]), "drop_malformed"),
        dropped("a length of 0", with(TRANSIT.bytes(), 16, &[0, 0]), "drop_malformed"),
        passed("another network", to(STRANGER).bytes()),
        passed("the prefix's broadcast", to(NodeAddr::new(10, 42, 255, 255)).bytes()),
        passed("ARP", with(TRANSIT.bytes(), 12, &[8, 6])),
        passed("IPv6", with(TRANSIT.bytes(), 12, &[0x86, 0xdd])),
        ("an echo", control(RADIO, KIND_ECHO_REQUEST), back_out, Some(answer.emit()), "echoes_answered"),
        dropped("an overheard echo", control(OTHER, KIND_ECHO_REQUEST), "drop_other_station"),
        dropped("a broadcast echo", control(Mac::BROADCAST, KIND_ECHO_REQUEST), "drop_other_station"),
        dropped("an echo from a group", with(control(RADIO, KIND_ECHO_REQUEST), 6, &[0xff]), "drop_malformed"),
        passed("an echo cut short", cut(control(RADIO, KIND_ECHO_REQUEST), 25)),
        passed("an echo of a later version", with(control(RADIO, KIND_ECHO_REQUEST), 14, &[2])),
        passed("an echo reply", control(RADIO, KIND_ECHO_REPLY)),
        passed("an overheard route reply", control(OTHER, KIND_DOS)),
    ]
}

#[test]
fn xdp_on_a_mesh_interface() {
    let own = [
        ("for this node", to(ME).bytes(), Pass, None, ""),
        ("perhaps too big", Packet { len: 1301, ..TRANSIT }.bytes(), Pass, None, ""),
        // The kernel does not run TC programs on these in a test.
        ("only an Ethernet header", cut(TRANSIT.bytes(), 14), Pass, None, ""),
        ("cut in the destination", cut(TRANSIT.bytes(), 33), Pass, None, ""),
    ];
    check(Xdp, common_cases(Bounce, "forwarded_xdp").into_iter().chain(own).collect());
}

#[test]
fn tc_on_a_mesh_interface() {
    let delivered = |name, packet: Packet| {
        (name, packet.bytes(), Redirect, Some(Packet { to: DEVICE, ..packet }.bytes()), "delivered")
    };
    let full = Packet { len: 1500, ..TRANSIT };
    let splittable = Packet { len: 1301, may_fragment: true, ..to(NARROW) };
    let for_the_daemon = Packet { from: Mac([1, 0, 0, 0, 0, 1]), ..splittable.relayed_to(NEXT_BY_SECOND) };
    let own = [
        delivered("for this node", to(ME)),
        delivered("for this node, with TTL 1", Packet { ttl: 1, ..to(ME) }),
        delivered("for this node, with options", Packet { options: RECORD_ROUTE, ..to(ME) }),
        ("big, but it fits", full.bytes(), Redirect, Some(full.relayed_to(NEXT).bytes()), "forwarded_tc"),
        ("too big", Packet { len: 1301, ..to(NARROW) }.bytes(), Drop, None, "drop_too_big"),
        ("too big, with no DF", splittable.bytes(), Redirect, Some(for_the_daemon.bytes()), "sent_to_fragment"),
    ];
    check(TcIn, common_cases(Redirect, "forwarded_tc").into_iter().chain(own).collect());
}

#[test]
fn tc_on_the_mesh_device() {
    let sent = |name, packet: Packet, next| {
        (
            name,
            packet.bytes(),
            Redirect,
            Some(Packet { ttl: packet.ttl, ..packet.relayed_to(next) }.bytes()),
            "originated",
        )
    };
    let local = |dest| Packet { dest, ..LOCAL };
    check(
        TcOut,
        vec![
            sent("routed", LOCAL, NEXT),
            sent("by the other interface", local(NARROW), NEXT_BY_SECOND),
            sent("TTL 1", Packet { ttl: 1, ..LOCAL }, NEXT),
            sent("IP options", Packet { options: RECORD_ROUTE, ..LOCAL }, NEXT),
            sent("released", Packet { from: RELEASED, ..LOCAL }, NEXT),
            ("too big", Packet { len: 1301, ..local(NARROW) }.bytes(), Drop, None, "drop_too_big"),
            ("to be fragmented", Packet { from: Mac([1, 0, 0, 0, 0, 1]), ..TRANSIT }.bytes(), Pass, None, ""),
            ("no route", local(UNKNOWN).bytes(), Pass, None, "sent_to_daemon"),
            ("an expired route", local(EXPIRED).bytes(), Pass, None, "sent_to_daemon"),
            ("released in vain", Packet { from: RELEASED, ..local(UNKNOWN) }.bytes(), Drop, None, "drop_no_route"),
            ("another network", local(STRANGER).bytes(), Drop, None, "drop_not_mesh"),
            ("IPv6", with(LOCAL.bytes(), 12, &[0x86, 0xdd]), Drop, None, "drop_not_mesh"),
            ("cut in the payload", cut(LOCAL.bytes(), 50), Drop, None, "drop_malformed"),
        ],
    );
}
