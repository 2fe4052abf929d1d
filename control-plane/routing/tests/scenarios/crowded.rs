//! A slow channel that many share, and the MAC's reports that a simulator can give.

use xdpmesh_common::Link;
use xdpmesh_routing::Stat;
use xdpmesh_routing::dos::wire::Message;

use crate::net::{DOS, Net, ON_DEMAND, Path, SOUND, Setup, addr, is_envelope, line, mac, ms};

/// A link with round trips of 4 to 8 ms, on which three neighbours make the channel count as crowded.
const SHARED: Path = Path { delay: ms(2), jitter: ms(2), ..SOUND };
/// A path from 0 to 3, by 1 and then 2. Node 4 hears 1 and 3, and nodes 5 and 6 only listen.
const EDGES: [(usize, usize); 9] = [(0, 1), (1, 2), (2, 3), (1, 4), (4, 3), (0, 5), (0, 6), (1, 5), (1, 6)];

/// Returns a mesh in which a flow from 0 to 3 has run for `seconds`.
fn flowing(setup: Setup, path: Path, seconds: u64) -> Net {
    let mut net = Net::ready(&EDGES, setup, 1);
    EDGES.iter().for_each(|&(a, b)| net.join(a, b, path));
    net.flow(0, 3, ms(1000 * seconds));
    net
}

#[test]
fn a_shared_channel_raises_no_false_alarm_and_spare_hops_get_no_echoes() {
    for setup in [DOS(), Setup::Dir, Setup::Aodv, Setup::Mraodv { mnh: false }] {
        let mut net = flowing(setup, SHARED, 2);
        let (spare, since) = ([2, 4].into_iter().find(|&relay| !net.carries_data(1, relay)).unwrap(), net.now);
        assert_eq!((net.loss_of_flow(0, 3, ms(4000)), net.total(Stat::LinksSuspected)), (0.0, 0), "{setup:?}");
        let is_echo_to_spare = |frame: &[u8]| is_envelope(frame) && frame[15] == 1 && frame[..6] == mac(spare).0;
        assert!(!net.air.iter().any(|(at, _, frame)| *at > since && is_echo_to_spare(frame)), "{setup:?}");
    }
}

#[test]
fn a_cut_is_repaired_within_half_a_second() {
    for setup in ON_DEMAND.map(|setup| setup()) {
        let mut net = flowing(setup, SHARED, 3);
        let relay = [2, 4].into_iter().find(|&relay| net.carries_data(1, relay)).unwrap();
        net.cut_in_use(1, relay);
        net.flow(0, 3, ms(2000));
        assert!(net.stat(1, Stat::LinksSuspected) > 0 && net.carries_data(6 - relay, 3), "{setup:?}");
        assert!(net.longest_gap_at(3) < ms(500), "{setup:?}: {:?}", net.longest_gap_at(3));
    }
}

#[test]
fn a_source_on_a_busy_channel_hears_at_once_of_a_link_that_has_become_very_slow() {
    let mut net = flowing(DOS(), Path { jitter: ms(16), ..SHARED }, 8);
    let cost = |net: &Net| net.nodes[0].router.route_cost(addr(3)).unwrap();
    assert!(cost(&net) < ms(3) && net.total(Stat::Refreshes) <= 1, "{:?}", cost(&net));
    net.nodes[1].router.set_link_rate(0, Some(1_000_000));
    net.flow(0, 3, ms(1000));
    assert!(cost(&net) > ms(12), "{:?}", cost(&net));
}

/// Strands a packet at node 1, whose only remaining way on is node 4, through which it knows no route.
fn strand_a_packet(setup: Setup) -> Net {
    let mut net = Net::ready(&EDGES, setup, 1);
    net.overhearing = false;
    EDGES.iter().filter(|&&edge| edge != (1, 4)).for_each(|&(a, b)| net.join(a, b, SHARED));
    net.cut(1, 4);
    net.flow(0, 3, ms(1000));
    net.send(4, 3);
    net.run(ms(300));
    net.join(1, 4, SHARED);
    net.cut(1, 2);
    net.send(0, 3);
    net.run(ms(900));
    assert!(net.numbers_at(3).contains(&(net.packets_sent - 1)), "{setup:?}");
    net
}

