//! Salvage: packets that left by a dead link are sent again.

use xdpmesh_routing::Stat;

use crate::net::{DIAMOND, Net, ON_DEMAND, SOUND, line, ms};

fn slow_flow(net: &mut Net, from: usize, to: usize, packets: usize) {
    for _ in 0..packets {
        net.send(from, to);
        // The budget pays for an echo after each packet of so slow a flow.
        net.run(ms(1000));
    }
}

#[test]
fn a_source_with_no_other_next_hop_searches_for_its_lost_packet() {
    for setup in ON_DEMAND {
        let mut net = Net::ready(&DIAMOND, setup(), 1);
        net.cut(0, 2);
        slow_flow(&mut net, 0, 3, 4);
        net.cut(0, 1);
        net.join(0, 2, SOUND);
        slow_flow(&mut net, 0, 3, 1);
        assert_eq!((net.numbers_at(3), net.stat(0, Stat::PacketsSalvaged)), (vec![0, 1, 2, 3, 4], 1));
    }
}

#[test]
fn a_packet_that_an_echo_has_followed_is_not_sent_again() {
    for setup in ON_DEMAND {
        let mut net = Net::ready(&DIAMOND, setup(), 1);
        slow_flow(&mut net, 0, 3, 4);
        let used = 1 + usize::from(net.stat(2, Stat::PacketsCopied) > net.stat(1, Stat::PacketsCopied));
        net.cut(0, used);
        slow_flow(&mut net, 0, 3, 2);
        assert_eq!([Stat::LinkFailures, Stat::PacketsSalvaged].map(|stat| net.stat(0, stat)), [1, 1]);
        assert_eq!(net.numbers_at(3), [0, 1, 2, 3, 4, 5]);
    }
}

#[test]
fn a_dos_relay_seeks_no_route_for_a_packet_and_lets_it_go() {
    let mut net = Net::new(&line(3));
    slow_flow(&mut net, 0, 2, 4);
    net.cut(1, 2);
    slow_flow(&mut net, 0, 2, 1);
    net.run(ms(2000));
    net.join(1, 2, SOUND);
    slow_flow(&mut net, 0, 2, 1);
    assert_eq!((net.numbers_at(2), net.stat(1, Stat::Discoveries)), (vec![0, 1, 2, 3, 5], 0));
}

#[test]
fn a_fast_flow_is_copied_only_at_its_start() {
    let mut net = Net::new(&line(3));
    net.flow(0, 2, ms(5000));
    assert!(net.stat(0, Stat::PacketsReleased) < 10);
    assert_eq!([0, 1].map(|node| net.stat(node, Stat::PacketsCopied)), [net.stat(0, Stat::PacketsReleased), 1]);
}

#[test]
fn rewriting_a_route_does_not_make_a_fast_flow_look_slow() {
    let mut net = Net::dir(&[(0, 1), (1, 2), (1, 3)]);
    net.flow(0, 2, ms(200));
    let copied = net.stat(1, Stat::PacketsCopied);
    net.send(3, 2);
    net.flow(0, 2, ms(200));
    assert_eq!((net.stat(1, Stat::RepliesSent), net.stat(1, Stat::PacketsCopied)), (2, copied));
}

#[test]
fn a_dos_relay_with_no_route_holds_the_packet_and_asks_nearby() {
    let mut net = Net::new(&line(4));
    net.overhearing = false;
    net.flow(0, 3, ms(100));
    net.run(ms(1500));
    // Node 1 loses its route, and node 0 does not hear of that.
    net.drops = |from, to, _| (from, to) == (1, 0);
    net.reboot(2);
    net.send(2, 3);
    net.run(ms(500));
    assert_eq!((net.successors(0, 3), net.successors(1, 3)), (vec![1], vec![]));
    net.drops = |_, _, _| false;
    net.send(0, 3);
    net.run(ms(100));
    assert_eq!([Stat::LocalRepairs, Stat::PacketsSalvaged].map(|stat| net.stat(1, stat)), [1, 1]);
    assert_eq!(net.numbers_at(3).last(), Some(&(net.packets_sent - 1)));
}
