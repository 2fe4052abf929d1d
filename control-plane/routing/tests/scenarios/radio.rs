//! What a radio's driver tells the router, truly or not.

use std::time::Duration;

use xdpmesh_routing::Stat;
use xdpmesh_routing::link::StationCounters;

use crate::net::{Net, SOUND, is_control, line, mac, ms};

/// Node 0's driver for its link to node 1.
#[derive(Default)]
struct Driver {
    frames_seen: usize,
    packets: u32,
    failed: u32,
    inactive: Duration,
}

impl Driver {
    /// Sends 4 packets a second for `span`. The driver's counters pass through `distort`.
    fn flow(&mut self, net: &mut Net, span: Duration, distort: fn(&mut StationCounters)) {
        net.nodes[0].router.describe_interface(0, true, None);
        for tick in 0..span.as_millis() / 5 {
            if tick % 50 == 0 {
                net.send(0, 2);
            }
            net.run(ms(5));
            self.inactive += ms(5);
            let (now, is_linked) = (net.now, net.paths.contains_key(&(0, 1)));
            let new = net.air[std::mem::replace(&mut self.frames_seen, net.air.len())..].to_vec();
            for (_, _, frame) in new.into_iter().filter(|(_, from, frame)| *from == 0 && frame[..6] == mac(1).0) {
                self.packets += 1;
                if is_linked {
                    self.inactive = Duration::ZERO
                } else {
                    self.failed += 1
                }
                if is_control(&frame) {
                    net.step(0, |node| {
                        node.drive(|router, maps| router.note_tx_status(now, maps, 0, &frame, is_linked))
                    });
                }
            }
            while let Some(link) = net.nodes[0].router.poll_station_query() {
                let mut counters = StationCounters::default();
                (counters.tx_packets, counters.tx_failed) = (Some(self.packets), Some(self.failed));
                counters.inactive = Some(self.inactive + ms(100));
                distort(&mut counters);
                net.step(0, |node| node.drive(|router, maps| router.note_station_counters(now, maps, link, counters)));
            }
        }
    }
}

#[test]
fn sound_counters_save_most_echoes_and_odd_ones_do_no_harm() {
    let drivers: [fn(&mut StationCounters); 5] = [
        |_| {},
        |counters| *counters = StationCounters::default(),
        |counters| counters.tx_packets = Some(7),
        |counters| counters.tx_packets = counters.tx_packets.map(|packets| packets / 16 * 16),
        |counters| (counters.tx_failed, counters.inactive) = (counters.tx_packets, Some(ms(5000))),
    ];
    let echoes = drivers.map(|distort| {
        let mut net = Net::new(&line(3));
        Driver::default().flow(&mut net, ms(30_000), distort);
        assert!(net.stat(0, Stat::StationPolls) >= 120);
        assert_eq!(net.numbers_at(2), Vec::from_iter(0..120));
        assert_eq!([Stat::LinksSuspected, Stat::LinkFailures].map(|stat| net.total(stat)), [0, 0]);
        net.stat(0, Stat::EchoesSent)
    });
    // The budget for this flow is 42 echoes.
    assert!(echoes[0] <= 8 && echoes.iter().all(|&count| count <= 45), "{echoes:?}");
}

#[test]
fn once_an_echo_has_confirmed_the_counters_they_end_a_link_alone() {
    let (mut net, mut driver) = (Net::new(&line(3)), Driver::default());
    let unacknowledged = [1, 2].map(|failures| {
        net.join(0, 1, SOUND);
        driver.flow(&mut net, ms(10_000), |_| {});
        let before = net.stat(0, Stat::UnicastsUnacknowledged);
        assert_eq!(net.successors(0, 2), [1]);
        net.cut(0, 1);
        driver.flow(&mut net, ms(100), |_| {});
        assert_eq!(net.stat(0, Stat::LinkFailures), failures);
        net.stat(0, Stat::UnicastsUnacknowledged) - before
    });
    assert_eq!(unacknowledged, [1, 0]);
}
