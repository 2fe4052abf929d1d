//! Meshes with keys, and what a stranger can do with frames that it forges or has recorded.

use xdpmesh_common::control::{KIND_CHALLENGE, KIND_ECHO_REQUEST};
use xdpmesh_common::counters::Counter;
use xdpmesh_routing::aodv::wire::Datagrams;
use xdpmesh_routing::dsr::wire::OptionPackets;
use xdpmesh_routing::encapsulation::{self, Codec};
use xdpmesh_routing::wire::ControlFrame;
use xdpmesh_routing::{Concern, HOLD_DOWN, Input, Stat};

use crate::net::{ALL, DIAMOND, Net, ON_DEMAND, SOUND, Setup, addr, is_control, is_envelope, line, mac, ms};

const OLD: &str = "the-old-key-of-the-mesh";
const NEW: &str = "the-new-key-of-the-mesh";

fn keyed(edges: &[(usize, usize)], setup: Setup, keys: &[&str]) -> Net {
    let mut net = Net::start(edges, setup, 1);
    net.keys.extend(keys.iter().map(|&text| text.to_owned()).enumerate().filter(|(_, text)| !text.is_empty()));
    (0..keys.len()).for_each(|node| net.reboot(node));
    net.run(HOLD_DOWN);
    net
}

fn recorded(net: &Net) -> Vec<Vec<u8>> {
    net.air.iter().map(|(_, _, frame)| frame.clone()).filter(|frame| is_control(frame)).collect()
}

/// Asserts that delivering `frames` changes no routing state and passes nothing on to a protocol.
fn assert_no_effect(net: &mut Net, frames: &[Vec<u8>]) {
    let state = |net: &Net| {
        let stats = [Stat::ControlFramesReceived, Stat::NeighborRestarts, Stat::LinkFailures, Stat::LinksDistrusted];
        let of = |node| {
            (
                stats.map(|stat| net.stat(node, stat)),
                [0, 3].map(|dest| (net.label(node, dest), net.successors(node, dest))),
            )
        };
        (0..4).map(of).collect::<Vec<_>>()
    };
    let before = state(net);
    // By the second round, any challenge has been answered.
    for _ in 0..2 {
        frames.iter().for_each(|frame| (0..4).for_each(|node| net.arrive(node, frame.clone())));
        net.run(ms(60));
    }
    assert_eq!(state(net), before);
}

#[test]
fn the_first_search_loses_no_attempt_to_the_challenges_and_repair_is_as_quick() {
    for setup in ALL {
        let mut net = keyed(&DIAMOND, setup(), &[OLD; 4]);
        assert_eq!(net.loss_of_flow(0, 3, ms(50)), 0.0);
        // DSR asks its neighbours first.
        assert!(net.stat(0, Stat::RequestsSent) <= if matches!(setup(), Setup::Dsr { .. }) { 2 } else { 1 });
        net.flow(0, 3, ms(2000));
        net.cut([1, 2].into_iter().max_by_key(|&relay| net.counter(relay, Counter::ForwardedXdp)).unwrap(), 3);
        net.nodes[3].received.clear();
        net.flow(0, 3, ms(300));
        assert_eq!(net.loss_of_flow(0, 3, ms(500)), 0.0);
        assert!(net.nodes.iter().all(|node| node.concerns.is_empty()));
    }
}

#[test]
fn no_frame_with_a_changed_bit_or_no_signature_has_an_effect() {
    for setup in ALL {
        let mut net = keyed(&line(4), setup(), &[OLD; 4]);
        net.flow(0, 3, ms(70));
        net.run(ms(300));
        let mut forged = Vec::new();
        for frame in recorded(&net) {
            let codec: &dyn Codec = if matches!(setup(), Setup::Dsr { .. }) { &OptionPackets } else { &Datagrams };
            let envelope =
                if is_envelope(&frame) { frame.clone() } else { encapsulation::unpack(codec, 0, &frame).unwrap() };
            let unsigned = ControlFrame::parse(&envelope).unwrap().emit();
            forged.extend(encapsulation::pack(codec, &unsigned, addr(1)).filter(|_| !is_envelope(&frame)));
            forged.push(unsigned);
            // The encapsulation's checksums and similar fields are not signed, and are not read either.
            let is_changed = |other: &Vec<u8>| {
                is_envelope(&frame) || encapsulation::unpack(codec, 0, other).as_ref() != Ok(&envelope)
            };
            let flipped = (0..frame.len()).map(|at| [&frame[..at], &[frame[at] ^ 1], &frame[at + 1..]].concat());
            forged.extend(flipped.filter(is_changed));
        }
        assert_no_effect(&mut net, &forged);
        assert!(net.stat(1, Stat::DropUnauthentic) > 100);
    }
}

