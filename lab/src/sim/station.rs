//! One simulated node: the router's own control plane and forwarding function, joined as the daemon and the kernel join them.

use std::collections::BTreeMap;

use xdpmesh_common::carriage::is_message;
use xdpmesh_common::config::{Forwarding, Iface, NodeConfig};
use xdpmesh_common::control::BootId;
use xdpmesh_common::forward::{Hook, Verdict, flood, originate, receive, reroute};
use xdpmesh_common::learned::LearnedRoute;
use xdpmesh_common::memory::MemoryTables;
use xdpmesh_common::route::RouteEntry;
use xdpmesh_common::tables::Note;
use xdpmesh_common::trace::Trace;
use xdpmesh_common::{Link, Mac, MeshAddr, Millis, NodeAddr};
use xdpmesh_routing::{HOLD_DOWN, Input, Instant, Maps, Output, Router};

use super::address::{addr_of, mac_of, node_at, node_with};
use super::{Safeguard, Variant};

pub const MESH_DEVICE: Iface = Iface { ifindex: 9, mtu: 1500, mac: Mac([6; 6]) };
const RADIO_IFINDEX: u32 = 1;

/// What a station has done, in order.
#[derive(Clone, Debug)]
pub enum Effect {
    Transmit(Vec<u8>),
    /// For the applications.
    Deliver(Vec<u8>),
    /// The dataplane's next hops for a destination have been written.
    Route {
        dest: usize,
        next_hops: Vec<usize>,
    },
}

pub struct Station {
    pub router: Router,
    maps: WatchedMaps,
}

struct WatchedMaps {
    tables: MemoryTables,
    effects: Vec<Effect>,
    /// Without [`Safeguard::TableFirst`]: the writes that have not reached the dataplane yet.
    late: Option<BTreeMap<NodeAddr, Option<RouteEntry>>>,
}

impl Station {
    /// A router that has been running for a while.
    pub fn running(variant: Variant, node: usize, seed: u64, now: Instant) -> Self {
        Self::started(variant, node, seed, Instant(now.0 - HOLD_DOWN))
    }

    /// A router that starts at `now`. The low half of `seed` is its boot ID.
    pub fn rebooted(variant: Variant, node: usize, seed: u64, now: Instant) -> Self {
        let start = if variant.lacks(Safeguard::HoldDown) { Self::running } else { Self::started };
        start(variant, node, seed, now)
    }

    fn started(variant: Variant, node: usize, seed: u64, at: Instant) -> Self {
        let addr = MeshAddr::new(addr_of(node), 16).expect("a mesh has no more nodes than a /16 has hosts");
        let mut config = NodeConfig::new(addr, BootId(seed as u32), MESH_DEVICE);
        config.set_iface(0, Iface { ifindex: RADIO_IFINDEX, mtu: 1500, mac: mac_of(node) });
        let protocol = variant.set_up(&mut config);
        let mut tables = MemoryTables::new((seed >> 32) as u16);
        // Only traces tell of learned routes.
        tables.traces = config.learns().then(Default::default);
        tables.notes = (config.forwarding() == Forwarding::SourceRouted).then(Default::default);
        tables.copies = Some(Default::default());
        let late = variant.lacks(Safeguard::TableFirst).then(BTreeMap::new);
        let router = Router::new(config, protocol, seed, at);
        Self {
            router: if variant.has_mac_reports { router.with_mac_reports() } else { router },
            maps: WatchedMaps { tables, effects: Vec::new(), late },
        }
    }

    /// A copy of a station that has carried no data. `None` if its protocol cannot be checked.
    pub fn duplicate(&self) -> Option<Self> {
        let tables = MemoryTables { routes: self.tables().routes.clone(), ..MemoryTables::new(self.tables().first_id) };
        let maps = WatchedMaps { tables, effects: Vec::new(), late: self.maps.late.clone() };
        Some(Self { router: self.router.duplicate()?, maps })
    }

    pub fn tables(&self) -> &MemoryTables {
        &self.maps.tables
    }

    pub fn take_effects(&mut self) -> Vec<Effect> {
        std::mem::take(&mut self.maps.effects)
    }

    /// An application sends `frame` into the mesh device.
    pub fn send(&mut self, now: Instant, mut frame: Vec<u8>) {
        self.maps.tables.now = now.millis();
        match originate(self.router.config(), &mut self.maps.tables, &mut frame) {
            Verdict::PASS => self.drive(now, |router, maps| router.handle(now, maps, Input::LocalPacket(frame))),
            verdict => self.carry_out(verdict, frame),
        }
        self.read_reports(now);
    }

    /// The radio hears `frame`.
    pub fn hear(&mut self, now: Instant, mut frame: Vec<u8>) {
        self.maps.tables.now = now.millis();
        let config = self.router.config();
        let mut verdict = receive(config, &mut self.maps.tables, &mut frame, RADIO_IFINDEX, Hook::Xdp);
        // The daemon's socket takes those between the two hooks.
        if verdict == Verdict::PASS && !is_message(config, &mut frame) {
            verdict = receive(config, &mut self.maps.tables, &mut frame, RADIO_IFINDEX, Hook::Tc);
        }
        match verdict {
            Verdict::PASS => {
                self.drive(now, |router, maps| router.handle(now, maps, Input::Frame { iface: 0, bytes: &frame }))
            }
            verdict => self.carry_out(verdict, frame),
        }
        self.read_reports(now);
    }

