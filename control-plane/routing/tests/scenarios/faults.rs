//! Random faults and hostile frames. `Net` checks for loops after every table change.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rand::RngExt;
use xdpmesh_common::control::{BootId, KIND_DOS};
use xdpmesh_common::{Mac, NodeAddr};
use xdpmesh_routing::Stat;
use xdpmesh_routing::dos::wire::{Advert, Message, Request};
use xdpmesh_routing::dos::{Label, MAX_DESTINATIONS};
use xdpmesh_routing::wire::ControlFrame;

use crate::net::{Net, Path, SOUND, addr, grid, line, mac, ms};

#[test]
fn cuts_losses_and_restarts_make_no_loop_and_routes_return() {
    let edges = grid(3);
    for seed in 0..60 {
        let mut net = Net::seeded(&edges, seed);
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
        net.run(ms(15_000));
        net.nodes[0].received.clear();
        (1..9).for_each(|node| net.send(node, 0));
        net.run(ms(3000));
        assert_eq!(net.numbers_at(0).len(), 8, "seed {seed}");
    }
}

fn frame_from(from: Mac, body: &[u8]) -> Vec<u8> {
    ControlFrame { to: mac(1), from, kind: KIND_DOS, sender: addr(50), boot_id: BootId(1), body }.emit()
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

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn extreme_and_damaged_messages_leave_nothing_behind(
        frames in prop::collection::vec((message(), 50..56usize, prop::option::of((14..90usize, any::<u8>()))), 1..40),
    ) {
        let mut net = Net::new(&line(3));
        for (message, sender, damage) in frames {
            let mut frame = frame_from(mac(sender), &message.emit());
            match damage {
                Some((at, byte)) if at < frame.len() => frame[at] = byte,
                Some((_, len)) => frame.truncate(len.into()),
                None => {}
            }
            net.arrive(1, frame);
            net.run(ms(2));
        }
        net.run(ms(50_000));
        net.send(0, 2);
        net.run(ms(100));
        prop_assert_eq!(net.numbers_at(2), [0]);
    }
}

#[test]
fn a_message_about_a_stranger_is_refused_whole() {
    let mut net = Net::new(&line(2));
    let advert = Advert { label: Label(5), distance: 1, lifetime: ms(5000) };
    let body = [addr(7), NodeAddr::new(192, 0, 2, 1)].map(|dest| Message::Reply { dest, advert }.emit()).concat();
    net.arrive(1, frame_from(mac(50), &body));
    assert_eq!((net.nodes[1].tables.routes.len(), net.stat(1, Stat::DropBadControl)), (0, 1));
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
    assert_eq!(net.nodes[1].tables.routes.len(), MAX_DESTINATIONS);

    let mut net = Net::new(&line(2));
    (0..1000u16).for_each(|n| net.arrive(1, frame_from(Mac([2, 9, 9, 9, (n >> 8) as u8, n as u8]), &[])));
    assert_eq!((net.nodes[1].router.neighbors().count(), net.stat(1, Stat::DropTableFull)), (256, 744));
}
