//! The rate limits, and that a flow's repair gets past them.

use xdpmesh_common::event::Event;
use xdpmesh_routing::{Input, Stat};

use crate::net::{ALL, DIAMOND, Net, ORDERED, addr, line, ms};

#[test]
fn a_scan_is_slowed_and_a_broken_route_is_still_repaired() {
    for setup in ALL {
        let mut net = Net::ready(&DIAMOND, setup(), 1);
        net.cut(0, 2);
        net.flow(0, 3, ms(200));
        for tick in 0..400 {
            if tick == 200 {
                net.cut(0, 1);
                net.join(0, 2, crate::net::SOUND);
            }
            (0..4).for_each(|host| net.send(0, 1000 + 4 * tick + host));
            net.flow(0, 3, ms(20));
        }
        assert!(net.longest_gap_at(3) < ms(500), "{:?}: {:?}", setup(), net.longest_gap_at(3));
        assert!(net.stat(0, Stat::Discoveries) <= 256 + 80 + 2 && net.stat(0, Stat::SearchesLimited) > 0);
    }
}

#[test]
fn errors_for_relayed_packets_and_icmp_have_a_rate() {
    for setup in ORDERED {
        let mut net = Net::ready(&line(2), setup(), 1);
        net.flow(0, 1, ms(50));
        let quote = net.air.iter().rfind(|(_, _, frame)| frame[12..14] == [8, 0]).unwrap().2[14..].to_vec();
        for _ in 0..2000 {
            net.input(1, Input::Event(Event::NoRoute(addr(9))));
            net.input(1, Input::Event(Event::TtlExpired { quote: &quote }));
            net.run(ms(1));
        }
        let counts =
            [Stat::ErrorsSent, Stat::ErrorsLimited, Stat::IcmpSent, Stat::IcmpLimited].map(|stat| net.stat(1, stat));
        assert_eq!(counts, [656, 1344, 456, 1544]);
    }
}
