//! Random faults and hostile frames. `Net` checks for loops after every table change.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rand::RngExt;
use xdpmesh_common::control::{BootId, KIND_DIR, KIND_DOS};
use xdpmesh_common::{Mac, NodeAddr};
use xdpmesh_routing::Stat;
use xdpmesh_routing::dir::{Fd, wire as dir};
use xdpmesh_routing::dos::wire::{Advert, Message, Request};
use xdpmesh_routing::dos::{Label, MAX_DESTINATIONS};
use xdpmesh_routing::wire::ControlFrame;

use crate::net::{Net, ON_DEMAND, Path, SOUND, Setup, addr, grid, line, mac, ms};

#[test]
fn cuts_losses_and_restarts_make_no_loop_and_routes_return() {
    let edges = grid(3);
    for (seed, setup) in (0..90).zip(ON_DEMAND.iter().flat_map(|setup| [setup; 2]).cycle()) {
        let mut net = Net::ready(&edges, setup(), seed);
        net.overhearing = seed % 2 == 0;
        for _ in 0..300 {
            let (a, b) = edges[net.rng.random_range(..edges.len())];
            match net.rng.random_range(0..40) {
                0 => net.reboot(a),
                1..5 => net.cut(a, b),
                5..7 => drop(net.paths.remove(&(a, b))),
                7..14 => net.join(a, b, Path { jitter: ms(30), loss: 0.1, ..SOUND }),
                _ if a > 0 => net.send(a, 0),
                _ => net.send(a, 8),
            }
            let pause = if net.rng.random_ratio(1, 100) { 12_000 } else { net.rng.random_range(0..80) };
            net.run(ms(pause));
        }

        edges.iter().for_each(|&(a, b)| net.join(a, b, SOUND));
        // A route that is still in DSR's caches may cost a packet.
        net.run(ms(if matches!(setup(), Setup::Dsr { .. }) { 60_000 } else { 15_000 }));
        net.nodes[0].received.clear();
        (1..9).for_each(|node| net.send(node, 0));
        net.run(ms(3000));
        assert_eq!(net.numbers_at(0).len(), 8, "seed {seed}");
    }
}

fn frame_from(from: Mac, body: &[u8]) -> Vec<u8> {
    frame_of_kind(KIND_DOS, from, body)
}

fn frame_of_kind(kind: u8, from: Mac, body: &[u8]) -> Vec<u8> {
    ControlFrame { to: mac(1), from, kind, sender: addr(50), boot_id: BootId(1), body }.emit()
}

fn message() -> impl Strategy<Value = Message> {
    let node = || (0..4usize).prop_map(addr);
    let label = || prop_oneof![0..4u128, u128::MAX - 3.., any::<u128>()].prop_map(Label);
    let byte = || prop_oneof![0..3u8, 254u8..];
    let advert = move || {
        let parts = (label(), byte(), any::<u16>());
        parts.prop_map(|(label, distance, millis)| Advert { label, distance, lifetime: ms(millis.into()) })
    };
    let request = (node(), node(), 0..3u32, byte(), byte(), label(), proptest::option::of(advert()));
    prop_oneof![
        request.prop_map(|(dest, origin, id, hop_limit, hops, label, origin_advert)| {
            Message::Request(Request { dest, origin, id, hop_limit, hops, label, origin_advert })
        }),
        (node(), advert()).prop_map(|(dest, advert)| Message::Reply { dest, advert }),
        node().prop_map(|dest| Message::Error { dest }),
    ]
}

