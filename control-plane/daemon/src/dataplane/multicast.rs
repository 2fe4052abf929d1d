//! Reading and writing the multicast maps.

use std::collections::BTreeMap;
use std::net::IpAddr;

use anyhow::{Error, Result};
use aya::Ebpf;
use aya::maps::{Array, HashMap, IterableMap, MapData, MapError};
use xdpmesh_common::Link;
use xdpmesh_common::edge::Address;
use xdpmesh_common::multicast::{Group, MulticastConfig};
use xdpmesh_routing::MulticastMaps;

use super::Plain;
use super::maps::{second_handle, take_map};

pub(super) struct GroupMap(HashMap<MapData, Plain<Address>, Plain<Group>>);

impl GroupMap {
    pub fn get(&self, group: IpAddr) -> Option<Group> {
        self.0.get(&Plain(group.into()), 0).ok().map(|entry| entry.0)
    }
}

pub(super) struct KernelMulticast {
    config: Array<MapData, Plain<MulticastConfig>>,
    groups: GroupMap,
    pruned: HashMap<MapData, Plain<Link>, u8>,
    /// The first write that has failed.
    pub failure: Option<Error>,
}

impl KernelMulticast {
    /// Returns the writer, and a second handle for reading the groups.
    pub fn take(ebpf: &mut Ebpf) -> Result<(Self, GroupMap)> {
        let groups = GroupMap(take_map(ebpf, "GROUPS")?.try_into()?);
        let reader = GroupMap(second_handle(groups.0.map())?.try_into()?);
        let (config, pruned) = (take_map(ebpf, "GROUP_CONFIG")?.try_into()?, take_map(ebpf, "PRUNED")?.try_into()?);
        Ok((Self { config, groups, pruned, failure: None }, reader))
    }

    fn check(&mut self, written: Result<(), MapError>) {
        if let Err(error) = written {
            self.failure.get_or_insert(error.into());
        }
    }
}

impl MulticastMaps for KernelMulticast {
    fn config(&self) -> MulticastConfig {
        self.config.get(&0, 0).map(|config| config.0).unwrap_or_default()
    }

    fn set_config(&mut self, config: MulticastConfig) {
        let written = self.config.set(0, Plain(config), 0);
        self.check(written);
    }

    fn groups(&self) -> Vec<IpAddr> {
        self.groups.0.keys().flatten().map(|group| group.0.into()).collect()
    }

    fn group(&self, group: IpAddr) -> Option<Group> {
        self.groups.get(group)
    }

    fn set_group(&mut self, group: IpAddr, entry: Option<Group>) {
        let Some(entry) = entry else { return drop(self.groups.0.remove(&Plain(group.into()))) };
        let written = self.groups.0.insert(Plain(group.into()), Plain(entry), 0);
        self.check(written);
    }

    fn pruned(&self) -> BTreeMap<Link, u8> {
        self.pruned.iter().flatten().map(|(link, ifaces)| (link.0, ifaces)).collect()
    }

    fn set_pruned(&mut self, from: Link, ifaces: u8) {
        if ifaces == 0 {
            return drop(self.pruned.remove(&Plain(from)));
        }
        let written = self.pruned.insert(Plain(from), ifaces, 0);
        self.check(written);
    }
}
