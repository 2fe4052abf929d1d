//! Announcements that no longer hold, routers that have missed them, and mistakes that they show.

use std::net::IpAddr;
use std::time::Duration;

use xdpmesh_common::MeshAddr;
use xdpmesh_common::control::{BootId, KIND_ANNOUNCE};
use xdpmesh_common::counters::Counter;
use xdpmesh_common::edge::Standing;
use xdpmesh_routing::dos::DosConfig;
use xdpmesh_routing::edge::Policy;
use xdpmesh_routing::testing::node_config;
use xdpmesh_routing::{Concern, Instant, ProtocolConfig, Router, Stat};

use crate::edge::MINUTE;
use crate::net::{ALL, DOS, DSR, Net, Node, SOUND, addr, is_envelope, line, mac, ms};

/// These contain the address that `gateway_of` sends to.
const LONG: &str = "198.51.100.0/25";
const SHORT: &str = "198.51.100.0/24";
const DEFAULT: &str = "0.0.0.0/0";

impl Net {
    fn announcing(mut self, prefixes: &[&str]) -> Self {
        prefixes.iter().enumerate().for_each(|(node, prefixes)| self.announce(node, prefixes));
        self.run(ms(5000));
        self
    }

    /// Node 0 sends until `gateway` gets a packet. Returns how long that took, if under `limit`.
    fn time_until(&mut self, gateway: usize, limit: Duration) -> Option<Duration> {
        let began = self.now;
        while self.gateway_of(false, 1) != Some(gateway) {
            if self.now - began > limit {
                return None;
            }
        }
        Some(self.now - began)
    }

    fn set_uplink(&mut self, node: usize, is_up: bool) {
        let now = self.now;
        self.step(node, |node| node.drive(|router, maps| router.set_uplink(now, maps, is_up)));
        self.run(ms(200));
    }

    fn open_concerns(&self, node: usize) -> Vec<Concern> {
        self.nodes[node].router.concerns().map(|open| open.concern).collect()
    }
}

#[test]
fn a_dead_routers_longer_prefix_stops_hiding_a_shorter_one_everywhere() {
    for (setup, shorter) in ALL.into_iter().zip([SHORT, DEFAULT].into_iter().cycle()) {
        let mut net = Net::ready(&[(0, 1), (0, 2), (2, 3)], setup(), 1).announcing(&["", LONG, shorter, ""]);
        assert_eq!(net.gateway_of(false, 1), Some(1));
        net.cut(0, 1);
        let took = net.time_until(2, MINUTE).unwrap();
        assert!((30..35).contains(&took.as_secs()), "{took:?}");
        assert_eq!([0, 2, 3].map(|node| net.prefixes(node)), [[shorter]; 3]);

        // It was only cut off, and says so once it is polled.
        net.join(0, 1, SOUND);
        net.run(ms(5000));
        assert_eq!((net.gateway_of(false, 1), net.prefixes(3).len()), (Some(1), 2));
        net.assert_silent();
    }
}

#[test]
fn a_lan_with_no_rival_goes_after_ten_minutes_and_the_last_gateway_stays() {
    for (prefix, left) in [(LONG, 0), (DEFAULT, 1)] {
        let mut net = Net::new(&line(3)).announcing(&["", "", prefix]);
        net.cut(1, 2);
        assert_eq!((net.time_until(2, 9 * MINUTE), net.standings()), (None, vec![(addr(2), Standing::Silent)]));
        assert_eq!((net.time_until(2, 2 * MINUTE), net.prefixes(1).len()), (None, left));
    }
}

#[test]
fn a_router_that_alone_cannot_reach_an_announcer_withdraws_its_prefix_only_once() {
    let mut net = Net::new(&[(0, 1), (1, 2), (0, 3), (1, 4)]).announcing(&["", "", LONG, DEFAULT, ""]);
    net.drops = |from, to, frame| (from, to) == (0, 1) && !(is_envelope(frame) && frame[15] == KIND_ANNOUNCE);
    let mut corrections = Vec::new();
    for _ in 0..20 {
        assert_eq!(net.time_until(2, MINUTE), None);
        let is_edition = |(at, from, frame): &(Instant, usize, Vec<u8>)| {
            *from == 2
                && net.now - *at <= MINUTE
                && frame[15] == KIND_ANNOUNCE
                && frame.windows(4).any(|it| it == [198, 51, 100, 0])
        };
        corrections.push(net.air.iter().any(is_edition));
        assert_eq!(net.prefixes(4).len(), 2);
    }
    assert_eq!(corrections.iter().filter(|&&it| it).count(), 1);
    assert!(corrections[0] && net.standings().contains(&(addr(2), Standing::Lost)));
}

