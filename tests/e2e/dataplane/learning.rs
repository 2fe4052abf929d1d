//! ECMF in the compiled programs, with no daemon.

use std::thread::sleep;
use std::time::Duration;

use xdpmesh::dataplane::{Dataplane, now};
use xdpmesh_common::config::{Iface, Learning};
use xdpmesh_common::event::Event;
use xdpmesh_common::forward::RELEASED;
use xdpmesh_common::route::RouteEntry;
use xdpmesh_common::{Link, Mac, NodeAddr};
use xdpmesh_routing::Maps;

use super::rig::Action::{Bounce, Drop, Pass, Redirect};
use super::rig::Program::{TcIn, TcOut, Xdp};
use super::rig::*;

const ALL: Link = Link { iface: 0, mac: Mac::BROADCAST };
const SIDE: Link = Link { iface: 0, mac: Mac([2, 0, 0, 0, 0, 7]) };
const FLOODED: Packet = Packet { to: Mac::BROADCAST, wants_answer: true, ..TRANSIT };
const REPLY: Packet = Packet { from: NEXT.mac, source: FAR, dest: SOURCE, ..TRANSIT };

/// Loads a learning dataplane with one radio.
fn rig() -> Rig {
    let mut config = node_config();
    config.set_iface(1, Iface::default());
    config.set_learning(Learning::PAPER);
    Rig(Dataplane::load(&config).unwrap())
}

fn hops(rig: &Rig, dest: NodeAddr) -> Vec<Link> {
    let entry = rig.0.maps.learned(dest).map(|route| route.hops.as_entry(Learning::PAPER, now().millis()));
    entry.unwrap_or_default().hops().iter().map(|hop| hop.link).collect()
}

/// Waits for the next tick of the dataplane's clock, because some work is done only once per tick.
fn next_tick() {
    sleep(Duration::from_millis(25));
}

#[test]
fn a_miss_is_flooded_and_the_reply_teaches_the_way() {
    let mut rig = rig();
    let asking = Packet { wants_answer: true, ..TRANSIT };
    assert_eq!(rig.run(Xdp, &TRANSIT.bytes()), (Bounce, asking.relayed_to(ALL).bytes()));
    assert_eq!(rig.run(Xdp, &REPLY.bytes()), (Bounce, REPLY.relayed_to(PREVIOUS).bytes()));
    for packet in [Packet { id: 8, ..TRANSIT }, Packet { id: 9, ..FLOODED }] {
        assert_eq!(rig.run(Xdp, &packet.bytes()), (Bounce, packet.relayed_to(NEXT).bytes()));
    }
    assert!(rig.counters().ends_with(&[("flooded", 1), ("routes_learned", 2)]));
}

#[test]
fn the_ttl_tells_an_alternative_from_this_nodes_own_rebroadcast() {
    let mut rig = rig();
    rig.run(Xdp, &FLOODED.bytes());
    for (from, ttl) in [(NEXT.mac, 62), (RADIO, 63), (SIDE.mac, 63), (PREVIOUS.mac, 64)] {
        assert_eq!(rig.run(Xdp, &Packet { from, ttl, ..FLOODED }.bytes()).0, Drop);
    }
    // Nor does a later packet with a lower TTL make the rebroadcast look near.
    rig.run(Xdp, &Packet { id: 8, ttl: 30, ..FLOODED }.bytes());
    rig.run(Xdp, &Packet { from: NEXT.mac, ttl: 62, ..FLOODED }.bytes());
    assert_eq!(hops(&rig, SOURCE), [PREVIOUS, SIDE]);

    rig.run(Xdp, &Packet { id: 9, from: SIDE.mac, ..FLOODED }.bytes());
    assert_eq!(hops(&rig, SOURCE), [SIDE], "re-learned, and the old next hop is gone");
}

