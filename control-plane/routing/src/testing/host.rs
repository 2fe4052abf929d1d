//! The machine under an in-memory router: the dataplane's tables, and a record of what has left it.

use std::collections::{BTreeMap, BTreeSet};

use ipnet::IpNet;
use xdpmesh_common::config::{Iface, NodeConfig};
use xdpmesh_common::control::BootId;
use xdpmesh_common::edge::{EdgeActivity, Offers};
use xdpmesh_common::learned::LearnedRoute;
use xdpmesh_common::memory::MemoryTables;
use xdpmesh_common::route::RouteEntry;
use xdpmesh_common::tables::RestartState;
use xdpmesh_common::{Link, Mac, MeshAddr, Millis, NodeAddr};

use crate::{Instant, Maps, MulticastMaps, Output};

pub const MESH_DEVICE: Iface = Iface { ifindex: 9, mtu: 1500, mac: Mac([6; 6]) };
pub const RADIO_IFINDEX: u32 = 1;
/// The kernel index of the first LAN. The others follow it.
pub const LAN_IFINDEX: u32 = 20;

/// The configuration of a node with one radio, whose address is `mac`.
pub fn node_config(addr: MeshAddr, boot_id: BootId, mac: Mac) -> NodeConfig {
    let mut config = NodeConfig::new(addr, boot_id, MESH_DEVICE);
    config.set_iface(0, Iface { ifindex: RADIO_IFINDEX, mtu: 1500, mac });
    config
}

/// One thing that a node has done.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Effect {
    /// A frame has left by the radio.
    Transmit(Vec<u8>),
    /// A frame has reached the applications.
    Deliver(Vec<u8>),
    /// A frame has left by the LAN with this index.
    Lan(u8, Vec<u8>),
    /// The router has given the applications' kernel a frame: a query, or a group's reassembled packet.
    Device(Vec<u8>),
    /// The router has written a route entry, or removed it.
    Written(NodeAddr, Option<RouteEntry>),
    /// The dataplane has changed a learned route. Only tables that keep traces tell of this.
    Learned(NodeAddr, RouteEntry),
    /// The router has an ICMP message to send, or something to log.
    Other(Output),
}

#[derive(Debug)]
#[non_exhaustive]
pub struct Host {
    pub tables: MemoryTables,
    /// Since this time only the dataplane has run.
    pub crashed: Option<Instant>,
    pub(super) effects: Vec<Effect>,
    /// The control frames that wait in the socket of a daemon that has stalled.
    pub(super) socket: Option<Vec<Vec<u8>>>,
    /// The route writes that have not reached the dataplane yet, if writes are delayed.
    late: Option<BTreeMap<NodeAddr, Option<RouteEntry>>>,
}

impl Host {
    /// A host whose IP IDs start at `first_id`. It keeps packet copies and restart state, as a real one does.
    pub fn new(first_id: u16) -> Self {
        let (copies, notes) = (Some(Default::default()), Some(Default::default()));
        let tables = MemoryTables { copies, notes, ..MemoryTables::new(first_id) };
        Self { tables, crashed: None, effects: Vec::new(), socket: None, late: None }
    }

    /// A copy with the same routes, for a model checker whose nodes carry no data.
    pub fn duplicate(&self) -> Self {
        let tables = MemoryTables { routes: self.tables.routes.clone(), ..MemoryTables::new(self.tables.first_id) };
        Self { tables, crashed: self.crashed, effects: Vec::new(), socket: None, late: self.late.clone() }
    }

    /// What the node has done since the last call, in order.
    pub fn take_effects(&mut self) -> Vec<Effect> {
        std::mem::take(&mut self.effects)
    }

    /// Keeps the router's frames, reports and copies waiting until [`super::Node::wake`].
    pub fn queue_inputs(&mut self) {
        self.socket.get_or_insert_default();
    }

    /// Holds route writes back until [`Self::finish_writes`], to show what the order of writes and messages prevents.
    pub fn delay_writes(&mut self) {
        self.late.get_or_insert_default();
    }

    pub fn late_writes(&self) -> impl Iterator<Item = (&NodeAddr, &Option<RouteEntry>)> {
        self.late.iter().flatten()
    }

    pub fn finish_writes(&mut self) {
        for (dest, entry) in self.late.as_mut().map(std::mem::take).unwrap_or_default() {
            self.write_now(dest, entry);
        }
    }

    fn write(&mut self, dest: NodeAddr, entry: Option<RouteEntry>) {
        match &mut self.late {
            Some(late) => _ = late.insert(dest, entry),
            None => self.write_now(dest, entry),
        }
    }

    fn write_now(&mut self, dest: NodeAddr, entry: Option<RouteEntry>) {
        self.effects.push(Effect::Written(dest, entry));
        match entry {
            Some(entry) => self.tables.set_route(dest, entry),
            None => self.tables.remove_route(dest),
        }
    }
}

impl Maps for Host {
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

    fn frames_sent(&self, link: Link) -> Option<u32> {
        self.tables.frames_sent(link)
    }

    fn admitted(&self, link: Link) -> Option<BootId> {
        self.tables.admitted(link)
    }

    fn set_admitted(&mut self, link: Link, boot_id: Option<BootId>) {
        self.tables.set_admitted(link, boot_id);
    }

    fn learned(&self, dest: NodeAddr) -> Option<LearnedRoute> {
        self.tables.learned(dest)
    }

    fn set_link_failure(&mut self, link: Link, at: Option<Millis>) {
        self.tables.set_link_failure(link, at);
    }

    fn keeps_restart_state(&self) -> bool {
        self.tables.keeps_restart_state()
    }

    fn set_restart_state(&mut self, dest: NodeAddr, state: Option<&RestartState>) {
        self.tables.set_restart_state(dest, state);
    }

    fn prefixes(&self) -> BTreeMap<IpNet, Offers> {
        self.tables.prefixes()
    }

    fn set_prefix(&mut self, prefix: IpNet, offers: Option<Offers>) {
        self.tables.set_prefix(prefix, offers);
    }

    fn edges(&self) -> BTreeSet<NodeAddr> {
        self.tables.edges()
    }

    fn edge(&self, node: NodeAddr) -> Option<EdgeActivity> {
        self.tables.edge(node)
    }

    fn set_edge(&mut self, node: NodeAddr, is_edge: bool) {
        self.tables.set_edge(node, is_edge);
    }

    fn multicast(&mut self) -> Option<&mut dyn MulticastMaps> {
        self.tables.multicast()
    }
}
