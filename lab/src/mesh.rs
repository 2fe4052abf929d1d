//! Real routers, each in a namespace, on one medium.

use std::fs;
use std::mem::ManuallyDrop;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use rustix::process::Signal;
use serde::{Deserialize, Serialize};
use xdpmesh::cli::{XdpChoice, name_of};

use crate::input::Network;
use crate::link::LiveLinks;
use crate::medium::{self, Medium};
use crate::{LinkSettings, Netns, Node, Topology, Workdir, interrupt, router_binary};

/// Each node's interface to the medium.
pub const RADIO: &str = "radio0";

const RECORD: &str = "mesh.json";
const RECORD_VERSION: u32 = 1;

/// What a later command needs to know about a mesh that is up.
#[derive(Serialize, Deserialize)]
struct Record {
    format_version: u32,
    #[serde(flatten)]
    topology: Topology,
    /// The quality of each direction that the topology gives one.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    qualities: Vec<((u8, u8), f64)>,
}

#[derive(Clone, Debug, Default)]
pub struct MeshOptions {
    pub xdp: XdpChoice,
    /// Whether to turn off the radios' checksum and segmentation offloads.
    pub no_offloads: bool,
    /// More flags for every `xdpmesh run`.
    pub router_flags: Vec<String>,
}

/// A mesh of real routers. Dropping it takes everything down.
#[derive(Debug)]
pub struct Mesh {
    topology: Topology,
    router_flags: Vec<String>,
    nodes: Vec<Node>,
    links: LiveLinks,
    medium: Medium,
    workdir: Workdir,
}

impl Mesh {
    /// Builds a mesh, and waits until its routers are ready to route.
    pub fn up(name: &str, topology: Topology, options: &MeshOptions) -> Result<Self> {
        Self::wire(name, topology, options)?.started()
    }

    /// Works like [`Self::up`], and gives the links the network's qualities.
    pub fn up_network(name: &str, network: &Network, options: &MeshOptions) -> Result<Self> {
        Self::wire_network(name, network, options)?.started()
    }

    fn started(mut self) -> Result<Self> {
        self.start_routers()?;
        self.nodes.iter().try_for_each(Node::wait_out_hold_down)?;
        Ok(self)
    }

    /// Builds a mesh with no routers running yet.
    pub fn wire(name: &str, topology: Topology, options: &MeshOptions) -> Result<Self> {
        Self::wire_record(name, Record { format_version: RECORD_VERSION, topology, qualities: Vec::new() }, options)
    }

    /// Works like [`Self::wire`], and gives the links the network's qualities.
    pub fn wire_network(name: &str, network: &Network, options: &MeshOptions) -> Result<Self> {
        let topology = network.graph.topology()?;
        let phys = network.phys.iter().map(|(&(from, to), phy)| ((from as u8 + 1, to as u8 + 1), phy));
        let qualities = phys.filter_map(|(direction, phy)| Some((direction, phy.quality?))).collect();
        Self::wire_record(name, Record { format_version: RECORD_VERSION, topology, qualities }, options)
    }

    fn wire_record(name: &str, record: Record, options: &MeshOptions) -> Result<Self> {
        let workdir = Workdir::create(name)?;
        fs::write(workdir.path().join(RECORD), serde_json::to_vec(&record)?)?;
        let medium = Medium::create(workdir.netns_name("air"))?;
        let links = LiveLinks::new(&workdir, &record.qualities);
        links.start(&medium)?;

        let mut router_flags = vec!["--iface".to_owned(), RADIO.to_owned()];
        if options.xdp != XdpChoice::Auto {
            router_flags.extend(["--xdp".to_owned(), name_of(options.xdp)]);
        }
        router_flags.extend_from_slice(&options.router_flags);

        let mut mesh = Self { topology: record.topology, router_flags, nodes: Vec::new(), links, medium, workdir };
        for number in 1..=mesh.topology.nodes {
            interrupt::check()?;
            let node = Node::create(&mesh.workdir, number)?;
            mesh.medium.add_radio(number, &node.netns)?;
            if options.xdp == XdpChoice::Native {
                mesh.medium.allow_native(number)?;
            }
            if options.no_offloads {
                node.netns.run(&format!("ethtool -K {RADIO} tx off rx off sg off tso off gso off"))?;
            }
            mesh.nodes.push(node);
        }
        mesh.heal_all()?;
        Ok(mesh)
    }