#[test]
fn a_dos_relay_asks_its_neighbours_where_to_send_a_stranded_packet() {
    let net = strand_a_packet(DOS());
    assert_eq!([Stat::LocalRepairs, Stat::PacketsSalvaged].map(|stat| net.stat(1, stat)), [1, 1]);
    let errors = net.frames_from(1).concat().into_iter().filter(|message| *message == Message::Error { dest: addr(3) });
    assert_eq!(errors.count(), 1);
    assert_eq!((net.successors(1, 3), net.stat(0, Stat::Discoveries)), (vec![4], 1));
}

#[test]
fn a_dir_relay_repairs_without_troubling_the_source() {
    let net = strand_a_packet(Setup::Dir);
    assert_eq!([Stat::LocalRepairs, Stat::ErrorsSent].map(|stat| net.stat(1, stat)), [1, 0]);
    assert_eq!((net.successors(0, 3), net.successors(1, 3)), (vec![1], vec![4]));
}

#[test]
fn a_search_waits_longer_while_frames_wait_for_the_air() {
    let attempts = |path: Path| {
        let mut net = flowing(DOS(), SHARED, 1);
        [1, 5, 6].into_iter().for_each(|neighbor| net.join(0, neighbor, path));
        // A congested channel gets few echoes, so its delay takes a while to show.
        net.flow(0, 3, ms(12_000));
        let before = net.stat(0, Stat::RequestsSent);
        net.send(0, 99);
        net.run(ms(300));
        net.stat(0, Stat::RequestsSent) - before
    };
    assert_eq!([SHARED, Path { delay: ms(15), ..SHARED }].map(attempts), [3, 1]);
}

#[test]
fn a_copy_of_a_request_that_has_queued_for_seconds_starts_no_flood() {
    for setup in ON_DEMAND.map(|setup| setup()) {
        let requests = |delay: u64| {
            let mut net = Net::ready(&[(0, 1), (1, 2), (2, 3), (0, 4)], setup, 1);
            net.paths.insert((4, 2), Path { delay: ms(delay), ..SOUND });
            net.send(0, 99);
            net.run(ms(10_000));
            net.stat(3, Stat::RequestsSent)
        };
        assert!(requests(5000) <= requests(100), "{setup:?}");
    }
}

fn with_mac_reports() -> Net {
    let mut net = Net::new(&line(2));
    for node in &mut net.nodes {
        node.router = node.router.duplicate().unwrap().with_mac_reports();
        node.router.admit_all();
    }
    net.flow(0, 1, ms(100));
    net
}

#[test]
fn the_macs_first_failure_is_retried_and_its_second_ends_the_link() {
    let mut net = with_mac_reports();
    let (now, node) = (net.now, &mut net.nodes[0]);
    let stays =
        [(); 2].map(|()| node.router.note_unacknowledged(now, &mut node.host.tables, Link { iface: 0, mac: mac(1) }));
    assert_eq!((stays, net.successors(0, 1), net.total(Stat::EchoesSent)), ([true, false], vec![], 0));
}

#[test]
fn data_that_never_leaves_the_queue_does_not_keep_its_route() {
    for is_data in [true, false] {
        let mut net = with_mac_reports();
        for _ in 0..14 {
            net.flow(0, 1, ms(1000));
            let (now, node) = (net.now, &mut net.nodes[0]);
            node.router.note_acknowledged(now, &mut node.host.tables, Link { iface: 0, mac: mac(1) }, is_data, ms(1));
        }
        assert_eq!(net.stat(0, Stat::LinkFailures), u64::from(!is_data));
        assert!(net.nodes[0].host.tables.routes.contains_key(&addr(1)));
    }
}
