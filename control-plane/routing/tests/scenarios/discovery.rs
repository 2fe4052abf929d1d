//! Finding routes.

use xdpmesh_common::Link;
use xdpmesh_common::counters::Counter;
use xdpmesh_common::route::RouteEntry;
use xdpmesh_routing::Stat;
use xdpmesh_routing::dos::DosConfig;
use xdpmesh_routing::dos::wire::Message;

use crate::net::{DIAMOND, Net, ON_DEMAND, addr, grid, line, mac, ms};

fn hop_limits(net: &Net, node: usize) -> Vec<u8> {
    let limits = net.frames_from(node).concat().into_iter().filter_map(|message| match message {
        Message::Request(request) => Some(request.hop_limit),
        _ => None,
    });
    limits.collect()
}

#[test]
fn packets_held_for_a_route_all_arrive_in_order() {
    let mut net = Net::new(&line(9));
    for _ in 0..400 {
        net.send(0, 8);
        net.run(ms(1));
    }
    net.run(ms(50));
    assert_eq!(hop_limits(&net, 0), [2, 6, 30]);
    assert_eq!(net.numbers_at(8), (0..400).collect::<Vec<_>>());
    assert!(net.counter(0, Counter::SentToDaemon) < 300, "a flow that never pauses still gets the fast path");
}

#[test]
fn a_cold_grid_answers_the_first_packet_within_a_second() {
    for seed in 0..20 {
        let mut net = Net::cold(&grid(5), DosConfig::default(), seed);
        let paths = std::mem::take(&mut net.paths);
        net.send(0, 24);
        // The others come up to half a second later.
        for node in 1..25 {
            net.run(ms(20));
            net.reboot(node);
            net.paths.extend(paths.iter().filter(|&(&(a, b), _)| a.max(b) == node));
        }
        net.run(ms(420));
        assert_eq!(net.numbers_at(24), [0], "seed {seed}");
        net.send(24, 0);
        net.run(ms(100));
        assert_eq!(net.numbers_at(0), [1], "seed {seed}");
    }
}

#[test]
fn the_reverse_route_needs_no_flood_of_its_own() {
    let mut net = Net::new(&grid(4));
    // The second time, routes have expired and labels have not.
    for round in 1..=2 {
        net.send(0, 15);
        net.run(ms(500));
        net.send(15, 0);
        net.run(ms(15_000));
        assert_eq!((net.numbers_at(0).len(), net.stat(15, Stat::Discoveries)), (round, 0));
    }
}

#[test]
fn an_unreachable_node_is_sought_five_times_and_then_once_in_a_while() {
    let mut net = Net::new(&line(3)).by_hops();
    net.flow(0, 7, ms(3300));
    assert_eq!(hop_limits(&net, 0), [2, 6, 30, 30, 30]);
    assert_eq!(net.nodes[0].icmp[0][..2], [3, 1], "host unreachable");
    assert_eq!(net.stat(0, Stat::DropBufferFull) + net.stat(0, Stat::DropUnreachable), 660);
    assert_eq!(net.stat(0, Stat::DropBufferFull), 540 - 256);

    net.flow(0, 7, ms(6000));
    assert_eq!(hop_limits(&net, 0)[5..], [30; 4]);
    net.run(ms(5000));
    net.flow(0, 7, ms(10));
    assert_eq!(hop_limits(&net, 0)[9..], [2]);
}

#[test]
fn a_neighbour_that_overheard_a_reply_needs_no_request() {
    let mut net = Net::new(&[(0, 1), (1, 2), (1, 3)]);
    net.send(0, 2);
    net.run(ms(100));
    net.send(3, 2);
    net.run(ms(10));
    assert_eq!(net.numbers_at(2), [0, 1]);
    assert_eq!([Stat::RepliesOverheard, Stat::Discoveries, Stat::RepliesSent].map(|stat| net.stat(3, stat)), [1, 0, 0]);
}

#[test]
fn two_origins_share_one_flood() {
    let mut net = Net::new(&[(0, 2), (1, 2), (2, 3), (3, 4), (4, 5)]);
    net.send(0, 5);
    net.send(1, 5);
    net.run(ms(500));
    assert_eq!(net.numbers_at(5), [0, 1]);
    // The other two requests are unicasts, by which the origins introduce themselves.
    assert_eq!((hop_limits(&net, 3), net.total(Stat::Introductions)), (vec![4, 28, 28], 2));
    assert!(net.stat(2, Stat::RequestsShared) > 0);
}

#[test]
fn everyone_finds_a_destination_that_all_ask_for_at_once() {
    for (seed, setup) in (0..40).zip(ON_DEMAND.iter().cycle()) {
        let mut net = Net::ready(&grid(5), setup(), seed);
        (1..25).for_each(|node| net.send(node, 0));
        net.run(ms(1000));
        assert_eq!(net.numbers_at(0).len(), 24, "seed {seed}");
    }
}

#[test]
fn messages_for_one_receiver_share_frames_that_fit() {
    let mut net = Net::new(&line(2));
    (100..130).for_each(|dest| net.send(0, dest));
    net.run(ms(1));
    assert_eq!(net.frames_from(0).iter().map(Vec::len).collect::<Vec<_>>(), [16, 14]);
}

#[test]
fn flows_spread_over_equal_paths_and_each_keeps_to_one() {
    let mut net = Net::new(&DIAMOND);
    net.flow(0, 3, ms(100));
    let relayed = |net: &Net| [1, 2].map(|relay| net.counter(relay, Counter::ForwardedXdp));
    let mut by_first = 0;
    for port in 0..200 {
        let before = relayed(&net);
        (0..3).for_each(|_| net.send_from_port(0, 3, port));
        net.run(ms(5));
        let step = [0, 1].map(|i| relayed(&net)[i] - before[i]);
        assert!(step == [3, 0] || step == [0, 3], "{step:?}");
        by_first += step[0] / 3;
    }
    assert!((75..=125).contains(&by_first), "{by_first}");
}

#[test]
fn a_static_route_is_never_replaced_probed_or_expired() {
    let mut net = Net::new(&line(2));
    let fixed = RouteEntry::new_static([Link { iface: 0, mac: mac(1) }]);
    net.nodes[0].host.tables.routes.insert(addr(1), fixed);
    net.send(1, 0);
    net.run(ms(60_000));
    let for_the_reply = net.stat(0, Stat::EchoesSent);
    net.flow(0, 1, ms(500));
    assert!(net.nodes[0].host.tables.routes[&addr(1)].is_static());
    assert_eq!((net.numbers_at(1).len(), net.stat(0, Stat::EchoesSent)), (100, for_the_reply));
}

#[test]
fn a_one_way_shortcut_does_not_swallow_every_reply() {
    // The shortcut leads first to a relay, and then to the destination.
    for (seed, setup) in (0..20).zip(ON_DEMAND.iter().cycle()) {
        for dest in [3, 2] {
            let mut net = Net::ready(&[(0, 1), (1, 2), (2, 3), (0, 2)], setup(), seed);
            net.paths.remove(&(2, 0));
            net.overhearing = false;
            net.send(0, dest);
            net.run(ms(1000));
            assert_eq!((net.numbers_at(dest), net.successors(0, dest)), (vec![0], vec![1]), "seed {seed}");
        }
    }
}
