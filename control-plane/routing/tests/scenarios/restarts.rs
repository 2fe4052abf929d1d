//! Daemons that crash and resume, and nodes that reboot.

use rand::RngExt;
use xdpmesh_common::counters::Counter;
use xdpmesh_routing::Stat;

use crate::net::{ALL, DIAMOND, Net, ON_DEMAND, ORDERED, Path, SOUND, Setup, grid, is_envelope, line, ms};

#[test]
fn a_new_daemon_has_the_old_ones_labels_and_hops_and_asks_for_nothing() {
    for setup in ALL {
        for node in 0..4 {
            let mut net = Net::ready(&line(4), setup(), 1);
            net.flow(0, 3, ms(500));
            let before = (net.label(node, 3), net.successors(node, 3));
            net.crash(node);
            assert_eq!(net.loss_of_flow(0, 3, ms(900)), 0.0);
            net.resume(node);
            assert_eq!((net.label(node, 3), net.successors(node, 3)), before);
            assert_eq!(net.loss_of_flow(0, 3, ms(12_000)), 0.0);
            let total = |stat| (0..4).map(|node| net.stat(node, stat)).sum::<u64>();
            assert_eq!(
                [Stat::Discoveries, Stat::LinkFailures, Stat::NeighborRestarts].map(total),
                [u64::from(node > 0), 0, 0]
            );

            net.run(ms(70_000));
            assert!(
                net.nodes[node].host.tables.routes.is_empty()
                    && net.nodes[node].host.tables.notes.as_ref().unwrap().len() <= 1
            );
        }
    }
}

#[test]
fn a_crash_just_as_a_route_is_found_does_not_block_it() {
    for setup in ALL {
        let mut net = Net::ready(&line(3), setup(), 1);
        net.send(0, 2);
        while net.successors(0, 2).is_empty() {
            net.run(ms(1));
        }
        net.crash(0);
        net.run(ms(100));
        assert_eq!(net.loss_of_flow(0, 2, ms(500)), 0.0);
    }
}

#[test]
fn a_cut_that_came_while_there_was_no_daemon_is_repaired() {
    for setup in ALL {
        let mut net = Net::ready(&DIAMOND, setup(), 1);
        net.flow(0, 3, ms(500));
        let used = [1, 2].into_iter().max_by_key(|&relay| net.counter(relay, Counter::ForwardedXdp)).unwrap();
        net.crash(0);
        net.cut_in_use(0, used);
        net.flow(0, 3, ms(1000));
        net.resume(0);
        net.flow(0, 3, ms(400));
        assert_eq!(net.loss_of_flow(0, 3, ms(500)), 0.0, "{:?}", setup());
    }
}

/// Node 1 goes on sending to node 2, which has forgotten this and takes the route through 1 that node 0 offers.
#[test]
fn a_dataplane_with_no_daemon_stops_sending_to_a_neighbour_that_has_restarted() {
    for setup in ORDERED {
        let mut net = Net::ready(&line(4), setup(), 1);
        net.flow(0, 3, ms(500));
        net.join(0, 2, SOUND);
        net.crash(1);
        net.cut(2, 3);
        net.reboot(2);
        for _ in 0..600 {
            net.send(0, 3);
            net.send(2, 3);
            net.run(ms(5));
        }
        assert!(net.counter(1, Counter::DropNoDaemon) > 0, "{:?}", setup());
        // Until the dataplane notices that its daemon has gone, a few of node 2's own packets come back to it.
        assert!(net.counter(2, Counter::DropOwnPacket) <= 20);
        assert_eq!((0..3).map(|node| net.counter(node, Counter::DropDuplicate)).sum::<u64>(), 0);
    }
}

#[test]
fn crashes_reboots_and_cuts_make_no_loop() {
    for (setup, seed) in ON_DEMAND.into_iter().flat_map(|setup| (0..15).map(move |seed| (setup(), seed))) {
        let (edges, mut net) = (grid(3), Net::ready(&grid(3), setup, seed));
        for _ in 0..150 {
            let (node, (a, b)) = (net.rng.random_range(0..9), edges[net.rng.random_range(0..edges.len())]);
            match net.rng.random_range(0..8) {
                0 => net.reboot(node),
                1 => net.cut(a, b),
                2..4 => net.join(a, b, SOUND),
                _ => net.resume(node),
            }
            (1..9).for_each(|source| net.send(source, 0));
            net.run(ms(100));
        }
        edges.iter().for_each(|&(a, b)| net.join(a, b, SOUND));
        net.run(ms(5000));
        net.flow(8, 0, ms(1000));
        assert_eq!(net.loss_of_flow(8, 0, ms(500)), 0.0, "{setup:?}, seed {seed}");
    }
}

