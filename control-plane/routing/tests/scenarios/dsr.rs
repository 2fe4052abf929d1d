//! DSR, and the four cases of its suppression paper's figure 1.

use xdpmesh_common::counters::Counter;
use xdpmesh_routing::Stat;

use crate::net::{DIAMOND, DSR, Net, Node, Path, SOUND, Setup, addr, is_control, line, ms};

const A: usize = 0;
const B: usize = 1;
const C: usize = 2;
const D: usize = 3;
const E: usize = 4;
const TARGET: usize = 5;
/// The relays on B's cached route.
const FAR: [usize; 3] = [6, 7, 8];

fn dsr(edges: &[(usize, usize)]) -> Net {
    Net::ready(edges, DSR(), 1)
}

fn is_request(frame: &[u8]) -> bool {
    is_control(frame) && frame[23] == 48 && frame[38] == 1
}

/// What becomes of A's request at D, which has overheard B's reply of five hops before the request comes from C.
#[derive(Debug, PartialEq)]
enum Outcome {
    Suppressed,
    /// D replied with a route of this many hops.
    Replied(usize),
}

/// `start` is called just before A's search, and `midway` when B has replied.
fn figure_1(edges: &[(usize, usize)], start: fn(&mut Net), midway: fn(&mut Net), hops_to_d: usize) {
    let outcome = |suppression: bool, d_has_shortcut: bool| {
        let mut net = Net::ready(
            &[(B, FAR[0]), (FAR[0], FAR[1]), (FAR[1], FAR[2]), (FAR[2], TARGET)],
            Setup::Dsr { suppression },
            1,
        );
        net.flow(B, TARGET, ms(300));
        if d_has_shortcut {
            net.join(D, TARGET, SOUND);
            net.flow(D, TARGET, ms(50));
        }
        net.run(ms(1000));
        edges.iter().for_each(|&(a, b)| net.join(a, b, SOUND));
        // C is slow to win the channel.
        net.paths.entry((A, C)).and_modify(|path| path.delay = ms(15));
        start(&mut net);
        // A sends the flood that would follow its ring-zero request.
        let Node { router, host, .. } = &mut net.nodes[A];
        router.request_route(net.now, host, addr(TARGET), 15);
        net.run(ms(10));
        assert_eq!([net.stat(B, Stat::RepliesCached), net.stat(D, Stat::RepliesOverheard).min(1)], [1, 1]);
        midway(&mut net);
        net.run(ms(100));

        let sent =
            net.dsr_packets_from(D).into_iter().filter(|packet| packet.source == addr(A) || packet.dest == addr(A));
        match (sent.map(|packet| packet.reply.unwrap().route.len()).next(), net.stat(D, Stat::RequestsSuppressed)) {
            (None, 1) => Outcome::Suppressed,
            (Some(hops), 0) => Outcome::Replied(hops),
            other => panic!("{other:?}"),
        }
    };
    assert_eq!(outcome(true, false), Outcome::Suppressed);
    assert_eq!(outcome(true, true), Outcome::Replied(hops_to_d + 1));
    assert_eq!(outcome(false, false), Outcome::Replied(hops_to_d + 5));
}

#[test]
fn figure_1a_the_reply_wins_the_channel() {
    figure_1(&[(A, B), (A, C), (B, D), (C, D)], |_| {}, |_| {}, 2);
}

#[test]
fn figure_1b_the_request_comes_by_a_longer_path() {
    figure_1(&[(A, B), (A, C), (C, E), (B, D), (E, D)], |_| {}, |_| {}, 3);
}

#[test]
fn figure_1c_the_first_copy_is_lost_in_a_collision() {
    let collide = |net: &mut Net| net.drops = |from, to, frame| (from, to) == (A, D) && is_request(frame);
    figure_1(&[(A, B), (A, C), (A, D), (B, D), (C, D)], collide, |_| {}, 2);
}

#[test]
fn figure_1d_the_node_moves_from_one_to_the_other() {
    let move_on = |net: &mut Net| {
        net.cut(B, D);
        net.join(C, D, SOUND);
    };
    figure_1(&[(A, B), (A, C), (B, D)], |_| {}, move_on, 2);
}

#[test]
fn relays_forward_by_the_packet_and_keep_only_their_neighbours() {
    let mut net = dsr(&line(5));
    assert_eq!(net.loss_of_flow(0, 4, ms(200)), 0.0);
    assert_eq!(net.counter(2, Counter::ForwardedXdp), 40);
    assert_eq!(Vec::from_iter(net.nodes[2].host.tables.routes.keys().copied()), [addr(1), addr(3)]);
    let ttls: Vec<u8> = net.dsr_packets_from(0).iter().map(|packet| packet.ttl).collect();
    assert_eq!(ttls, [1, 15], "ring zero, and then a flood");
    assert_eq!((net.loss_of_flow(4, 0, ms(50)), net.stat(4, Stat::RequestsSent)), (0.0, 0));
}

