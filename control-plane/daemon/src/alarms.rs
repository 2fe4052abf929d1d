//! Log lines for the counters that call for action. Each names the way out.

use std::collections::BTreeMap;
use std::time::Duration;

use tracing::warn;
use xdpmesh_common::counters::Counter;
use xdpmesh_common::event::Alarm;
use xdpmesh_routing::{Instant, Stat, Stats};

/// The shortest time between two lines about one counter.
const QUIET: Duration = Duration::from_secs(60);

const OF_CONTROL_PLANE: [(Stat, &str); 3] = [
    (Stat::FullRoutes, "the route table is full, so new destinations cannot be reached: raise --max-routes"),
    (Stat::FullNeighbors, "the neighbour table is full, so new neighbours are ignored: raise --max-neighbors"),
    (
        Stat::FullRequests,
        "the request table is full, so some searches are not relayed: a node may be scanning the mesh",
    ),
];

#[derive(Default)]
pub struct Alarms {
    logged: BTreeMap<&'static str, Instant>,
    counts: [u64; OF_CONTROL_PLANE.len()],
}

impl Alarms {
    pub fn note(&mut self, alarm: Alarm, now: Instant) {
        let (Some(counter), node) = (alarm.counter(), alarm.node) else { return };
        let words = match counter {
            Counter::ConstantIds => &format!(
                "packets for {node} keep coming with one IP ID, and are dropped as duplicates: \
                 make the generator count up the ID, or run with --damping off"
            ),
            Counter::FullWindows => "the table of damping windows is full, so duplicates may pass: raise --max-streams",
            Counter::FullIdCounters => "the table of ID counters is full, so the idlest make room: raise --max-streams",
            Counter::FullLearned => "the table of learned routes is full, so the idlest make room: raise --max-routes",
            _ => return,
        };
        self.log(counter.name(), words, now);
    }

    pub fn follow(&mut self, stats: &Stats, now: Instant) {
        for (place, (stat, words)) in OF_CONTROL_PLANE.into_iter().enumerate() {
            if std::mem::replace(&mut self.counts[place], stats.get(stat)) != stats.get(stat) {
                self.log(stat.name(), words, now);
            }
        }
    }

    fn log(&mut self, counter: &'static str, words: &str, now: Instant) {
        if self.logged.get(counter).is_none_or(|&at| now - at >= QUIET) {
            self.logged.insert(counter, now);
            warn!("{words} (counted as {counter})");
        }
    }
}
