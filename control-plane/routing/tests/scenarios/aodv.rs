//! AODV, by the sections of RFC 3561.

use etherparse::PacketBuilder;
use xdpmesh_common::Mac;
use xdpmesh_routing::aodv::Sequence;
use xdpmesh_routing::aodv::wire::Message;
use xdpmesh_routing::{HOLD_DOWN, Stat};

use crate::net::{DIAMOND, Net, SOUND, Setup, addr, line, mac, ms};

fn aodv(edges: &[(usize, usize)]) -> Net {
    Net::ready(edges, Setup::Aodv, 1)
}

#[test]
fn one_search_gives_one_route_each_way() {
    let mut net = aodv(&DIAMOND);
    net.flow(0, 3, ms(100));
    net.send(3, 0);
    net.run(ms(10));
    assert_eq!((net.numbers_at(3).len(), net.numbers_at(0).len()), (20, 1));
    assert_eq!((net.successors(0, 3).len(), net.successors(3, 0)), (1, net.successors(0, 3)));
    assert_eq!([net.stat(3, Stat::RepliesSent), net.stat(3, Stat::RequestsSent)], [1, 0]);
}

#[test]
fn a_relay_answers_from_its_table_and_tells_the_destination() {
    let mut net = aodv(&line(5));
    net.cut(0, 1);
    net.flow(1, 4, ms(200));
    net.join(0, 1, SOUND);
    net.flow(0, 4, ms(20));
    assert_eq!([net.stat(0, Stat::RequestsSent), net.stat(1, Stat::RepliesCached)], [1, 1]);
    assert_eq!((net.successors(0, 4), net.successors(4, 0)), (vec![1], vec![3]));
}

#[test]
fn a_break_raises_the_sequence_number_and_the_destination_follows() {
    let mut net = aodv(&line(4)).by_hops();
    net.flow(0, 3, ms(200));
    assert_eq!(net.label(0, 3), Some(0));
    net.cut(2, 3);
    net.flow(0, 3, ms(250));
    let error = Message::Error { unreachable: vec![(addr(3), Sequence(1))], prunes: false };
    assert!(net.aodv_messages_from(2).contains(&error) && net.aodv_messages_from(1).contains(&error));
    net.join(2, 3, SOUND);
    net.flow(0, 3, ms(1000));
    assert_eq!((net.label(0, 3), net.successors(0, 3)), (Some(1), vec![1]));
}

/// By section 6.7 as printed, node 1 would drop the second reply, since its route is as good.
#[test]
fn two_origins_that_ask_at_once_both_get_the_reply() {
    let mut net = aodv(&[(0, 1), (2, 1), (1, 3)]);
    [0, 2].into_iter().for_each(|origin| net.send(origin, 3));
    net.run(ms(50));
    assert_eq!(net.numbers_at(3).len(), 2);
}

/// The origin's new requests have a lower sequence number than the relays remember, so they set up no reverse route.
#[test]
fn an_origin_that_has_rebooted_need_not_wait_until_it_is_forgotten() {
    let mut net = aodv(&line(4));
    net.send(0, 9);
    net.run(ms(3000));
    net.reboot(0);
    net.run(HOLD_DOWN);
    assert_eq!([net.loss_of_flow(0, 3, ms(200)), net.loss_of_flow(3, 0, ms(200))], [0.0; 2]);
}

#[test]
fn a_request_with_none_of_our_extensions_is_answered() {
    let mut net = aodv(&line(2));
    let [origin, dest] = [addr(50), addr(1)].map(|node| node.0.to_be_bytes());
    let request = [[1, 0, 0, 0], [0, 0, 0, 1], dest, [0, 0, 0, 41], origin, [0, 0, 0, 7]].concat();
    let mut frame = Vec::new();
    let builder = PacketBuilder::ethernet2(mac(50).0, Mac::BROADCAST.0).ipv4(origin, [255; 4], 1);
    builder.udp(654, 654).write(&mut frame, &request).unwrap();
    net.arrive(1, frame);
    net.run(ms(1));
    let [Message::Reply(reply)] = &net.aodv_messages_from(1)[..] else { panic!() };
    assert_eq!((reply.origin, reply.dest_sequence, reply.hops), (addr(50), Sequence(41), 0));
}
