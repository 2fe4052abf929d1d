//! A node may forget its label only when no neighbour routes through it.

use xdpmesh_common::control::KIND_DOS;
use xdpmesh_common::counters::Counter;
use xdpmesh_routing::dos::wire::Message;
use xdpmesh_routing::wire::ControlFrame;
use xdpmesh_routing::{HOLD_DOWN, Stat};

use crate::net::{Net, SOUND, addr, line, mac, ms};

#[test]
fn a_one_way_flow_keeps_its_route_and_the_reverse_route() {
    let mut net = Net::new(&line(4));
    net.flow(0, 3, ms(45_000));
    assert_eq!(net.stat(0, Stat::Discoveries), 1);
    assert_eq!([3, 2, 1].map(|node| net.successors(node, 0)), [[2], [1], [0]]);
    assert!(net.counter(2, Counter::RoutesRefreshed) > 0);
}

#[test]
fn relaying_a_nodes_packets_holds_the_label_for_it() {
    let mut net = Net::new(&line(3));
    net.flow(0, 2, ms(100));
    let label = net.label(1, 0);
    // Node 1 loses its reverse route to 0, and its route error does not reach node 2.
    let error = Message::Error { dest: addr(0) }.emit();
    let boot_id = net.nodes[0].router.config().boot_id;
    net.arrive(
        1,
        ControlFrame { to: mac(1), from: mac(0), kind: KIND_DOS, sender: addr(0), boot_id, body: &error }.emit(),
    );
    net.cut(1, 2);
    net.run(ms(0));
    net.join(1, 2, SOUND);

    net.flow(0, 2, ms(45_000));
    assert_eq!((net.successors(2, 0), net.successors(1, 0)), (vec![1], vec![]));
    assert!(label.is_some() && net.label(1, 0) == label);
}

#[test]
fn a_restarted_relay_does_not_take_its_predecessors_route() {
    // The waits cover every phase of the idle echoes.
    for wait in (0..600).step_by(50) {
        let mut net = Net::new(&line(3));
        net.send(0, 2);
        net.run(ms(100 + wait));
        net.cut(1, 2);
        net.reboot(1);
        net.send(1, 2);
        net.run(HOLD_DOWN);
        assert_eq!((net.successors(0, 2), net.stat(0, Stat::NeighborRestarts)), (vec![], 1));
        net.run(ms(3000));
        assert_eq!(net.successors(1, 2), []);
    }
}

#[test]
fn a_restarted_node_answers_for_itself_and_relays_at_once() {
    let mut net = Net::new(&line(3));
    net.reboot(1);
    net.send(0, 1);
    net.send(0, 2);
    net.run(ms(30));
    assert_eq!((net.numbers_at(1), net.numbers_at(2)), (vec![0], vec![1]));
    assert_eq!([Counter::ForwardedXdp, Counter::DropNotAdmitted].map(|counter| net.counter(1, counter)), [1, 0]);
}
