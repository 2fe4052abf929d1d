//! What a router reads and writes of its dataplane.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use ipnet::IpNet;
use xdpmesh_common::control::BootId;
use xdpmesh_common::edge::{EdgeActivity, Offers};
use xdpmesh_common::learned::LearnedRoute;
use xdpmesh_common::multicast::{Group, MulticastConfig};
use xdpmesh_common::route::RouteEntry;
use xdpmesh_common::tables::RestartState;
use xdpmesh_common::{Link, Millis, NodeAddr};

/// The dataplane's tables, as routing sees them. A write has taken effect when it returns. If a write fails, the caller
/// must send no more of the router's output.
pub trait Maps {
    fn route(&self, dest: NodeAddr) -> Option<RouteEntry>;
    fn set_route(&mut self, dest: NodeAddr, entry: RouteEntry);
    fn remove_route(&mut self, dest: NodeAddr);
    /// When data last came over `link`.
    fn last_heard(&self, link: Link) -> Option<Millis>;

    /// Returns the wrapping count of the data frames that have left by `link`, if the dataplane counts them.
    fn frames_sent(&self, _link: Link) -> Option<u32> {
        None
    }

    /// Returns the boot ID of the neighbour on `link`, if the dataplane has admitted it.
    fn admitted(&self, _link: Link) -> Option<BootId> {
        None
    }

    /// Has the dataplane relay for the neighbour with this boot ID, or with `None` for nobody on `link`.
    fn set_admitted(&mut self, _link: Link, _boot_id: Option<BootId>) {}

    // Only a dataplane that learns routes implements the next two methods.
    fn learned(&self, _dest: NodeAddr) -> Option<LearnedRoute> {
        None
    }

    /// Keeps learned routes off a link that failed at the given time. `None` allows the link again.
    fn set_link_failure(&mut self, _link: Link, _at: Option<Millis>) {}

    // Only a dataplane that can outlive its router implements the next two methods.
    fn keeps_restart_state(&self) -> bool {
        false
    }

    fn set_restart_state(&mut self, _dest: NodeAddr, _state: Option<&RestartState>) {}

    #[deprecated(note = "use `keeps_restart_state`")]
    fn keeps_notes(&self) -> bool {
        self.keeps_restart_state()
    }

    #[deprecated(note = "use `set_restart_state`")]
    fn set_note(&mut self, dest: NodeAddr, state: Option<&RestartState>) {
        self.set_restart_state(dest, state);
    }

    // Only a dataplane that wraps packets implements the remaining methods.
    fn prefixes(&self) -> BTreeMap<IpNet, Offers> {
        BTreeMap::new()
    }

    fn set_prefix(&mut self, _prefix: IpNet, _offers: Option<Offers>) {}

    fn edges(&self) -> BTreeSet<NodeAddr> {
        BTreeSet::new()
    }

    fn edge(&self, _node: NodeAddr) -> Option<EdgeActivity> {
        None
    }

    fn set_edge(&mut self, _node: NodeAddr, _is_edge: bool) {}

    /// Returns the multicast tables, if the dataplane has them.
    fn multicast(&mut self) -> Option<&mut dyn MulticastMaps> {
        None
    }
}

/// The dataplane's multicast tables. What holds for the writes of [`Maps`] holds here too.
pub trait MulticastMaps {
    fn config(&self) -> MulticastConfig;
    fn set_config(&mut self, config: MulticastConfig);
    fn groups(&self) -> Vec<IpAddr>;
    fn group(&self, group: IpAddr) -> Option<Group>;
    fn set_group(&mut self, group: IpAddr, entry: Option<Group>);
    /// Returns each link whose floods are not relayed on some interfaces, with a bit for each of those.
    fn pruned(&self) -> BTreeMap<Link, u8>;
    /// No bits remove the entry.
    fn set_pruned(&mut self, from: Link, ifaces: u8);
}

