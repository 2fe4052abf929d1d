//! Log lines for the counters and neighbours that need an operator's attention. Each line suggests a remedy.

use std::collections::BTreeMap;
use std::time::Duration;

use tracing::warn;
use xdpmesh_common::counters::Counter;
use xdpmesh_common::event::Alarm;
use xdpmesh_common::{Link, NodeAddr};
use xdpmesh_routing::{Concern, Instant, Stat, Stats};

/// The shortest time between two lines about one counter.
const QUIET: Duration = Duration::from_secs(60);

/// How many logged concerns are remembered. Further ones are not logged until an entry is `CONCERN_MEMORY` old.
const MAX_CONCERNS: usize = 256;
const CONCERN_MEMORY: Duration = Duration::from_secs(3600);

const OF_CONTROL_PLANE: [(Stat, &str); 7] = [
    (
        Stat::FullGroups,
        "there are more groups than this router or the mesh has room for: list those that matter with --multicast",
    ),
    (Stat::FullAnnouncements, "too many routers have announced prefixes or groups, so those of new ones are ignored"),
    (
        Stat::RequestsLimited,
        "a neighbour sends more requests than are taken: find the node that scans, or raise --max-request-rate",
    ),
    (
        Stat::SearchesLimited,
        "this node seeks more than 10 new destinations a second, so packets for others are dropped",
    ),
    (Stat::FullRoutes, "the route table is full, so new destinations cannot be reached: raise --max-routes"),
    (Stat::FullNeighbors, "the neighbour table is full, so new neighbours are ignored: raise --max-neighbors"),
    (
        Stat::FullRequests,
        "the request table is full, so some searches are not relayed: a node may be scanning the mesh",
    ),
];

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Subject {
    Link(Link),
    Address(NodeAddr),
}

#[derive(Default)]
pub struct Alarms {
    logged: BTreeMap<&'static str, Instant>,
    counts: [u64; OF_CONTROL_PLANE.len()],
    concerns: BTreeMap<(Subject, Concern), Instant>,
    has_named_floods: bool,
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
            Counter::FullFlows => "the table of flows is full, so some may change their gateway: raise --max-flows",
            Counter::DropMulticastRate => &format!(
                "multicast from {node} exceeds a limit, and is thinned out: slow its sender, \
                 or raise --max-group-rate and --max-multicast-rate"
            ),
            Counter::ForeignFloods if !std::mem::replace(&mut self.has_named_floods, true) => &format!(
                "a neighbour runs another protocol, ecmf, and floods packets of {node}: give every node the same --protocol"
            ),
            _ => return,
        };
        self.log(counter.name(), words, now);
    }

    /// Returns true only once for each concern about a neighbour, or about an address that several neighbours share.
    pub fn is_news(&mut self, link: Link, neighbor: NodeAddr, concern: Concern, now: Instant) -> bool {
        let subject = if concern == Concern::SharedAddress { Subject::Address(neighbor) } else { Subject::Link(link) };
        if self.concerns.contains_key(&(subject, concern)) {
            return false;
        }
        if self.concerns.len() >= MAX_CONCERNS {
            self.concerns.retain(|_, &mut logged| now - logged < CONCERN_MEMORY);
        }
        self.concerns.len() < MAX_CONCERNS && self.concerns.insert((subject, concern), now).is_none()
    }

    pub fn follow(&mut self, stats: &Stats, now: Instant) {
        for (index, (stat, words)) in OF_CONTROL_PLANE.into_iter().enumerate() {
            if std::mem::replace(&mut self.counts[index], stats.get(stat)) != stats.get(stat) {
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
