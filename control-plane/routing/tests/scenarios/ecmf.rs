//! ECMF: learning, silent receivers, fail-over and loops.

use rand::RngExt;
use xdpmesh_common::Link;
use xdpmesh_common::counters::Counter;
use xdpmesh_common::packet::{DataHeaders, Frame};
use xdpmesh_routing::Stat;
use xdpmesh_routing::ecmf::Dummy;

use crate::net::{DIAMOND, Net, Path, SOUND, Setup, addr, grid, line, mac, ms};

fn ecmf(edges: &[(usize, usize)]) -> Net {
    Net::start(edges, Setup::Ecmf { echoes: true }, 1)
}

fn each(net: &Net, counter: Counter) -> Vec<u64> {
    (0..net.nodes.len()).map(|node| net.counter(node, counter)).collect()
}

/// Makes `node` believe that `dest` lies behind `via`.
fn plant(net: &mut Net, node: usize, dest: usize, via: usize) {
    let mut frame = [&mac(node).0[..], &mac(via).0, &[8, 0], &Dummy::Answer.packet(addr(dest), addr(node))].concat();
    frame.view::<DataHeaders>(0).unwrap().ip.set_id(net.rng.random());
    net.arrive(node, frame);
}

#[test]
fn only_the_first_packet_is_flooded_and_the_rest_wait_for_the_answer() {
    let mut net = ecmf(&grid(4));
    (0..20).for_each(|_| net.send(0, 15));
    net.run(ms(10));
    assert_eq!(net.numbers_at(15), [0]);
    net.flow(0, 15, ms(12_000));
    net.run(ms(10));

    assert!(net.numbers_at(15).into_iter().eq(0..2420));
    assert_eq!(each(&net, Counter::Flooded), [[1; 15].as_slice(), &[0]].concat());
    assert_eq!(each(&net, Counter::ForwardedXdp).iter().filter(|&&relayed| relayed > 1).count(), 5);
    assert_eq!(net.nodes[0].host.tables.routes.len(), 0, "nothing is held any longer");
}

#[test]
fn a_silent_receiver_sends_a_dummy_at_once_and_then_every_4_s() {
    let mut net = Net::start(&line(3), Setup::Ecmf { echoes: false }, 1);
    let start = net.now;
    // The flow is so sparse that no packet arrives just when a dummy is due.
    for _ in 0..4 {
        net.send(0, 2);
        net.run(ms(3000));
    }
    net.run(ms(60_000));

    let dummies = net.air.iter().filter(|(_, from, _)| *from == 2).map(|&(at, ..)| (at - start).as_millis());
    assert_eq!(dummies.collect::<Vec<_>>(), [4, 4004, 8004, 12_004]);
    assert_eq!((each(&net, Counter::Flooded), net.counter(0, Counter::DummiesReceived)), (vec![1, 1, 0], 4));
    assert_eq!(net.air.len(), 2 * (4 + 4), "and no control frame");
    assert!(net.nodes.iter().all(|node| node.router.deadline().is_none()));
}

#[test]
fn a_receiver_that_replies_needs_no_dummy() {
    let mut net = ecmf(&line(3));
    for _ in 0..10 {
        net.send(0, 2);
        net.run(ms(2));
        net.send(2, 0);
        net.run(ms(998));
    }
    assert_eq!((net.numbers_at(0).len(), net.stat(0, Stat::DummiesSent), net.stat(2, Stat::DummiesSent)), (10, 0, 0));
    net.run(ms(60_000));
    assert!(net.nodes.iter().all(|node| node.router.deadline().is_none()));
    assert_eq!(net.stat(0, Stat::EchoesSent), 10, "one for each packet after the flood, and the closing dummy");
}

#[test]
fn a_duplicate_names_an_alternative_unless_it_is_this_nodes_own_rebroadcast() {
    // 1 and 2 hear each other and the source. 3 hears only 1.
    let mut net = ecmf(&[(0, 1), (0, 2), (1, 2), (1, 3), (3, 4)]);
    net.send(0, 4);
    net.run(ms(20));
    assert_eq!(net.counter(1, Counter::DropDuplicate), 2);
    assert_eq!((net.active_hops(1, 0), net.successors(1, 0)), (vec![0], vec![0, 2]));
}

#[test]
fn only_traffic_from_the_destination_keeps_a_route() {
    let mut net = Net::start(&line(3), Setup::Ecmf { echoes: false }, 1);
    plant(&mut net, 0, 2, 1);
    net.cut(0, 1);
    net.flow(0, 2, ms(4990));
    assert_eq!(net.successors(0, 2), [1]);
    net.run(ms(10));
    assert_eq!(net.successors(0, 2), []);
}