#[test]
fn no_recorded_frame_has_an_effect_whoever_has_restarted_since() {
    for setup in ALL {
        for restart in [|_: &mut Net, _| {}, Net::resume, Net::reboot] {
            for node in 0..4 {
                let mut net = keyed(&line(4), setup(), &[OLD; 4]);
                // The cut puts route errors among the recorded frames.
                net.flow(0, 3, ms(200));
                net.cut(2, 3);
                net.flow(0, 3, ms(400));
                net.join(2, 3, SOUND);
                net.flow(0, 3, ms(2000));
                let frames = recorded(&net);
                restart(&mut net, node);
                net.flow(0, 3, ms(4000));
                assert_no_effect(&mut net, &frames);
                assert_eq!(net.loss_of_flow(0, 3, ms(500)), 0.0);
            }
        }
    }
}

#[test]
fn a_new_daemon_takes_nothing_that_the_old_one_may_have_had() {
    for setup in ON_DEMAND {
        let mut net = keyed(&line(4), setup(), &[OLD; 4]);
        net.flow(0, 3, ms(100));
        let frames = recorded(&net);
        (0..4).for_each(|node| net.resume(node));
        assert_no_effect(&mut net, &frames);
        assert!(net.stat(1, Stat::ChallengesSent) > 0 && net.stat(1, Stat::DropReplayed) > 0);
    }
}

#[test]
fn a_frame_that_was_missed_cannot_be_delivered_a_second_later() {
    for setup in ON_DEMAND {
        let mut net = keyed(&line(4), setup(), &[OLD; 4]);
        net.flow(0, 3, ms(100));
        net.run(ms(15_000));
        net.cut(0, 1);
        net.send(0, 3);
        net.run(ms(4000));
        net.join(0, 1, SOUND);
        let frames = recorded(&net);
        assert_no_effect(&mut net, &frames);
    }
}

#[test]
fn recorded_echo_replies_do_not_keep_a_dead_link_alive() {
    for setup in ALL {
        let mut net = keyed(&line(2), setup(), &[OLD; 2]);
        net.flow(0, 1, ms(500));
        let reply = recorded(&net).into_iter().rfind(|frame| frame[15] == 2 && frame[6..12] == mac(1).0).unwrap();
        net.cut(0, 1);
        for _ in 0..60 {
            net.flow(0, 1, ms(5));
            // One forgery is the old reply with the awaited sequence number. The other is the request turned round.
            let request = recorded(&net).into_iter().rfind(|frame| frame[15] == 1 && frame[6..12] == mac(0).0).unwrap();
            net.arrive(0, [&reply[..26], &request[26..32], &reply[32..]].concat());
            net.arrive(0, [&reply[..26], &request[26..]].concat());
        }
        assert_eq!((net.stat(0, Stat::LinksSuspected), net.protocol_hops(0, 1)), (1, vec![]));
    }
}

#[test]
fn a_recorded_echo_with_a_trailer_or_a_stream_of_old_challenges_shuts_nobody_out() {
    for setup in ON_DEMAND {
        let mut net = keyed(&line(2), setup(), &[OLD; 2]);
        net.flow(0, 1, ms(200));
        let last_of = |net: &Net, kind| {
            recorded(net).into_iter().rfind(|frame| frame[15] == kind && frame[6..12] == mac(1).0).unwrap()
        };
        let (echo, challenge) = (last_of(&net, KIND_ECHO_REQUEST), last_of(&net, KIND_CHALLENGE));
        let session = &challenge[challenge.len() - 32..][..8];
        net.input(0, Input::Frame { iface: 0, bytes: &[&echo, &b"key\0"[..], session, &[255; 8]].concat() });
        net.run(ms(40_000));
        assert_eq!(net.loss_of_flow(0, 1, ms(100)), 0.0);

        net.reboot(1);
        net.run(ms(40_000));
        net.send(0, 1);
        net.nodes[1].received.clear();
        for _ in 0..300 {
            (0..20).for_each(|_| net.arrive(0, challenge.clone()));
            net.run(ms(1));
        }
        assert_eq!(net.numbers_at(1).len(), 1);
    }
}

#[test]
fn keys_change_one_node_at_a_time_with_no_loss() {
    for setup in ALL {
        let mut net = keyed(&line(4), setup(), &[OLD; 4]);
        for text in [format!("{OLD}\n{NEW}"), NEW.to_owned()] {
            for node in 0..4 {
                net.keys.insert(node, text.clone());
                net.resume(node);
                assert_eq!(net.loss_of_flow(0, 3, ms(1200)), 0.0);
                net.run(ms(40_000));
                assert_eq!(net.loss_of_flow(3, 0, ms(100)), 0.0);
            }
        }
        assert!((0..4).all(|node| net.stat(node, Stat::LinkFailures) == 0 && net.nodes[node].concerns.is_empty()));
    }
}

#[test]
fn each_side_names_a_wrong_or_missing_key() {
    for setup in ALL {
        for (theirs, here, there) in
            [(NEW, Concern::WrongKey, Concern::WrongKey), ("", Concern::NoKey, Concern::HasKey)]
        {
            let mut net = keyed(&line(2), setup(), &[OLD, theirs]);
            net.send(1, 0);
            net.flow(0, 1, ms(1000));
            assert!(net.nodes[0].concerns.contains(&here) && net.nodes[1].concerns.contains(&there), "{:?}", setup());
            assert_eq!(net.stat(0, Stat::ControlFramesReceived), 0);
        }
    }
}
