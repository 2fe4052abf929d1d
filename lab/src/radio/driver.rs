//! A Wi-Fi driver as a deployed daemon sees it. It has counters for each station, which must be asked for, and it tells
//! the fate of the daemon's own frames. It tells nothing of single data frames, and hands none back.

use std::collections::BTreeMap;
use std::time::Duration;

use xdpmesh_routing::link::StationCounters;

#[derive(Clone, Copy, Debug, Default)]
struct Station {
    packets: u32,
    failed: u32,
    last_active: Duration,
}

#[derive(Clone, Debug, Default)]
pub struct Driver {
    stations: BTreeMap<usize, Station>,
}

impl Driver {
    pub fn note_heard(&mut self, neighbor: usize, now: Duration) {
        self.stations.entry(neighbor).or_default().last_active = now;
    }

    /// The MAC has finished with a unicast. The station's counters show it only from now on.
    pub fn note_sent(&mut self, neighbor: usize, is_acknowledged: bool, now: Duration) {
        let station = self.stations.entry(neighbor).or_default();
        station.packets = station.packets.wrapping_add(1);
        if is_acknowledged {
            station.last_active = now;
        } else {
            station.failed = station.failed.wrapping_add(1);
        }
    }

    /// Returns `None` for a station that the radio has never met.
    pub fn counters(&self, neighbor: usize, now: Duration) -> Option<StationCounters> {
        let (station, mut counters) = (self.stations.get(&neighbor)?, StationCounters::default());
        (counters.tx_packets, counters.tx_failed) = (Some(station.packets), Some(station.failed));
        counters.inactive = Some(now - station.last_active);
        Some(counters)
    }
}
