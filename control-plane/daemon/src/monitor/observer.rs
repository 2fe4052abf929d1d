//! Turns the daemon's writes, the dataplane's traces and the passing of time into events.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anyhow::Result;
use xdpmesh_common::counters::Counter;
use xdpmesh_common::packet::{DataHeaders, ETHERTYPE_IPV4};
use xdpmesh_common::route::RouteEntry;
use xdpmesh_common::tables::{SAMPLE_INTERVAL_MS, TRACE_RING_BYTES};
use xdpmesh_common::trace::{DropSample, FROM_MESH_DEVICE, RouteChange, Trace};
use xdpmesh_common::{Link, NodeAddr};
use xdpmesh_routing::Instant;

use super::model::{Event, FORMAT_VERSION, Line, Packet};
use crate::dataplane::{MapReader, Watch, now};
use crate::status::Board;
use crate::status::model::Counters;

/// The most traces that one `look` reads. It is the ring's capacity, so that `look` ends however fast traces come.
const MAX_TRACES: usize = TRACE_RING_BYTES as usize / size_of::<DropSample>();

/// A route as the daemon wrote it. The entry is empty if the daemon removed the route.
pub struct Write {
    pub at: Instant,
    pub dest: NodeAddr,
    pub entry: RouteEntry,
}

pub struct Observer<'a> {
    board: &'a Board,
    maps: &'a MapReader,
    watch: &'a mut Watch,
    /// The routes with next hops, as the listeners know them. There are no more than the maps have recently held.
    shown: BTreeMap<NodeAddr, RouteEntry>,
    /// The counters at the last comparison.
    counters: Counters,
    compare_counters_at: Instant,
    lines: Vec<Line>,
}

impl<'a> Observer<'a> {
    /// Switches the traces on.
    pub fn start(board: &'a Board, maps: &'a MapReader, watch: &'a mut Watch) -> Result<Self> {
        while watch.next_trace().is_some() {}
        let counters = board.counters(maps)?;
        watch.set(true)?;
        let shown = board.entries(maps).into_iter().filter(|(_, entry)| !entry.hops().is_empty()).collect();
        Ok(Self { board, maps, watch, shown, counters, compare_counters_at: now(), lines: Vec::new() })
    }

    pub fn uptime_s(&self, at: Instant) -> f64 {
        (at - self.board.identity.started).as_millis() as f64 / 1e3
    }

    pub fn greeting(&self) -> impl Iterator<Item = Line> {
        let (address, protocol) = (self.board.identity.config.addr.to_string(), self.board.identity.protocol.into());
        let start = Event::Start { format_version: FORMAT_VERSION, address, protocol };
        let routes = self.shown.iter().map(|(&dest, entry)| self.route_event("present", dest, entry));
        let uptime_s = self.uptime_s(now());
        [start].into_iter().chain(routes).map(move |event| Line { uptime_s, event })
    }

    pub fn take_lines(&mut self) -> Vec<Line> {
        self.lines.sort_by(|a, b| a.uptime_s.total_cmp(&b.uptime_s));
        std::mem::take(&mut self.lines)
    }

    pub fn note_write(&mut self, write: &Write) {
        // Where the dataplane learns, the daemon writes entries only to hold packets.
        if !self.board.identity.config.learns() {
            self.show_route(write.at, "protocol", write.dest, write.entry);
        }
    }

    /// Collects the events since the last call.
    pub fn look(&mut self, writes_lost: u64) -> Result<()> {
        let traces: Vec<_> = std::iter::from_fn(|| self.watch.next_trace()).take(MAX_TRACES).collect();
        let (counters, now) = (self.board.counters(self.maps)?, now());
        for trace in traces {
            match trace {
                Trace::Drop(reason, sample) => {
                    let (total, packet) = (counters.dataplane[reason.name()], self.packet(&sample));
                    self.push(now.nearest(sample.at), Event::Drop { reason: reason.name().into(), total, packet });
                }

                Trace::Route(reason, change) => self.show_change(now, reason, &change),
            }
        }
        self.show_expiries(now);

        let traces_lost = |counters: &Counters| counters.dataplane[Counter::TracesLost.name()];
        let mut lost = writes_lost;
        if self.compare_counters_at <= now {
            self.compare_counters_at = now + Duration::from_millis(SAMPLE_INTERVAL_MS.into());
            let before = std::mem::replace(&mut self.counters, counters.clone());
            lost += traces_lost(&counters) - traces_lost(&before);
            // The daemon's own drops have no sample.
            for (reason, total) in counters.control {
                if reason.starts_with("drop_") && before.control.get(&reason) != Some(&total) {
                    self.push(now, Event::Drop { reason, total, packet: None });
                }
            }
        }
        if lost > 0 {
            self.push(now, Event::Lost { count: lost });
            self.catch_up(now);
        }
        Ok(())
    }

