//! The link monitor: repair, patience and silence.

use xdpmesh_common::Link;
use xdpmesh_common::config::Iface;
use xdpmesh_common::counters::Counter;
use xdpmesh_routing::{Input, Stat, StationEvent};

use crate::net::{ALL, DIAMOND, Net, Node, ON_DEMAND, Path, SOUND, addr, grid, line, mac, ms};

fn busier_relay(net: &Net) -> usize {
    [1, 2].into_iter().max_by_key(|&relay| net.counter(relay, Counter::ForwardedXdp)).unwrap()
}

#[test]
fn a_silent_cut_pauses_a_flow_at_most_110_ms() {
    // After 12 s the other path has expired, and must be found again.
    for (seed, warm_up) in (0..24).zip([500, 12_000].into_iter().cycle()) {
        for end in [0, 3] {
            let mut net = Net::seeded(&DIAMOND, seed);
            net.flow(0, 3, ms(warm_up + 5 * seed));
            net.cut_in_use(busier_relay(&net), end);
            net.flow(0, 3, ms(1000));
            assert!(net.longest_gap_at(3) <= ms(110), "{:?} (seed {seed})", net.longest_gap_at(3));
        }
    }
}

#[test]
fn a_link_that_fails_one_way_is_given_up_though_still_heard() {
    let mut net = Net::new(&line(2));
    for tick in 0..1600 {
        if tick == 200 {
            net.paths.remove(&(0, 1));
        }
        net.send(0, 1);
        net.send(1, 0);
        net.run(ms(5));
    }
    assert!(net.stat(0, Stat::LinkFailures) > 0 && net.stat(1, Stat::LinkFailures) > 0);
}

#[test]
fn a_filling_queue_is_no_failure() {
    let mut net = Net::new(&line(2));
    net.flow(0, 1, ms(200));
    // The delay grows as fast as time passes, as it does in TCP's slow start.
    for delay in (5..3000).step_by(5) {
        net.paths.insert((0, 1), Path { delay: ms(delay), ..SOUND });
        net.flow(0, 1, ms(5));
    }
    net.flow(0, 1, ms(8000));
    assert_eq!((net.stat(0, Stat::LinkFailures), net.stat(0, Stat::EchoesLost)), (0, 0));
}

#[test]
fn a_queue_that_fills_at_once_is_no_failure_while_data_comes_back() {
    let mut net = Net::new(&line(2));
    for tick in 0..600 {
        if tick == 100 {
            net.paths.insert((0, 1), Path { backlog: ms(500), ..SOUND });
        }
        net.send(0, 1);
        net.send(1, 0);
        net.run(ms(5));
    }
    assert_eq!([0, 1].map(|node| net.stat(node, Stat::LinkFailures)), [0, 0]);
}

#[test]
fn a_burst_into_a_standing_queue_is_no_failure() {
    let mut net = Net::new(&line(2));
    for (backlog, span) in [(0, 200), (50, 200), (100, 3000), (700, 2000)] {
        net.paths.insert((0, 1), Path { backlog: ms(backlog), ..SOUND });
        net.flow(0, 1, ms(span));
    }
    assert_eq!(net.stat(0, Stat::LinkFailures), 0);
}

#[test]
fn a_queue_that_overflows_is_no_failure() {
    let mut net = Net::new(&line(2));
    for tick in 0..4000 {
        if tick == 100 {
            net.paths.insert((0, 1), Path { backlog: ms(20), loss: 0.25, ..SOUND });
        }
        net.send(0, 1);
        net.send(1, 0);
        net.run(ms(5));
    }
    assert!(net.stat(0, Stat::EchoesLost) > 50);
    assert_eq!([0, 1].map(|node| net.stat(node, Stat::LinkFailures)), [0, 0]);
}

#[test]
fn under_the_hop_metric_a_lossy_link_gets_fewer_flows_and_then_none() {
    let mut net = Net::new(&DIAMOND).by_hops();
    net.flow(0, 3, ms(100));
    let mut lightest = u8::MAX;
    for port in 0..8000 {
        net.paths.insert((0, 1), Path { loss: f64::from(port) / 30_000.0, ..SOUND });
        net.send_from_port(0, 3, port);
        net.run(ms(5));
        let hops = net.nodes[0].host.tables.routes[&addr(3)].hops().to_vec();
        lightest = hops.iter().map(|hop| hop.weight).fold(lightest, u8::min);
    }
    assert!(lightest < 8, "{lightest}");
    assert_eq!(net.successors(0, 3), [2]);
}

