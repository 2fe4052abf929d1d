//! What a survey finds.

use std::time::Duration;

use ipnet::IpNet;
use xdpmesh_common::{Mac, NodeAddr};

/// What a router says of itself, beyond what its routing knows.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Description {
    pub name: String,
    pub version: String,
    pub warnings: Vec<String>,
    /// The names of the mesh interfaces, by interface index.
    pub interfaces: Vec<String>,
}

/// One router's answer. Its texts may hold any character.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Report {
    pub addr: NodeAddr,
    pub name: String,
    pub version: String,
    pub prefixes: Vec<IpNet>,
    pub warnings: Vec<String>,
    pub links: Vec<HeardLink>,
}

/// One end's view of a link.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct HeardLink {
    pub neighbor: NodeAddr,
    /// The addresses of this end and of the other.
    pub macs: [Mac; 2],
    pub interface: String,
    /// The share of the neighbour's beacons that arrived, or `None` if it sends none, as an earlier release does not.
    pub heard: Option<f64>,
    /// The strength of the neighbour's frames.
    pub signal_dbm: Option<i8>,
    /// The bit rate towards the neighbour.
    pub rate: Option<u64>,
    /// The cost towards the neighbour, as far as this end has measured it.
    pub cost: Duration,
}

impl HeardLink {
    /// Returns the cost towards the neighbour, given the share of this end's beacons that it has `heard`. An idle link
    /// has no other measure of its loss.
    pub fn cost_if(&self, heard: Option<f64>) -> Duration {
        self.cost.max(crate::link::price_by_broadcasts(self.rate, heard.unwrap_or(1.0)).airtime())
    }
}

#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Findings {
    pub reports: Vec<Report>,
    /// The routers that are known to exist, and have not answered, each with the prefixes that it announces.
    pub silent: Vec<(NodeAddr, Vec<IpNet>)>,
    pub duration: Duration,
}