#[test]
fn a_router_that_was_cut_off_itself_withdraws_nobodys_prefixes() {
    // Node 0 is first a client of two gateways, and then the gateway of a LAN.
    for prefixes in [["", "", DEFAULT, DEFAULT], [DEFAULT, "", LONG, ""]] {
        let mut net = Net::new(&[(0, 1), (1, 2), (1, 3)]).announcing(&prefixes);
        assert_eq!(net.gateway_of(false, 1), Some(2));
        let table = net.nodes[1].router.prefixes().cloned().unwrap();
        net.cut(0, 1);
        assert_eq!(net.time_until(2, 12 * MINUTE), None);
        net.join(0, 1, SOUND);
        assert!((0..50).any(|_| net.gateway_of(false, 1).is_some()));
        assert_eq!(net.time_until(1, 2 * MINUTE), None);
        assert!(std::sync::Arc::ptr_eq(&table, net.nodes[1].router.prefixes().unwrap()));
    }
}

#[test]
fn a_lan_that_was_withdrawn_while_apart_returns_although_no_neighbour_remembers_it() {
    let mut net = Net::new(&[(0, 1), (1, 2), (0, 3)]).announcing(&["", "", LONG, DEFAULT]);
    net.cut(1, 2);
    assert!(net.time_until(3, MINUTE).is_some());
    net.reboot(1);
    net.announce(1, "");
    net.run(2 * MINUTE);
    net.join(1, 2, SOUND);
    net.run(MINUTE);
    assert_eq!(net.gateway_of(false, 1), Some(2));
    net.assert_silent();
}

#[test]
fn a_neighbour_that_changes_its_address_is_not_polled_under_the_old_one() {
    let mut net = Net::new(&line(2)).announcing(&[DEFAULT, ""]);
    let config = node_config(MeshAddr::new(addr(8), 16).unwrap(), BootId(8), mac(1));
    net.nodes[1].router = Router::new(config, ProtocolConfig::Dos(DosConfig::default()).build(), 1, net.now);
    net.announce(1, LONG);
    net.assert_silent();
    assert_eq!(net.prefixes(0).len(), 2);
}

#[test]
fn a_resolver_reaches_the_other_gateway_with_its_first_retry() {
    for setup in ALL {
        let mut net = Net::ready(&[(0, 1), (0, 2), (2, 3)], setup(), 1).with_gateways(&[1, 3]);
        assert_eq!(net.gateway_of(false, 1), Some(1));
        net.run(ms(15_000));
        net.cut(0, 1);
        assert_eq!(net.gateway_of(false, 1), None);
        net.run(ms(1900));
        assert_eq!(net.gateway_of(false, 1), Some(3));
    }
}

#[test]
fn idle_halves_catch_up_after_ever_rarer_polls_and_fall_silent() {
    for (apart, most_polls, catch_up) in [(MINUTE, 20, ms(15_000)), (24 * 60 * MINUTE, 140, 15 * MINUTE)] {
        let mut net = Net::new(&line(4)).announcing(&["", "", "", ""]);
        net.cut(1, 2);
        net.announce(0, "192.168.1.0/24");
        net.announce(3, "192.168.4.0/24");
        net.run(ms(3500));
        let before = net.stat(1, Stat::AnnouncementsSent);
        net.run(apart);
        assert!((10..=most_polls).contains(&(net.stat(1, Stat::AnnouncementsSent) - before)));
        assert_eq!(net.prefixes(0).len(), 1);
        net.join(1, 2, SOUND);
        net.run(catch_up);
        assert!((0..4).all(|node| net.prefixes(node).len() == 2));
        net.assert_silent();
    }
}

#[test]
fn a_neighbour_that_never_returns_is_given_up_after_a_week() {
    let mut net = Net::new(&line(2)).announcing(&[DEFAULT, ""]);
    net.cut(0, 1);
    net.set_uplink(0, false);
    net.run(6 * 24 * 60 * MINUTE);
    assert!(net.nodes[0].router.deadline().is_some());
    net.run(2 * 24 * 60 * MINUTE);
    assert_eq!(net.nodes[0].router.deadline(), None);
}