fn dir_message() -> impl Strategy<Value = dir::Message> {
    let node = || prop_oneof![0..4usize, 50..51usize].prop_map(addr);
    let fd = || prop_oneof![0..3u32, (1 << 24) - 2..(1u32 << 24) + 2, u32::MAX - 2.., any::<u32>()].prop_map(Fd);
    let byte = || prop_oneof![0..3u8, 254u8..];
    let hop = move || (node(), fd()).prop_map(|(node, max_fd)| dir::PathHop { node, max_fd });
    let path = move || prop_oneof![prop::collection::vec(hop(), 0..4), prop::collection::vec(hop(), 30..=31)];
    let route = proptest::option::of(prop::collection::vec(node(), 0..4));
    prop_oneof![
        (node(), 0..3u32, byte(), path(), route).prop_map(|(dest, id, hop_limit, path, route)| {
            dir::Message::Request(dir::Request { dest, id, hop_limit, path, route })
        }),
        (node(), 0..3u32, fd(), byte(), any::<u16>(), path()).prop_map(
            |(dest, id, feasible, distance, millis, path)| {
                dir::Message::Reply(dir::Reply { dest, id, feasible, distance, lifetime: ms(millis.into()), path })
            }
        ),
        node().prop_map(|dest| dir::Message::Error { dest }),
    ]
}

/// Generates frames from a few unknown senders. A frame may have a byte changed or its end cut off.
fn damaged_frames(kind: u8, body: impl Strategy<Value = Vec<u8>>) -> impl Strategy<Value = Vec<Vec<u8>>> {
    let frame =
        (body, 50..56usize, prop::option::of((14..90usize, any::<u8>()))).prop_map(move |(body, sender, damage)| {
            let mut frame = frame_of_kind(kind, mac(sender), &body);
            match damage {
                Some((at, byte)) if at < frame.len() => frame[at] = byte,
                Some((_, len)) => frame.truncate(len.into()),
                None => {}
            }
            frame
        });
    prop::collection::vec(frame, 1..40)
}

fn delivers_after(mut net: Net, frames: Vec<Vec<u8>>) -> bool {
    for frame in frames {
        net.arrive(1, frame);
        net.run(ms(2));
    }
    net.run(ms(50_000));
    net.send(0, 2);
    net.run(ms(100));
    net.numbers_at(2) == [0]
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn extreme_and_damaged_messages_leave_nothing_behind(frames in damaged_frames(KIND_DOS, message().prop_map(|m| m.emit()))) {
        prop_assert!(delivers_after(Net::new(&line(3)), frames));
    }

    #[test]
    fn the_same_holds_for_dir(frames in damaged_frames(KIND_DIR, dir_message().prop_map(|m| m.emit()))) {
        prop_assert!(delivers_after(Net::dir(&line(3)), frames));
    }
}

#[test]
fn a_message_about_a_stranger_is_refused_whole() {
    let mut net = Net::new(&line(2));
    let advert = Advert { label: Label(5), distance: 1, lifetime: ms(5000) };
    let body = [addr(7), NodeAddr::new(192, 0, 2, 1)].map(|dest| Message::Reply { dest, advert }.emit()).concat();
    net.arrive(1, frame_from(mac(50), &body));
    assert_eq!((net.nodes[1].host.tables.routes.len(), net.stat(1, Stat::DropBadControl)), (0, 1));
}

#[test]
fn the_neighbour_and_destination_tables_are_bounded() {
    let mut net = Net::new(&line(2));
    let advert = Advert { label: Label(5), distance: 1, lifetime: ms(5000) };
    for batch in 0..100 {
        let dests = (0..45).map(|n| NodeAddr::new(10, 42, batch + 1, n));
        let body: Vec<u8> = dests.flat_map(|dest| Message::Reply { dest, advert }.emit()).collect();
        net.arrive(1, frame_from(mac(50), &body));
    }
    assert_eq!(net.nodes[1].host.tables.routes.len(), MAX_DESTINATIONS);

    let mut net = Net::new(&line(2));
    (0..1000u16).for_each(|n| net.arrive(1, frame_from(Mac([2, 9, 9, 9, (n >> 8) as u8, n as u8]), &[])));
    assert_eq!((net.nodes[1].router.neighbors().count(), net.stat(1, Stat::DropTableFull)), (256, 744));
}
