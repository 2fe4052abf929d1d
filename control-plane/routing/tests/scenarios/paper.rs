//! The two examples of the DOS paper (figure 1), with its labels.

use xdpmesh_routing::HOLD_DOWN;
use xdpmesh_routing::dos::wire::Message;
use xdpmesh_routing::dos::{DosConfig, Label};

use crate::net::{Net, Path, SOUND, ms};

const S: usize = 0;
const A: usize = 1;
const B: usize = 2;
const C: usize = 3;
const D: usize = 4;
const E: usize = 5;
const T: usize = 6;

/// The paper counts down from 255; the router counts down from the top of 128 bits.
fn in_8_bits(label: u128) -> u8 {
    assert!(label == Label::DESTINATION.0 || label >= u128::MAX - 255, "{label:x}");
    label as u8
}

fn requested(net: &Net, node: usize) -> Option<u8> {
    net.frames_from(node).concat().iter().rev().find_map(|message| match message {
        Message::Request(request) => Some(in_8_bits(request.label.0)),
        _ => None,
    })
}

fn replied(net: &Net, node: usize) -> Vec<u8> {
    let labels = net.frames_from(node).concat().into_iter().filter_map(|message| match message {
        Message::Reply { advert, .. } => Some(in_8_bits(advert.label.0)),
        _ => None,
    });
    labels.collect()
}

fn labels(net: &Net) -> [u8; 6] {
    [S, A, B, C, D, E].map(|node| in_8_bits(net.label(node, T).unwrap_or(u128::MAX)))
}

/// S has found T. As in the example, k is 10 and B replies to both A and C.
fn initialized() -> Net {
    let mut config = DosConfig::default();
    (config.skip, config.replies_per_origin) = (10, 2);
    let edges = [(S, A), (S, C), (A, B), (C, B), (C, D), (D, E), (B, T), (E, T)];
    let mut net = Net::cold(&edges, config, 1);
    // The links are slower than the jitter, so that requests arrive in the order of their hop counts.
    edges.iter().for_each(|&(a, b)| net.join(a, b, Path { delay: ms(12), ..SOUND }));
    net.run(HOLD_DOWN);
    net.send(S, T);
    net.run(ms(400));
    net
}

#[test]
fn example_1_graph_initialization() {
    let net = initialized();

    assert_eq!([S, A, C, B, D, E].map(|node| requested(&net, node).unwrap()), [255, 245, 245, 235, 235, 225]);
    assert_eq!(replied(&net, T), [1, 1]);
    assert_eq!(replied(&net, B), [235, 235]);
    assert_eq!(labels(&net), [255, 245, 235, 245, 235, 225]);
    assert_eq!(net.successors(S, T), [A, C]);
    assert_eq!(net.successors(C, T), [B, D], "paths of unequal cost");
    assert_eq!(net.active_hops(C, T), [B]);
    assert_eq!(net.numbers_at(T), [0]);
}

#[test]
fn example_2_graph_relabeling() {
    let mut net = initialized();
    net.cut(E, T);
    // The example has no route errors, so D must not hear that E has lost its route.
    let to_d = net.paths.remove(&(E, D)).unwrap();
    let radio = net.nodes[E].router.config().iface(0);
    net.input(E, xdpmesh_routing::Input::IfaceChanged { position: 0, iface: radio, carrier: false });
    net.run(ms(1));
    net.paths.insert((E, D), to_d);
    net.air.clear();

    net.send(E, T);
    net.run(ms(100));
    assert_eq!(net.successors(D, T), [E], "relaying a request breaks no successor link");
    net.run(ms(200));

    assert_eq!([E, D, C, S, A].map(|node| requested(&net, node).unwrap()), [225, 215, 205, 195, 185]);
    assert_eq!(requested(&net, B), None, "B answers from its cache");
    assert_eq!(replied(&net, B), [195], "and not to the longer copy from A");
    assert_eq!(labels(&net), [255, 245, 195, 205, 215, 225]);
    assert_eq!([E, D, C, B].map(|node| net.successors(node, T)), [[D], [C], [B], [T]]);
    assert_eq!(net.numbers_at(T), [0, 1]);
}