/// Figure 2: X (1) loses Y (2), tries L (3), loses that too, and floods.
#[test]
fn a_relay_fails_over_to_an_alternative_and_then_to_a_flood() {
    let mut net = ecmf(&[(0, 1), (1, 2), (1, 3), (2, 5), (3, 5), (4, 5)]);
    net.send(5, 0);
    net.run(ms(20));
    assert_eq!((net.active_hops(1, 5), net.successors(1, 5)), (vec![2], vec![2, 3]));
    net.join(1, 4, SOUND);
    let floods = net.counter(1, Counter::Flooded);

    net.cut(1, 2);
    net.flow(0, 5, ms(500));
    assert_eq!((net.active_hops(1, 5), net.counter(1, Counter::Flooded)), (vec![3], floods));
    net.cut(1, 3);
    net.flow(0, 5, ms(500));
    assert_eq!((net.active_hops(1, 5), net.counter(1, Counter::HopsFailed)), (vec![4], 2));
    assert!(net.counter(1, Counter::Flooded) > floods);
    assert!(net.longest_gap_at(5) <= ms(300));
}

#[test]
fn a_cut_anywhere_on_a_long_ring_pauses_a_flow_at_most_300_ms() {
    let ring = [line(11), vec![(0, 10)]].concat();
    for cut_after in 0..5 {
        let mut net = ecmf(&ring);
        net.flow(0, 5, ms(6000));
        net.cut_in_use(cut_after, cut_after + 1);
        net.flow(0, 5, ms(1000));
        assert!(net.longest_gap_at(5) <= ms(300), "{cut_after}: {:?}", net.longest_gap_at(5));
        assert!(net.numbers_at(5).is_sorted_by(|a, b| a < b));
    }
}

#[test]
fn without_the_link_monitor_a_cut_lasts_until_the_route_expires() {
    let mut net = Net::start(&DIAMOND, Setup::Ecmf { echoes: false }, 1);
    net.flow(0, 3, ms(1000));
    net.cut_in_use(1, 3);
    net.flow(0, 3, ms(6000));
    assert!((ms(3900)..ms(4100)).contains(&net.longest_gap_at(3)));
}

#[test]
fn a_link_that_heals_is_used_again_at_once() {
    let mut net = ecmf(&line(3));
    net.flow(0, 2, ms(500));
    net.cut(1, 2);
    net.flow(0, 2, ms(300));
    assert_eq!((net.stat(1, Stat::LinksSuspected), net.active_hops(1, 2)), (1, vec![]));
    net.join(1, 2, SOUND);
    net.flow(0, 2, ms(1000));
    assert_eq!(net.active_hops(1, 2), [2]);
    assert!(net.longest_gap_at(2) < ms(500), "the cut, and until the source's next question");
}

#[test]
fn a_restart_of_any_node_costs_a_flow_nothing() {
    for restarted in 0..4 {
        let mut net = ecmf(&line(4));
        net.flow(0, 3, ms(500));
        net.run(ms(10));
        net.reboot(restarted);
        net.nodes[3].received.clear();
        net.flow(0, 3, ms(1000));
        net.run(ms(10));
        assert!(net.numbers_at(3).into_iter().eq(100..300), "{restarted}");
        assert!(net.longest_gap_at(3) < ms(50), "{restarted}");
    }
}

#[test]
fn echoes_end_with_the_data_on_a_slow_link_too() {
    let mut net = ecmf(&line(2));
    net.join(0, 1, Path { delay: ms(40), ..SOUND });
    net.flow(0, 1, ms(500));
    net.run(ms(60_000));
    assert_eq!((net.numbers_at(1).len(), net.stat(0, Stat::LinkFailures)), (100, 0));
    assert!(net.nodes.iter().all(|node| node.router.deadline().is_none()));
}

#[test]
fn a_copy_of_a_flood_is_known_though_it_has_queued_for_seconds() {
    let mut net = Net::start(&DIAMOND, Setup::Ecmf { echoes: false }, 1);
    net.join(2, 3, Path { delay: ms(10_000), ..SOUND });
    net.flow(0, 3, ms(11_000));
    net.run(ms(10));
    assert!(net.numbers_at(3).into_iter().eq(0..2200));
    assert_eq!((net.counter(3, Counter::DropDuplicate), net.counter(3, Counter::RoutesRelearned)), (1, 0));
}

#[test]
fn two_copies_of_a_flood_are_no_loop() {
    // 1 and 2 know the way by 3, which has only an alternative, and turn the flood into unicasts.
    let mut net = ecmf(&[(0, 1), (0, 2), (1, 3), (2, 3), (3, 4), (3, 5), (4, 6), (5, 6)]);
    net.send(6, 0);
    net.run(ms(20));
    net.nodes[3].host.tables.link_failures.insert(Link { iface: 0, mac: mac(4) }, net.now.millis());
    net.reboot(0);
    net.send(0, 6);
    net.run(ms(3));
    assert_eq!((net.active_hops(3, 6), net.counter(3, Counter::HopsLooped)), (vec![5], 0));
}

