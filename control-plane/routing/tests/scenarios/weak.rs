//! Searches over links that lose broadcasts, in dense cells, and beside a scan.

use xdpmesh_routing::Stat;

use crate::net::{DOS, DSR, Net, ORDERED, Path, SOUND, line, ms};

#[test]
fn first_packets_cross_five_hops_that_lose_a_quarter_of_their_broadcasts() {
    for idle_ms in [15_000, 120_000] {
        let mut net = Net::ready(&line(6), DOS(), 1);
        line(6).into_iter().for_each(|(a, b)| net.join(a, b, Path { broadcast_loss: 0.25, ..SOUND }));
        let mut late = 0;
        for packet in 0..100 {
            net.send(0, 5);
            net.run(ms(1000));
            late += usize::from(!net.numbers_at(5).contains(&packet));
            net.run(ms(idle_ms));
        }
        assert_eq!((net.numbers_at(5).len(), net.stat(0, Stat::Discoveries)), (100, 100));
        assert!(net.total(Stat::RequestsRepeated) > 0 && late <= 5, "{late} are late");
    }
}

#[test]
fn a_chain_that_loses_a_fifth_on_each_hop_delivers_what_its_links_let_through() {
    for (setup, seed) in ORDERED[..3].iter().chain([&DSR]).flat_map(|setup| (0..8).map(move |seed| (setup(), seed))) {
        let mut net = Net::ready(&line(6), setup, seed);
        line(6).into_iter().for_each(|(a, b)| net.join(a, b, Path { loss: 0.2, ..SOUND }));
        let share = (1.0 - net.loss_of_flow(0, 5, ms(30_000))) / 0.8_f64.powi(5);
        let pause = net.longest_gap_at(5);
        assert!((0.9..1.1).contains(&share) && pause < ms(2500), "{setup:?}, seed {seed}: {share}, {pause:?}");
    }
}

#[test]
fn in_a_dense_cell_few_relays_repeat_a_request() {
    let cell = (0..24).flat_map(|a| (0..a).map(move |b| (a, b)));
    let mut net = Net::new(&Vec::from_iter(cell.chain([(23, 24)])));
    net.send(1, 24);
    net.run(ms(15_000));
    let before = net.total(Stat::ControlFramesSent);
    net.send(0, 24);
    net.run(ms(50));
    assert_eq!(net.numbers_at(24), [0, 1], "the only relay that knows the destination must not keep silent");
    assert!(net.total(Stat::RelaysSuppressed) >= 12 && net.total(Stat::ControlFramesSent) - before <= 14);
}

#[test]
fn a_destination_that_was_far_is_sought_without_the_small_rings() {
    let mut net = Net::new(&line(7));
    for (packet, requests) in [(0, 2), (1, 3)] {
        net.send(0, 6);
        net.run(ms(50));
        assert_eq!(net.numbers_at(6).contains(&packet), packet == 1);
        net.run(ms(16_000));
        assert_eq!(net.stat(0, Stat::RequestsSent), requests);
    }
    assert_eq!(net.total(Stat::Refreshes), 0, "one packet is no reason for a refresh");
}

#[test]
fn a_scan_does_not_cut_a_router_off_from_a_destination_that_it_has_reached() {
    let mut net = Net::new(&line(4));
    net.send(0, 3);
    net.run(ms(60_000));
    for absent in 0..3000 {
        net.send(0, 1000 + absent);
        net.run(ms(3));
        if absent == 2000 {
            assert!(net.stat(0, Stat::SearchesLimited) + net.stat(0, Stat::DropBufferFull) > 1000);
            net.send(0, 3);
        }
    }
    assert_eq!(net.numbers_at(3).len(), 2);
}
