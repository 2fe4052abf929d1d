//! The link monitor: repair, patience and silence.

use xdpmesh_common::Link;
use xdpmesh_common::counters::Counter;
use xdpmesh_routing::{Input, Stat, StationEvent};

use crate::net::{DIAMOND, Net, Node, ON_DEMAND, Path, SOUND, addr, grid, line, mac, ms};

fn busier_relay(net: &Net) -> usize {
    [1, 2].into_iter().max_by_key(|&relay| net.counter(relay, Counter::ForwardedXdp)).unwrap()
}

#[test]
fn a_silent_cut_pauses_a_flow_at_most_300_ms() {
    // After 12 s the other path has expired, and must be found again.
    for (seed, warm_up) in (0..24).zip([500, 12_000].into_iter().cycle()) {
        for end in [0, 3] {
            let mut net = Net::seeded(&DIAMOND, seed);
            net.flow(0, 3, ms(warm_up + 5 * seed));
            net.cut_in_use(busier_relay(&net), end);
            net.flow(0, 3, ms(1000));
            assert!(net.longest_gap_at(3) <= ms(300), "{:?} (seed {seed})", net.longest_gap_at(3));
        }
    }
}

#[test]
fn a_link_that_fails_one_way_is_given_up_though_still_heard() {
    let mut net = Net::new(&line(2));
    for tick in 0..420 {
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
fn a_lossy_link_gets_fewer_flows_and_then_none() {
    let mut net = Net::new(&DIAMOND);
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
fn a_route_error_reaches_the_source() {
    let mut net = Net::new(&line(5));
    net.flow(0, 4, ms(300));
    net.cut(3, 4);
    net.flow(0, 4, ms(250));
    assert_eq!((0..4).flat_map(|node| net.successors(node, 4)).count(), 0);
    assert_eq!(net.stat(3, Stat::Discoveries), 0, "there is no local repair");
}

#[test]
fn echoes_follow_the_data() {
    let mut net = Net::new(&line(2));
    net.flow(0, 1, ms(5000));
    let busy = net.stat(0, Stat::EchoesSent);
    assert!((95..=101).contains(&busy), "{busy}");
    net.run(ms(6000));
    let idle = net.stat(0, Stat::EchoesSent) - busy;
    assert!((9..=12).contains(&idle), "{idle}");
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

/// A queue jumps like this when a TCP receiver opens its window all at once.
#[test]
fn a_standing_queue_may_jump_but_one_late_echo_does_not_slow_the_verdict() {
    for (queued_for, fails) in [(ms(5000), false), (ms(50), true)] {
        let mut net = Net::new(&line(2));
        net.flow(0, 1, ms(1000));
        net.paths.insert((0, 1), Path { delay: ms(11), ..SOUND });
        net.flow(0, 1, queued_for);
        net.paths.insert((0, 1), Path { delay: ms(650), ..SOUND });
        net.flow(0, 1, if fails { ms(300) } else { ms(2000) });
        assert_eq!(net.stat(0, Stat::LinkFailures) > 0, fails, "after a queue for {queued_for:?}");
    }
}