    /// Opens a mesh that an earlier command left up. The mesh stays up unless the result is dropped by hand.
    pub fn open(name: &str) -> Result<ManuallyDrop<Self>> {
        let path = Workdir::path_of(name)?.join(RECORD);
        ensure!(path.exists(), "no mesh named {name} is up (see `xdpmesh-lab up` and --name)");
        let unreadable = || format!("cannot read {}", path.display());
        let Record { format_version, topology, qualities } =
            serde_json::from_slice(&fs::read(&path).with_context(unreadable)?).with_context(unreadable)?;
        ensure!(format_version <= RECORD_VERSION, "the mesh {name} was made by a newer xdpmesh-lab");

        let workdir = Workdir::adopt(name)?;
        let nodes = (1..=topology.nodes).map(|number| Node::adopt(&workdir, number)).collect();
        let medium = Medium { netns: Netns::adopt(workdir.netns_name("air")) };
        let links = LiveLinks::new(&workdir, &qualities);
        Ok(ManuallyDrop::new(Self { topology, router_flags: Vec::new(), nodes, links, medium, workdir }))
    }

    /// Starts all routers at once, and waits until each answers. They are then in their hold-down.
    pub fn start_routers(&mut self) -> Result<()> {
        self.nodes.iter_mut().try_for_each(|node| node.start(&self.router_flags))?;
        self.nodes.iter_mut().try_for_each(Node::wait_until_up)
    }

    /// Starts one router, with `flags` of its own, and waits until it answers.
    pub fn start_router(&mut self, number: u8, flags: &[&str]) -> Result<()> {
        self.start_binary(number, &router_binary()?, flags)
    }

    /// Works like [`Self::start_router`], but with another build of `xdpmesh`, such as an earlier release.
    pub fn start_binary(&mut self, number: u8, binary: &Path, flags: &[&str]) -> Result<()> {
        let index = self.index_of(number)?;
        let flags: Vec<_> = self.router_flags.iter().map(String::as_str).chain(flags.iter().copied()).collect();
        self.nodes[index].start_binary(binary, &[], &flags)?;
        self.nodes[index].wait_until_up()
    }

    pub fn signal(&mut self, number: u8, signal: Signal) -> Result<()> {
        self.index_of(number).map(|index| self.nodes[index].signal(signal))
    }

    /// Sends `signal` to a router's daemon, and waits for it to end.
    pub fn stop_router(&mut self, number: u8, signal: Signal) -> Result<()> {
        self.index_of(number).map(|index| _ = self.nodes[index].stop(signal))
    }

    /// Kills a router, and starts it again without its restart state.
    pub fn crash_and_restart(&mut self, number: u8) -> Result<()> {
        self.stop_router(number, Signal::KILL)?;
        self.node(number)?.lose_state()?;
        self.start_router(number, &[])
    }

    pub fn topology(&self) -> &Topology {
        &self.topology
    }

    pub fn workdir(&self) -> &Workdir {
        &self.workdir
    }

    pub fn nodes(&self) -> &[Node] {
        &self.nodes
    }

    pub fn node(&self, number: u8) -> Result<&Node> {
        Ok(&self.nodes[self.index_of(number)?])
    }

    fn index_of(&self, number: u8) -> Result<usize> {
        let last = self.topology.nodes;
        ensure!((1..=last).contains(&number), "there is no node {number}: the mesh has nodes 1 to {last}");
        Ok(usize::from(number) - 1)
    }

    /// The medium's namespace, where every frame can be captured on the bridge `air`.
    pub fn air(&self) -> &Netns {
        &self.medium.netns
    }

    /// Returns the name of the medium's end of a node's radio. The node hears whatever leaves by that port.
    pub fn port(&self, number: u8) -> String {
        medium::port(number)
    }

