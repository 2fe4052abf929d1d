//! Reading and writing the BPF maps.

use std::collections::BTreeSet;
use std::os::fd::AsFd;

use anyhow::{Context, Result};
use aya::Ebpf;
use aya::maps::{Array, HashMap, IterableMap, Map, MapData, MapError, PerCpuArray, RingBuf};
use xdpmesh_common::config::NodeConfig;
use xdpmesh_common::counters::Counter;
use xdpmesh_common::learned::LearnedRoute;
use xdpmesh_common::route::RouteEntry;
use xdpmesh_common::tables::{CpuState, LinkActivity, MAX_LEARNED};
use xdpmesh_common::{Link, Millis, NodeAddr};
use xdpmesh_routing::Maps;
use zerocopy::{FromBytes, IntoBytes};

/// Lets aya use a type that zerocopy has checked.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Plain<T>(pub T);

// SAFETY: these traits prove that any bytes are a valid `T`, and that it has no padding.
unsafe impl<T: FromBytes + IntoBytes + Copy + 'static> aya::Pod for Plain<T> {}

type Routes = HashMap<MapData, Plain<NodeAddr>, Plain<RouteEntry>>;
type Learned = HashMap<MapData, Plain<NodeAddr>, Plain<LearnedRoute>>;

pub(super) fn take_map(ebpf: &mut Ebpf, name: &str) -> Result<Map> {
    ebpf.take_map(name).with_context(|| format!("the dataplane has no map {name}"))
}

fn second_handle(map: &MapData) -> Result<Map> {
    Ok(Map::from_map_data(MapData::from_fd(map.fd().as_fd().try_clone_to_owned()?)?)?)
}

pub(super) fn take(ebpf: &mut Ebpf) -> Result<(KernelMaps, MapReader, RingBuf<MapData>)> {
    let mut take = |name: &str| take_map(ebpf, name);
    let (routes, learned): (Routes, Learned) = (take("ROUTES")?.try_into()?, take("LEARNED")?.try_into()?);
    let reader = MapReader {
        routes: second_handle(routes.map())?.try_into()?,
        learned: second_handle(learned.map())?.try_into()?,
        cpus: take("CPU_STATE")?.try_into()?,
    };
    let maps = KernelMaps {
        config: take("CONFIG")?.try_into()?,
        routes,
        learned,
        links: take("LINKS")?.try_into()?,
        link_failures: take("LINK_FAILURES")?.try_into()?,
        written: BTreeSet::new(),
        failure: None,
    };
    Ok((maps, reader, take("REPORTS")?.try_into()?))
}

/// The one writer of the maps.
pub struct KernelMaps {
    config: Array<MapData, Plain<NodeConfig>>,
    routes: Routes,
    learned: Learned,
    links: HashMap<MapData, Plain<Link>, Plain<LinkActivity>>,
    link_failures: HashMap<MapData, Plain<Link>, Plain<Millis>>,
    written: BTreeSet<NodeAddr>,
    failure: Option<MapError>,
}

impl KernelMaps {
    /// # Errors
    /// If the kernel refuses the write.
    pub fn set_config(&mut self, config: &NodeConfig) -> Result<()> {
        self.config.set(0, Plain(*config), 0).context("cannot configure the dataplane")
    }

    /// The destinations written or removed since the last call.
    ///
    /// # Errors
    /// If a write failed. The kernel's routes may then be out of order with the router's.
    pub fn take_written(&mut self) -> Result<BTreeSet<NodeAddr>> {
        match self.failure.take() {
            Some(error) => Err(error).context("cannot write a route to the dataplane"),
            None => Ok(std::mem::take(&mut self.written)),
        }
    }

    fn note(&mut self, dest: NodeAddr, result: Result<(), MapError>) {
        self.written.insert(dest);
        if let Err(error) = result {
            self.failure.get_or_insert(error);
        }
    }
}

impl Maps for KernelMaps {
    fn route(&self, dest: NodeAddr) -> Option<RouteEntry> {
        read(&self.routes, dest)
    }

    fn set_route(&mut self, dest: NodeAddr, entry: RouteEntry) {
        let result = self.routes.insert(Plain(dest), Plain(entry), 0);
        self.note(dest, result);
    }

    fn remove_route(&mut self, dest: NodeAddr) {
        let result = self.routes.remove(&Plain(dest));
        self.note(dest, result);
    }

    fn last_heard(&self, link: Link) -> Option<Millis> {
        self.links.get(&Plain(link), 0).ok().map(|activity| activity.0.heard)
    }

    fn learned(&self, dest: NodeAddr) -> Option<LearnedRoute> {
        read(&self.learned, dest)
    }

    fn set_link_failure(&mut self, link: Link, at: Option<Millis>) {
        let Some(at) = at else {
            // It fails only if the kernel has already made room that way.
            return drop(self.link_failures.remove(&Plain(link)));
        };
        if let Err(error) = self.link_failures.insert(Plain(link), Plain(at), 0) {
            self.failure.get_or_insert(error);
        }
    }
}

/// For status readers, which must not wait for the writer.
pub struct MapReader {
    routes: Routes,
    learned: Learned,
    cpus: PerCpuArray<MapData, Plain<CpuState>>,
}

impl MapReader {
    pub fn route(&self, dest: NodeAddr) -> Option<RouteEntry> {
        read(&self.routes, dest)
    }

    pub fn learned(&self, dest: NodeAddr) -> Option<LearnedRoute> {
        read(&self.learned, dest)
    }

    /// Expired ones included.
    pub fn learned_dests(&self) -> BTreeSet<NodeAddr> {
        // The kernel's walk starts over when its place is evicted.
        let walk = self.learned.keys().take(2 * MAX_LEARNED as usize);
        walk.flatten().map(|dest| dest.0).collect()
    }

    /// Each counter, summed over the CPUs.
    ///
    /// # Errors
    /// If the kernel refuses the read.
    pub fn counters(&self) -> Result<Vec<(Counter, u64)>> {
        let cpus = self.cpus.get(&0, 0).context("cannot read the dataplane's counters")?;
        Ok(Counter::ALL.iter().map(|&counter| (counter, cpus.iter().map(|cpu| cpu.0.counter(counter)).sum())).collect())
    }
}

fn read<T>(routes: &HashMap<MapData, Plain<NodeAddr>, Plain<T>>, dest: NodeAddr) -> Option<T>
where
    Plain<T>: aya::Pod,
{
    routes.get(&Plain(dest), 0).ok().map(|entry| entry.0)
}
