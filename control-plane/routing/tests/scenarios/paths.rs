//! Choosing paths by cost, and improving them while they carry traffic.

use std::time::Duration;

use rand::RngExt;
use xdpmesh_common::counters::Counter;
use xdpmesh_routing::Stat;

use crate::net::{DIAMOND, DOS, Net, ON_DEMAND, Path, SOUND, Setup, addr, grid, is_control, line, mac, ms};

const TRIANGLE: [(usize, usize); 3] = [(0, 2), (0, 1), (1, 2)];

fn ring(nodes: usize) -> Vec<(usize, usize)> {
    [line(nodes), vec![(nodes - 1, 0)]].concat()
}

/// Returns when the data that `node` sends has changed its next hop.
fn moves(net: &Net, node: usize) -> Vec<Duration> {
    let data = Vec::from_iter(net.air.iter().filter(|(_, from, frame)| *from == node && !is_control(frame)));
    data.windows(2).filter(|pair| pair[0].2[..6] != pair[1].2[..6]).map(|pair| pair[1].0 - data[0].0).collect()
}

#[test]
fn a_flow_returns_to_a_healed_path_and_loses_nothing() {
    for setup in ON_DEMAND.map(|setup| setup()) {
        let mut net = Net::ready(&ring(8), setup, 1);
        net.flow(0, 2, ms(1000));
        net.cut_in_use(0, 1);
        net.flow(0, 2, ms(3000));
        assert!(net.carries_data(0, 7));
        net.join(0, 1, SOUND);
        assert_eq!(net.loss_of_flow(0, 2, ms(10_000)), 0.0, "{setup:?}");
        assert_eq!(net.active_hops(0, 2), [1], "{setup:?}");
        assert!(net.stat(0, Stat::Refreshes) > 0 && net.counter(1, Counter::ForwardedXdp) > 1000);
    }
}

#[test]
fn a_flow_over_two_cables_moves_to_a_healed_direct_one_and_then_needs_no_refresh() {
    for setup in ON_DEMAND.map(|setup| setup()) {
        let mut net = Net::ready(&TRIANGLE, setup, 1);
        net.nodes.iter_mut().for_each(|node| node.router.set_link_rate(0, Some(10_000_000_000)));
        net.cut(0, 2);
        net.flow(0, 2, ms(1000));
        assert_eq!(net.nodes[0].router.route_cost(addr(2)), Some(2 * Duration::from_micros(200)), "{setup:?}");
        net.join(0, 2, SOUND);
        assert_eq!(net.loss_of_flow(0, 2, ms(10_000)), 0.0, "{setup:?}");
        assert_eq!(net.active_hops(0, 2), [2], "{setup:?}");
        let refreshes = net.stat(0, Stat::Refreshes);
        net.flow(0, 2, ms(70_000));
        assert_eq!(net.stat(0, Stat::Refreshes), refreshes, "{setup:?}");
    }
}

#[test]
fn under_the_hop_metric_a_working_path_is_kept() {
    let mut net = Net::new(&ring(8)).by_hops();
    net.cut(0, 1);
    net.flow(0, 2, ms(1000));
    net.join(0, 1, SOUND);
    net.flow(0, 2, ms(70_000));
    assert_eq!((net.active_hops(0, 2), net.total(Stat::Refreshes)), (vec![7], 0));
    assert_eq!(net.nodes[0].router.route_cost(addr(2)), None);
}

#[test]
fn a_configured_rate_steers_the_route() {
    for setup in ON_DEMAND.map(|setup| setup()) {
        let mut net = Net::ready(&[(0, 1), (1, 4), (0, 2), (2, 3), (3, 4)], setup, 1);
        net.nodes[1].router.set_link_rate(0, Some(1_000_000));
        net.flow(0, 4, ms(2100));
        assert_eq!(net.active_hops(0, 4), [2], "{setup:?}");
        assert_eq!(net.nodes[0].router.route_cost(addr(4)), Some(3 * Duration::from_micros(420)));
    }
}

#[test]
fn a_slow_link_shows_its_rate_under_load_and_is_left() {
    for setup in ON_DEMAND.map(|setup| setup()) {
        let mut net = Net::ready(&TRIANGLE, setup, 1);
        net.join(0, 2, Path { airtime: ms(6), ..SOUND });
        assert!(net.loss_of_flow(0, 2, ms(3000)) > 0.0);
        let slow = net.nodes[0].router.links().find(|link| link.neighbor.link.mac == mac(2)).unwrap();
        assert!((1_900_000..2_100_000).contains(&slow.rate.unwrap()), "{slow:?}");
        assert_eq!(net.loss_of_flow(0, 2, ms(200_000)), 0.0, "{setup:?}");
    }
}

#[test]
fn a_link_that_drops_only_large_frames_is_not_tried_again_at_each_refresh() {
    let mut net = Net::new(&[(0, 1), (1, 4), (0, 2), (2, 3), (3, 4)]);
    // The flow's packets stand for large ones.
    net.drops = |from, to, frame| (from, to) == (1, 4) && (!is_control(frame) || frame.len() > 1400);
    assert!(net.loss_of_flow(0, 4, ms(2000)) > 0.05);
    assert_eq!(net.loss_of_flow(0, 4, ms(200_000)), 0.0);
    net.drops = |_, _, _| false;
    assert_eq!(net.loss_of_flow(0, 4, ms(125_000)), 0.0);
    assert_eq!(net.active_hops(0, 4), [1]);
}