    /// The MAC hands back a data frame, whose link the router has given up.
    pub(crate) fn take_back(&mut self, now: Instant, mut frame: Vec<u8>) {
        if !self.router.config().learns() {
            return self.drive(now, |router, maps| router.take_back(now, maps, frame));
        }
        self.maps.tables.now = now.millis();
        let verdict = reroute(self.router.config(), &mut self.maps.tables, &mut frame);
        self.carry_out(verdict, frame);
        self.read_reports(now);
    }

    pub fn handle_timer(&mut self, now: Instant) {
        self.drive(now, |router, maps| router.handle(now, maps, Input::Timer));
    }

    /// Lets `step` work on the router, then does what the router says.
    pub fn drive(&mut self, now: Instant, step: impl FnOnce(&mut Router, &mut dyn Maps)) {
        step(&mut self.router, &mut self.maps);
        // Taken first: a released packet may come back to the router.
        let outputs: Vec<_> = std::iter::from_fn(|| self.router.poll_output()).collect();
        for output in outputs {
            match output {
                Output::Frame { bytes, .. } => self.maps.effects.push(Effect::Transmit(bytes)),
                Output::Release(frame) => self.send(now, frame),
                // Simulated applications heed no errors.
                Output::Icmp { .. } | Output::LinkLost { .. } | Output::BadFrame { .. } | Output::Concern { .. } => {}
            }
        }
    }

    fn carry_out(&mut self, mut verdict: Verdict, mut frame: Vec<u8>) {
        if verdict == Verdict::FLOOD {
            // One radio, so there are no copies.
            verdict = flood(self.router.config(), &mut self.maps.tables, frame.as_mut_slice(), |_, _| {});
        }
        match verdict {
            Verdict::DROP => {}
            Verdict::DELIVER => self.maps.effects.push(Effect::Deliver(frame)),
            _ => self.maps.effects.push(Effect::Transmit(frame)),
        }
    }

    fn read_reports(&mut self, now: Instant) {
        while let Some(record) = self.maps.tables.traces.as_mut().and_then(|traces| traces.pop_front()) {
            if let Some(Trace::Route(_, change)) = Trace::parse(&record) {
                let dest = node_at(change.dest);
                self.maps.effects.push(Effect::Route { dest, next_hops: self.next_hops(dest, now) });
            }
        }
        while let Some((link, frame)) = self.maps.tables.copies.as_mut().and_then(|copies| copies.pop_front()) {
            self.router.handle_copy(now, link, frame);
        }
        while let Some(report) = self.maps.tables.reports.pop_front() {
            if let Some(event) = report.event() {
                self.drive(now, |router, maps| router.handle(now, maps, Input::Event(event)));
            }
        }
    }

    /// All in the dataplane's entry, standbys included. Of a learned route, the hop in use.
    pub fn next_hops(&self, dest: usize, now: Instant) -> Vec<usize> {
        let (tables, dest) = (self.tables(), addr_of(dest));
        let Some(learned) = tables.learned.get(&dest) else { return hops_in(tables.routes.get(&dest)) };
        let entry = learned.hops.as_entry(self.router.config().learning(), now.millis());
        entry.hops().iter().take(1).map(|hop| node_with(hop.link.mac)).collect()
    }

    pub fn late_writes(&self) -> impl Iterator<Item = (&NodeAddr, &Option<RouteEntry>)> {
        self.maps.late.iter().flatten()
    }

    pub fn finish_writes(&mut self) {
        for (dest, entry) in self.maps.late.as_mut().map(std::mem::take).unwrap_or_default() {
            self.maps.write_now(dest, entry);
        }
    }
}

fn hops_in(entry: Option<&RouteEntry>) -> Vec<usize> {
    entry.into_iter().flat_map(RouteEntry::hops).map(|hop| node_with(hop.link.mac)).collect()
}

impl WatchedMaps {
    fn write(&mut self, dest: NodeAddr, entry: Option<RouteEntry>) {
        match &mut self.late {
            Some(late) => _ = late.insert(dest, entry),
            None => self.write_now(dest, entry),
        }
    }

    fn write_now(&mut self, dest: NodeAddr, entry: Option<RouteEntry>) {
        // Beside learned routes, the router's entries only hold packets back. Relays follow no source route's.
        if self.tables.traces.is_none() && self.tables.notes.is_none() {
            self.effects.push(Effect::Route { dest: node_at(dest), next_hops: hops_in(entry.as_ref()) });
        }
        match entry {
            Some(entry) => self.tables.set_route(dest, entry),
            None => self.tables.remove_route(dest),
        }
    }
}

impl Maps for WatchedMaps {
    fn route(&self, dest: NodeAddr) -> Option<RouteEntry> {
        self.late.as_ref().and_then(|late| late.get(&dest).copied()).unwrap_or_else(|| self.tables.route(dest))
    }

    fn set_route(&mut self, dest: NodeAddr, entry: RouteEntry) {
        self.write(dest, Some(entry));
    }

    fn remove_route(&mut self, dest: NodeAddr) {
        self.write(dest, None);
    }

    fn last_heard(&self, link: Link) -> Option<Millis> {
        self.tables.last_heard(link)
    }

    fn learned(&self, dest: NodeAddr) -> Option<LearnedRoute> {
        self.tables.learned(dest)
    }

    fn set_note(&mut self, dest: NodeAddr, note: Option<&Note>) {
        self.tables.set_note(dest, note);
    }

    fn set_link_failure(&mut self, link: Link, at: Option<Millis>) {
        self.tables.set_link_failure(link, at);
    }
}
