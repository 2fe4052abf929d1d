//! Daemons that crash and resume, and nodes that reboot.

use rand::RngExt;
use xdpmesh_common::counters::Counter;
use xdpmesh_routing::Stat;

use crate::net::{ALL, DIAMOND, Net, ON_DEMAND, ORDERED, SOUND, grid, line, ms};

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

            net.run(ms(60_000));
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
        let looped = |node| net.counter(node, Counter::DropDuplicate) + net.counter(node, Counter::DropOwnPacket);
        assert_eq!((0..3).map(looped).sum::<u64>(), 0);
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