    fn show_change(&mut self, now: Instant, reason: Counter, change: &RouteChange) {
        let (at, dest) = (now.nearest(change.at), change.dest);
        if self.maps.route(dest).is_some_and(|entry| entry.is_static()) {
            return;
        }
        // The old next hop may have expired since the last look.
        if reason == Counter::RoutesLearned
            && let Some(old) = self.shown.get(&dest)
            && let Some(expiry) = first_expiry(old, now).filter(|&expiry| expiry <= at)
        {
            self.show_route(expiry, "expired", dest, RouteEntry::default());
        }
        let entry = change.hops.as_entry(self.board.identity.config.learning(), change.at);
        self.show_route(at, reason_for(reason), dest, entry);
    }

    /// Reports learned next hops that have expired, for which the dataplane writes no trace.
    fn show_expiries(&mut self, now: Instant) {
        let learned = self.shown.iter().filter(|(_, entry)| self.board.identity.config.learns() && !entry.is_static());
        let expiries = learned.filter_map(|(&dest, entry)| Some((first_expiry(entry, now)?, dest)));
        for (expiry, dest) in expiries.filter(|&(expiry, _)| expiry <= now).collect::<Vec<_>>() {
            let entry = self.board.entry(dest, self.maps).unwrap_or_default();
            // A new next hop is not reported here, because a trace with its reason is on its way.
            let old = self.shown.get(&dest).copied().unwrap_or_default();
            if entry.hops().iter().all(|hop| old.hops().iter().any(|old| old.link == hop.link)) {
                self.show_route(expiry, "expired", dest, entry);
            }
        }
    }

    fn catch_up(&mut self, now: Instant) {
        let entries = self.board.entries(self.maps);
        for dest in entries.keys().chain(self.shown.keys()).copied().collect::<BTreeSet<_>>() {
            self.show_route(now, "present", dest, entries.get(&dest).copied().unwrap_or_default());
        }
    }

    /// Reports a route, unless only its times have changed.
    fn show_route(&mut self, at: Instant, reason: &str, dest: NodeAddr, entry: RouteEntry) {
        let before = if entry.hops().is_empty() { self.shown.remove(&dest) } else { self.shown.insert(dest, entry) };
        if shape(&before.unwrap_or_default()) != shape(&entry) {
            self.push(at, self.route_event(reason, dest, &entry));
        }
    }

    fn route_event(&self, reason: &str, dest: NodeAddr, entry: &RouteEntry) -> Event {
        Event::Route { reason: reason.into(), route: self.board.describe(dest, entry) }
    }

    fn packet(&self, sample: &DropSample) -> Option<Packet> {
        let DataHeaders { eth, ip } = sample.headers;
        (eth.ethertype == ETHERTYPE_IPV4).then(|| Packet {
            interface: match sample.iface {
                FROM_MESH_DEVICE => self.board.identity.device.clone(),
                iface_index => self.board.interface_name(iface_index),
            },
            from: eth.source.to_string(),
            source: ip.source().into(),
            destination: ip.dest().into(),
            protocol: ip.protocol(),
            id: ip.id(),
            ttl: ip.ttl(),
            length: ip.total_len(),
        })
    }

    fn push(&mut self, at: Instant, event: Event) {
        self.lines.push(Line { uptime_s: self.uptime_s(at), event });
    }
}

fn first_expiry(entry: &RouteEntry, now: Instant) -> Option<Instant> {
    entry.hops().iter().map(|hop| now.nearest(hop.expires)).min()
}

fn shape(entry: &RouteEntry) -> Vec<(Link, u8)> {
    entry.hops().iter().map(|hop| (hop.link, hop.weight)).collect()
}

fn reason_for(counter: Counter) -> &'static str {
    match counter {
        Counter::RoutesLearned => "learned",
        Counter::RoutesRelearned => "relearned",
        Counter::AlternativesLearned => "alternative",
        Counter::HopsFailed => "failed",
        Counter::HopsWithdrawn => "withdrawn",
        Counter::HopsLooped => "looped",
        other => other.name(),
    }
}