#[test]
fn a_failed_link_gives_way_to_the_alternative_and_then_to_a_flood() {
    let mut rig = rig();
    rig.run(Xdp, &FLOODED.bytes());
    rig.run(Xdp, &Packet { from: SIDE.mac, ..FLOODED }.bytes());
    for (id, failed, expected) in [(1, PREVIOUS, SIDE), (2, SIDE, ALL)] {
        rig.0.maps.set_link_failure(failed, Some(now().millis()));
        next_tick();
        let sent = Packet { id, wants_answer: true, ..REPLY }.relayed_to(expected);
        assert_eq!(rig.run(Xdp, &Packet { id, ..REPLY }.bytes()), (Bounce, sent.bytes()));
    }
    rig.run(Xdp, &Packet { id: 8, ..FLOODED }.bytes());
    assert_eq!(hops(&rig, SOURCE), [], "nothing is learned over a failed link");
    rig.0.maps.set_link_failure(PREVIOUS, None);
    rig.run(Xdp, &Packet { id: 9, ..FLOODED }.bytes());
    assert_eq!(hops(&rig, SOURCE), [PREVIOUS]);
}

#[test]
fn a_next_hop_that_floods_is_none() {
    let mut rig = rig();
    rig.run(Xdp, &REPLY.bytes());
    assert_eq!(rig.run(Xdp, &Packet { source: ME, from: NEXT.mac, ..FLOODED }.bytes()).0, Drop);
    assert_eq!(hops(&rig, FAR), []);
}

#[test]
fn applications_see_neither_dummies_nor_the_flag_and_the_daemon_hears_what_it_owes() {
    let mut rig = rig();
    let answer = Packet { dest: ME, protocol: 59, len: 20, ..FLOODED };
    assert_eq!(rig.run(TcIn, &answer.bytes()).0, Drop);
    assert_eq!(rig.run(TcIn, &Packet { source: FAR, len: 21, ..answer }.bytes()).0, Drop);
    let data = Packet { source: NARROW, dest: ME, ..FLOODED };
    assert_eq!(rig.run(TcIn, &data.bytes()), (Redirect, Packet { to: DEVICE, wants_answer: false, ..data }.bytes()));

    let reports = rig.reports();
    let events: Vec<_> = reports.iter().map(|report| report.event().unwrap()).collect();
    assert_eq!(events, [Event::InDebt(FAR), Event::InDebt(NARROW)]);
    assert_eq!(rig.counters(), [("delivered", 1), ("routes_learned", 3), ("dummies_received", 2)]);
}

#[test]
fn only_a_released_packet_is_flooded_by_its_origin_and_a_static_route_wins() {
    let mut rig = rig();
    assert_eq!(rig.run(TcOut, &LOCAL.bytes()).0, Pass);
    let (action, frame) = rig.run(TcOut, &Packet { from: RELEASED, ..LOCAL }.bytes());
    let flooded = Packet { to: Mac::BROADCAST, from: RADIO, id: id_of(&frame), wants_answer: true, ..LOCAL };
    assert_eq!((action, frame), (Redirect, flooded.bytes()));

    rig.run(Xdp, &REPLY.bytes());
    rig.0.maps.set_route(FAR, RouteEntry::new_static([SIDE]));
    assert_eq!(rig.run(TcOut, &LOCAL.bytes()).1[..6], SIDE.mac.0);
}

#[test]
fn a_flood_whose_ttl_ends_gets_no_error_and_one_from_a_group_teaches_nothing() {
    let mut rig = rig();
    assert_eq!(rig.run(Xdp, &Packet { from: Mac::BROADCAST, ..FLOODED }.bytes()).0, Drop);
    assert_eq!(hops(&rig, SOURCE), []);
    assert_eq!(rig.run(Xdp, &Packet { ttl: 1, ..FLOODED }.bytes()).0, Drop);
    assert_eq!(rig.reports().len(), 0);
}

#[test]
fn traces_are_written_only_while_they_are_watched() {
    let mut rig = rig();
    let mut watch = rig.0.programs.take_watch().unwrap();
    for (source, watched, traces) in [(SOURCE, false, 0), (NARROW, true, 2), (UNKNOWN, false, 0)] {
        watch.set(watched).unwrap();
        // The first packet makes a new route, and the second a drop.
        (0..2).for_each(|_| drop(rig.run(Xdp, &Packet { source, ..FLOODED }.bytes())));
        assert_eq!(std::iter::from_fn(|| watch.next_trace()).count(), traces);
    }
}