#[test]
fn a_route_has_at_most_fifteen_hops() {
    let mut net = dsr(&line(17));
    [15, 16].into_iter().for_each(|dest| net.send(0, dest));
    net.run(ms(3000));
    assert_eq!((net.numbers_at(15).len(), net.numbers_at(16).len(), net.nodes[0].icmp.len()), (1, 0, 1));
}

#[test]
fn a_neighbour_answers_ring_zero_and_a_longer_reply_is_cancelled_by_the_data() {
    // Node 1 is two hops from node 9, and node 2 is eight hops from it.
    let mut net = dsr(&[(1, 10), (10, 9), (2, 3), (3, 4), (4, 5), (5, 6), (6, 7), (7, 8), (8, 11), (11, 9)]);
    [1, 2].into_iter().for_each(|source| net.flow(source, 9, ms(200)));
    net.run(ms(1000));
    [1, 2].into_iter().for_each(|neighbor| net.join(0, neighbor, SOUND));
    assert_eq!(net.loss_of_flow(0, 9, ms(50)), 0.0);
    assert_eq!([net.stat(0, Stat::RequestsSent), net.stat(2, Stat::RepliesCancelled)], [1, 1]);
    assert!(net.dsr_packets_from(2).iter().all(|packet| packet.dest != addr(0)));
}

#[test]
fn a_node_that_overhears_data_needs_no_search() {
    for (overhearing, requests) in [(true, 0), (false, 1)] {
        let mut net = dsr(&[(0, 1), (1, 2), (2, 3), (1, 4), (5, 6)]);
        net.overhearing = overhearing;
        net.cut(1, 4);
        net.flow(0, 3, ms(200));
        net.join(1, 4, SOUND);
        // A short flow makes nodes 1 and 4 known to each other.
        net.flow(1, 4, ms(10));
        net.flow(0, 3, ms(600));
        assert_eq!((net.loss_of_flow(4, 3, ms(50)), net.stat(4, Stat::RequestsSent)), (0.0, requests));
    }
}

#[test]
fn a_relay_that_has_come_into_range_shortens_the_route() {
    let mut net = dsr(&line(5));
    net.flow(0, 4, ms(200));
    net.join(1, 3, SOUND);
    net.flow(0, 4, ms(1200));
    assert_eq!(net.stat(3, Stat::RepliesGratuitous), 1);
    let relayed = net.counter(2, Counter::ForwardedXdp);
    assert_eq!((net.loss_of_flow(0, 4, ms(200)), net.counter(2, Counter::ForwardedXdp)), (0.0, relayed));
}

#[test]
fn a_relay_salvages_by_its_cache_and_the_error_reaches_the_source() {
    let mut net = dsr(&[&DIAMOND[..], &[(4, 0), (5, 4)]].concat());
    net.send(5, 3);
    net.run(ms(300));
    net.cut(0, 1 + usize::from(net.counter(2, Counter::ForwardedXdp) > 0));
    for _ in 0..3 {
        net.send(5, 3);
        net.run(ms(1100));
    }
    assert_eq!(net.numbers_at(3), [0, 1, 2, 3]);
    assert_eq!(
        [net.stat(0, Stat::PacketsSalvaged), net.stat(4, Stat::ErrorsSent), net.stat(5, Stat::Discoveries)],
        [1; 3]
    );
}

#[test]
fn a_request_carries_the_error_so_that_no_cache_answers_with_the_broken_route() {
    let mut net = dsr(&[(0, 1), (1, 2), (2, 3), (0, 4), (4, 5), (5, 6), (6, 3)]);
    net.overhearing = false;
    net.join(6, 3, Path { loss: 1.0, ..SOUND });
    net.flow(0, 3, ms(300));
    net.join(6, 3, SOUND);
    net.cut_in_use(2, 3);
    net.flow(0, 3, ms(300));
    assert_eq!((net.loss_of_flow(0, 3, ms(200)), net.stat(4, Stat::RepliesCached)), (0.0, 0));
}

#[test]
fn no_route_starts_with_a_neighbour_that_has_long_been_silent() {
    let mut net = dsr(&[(A, B), (B, D), (A, C), (C, E), (E, D)]);
    net.flow(A, B, ms(50));
    net.cut(A, B);
    net.run(ms(20_000));
    // A overhears that B is next to D.
    net.flow(C, B, ms(100));
    net.flow(A, D, ms(100));
    assert_eq!((net.numbers_at(D).len() >= 19, net.stat(A, Stat::LinkFailures)), (true, 0));
}