#[test]
fn a_lost_carrier_is_a_failure_at_once() {
    is_a_failure_at_once(|net| {
        let iface = net.nodes[1].router.config().iface(0);
        net.input(1, Input::IfaceChanged { position: 0, iface, carrier: false });
    });
}

#[test]
fn so_is_a_station_that_has_left() {
    is_a_failure_at_once(|net| {
        let Node { router, host, .. } = &mut net.nodes[1];
        router.note_station(net.now, host, Link { iface: 0, mac: mac(2) }, StationEvent::Left);
    });
}

/// Asserts that `fail` removes the next hop at once, whether the link is busy or idle.
fn is_a_failure_at_once(fail: fn(&mut Net)) {
    for (setup, idle) in ON_DEMAND.into_iter().flat_map(|setup| [(setup(), 0), (setup(), 1500)]) {
        let mut net = Net::ready(&line(3), setup, 1);
        net.flow(0, 2, ms(600));
        net.run(ms(idle));
        assert_eq!(net.successors(1, 2), [2], "{setup:?}, idle for {idle} ms");
        fail(&mut net);
        assert_eq!(net.successors(1, 2), [], "{setup:?}, idle for {idle} ms");
    }
}

#[test]
fn a_route_error_reaches_the_source_and_the_route_lingers_until_the_link_is_given_up() {
    let mut net = Net::new(&line(5));
    net.flow(0, 4, ms(300));
    net.cut_in_use(3, 4);
    net.flow(0, 4, ms(150));
    assert!((0..4).all(|node| net.protocol_hops(node, 4).is_empty() && net.successors(node, 4) == [node + 1]));
    assert_eq!([0, 3].map(|node| net.stat(node, Stat::Discoveries)), [2, 0], "there is no local repair");
    net.flow(0, 4, ms(5000));
    assert_eq!(((0..4).flat_map(|node| net.successors(node, 4)).count(), net.total(Stat::LinkFailures)), (0, 1));
    net.flow(0, 4, ms(3000));
    assert!(!net.nodes[0].icmp.is_empty());
}

#[test]
fn echoes_follow_the_data_within_their_budget() {
    for setup in ALL.map(|setup| setup()) {
        let mut net = Net::ready(&line(5), setup, 1);
        let exchange = |net: &mut Net, times| {
            for (from, to) in [(0, 4), (4, 0)].repeat(times) {
                net.send(from, to);
                net.run(ms(if from == 0 { 5 } else { 95 }));
            }
        };
        exchange(&mut net, 50);
        let before = net.air.len();
        exchange(&mut net, 100);
        let frames = net.air.len() - before;
        assert!((850..=1120).contains(&frames), "{setup:?}: {frames} frames for 800 of data");
        net.run(ms(6000));
        let idle = net.total(Stat::EchoesSent);
        net.run(ms(60_000));
        assert_eq!(net.total(Stat::EchoesSent), idle, "{setup:?}");
    }
}

#[test]
fn an_idle_mesh_sends_nothing_and_in_the_end_keeps_nothing() {
    for setup in ON_DEMAND {
        let mut net = Net::ready(&grid(4), setup(), 1);
        net.run(ms(5000));
        assert_eq!(net.air.len(), 0);

        net.flow(0, 15, ms(1000));
        net.send(15, 0);
        net.send(3, 99);
        let last_data = net.now;
        net.run(ms(90_000));
        assert!(net.air.last().unwrap().0 - last_data < ms(15_000));
        for node in &net.nodes {
            assert_eq!(
                (node.router.deadline(), node.host.tables.routes.len(), node.router.neighbors().count()),
                (None, 0, 0)
            );
        }
    }
}

#[test]
fn a_link_that_holds_its_frames_for_two_seconds_costs_an_only_path_no_packet() {
    for (setup, link) in ON_DEMAND.into_iter().flat_map(|setup| [0, 1, 2].map(|link| (setup(), link))) {
        let mut net = Net::ready(&line(4), setup, 1);
        net.flow(0, 3, ms(1000));
        for left in (5..=2000).rev().step_by(5) {
            net.join(link, link + 1, Path { delay: ms(left), ..SOUND });
            net.flow(0, 3, ms(5));
        }
        net.join(link, link + 1, SOUND);
        net.flow(0, 3, ms(3000));
        net.run(ms(1000));
        assert!(net.stat(link, Stat::LinksSuspected) > 0, "{setup:?}");
        let mut numbers = net.numbers_at(3);
        numbers.sort_unstable();
        assert!(
            numbers.iter().copied().eq(0..net.packets_sent),
            "{setup:?}, link {link}: {} of {}",
            numbers.len(),
            net.packets_sent
        );
    }
}