/// This must hold however long the node was away, and so in whatever phase the search is when it returns.
#[test]
fn a_node_that_reboots_is_back_in_use_within_three_seconds() {
    for (setup, node) in ALL.into_iter().flat_map(|setup| [0, 1, 4, 8].map(|node| (setup(), node))) {
        for away in (0..6500).step_by(230) {
            let mut net = Net::ready(&line(9), setup, away);
            let flow = |net: &mut Net, millis| {
                (0..millis / 50).for_each(|_| {
                    net.send(0, 8);
                    net.run(ms(50));
                })
            };
            flow(&mut net, 500);
            let paths = net.paths.clone();
            net.paths.retain(|&(a, b), _| a != node && b != node);
            flow(&mut net, away);
            net.reboot(node);
            net.paths = paths;
            net.nodes[8].received.clear();
            flow(&mut net, 2600);
            let last = net.nodes[8].received.last().map(|&(at, _)| net.now - at);
            assert!(last.is_some_and(|ago| ago <= ms(50)), "{setup:?}: node {node} after {away} ms");
        }
    }
}

/// The source 6 routes to 3 by 5, 4, 0 and 1. Node 1 restarts while its frames to 0 wait, and finds 0's route by 2.
#[test]
fn no_packet_circles_after_a_restart_behind_a_queue() {
    for (setup, lag) in ORDERED.into_iter().flat_map(|setup| [2000, 10_000].map(|lag| (setup(), lag))) {
        let mut net = Net::ready(&[(0, 1), (1, 3), (0, 4), (4, 5), (5, 6), (2, 7)], setup, 1);
        net.flow(6, 3, ms(500));
        for delay in 1..=lag {
            net.paths.insert((1, 0), Path { delay: ms(delay), ..SOUND });
            net.flow(6, 3, ms(5));
        }
        net.flow(6, 3, ms(lag));
        assert_eq!(net.protocol_hops(0, 3), [1], "{setup:?} behind {lag} ms");
        net.cut(1, 3);
        net.join(0, 2, SOUND);
        net.join(1, 2, SOUND);
        net.reboot(1);
        for _ in 0..(lag + 2000) / 50 {
            net.send(1, 3);
            net.flow(6, 3, ms(50));
        }
        // After every step, the net has also checked that the hops form no loop.
        assert!((0..3).all(|node| net.counter(node, Counter::DropDuplicate) == 0));
        assert_eq!(net.stat(0, Stat::NeighborRestarts), 1);
        if matches!(setup, Setup::Dos(_) | Setup::Dir) {
            assert!(net.counter(1, Counter::DropNotAdmitted) > 0, "{setup:?} behind {lag} ms");
        }
    }
}

#[test]
fn a_relay_that_restarts_carries_its_flow_again_within_300_ms() {
    for (setup, away) in ORDERED.into_iter().flat_map(|setup| [0, 50, 400, 1500].map(|away| (setup(), away))) {
        let mut net = Net::ready(&line(5), setup, 1);
        net.flow(0, 4, ms(500));
        let paths = net.paths.clone();
        net.paths.retain(|&(a, b), _| a != 2 && b != 2);
        net.flow(0, 4, ms(away));
        net.reboot(2);
        net.paths = paths;
        net.flow(0, 4, ms(300));
        assert!(net.counter(2, Counter::ForwardedXdp) > 0, "{setup:?} after {away} ms");
    }
}

#[test]
fn packets_that_overtake_a_lost_confirmation_are_held_until_the_next() {
    let mut net = Net::new(&line(3));
    net.drops = |from, _, frame| from == 0 && is_envelope(frame) && frame[15] == 1;
    net.send(0, 2);
    net.run(ms(20));
    assert_eq!((net.counter(1, Counter::DropNotAdmitted), net.numbers_at(2)), (1, vec![]));
    net.drops = |_, _, _| false;
    net.run(ms(100));
    assert_eq!(net.numbers_at(2), [0]);
}