#[test]
fn ends_that_start_on_different_paths_settle_on_one() {
    for (gap, jitter) in [(1, 0), (1, 2), (7, 0), (30, 1)] {
        let mut net = ecmf(&DIAMOND);
        let path = |delay| Path { delay: ms(delay), jitter: ms(jitter), ..SOUND };
        DIAMOND.iter().for_each(|&(a, b)| net.join(a, b, path(if a == 2 { 8 } else { 5 })));
        [(0, 3, 1), (1, 3, 3), (2, 3, 3), (3, 0, 2), (2, 0, 0), (1, 0, 0)]
            .into_iter()
            .for_each(|(node, dest, via)| plant(&mut net, node, dest, via));
        let mut relearned_in = |millis: u64| {
            let before: u64 = each(&net, Counter::RoutesRelearned).iter().sum();
            for _ in 0..millis / gap {
                net.send(0, 3);
                net.send(3, 0);
                net.run(ms(gap));
            }
            each(&net, Counter::RoutesRelearned).iter().sum::<u64>() - before
        };
        assert!(relearned_in(500) > 0);
        assert_eq!(relearned_in(1500), 0, "a packet every {gap} ms");
    }
}

#[test]
fn a_shortcut_that_works_one_way_is_not_taken_back() {
    let mut net = ecmf(&line(4));
    net.paths.insert((0, 3), SOUND);
    net.flow(0, 3, ms(12_000));
    net.run(ms(10));
    assert_eq!(net.numbers_at(3).len(), 2400);
    assert_eq!(net.active_hops(3, 0), [2]);
}

#[test]
fn neighbours_that_are_each_others_alternative_do_not_loop_for_long() {
    // 3 leaves 1 and 2, and turns up beside 0.
    let mut net = ecmf(&[(0, 1), (1, 2), (1, 3), (2, 3)]);
    net.send(3, 0);
    net.run(ms(20));
    assert_eq!((net.successors(1, 3), net.successors(2, 3)), (vec![2, 3], vec![1, 3]));
    net.cut(1, 3);
    net.cut(2, 3);
    net.join(0, 3, SOUND);
    net.flow(0, 3, ms(600));
    assert_eq!((net.counter(1, Counter::HopsLooped), net.active_hops(0, 3)), (1, vec![3]));
}

#[test]
fn a_lost_flood_is_followed_by_a_dummy_and_an_absent_node_is_reported() {
    let mut net = ecmf(&line(3));
    net.cut(0, 1);
    (0..3).for_each(|_| net.send(0, 2));
    net.join(0, 1, SOUND);
    net.run(ms(300));
    assert_eq!(net.numbers_at(2), [1, 2]);

    (0..2).for_each(|_| net.send(0, 9));
    net.run(ms(2800));
    assert_eq!((net.nodes[0].icmp.len(), net.stat(0, Stat::DummiesSent)), (2, 1 + 4));
    assert_eq!(net.nodes[0].host.tables.routes.len(), 0);
}

/// Both cases of the proof of Theorem 1, on a loop 1 > 2 > 3 > 1 with the destination beside 3.
#[test]
fn a_complete_loop_ends_by_expiry_or_by_a_packet_from_the_destination() {
    for speaks in [false, true] {
        let mut net = ecmf(&[(0, 1), (1, 2), (2, 3), (3, 1), (3, 4)]);
        [(0, 1), (1, 2), (2, 3), (3, 1)].into_iter().for_each(|(node, via)| plant(&mut net, node, 4, via));
        net.flow(0, 4, ms(1000));
        assert_eq!(each(&net, Counter::ForwardedXdp), [0, 200, 200, 200, 0]);
        assert_eq!(net.counter(1, Counter::DropDuplicate), 200);

        if speaks {
            net.send(4, 0);
        }
        net.flow(0, 4, if speaks { ms(20) } else { ms(4020) });
        assert_eq!(net.active_hops(3, 4), [4]);
        assert!((1..=4).contains(&net.numbers_at(4).len()));
    }
}

#[test]
fn after_random_faults_every_flow_recovers_and_none_has_a_duplicate() {
    for seed in 0..8 {
        let edges = grid(3);
        let mut net = Net::start(&edges, Setup::Ecmf { echoes: true }, seed);
        let flows = [(0, 8), (8, 0), (2, 6), (0, 5)];
        let send_all = |net: &mut Net, rounds| {
            for _ in 0..rounds {
                flows.iter().for_each(|&(from, to)| net.send(from, to));
                net.run(ms(20));
            }
        };
        for _ in 0..30 {
            let (a, b) = edges[net.rng.random_range(0..edges.len())];
            match net.rng.random_range(0..4) {
                0 => net.cut(a, b),
                1 => drop(net.paths.remove(&(a, b))),
                2 => net.join(a, b, Path { loss: 0.2, jitter: ms(10), ..SOUND }),
                _ => net.join(a, b, SOUND),
            }
            send_all(&mut net, 10);
        }
        edges.iter().for_each(|&(a, b)| net.join(a, b, SOUND));
        send_all(&mut net, 300);

        let delivered = |net: &Net| (0..9).flat_map(|node| net.numbers_at(node)).collect::<Vec<_>>();
        let before = delivered(&net).len();
        send_all(&mut net, 50);
        let mut numbers = delivered(&net);
        assert_eq!(numbers.len() - before, 200, "seed {seed}");
        numbers.sort();
        assert!(numbers.is_sorted_by(|a, b| a < b), "seed {seed}");
    }
}