    /// Makes a unicast frame reach only its receiver from now on, as with most Wi-Fi drivers.
    pub fn stop_overhearing(&self) -> Result<()> {
        self.nodes.iter().map(Node::number).try_for_each(|node| {
            let entry = format!("{} dev {}", medium::mac(node), medium::port(node));
            self.air().run(&format!("bridge fdb replace {entry} master static")).map(drop)
        })
    }

    pub fn cut(&self, a: u8, b: u8) -> Result<()> {
        self.check_link(a, b)?;
        self.medium.set_hearing([(a, b), (b, a)], false)
    }

    /// Stops `to` from hearing `from`.
    pub fn cut_one_way(&self, from: u8, to: u8) -> Result<()> {
        self.check_link(from, to)?;
        self.medium.set_hearing([(from, to)], false)
    }

    /// Drops `percent` of the unicast frames from `from` to `to`. All broadcasts still get through.
    pub fn lose_unicasts(&self, from: u8, to: u8, percent: u8) -> Result<()> {
        self.check_link(from, to)?;
        ensure!(percent <= 100, "a link cannot lose {percent}% of its frames");
        self.medium.set_unicast_loss(&[(from, to)], percent)
    }

    /// Replaces the settings of a link, in both directions. A cut stays in force.
    pub fn set_link(&self, a: u8, b: u8, settings: &LinkSettings) -> Result<()> {
        self.set_link_one_way(a, b, settings)?;
        self.set_link_one_way(b, a, settings)
    }

    /// Replaces the settings for the frames from `from` to `to`.
    pub fn set_link_one_way(&self, from: u8, to: u8, settings: &LinkSettings) -> Result<()> {
        self.check_link(from, to)?;
        self.links.set(&self.medium, (from, to), settings)
    }

    /// Makes a link as the topology has it. Frames that a delay or a rate still holds arrive at once.
    pub fn heal(&self, a: u8, b: u8) -> Result<()> {
        self.check_link(a, b)?;
        [(a, b), (b, a)].into_iter().try_for_each(|direction| self.links.restore(&self.medium, direction))?;
        self.medium.set_unicast_loss(&[(a, b), (b, a)], 0)?;
        self.medium.set_hearing([(a, b), (b, a)], true)
    }

    pub fn heal_all(&self) -> Result<()> {
        self.directions().try_for_each(|direction| self.links.restore(&self.medium, direction))?;
        self.medium.end_unicast_loss()?;
        self.medium.set_hearing(self.directions(), true)
    }

    fn directions(&self) -> impl Iterator<Item = (u8, u8)> {
        self.topology.links.iter().flat_map(|&(a, b)| [(a, b), (b, a)])
    }

    fn check_link(&self, a: u8, b: u8) -> Result<()> {
        self.index_of(a).and(self.index_of(b))?;
        let neighbors: Vec<_> = self.topology.neighbors(a).collect();
        ensure!(self.topology.has_link(a, b), "{a} and {b} have no link: the neighbours of {a} are {neighbors:?}");
        Ok(())
    }

    /// One counter, summed over the nodes.
    pub fn total(&self, name: &str) -> Result<u64> {
        Ok(self.counter(name)?.iter().sum())
    }

    /// One counter of every node, in their order.
    pub fn counter(&self, name: &str) -> Result<Vec<u64>> {
        self.nodes.iter().map(|node| node.counter(name)).collect()
    }
}

impl Drop for Mesh {
    fn drop(&mut self) {
        // Signal all routers first, so that they stop in parallel. Each node then waits for its own router.
        self.nodes.iter_mut().for_each(|node| node.signal(Signal::TERM));
        self.directions().for_each(|direction| self.links.abandon(direction));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_version_1_record_opens() {
        let record: Record = serde_json::from_str(r#"{"format_version":1,"nodes":3,"links":[[1,2],[2,3]]}"#).unwrap();
        assert_eq!(record.topology, Topology::new(crate::Shape::Line(3), 0));
    }
}