#[cfg(feature = "memory")]
impl Maps for xdpmesh_common::memory::MemoryTables {
    fn route(&self, dest: NodeAddr) -> Option<RouteEntry> {
        self.routes.get(&dest).copied()
    }

    fn set_route(&mut self, dest: NodeAddr, entry: RouteEntry) {
        self.routes.insert(dest, entry);
    }

    fn remove_route(&mut self, dest: NodeAddr) {
        self.routes.remove(&dest);
    }

    fn last_heard(&self, link: Link) -> Option<Millis> {
        self.links.get(&link).map(|activity| activity.heard)
    }

    fn frames_sent(&self, link: Link) -> Option<u32> {
        self.link_counts.as_ref()?.sent(link)
    }

    fn admitted(&self, link: Link) -> Option<BootId> {
        self.admitted.get(&link).copied().filter(|&boot_id| boot_id != BootId::default())
    }

    fn set_admitted(&mut self, link: Link, boot_id: Option<BootId>) {
        self.admitted.insert(link, boot_id.unwrap_or_default());
    }

    fn learned(&self, dest: NodeAddr) -> Option<LearnedRoute> {
        self.learned.get(&dest).copied()
    }

    fn set_link_failure(&mut self, link: Link, at: Option<Millis>) {
        match at {
            Some(at) => self.link_failures.insert(link, at),
            None => self.link_failures.remove(&link),
        };
    }

    fn keeps_restart_state(&self) -> bool {
        self.notes.is_some()
    }

    fn set_restart_state(&mut self, dest: NodeAddr, state: Option<&RestartState>) {
        self.notes.as_mut().and_then(|notes| match state {
            Some(state) => notes.insert(dest, *state),
            None => notes.remove(&dest),
        });
    }

    fn prefixes(&self) -> BTreeMap<IpNet, Offers> {
        self.prefixes.iter().map(|(&(len, start), &offers)| (IpNet::new_assert(start.into(), len), offers)).collect()
    }

    fn set_prefix(&mut self, prefix: IpNet, offers: Option<Offers>) {
        let key = (prefix.prefix_len(), prefix.addr().into());
        match offers {
            Some(offers) => self.prefixes.insert(key, offers),
            None => self.prefixes.remove(&key),
        };
    }

    fn edges(&self) -> BTreeSet<NodeAddr> {
        self.edges.keys().copied().collect()
    }

    fn edge(&self, node: NodeAddr) -> Option<EdgeActivity> {
        self.edges.get(&node).copied()
    }

    fn set_edge(&mut self, node: NodeAddr, is_edge: bool) {
        _ = if is_edge { self.edges.insert(node, EdgeActivity::default()) } else { self.edges.remove(&node) };
    }

    fn multicast(&mut self) -> Option<&mut dyn MulticastMaps> {
        Some(&mut self.multicast)
    }
}

#[cfg(feature = "memory")]
impl MulticastMaps for xdpmesh_common::memory::MulticastMemory {
    fn config(&self) -> MulticastConfig {
        self.config
    }

    fn set_config(&mut self, config: MulticastConfig) {
        self.config = config;
    }

    fn groups(&self) -> Vec<IpAddr> {
        self.groups.keys().map(|&group| group.into()).collect()
    }

    fn group(&self, group: IpAddr) -> Option<Group> {
        self.groups.get(&group.into()).copied()
    }

    fn set_group(&mut self, group: IpAddr, entry: Option<Group>) {
        match entry {
            Some(entry) => self.groups.insert(group.into(), entry),
            None => self.groups.remove(&group.into()),
        };
    }

    fn pruned(&self) -> BTreeMap<Link, u8> {
        self.pruned.clone()
    }

    fn set_pruned(&mut self, from: Link, ifaces: u8) {
        _ = if ifaces == 0 { self.pruned.remove(&from) } else { self.pruned.insert(from, ifaces) };
    }
}