#[test]
fn a_link_far_from_the_source_that_starts_to_lose_a_fifth_is_avoided_within_two_seconds() {
    for setup in ON_DEMAND.map(|setup| setup()) {
        let mut net = Net::ready(&ring(10), setup, 1);
        net.flow(0, 4, ms(20_000));
        assert!(net.carries_data(3, 4));
        net.join(3, 4, Path { loss: 0.2, ..SOUND });
        assert!(net.loss_of_flow(0, 4, ms(2000)) > 0.0);
        assert_eq!(net.loss_of_flow(0, 4, ms(5000)), 0.0, "{setup:?}");
        assert!(net.total(Stat::CostUpdatesSent) > 0);
    }
}

#[test]
fn a_source_that_has_missed_a_cost_update_learns_the_cost_from_its_next_refresh() {
    for setup in [DOS(), Setup::Dir, Setup::Aodv, Setup::Mraodv { mnh: false }] {
        let mut net = Net::ready(&ring(10), setup, 1);
        net.overhearing = false;
        net.flow(0, 4, ms(30_000));
        assert!(net.carries_data(2, 3));
        net.drops = |from, _, frame| from == 3 && frame[0] == 0xff;
        net.nodes[3].router.set_link_rate(0, Some(1_000_000));
        net.flow(0, 4, ms(2000));
        assert!(net.stat(3, Stat::CostUpdatesSent) > 0 && net.active_hops(0, 4) == [1], "{setup:?}");
        net.drops = |_, _, _| false;
        assert_eq!(net.loss_of_flow(0, 4, ms(62_000)), 0.0, "{setup:?}");
        assert_eq!(net.active_hops(0, 4), [9], "{setup:?}");
    }
}

#[test]
fn between_two_equal_paths_that_its_load_makes_dear_a_flow_moves_at_most_once_a_minute() {
    for (setup, seed) in ON_DEMAND.into_iter().flat_map(|setup| (0..3).map(move |seed| (setup(), seed))) {
        let mut net = Net::ready(&DIAMOND, setup, seed);
        DIAMOND.into_iter().for_each(|(a, b)| net.join(a, b, Path { airtime: ms(6), ..SOUND }));
        assert!(net.loss_of_flow(0, 3, ms(240_000)) > 0.1, "the flow must overload its path");
        let moves = Vec::from_iter(moves(&net, 0).into_iter().filter(|&at| at > ms(200)));
        assert!(moves.windows(2).all(|pair| pair[1] - pair[0] >= ms(60_000)), "{setup:?}, seed {seed}: {moves:?}");
    }
}

#[test]
fn refreshes_on_a_still_grid_move_no_flow_and_become_rare() {
    for seed in 0..4 {
        let mut net = Net::seeded(&grid(4), seed);
        net.overhearing = false;
        assert_eq!(net.loss_of_flow(0, 15, ms(180_000)), 0.0);
        assert!((4..=6).contains(&net.total(Stat::Refreshes)), "{}", net.total(Stat::Refreshes));
        assert!((0..15).flat_map(|node| moves(&net, node)).all(|at| at < ms(200)), "seed {seed}");
    }
}

#[test]
fn an_active_flow_keeps_a_spare_next_hop() {
    let mut net = Net::ready(&[(0, 1), (1, 2), (2, 5), (0, 3), (3, 4), (4, 5)], DOS(), 1);
    net.flow(0, 5, ms(45_000));
    let relay = if net.carries_data(0, 1) { 1 } else { 3 };
    net.cut_in_use(0, relay);
    net.flow(0, 5, ms(500));
    assert!(net.stat(0, Stat::SparesRenewed) >= 3 && net.carries_data(0, 4 - relay));
    assert_eq!((net.stat(0, Stat::Discoveries), net.total(Stat::LocalRepairs)), (1, 0));
}

#[test]
fn answers_to_new_flows_meet_no_route_that_has_expired_behind_a_live_hop() {
    let mut net = Net::new(&grid(5));
    net.overhearing = false;
    for tick in 0..1000_u16 {
        let client = net.rng.random_range(1..25);
        net.send_from_port(client, 0, tick);
        net.run(ms(300));
        net.send_from_port(0, client, tick);
    }
    net.run(ms(1000));
    let answered: usize = net.nodes[1..].iter().map(|node| node.received.len()).sum();
    let dropped: u64 = (0..25).map(|node| net.counter(node, Counter::DropNoRoute)).sum();
    assert_eq!((answered, dropped), (1000, 0));
}

#[test]
fn a_server_need_not_flood_to_answer_clients_that_relays_have_told_the_way() {
    let mut net = Net::new(&grid(8));
    net.overhearing = false;
    for client in (1..64).rev() {
        net.send(client, 0);
        net.run(ms(if client == 63 { 300 } else { 100 }));
        net.send(0, client);
        net.run(ms(20));
    }
    net.run(ms(1000));
    assert!(net.nodes[1..].iter().all(|node| node.received.len() == 1));
    assert!(net.total(Stat::Introductions) >= 50, "{}", net.total(Stat::Introductions));
    assert!(net.stat(0, Stat::Discoveries) <= 3, "{}", net.stat(0, Stat::Discoveries));
}

#[test]
fn a_poor_neighbor_that_has_left_is_tested_for_ten_minutes_only() {
    let mut net = Net::new(&[(0, 1), (1, 2), (2, 3), (0, 4)]);
    net.join(0, 4, Path { loss: 0.2, ..SOUND });
    net.flow(0, 4, ms(3000));
    net.run(ms(15_000));
    net.cut(0, 4);
    let mut frames_for_it = |minutes| {
        net.air.clear();
        for _ in 0..minutes * 60 {
            net.send(0, 3);
            net.run(ms(1000));
        }
        net.air.iter().filter(|(_, _, frame)| frame[..6] == mac(4).0).count()
    };
    assert!(frames_for_it(12) > 0);
    assert_eq!(frames_for_it(12), 0);
}