#[test]
fn a_far_gateway_with_a_higher_priority_gets_new_flows_while_it_works() {
    let mut net = Net::new(&[(0, 1), (0, 2), (2, 3)]).announcing(&["", DEFAULT, ""]);
    assert_eq!(net.gateway_of(false, 1), Some(1));
    let Node { router, host, .. } = &mut net.nodes[3];
    let policy = Policy::new(router.config().addr, &[DEFAULT.parse().unwrap()], None).unwrap();
    router.start_edge(net.now, host, policy.with_priority(10).unwrap(), true);
    net.run(ms(1000));
    assert_eq!((net.prefixes(0), net.nodes[3].router.announced().len()), (vec![DEFAULT.into()], 1));
    assert_eq!([1, 2].map(|port| net.gateway_of(false, port)), [Some(1), Some(3)]);

    net.set_uplink(3, false);
    assert_eq!(net.gateway_of(false, 2), Some(1));
    net.set_uplink(3, true);
    assert_eq!(net.gateway_of(false, 3), Some(3));
    net.cut(2, 3);
    assert!((4..20).any(|port| net.gateway_of(false, port) == Some(1)));
}

#[test]
fn a_gateway_with_no_uplink_uses_another_that_has_one() {
    let mut net = Net::new(&line(3)).with_gateways(&[0, 2]);
    net.gateway_of(false, 1);
    assert_eq!(net.counter(0, Counter::Wrapped), 0);
    net.set_uplink(0, false);
    assert_eq!(net.gateway_of(false, 1), Some(2));
    net.set_uplink(2, false);
    assert_ne!(net.gateway_of(false, 1), Some(2));
    assert_eq!([net.counter(0, Counter::Wrapped), net.stat(0, Stat::IcmpSent)], [1, 2]);
    net.assert_silent();
}

#[test]
fn a_tunnels_peer_is_never_sought_through_the_mesh() {
    let mut net = Net::new(&line(2)).with_gateways(&[1]);
    for (peer, is_wrapped) in [([198, 51, 100, 1], false), ([198, 51, 100, 2], true)] {
        net.nodes[0].router.set_underlay([IpAddr::from(peer)].into());
        net.run(ms(100));
        assert_eq!(net.gateway_of(false, 1) == Some(1), is_wrapped);
    }
    assert_eq!([net.counter(0, Counter::Wrapped), net.stat(0, Stat::IcmpSent)], [1, 1]);
}

#[test]
fn the_hop_limit_is_where_routes_end() {
    for setup in [DOS, DSR] {
        let limit = usize::from(Net::start(&line(2), setup(), 1).nodes[0].router.hop_limit());
        let mut net = Net::ready(&line(limit + 2), setup(), 1).with_gateways(&[limit + 1]);
        assert_eq!(
            usize::from(net.nodes[0].router.prefixes().unwrap().values().flatten().next().unwrap().hops),
            limit + 1
        );
        [limit, limit + 1].into_iter().for_each(|dest| net.flow(0, dest, ms(3000)));
        assert_eq!([limit, limit + 1].map(|dest| net.nodes[dest].received.is_empty()), [false, true]);
    }
}

#[test]
fn both_neighbours_name_another_prefix_length_until_it_is_mended() {
    let mut net = Net::new(&line(2)).announcing(&["", ""]);
    for (len, concerns) in
        [(24, [vec![Concern::OtherPrefixLength(24)], vec![Concern::OtherPrefixLength(16)]]), (16, [vec![], vec![]])]
    {
        let config = node_config(MeshAddr::new(addr(1), len).unwrap(), BootId(len.into()), mac(1));
        net.nodes[1].router = Router::new(config, ProtocolConfig::Dos(DosConfig::default()).build(), 1, net.now);
        net.announce(1, "");
        net.assert_silent();
        assert_eq!([0, 1].map(|node| net.open_concerns(node)), concerns);
    }
}

#[test]
fn a_missing_key_is_listed_until_the_neighbour_has_it() {
    let mut net = Net::new(&line(2));
    for (node, concerns) in [(0, vec![Concern::NoKey]), (1, vec![])] {
        net.keys.insert(node, "a-key-that-is-not-guessed".into());
        net.resume(node);
        net = net.announcing(&["", ""]);
        assert_eq!(net.open_concerns(0), concerns);
    }
}

#[test]
fn a_neighbour_in_another_prefix_is_named() {
    let mut net = Net::new(&line(2));
    let config = node_config("10.43.0.2/16".parse().unwrap(), BootId(8), mac(1));
    net.nodes[1].router = Router::new(config, ProtocolConfig::Dos(DosConfig::default()).build(), 1, net.now);
    let net = net.announcing(&["", ""]);
    assert_eq!([0, 1].map(|node| net.open_concerns(node)), [[Concern::OutsidePrefix]; 2]);
}