#[test]
fn a_link_that_loses_a_fifth_is_left_within_two_seconds_whatever_its_delay_does() {
    let (steady, jittery) = (Path { delay: ms(6), ..SOUND }, Path { delay: ms(3), jitter: ms(6), ..SOUND });
    for (setup, seed) in ALL.into_iter().flat_map(|setup| (0..4).map(move |seed| (setup(), seed))) {
        for (before, after) in [(steady, steady), (jittery, jittery), (SOUND, steady)] {
            let mut net = Net::ready(&line(3), setup, seed);
            net.join(0, 2, before);
            net.cut(0, 1);
            net.flow(0, 2, ms(2000));
            net.join(0, 2, after);
            net.flow(0, 2, ms(2000));
            net.join(0, 1, SOUND);
            assert!(net.carries_data(0, 2));
            net.join(0, 2, Path { loss: 0.2, ..after });
            assert!(net.loss_of_flow(0, 2, ms(1900)) > 0.0);
            assert_eq!(net.loss_of_flow(0, 2, ms(5000)), 0.0, "{setup:?}, seed {seed}");
        }
    }
}

#[test]
fn a_cut_is_repaired_within_300_ms_behind_a_long_queue() {
    for (delay, setup) in [12, 100, 300].into_iter().flat_map(|delay| ON_DEMAND.map(|setup| (delay, setup()))) {
        let mut net = Net::ready(&[(0, 1), (1, 4), (0, 2), (2, 3), (3, 4)], setup, 1);
        // With a known rate, the long queue is no reason to leave the link.
        net.nodes.iter_mut().for_each(|node| node.router.set_link_rate(0, Some(54_000_000)));
        net.flow(0, 4, ms(500));
        for grown in 1..=delay {
            net.paths.insert((1, 4), Path { delay: ms(grown), ..SOUND });
            net.flow(0, 4, ms(20));
        }
        net.flow(0, 4, ms(500));
        net.cut_in_use(1, 4);
        net.flow(0, 4, ms(1500));
        assert!(
            net.longest_gap_at(4) <= ms(300) && net.carries_data(3, 4),
            "{setup:?}, {delay}: {:?}",
            net.longest_gap_at(4)
        );
    }
}

#[test]
fn a_daemon_that_stalls_gives_up_no_link_and_resends_nothing() {
    for (setup, phase) in ALL.into_iter().flat_map(|setup| (0..12).map(move |phase| (setup(), phase))) {
        let mut net = Net::ready(&line(4), setup, 1);
        for packet in 0..60 {
            net.send(0, 3);
            net.run(ms(if packet == 10 + phase { 2 } else { 100 }));
            if packet == 10 + phase {
                net.stall(1);
            } else if packet == 30 + phase {
                assert!(net.wake(1) >= 10, "the reports of a second of traffic have waited");
            }
        }
        assert_eq!(net.numbers_at(3), Vec::from_iter(0..60), "{setup:?}");
        assert_eq!([Stat::LinksSuspected, Stat::LinkFailures].map(|stat| net.total(stat)), [0, 0], "{setup:?}");
    }
}

#[test]
fn a_neighbours_mtu_is_learned_when_it_rises_too() {
    let mut net = Net::new(&line(2));
    net.flow(0, 1, ms(100));
    net.run(ms(2000));
    for mtu in [1300, 1500] {
        let iface = Iface { mtu, ..net.nodes[1].router.config().iface(0) };
        net.input(1, Input::IfaceChanged { position: 0, iface, carrier: true });
        net.run(ms(5));
        assert_eq!(net.nodes[0].router.config().link_mtu(0), mtu);
    }
}

/// The neighbour counts the frames from the new address from zero, and its count is the measure of loss.
#[test]
fn a_new_mac_address_of_its_own_makes_no_link_look_lossy() {
    for (setup, change_at) in ALL.into_iter().flat_map(|setup| [100, 130, 400, 1000].map(|millis| (setup, millis))) {
        let mut net = Net::ready(&line(2), setup(), 1);
        net.overhearing = true;
        net.flow(0, 1, ms(change_at));
        let iface = Iface { mac: mac(7), ..net.nodes[0].router.config().iface(0) };
        net.input(0, Input::IfaceChanged { position: 0, iface, carrier: true });
        for _ in 0..200 {
            net.flow(0, 1, ms(5));
            let loss = net.nodes[0].router.links().map(|link| link.loss).fold(0.0, f64::max);
            assert_eq!(loss, 0.0, "{:?} after {change_at} ms", setup());
        }
        assert_eq!(net.nodes[1].received.len(), net.packets_sent as usize);
        assert!(net.nodes[1].router.neighbors().count() <= 2 && net.air.last().unwrap().2[..12].contains(&7));
    }
}
