//! The protocol that every simulated router runs, whole or with one safeguard taken away.

use anyhow::{Result, ensure};
use clap::ValueEnum;
use xdpmesh::cli::{ProtocolName, name_of};
use xdpmesh_common::config::{Learning, NodeConfig};
use xdpmesh_routing::dir::{Dir, DirConfig, DirRule};
use xdpmesh_routing::dos::{Dos, DosConfig, DosRule};
use xdpmesh_routing::ecmf::Ecmf;
use xdpmesh_routing::protocol::Protocol;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Safeguard {
    /// DOS: a successor's label must be below this node's
    Sac,
    /// DOS: a node drops the successors that its new label passes
    Ioc,
    /// DIR: ADC refuses an equal feasible distance
    TieBreak,
    /// DIR: a node with predecessors keeps its feasible distance
    Rdc,
    /// A new router takes no route at first
    HoldDown,
    /// A route changes in the dataplane before the message about it leaves
    TableFirst,
}

impl Safeguard {
    pub fn belongs_to(self, protocol: ProtocolName) -> bool {
        match self {
            Self::Sac | Self::Ioc => protocol == ProtocolName::Dos,
            Self::TieBreak | Self::Rdc => protocol == ProtocolName::Dir,
            Self::HoldDown | Self::TableFirst => promises_no_loop(protocol),
        }
    }
}

/// ECMF lets loops form, and damps what enters them.
pub fn promises_no_loop(protocol: ProtocolName) -> bool {
    protocol != ProtocolName::Ecmf
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Variant {
    pub protocol: ProtocolName,
    pub without: Option<Safeguard>,
    pub salvages: bool,
}

impl Variant {
    pub fn new(protocol: ProtocolName, without: Option<Safeguard>) -> Result<Self> {
        if let Some(rule) = without {
            ensure!(rule.belongs_to(protocol), "{} has no {} to do without", name_of(protocol), name_of(rule));
        }
        Ok(Self { protocol, without, salvages: true })
    }

    pub fn lacks(self, safeguard: Safeguard) -> bool {
        self.without == Some(safeguard)
    }

    /// The flags that choose it.
    pub fn flags(self) -> String {
        let without = self.without.map(|rule| format!(" --without {}", name_of(rule)));
        format!("--protocol {}{}", name_of(self.protocol), without.unwrap_or_default())
    }

    /// As `xdpmesh run` has it by default.
    pub(super) fn set_up(self, config: &mut NodeConfig) -> Box<dyn Protocol> {
        config.set_salvages(self.salvages);
        match self.protocol {
            ProtocolName::Dos => {
                let mut dos = DosConfig::default();
                dos.without = match self.without {
                    Some(Safeguard::Sac) => Some(DosRule::Sac),
                    Some(Safeguard::Ioc) => Some(DosRule::Ioc),
                    _ => None,
                };
                Box::new(Dos::new(dos))
            }
            ProtocolName::Dir => {
                let mut dir = DirConfig::default();
                dir.without = match self.without {
                    Some(Safeguard::TieBreak) => Some(DirRule::TieBreak),
                    Some(Safeguard::Rdc) => Some(DirRule::Rdc),
                    _ => None,
                };
                Box::new(Dir::new(dir))
            }
            ProtocolName::Ecmf => {
                config.set_learning(Learning::PAPER);
                Box::new(Ecmf::default())
            }
        }
    }
}
