//! Settings that change under traffic.

use xdpmesh_common::counters::Counter;
use xdpmesh_routing::Stat;

use crate::net::{ALL, Net, Setup, ms};

fn both_ways(net: &mut Net, [a, b]: [usize; 2], millis: u64) {
    for _ in 0..millis / 5 {
        net.send(a, b);
        net.send(b, a);
        net.run(ms(5));
    }
}

/// Returns how many packets were lost, and fails if one came twice.
fn lost(net: &mut Net) -> usize {
    net.run(ms(500));
    let mut numbers = Vec::from_iter(net.nodes.iter().flat_map(|node| &node.received).map(|&(_, number)| number));
    numbers.sort_unstable();
    assert!(numbers.is_sorted_by(|a, b| a < b));
    net.packets_sent as usize - numbers.len()
}

#[test]
fn flows_leave_a_retired_interface_before_it_goes() {
    for setup in ALL {
        let mut net = Net::ready(&[(0, 1), (1, 2), (0, 3), (3, 4), (4, 2)], setup(), 1);
        both_ways(&mut net, [0, 2], 2000);
        assert!(net.nodes[1].host.tables.cpu.counter(Counter::ForwardedXdp) > 700);
        let (now, mut until) = (net.now, net.now);
        net.step(1, |it| it.drive(|router, maps| until = router.retire_interface(now, maps, 0)));
        both_ways(&mut net, [0, 2], (until - now).as_millis() as u64);
        net.cut(0, 1);
        net.cut(1, 2);
        both_ways(&mut net, [0, 2], 2000);
        // ECMF has no lingering routes, so it loses the packet that is on the link in each direction.
        let in_flight = if matches!(setup(), Setup::Ecmf { .. }) { 2 } else { 0 };
        assert!(lost(&mut net) <= in_flight, "{:?}", setup());
    }
}

#[test]
fn a_key_is_rotated_one_router_at_a_time_and_no_link_notices() {
    const STEPS: [&str; 3] = [
        "the-old-key-of-the-mesh\nthe-new-key-of-the-mesh",
        "the-new-key-of-the-mesh\nthe-old-key-of-the-mesh",
        "the-new-key-of-the-mesh",
    ];
    for setup in ALL {
        let mut net = Net::start(&crate::net::line(3), setup(), 1);
        for node in 0..3 {
            net.keys.insert(node, "the-old-key-of-the-mesh".into());
            net.reboot(node);
        }
        net.run(ms(2000));
        both_ways(&mut net, [0, 2], 1000);
        for (keys, node) in STEPS.into_iter().flat_map(|keys| (0..3).map(move |node| (keys, node))) {
            net.nodes[node].router.set_keys(net.now, Some(keys.parse().unwrap()));
            both_ways(&mut net, [0, 2], 500);
        }
        assert_eq!(lost(&mut net), 0, "{:?}", setup());
        let count = |net: &Net, stat| net.nodes.iter().map(|node| node.router.stats().get(stat)).sum::<u64>();
        assert_eq!([Stat::DropUnauthentic, Stat::LinksSuspected].map(|stat| count(&net, stat)), [0; 2]);

        net.nodes[1].router.set_keys(net.now, Some("the-old-key-of-the-mesh".parse().unwrap()));
        both_ways(&mut net, [0, 2], 2000);
        assert!(count(&net, Stat::LinksSuspected) > 0, "the old key still counts");
    }
}
