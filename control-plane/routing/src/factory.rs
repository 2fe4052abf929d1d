//! The one place that makes a protocol, for the daemon, the simulator, the tests and the fuzzer.

use xdpmesh_common::config::{Learning, NodeConfig};

use crate::aodv::{Aodv, AodvConfig};
use crate::dir::{Dir, DirConfig};
use crate::dos::{Dos, DosConfig};
use crate::dsr::{Dsr, DsrConfig};
use crate::ecmf::Ecmf;
use crate::mraodv::{Mraodv, MraodvConfig};
use crate::protocol::Protocol;

/// A protocol with its options.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum ProtocolConfig {
    Dos(DosConfig),
    Dir(DirConfig),
    Ecmf(Learning),
    Aodv(AodvConfig),
    /// MRAODV, or its baseline MNH.
    Mraodv(MraodvConfig),
    Dsr(DsrConfig),
}

impl ProtocolConfig {
    pub fn build(self) -> Box<dyn Protocol> {
        match self {
            Self::Dos(config) => Box::new(Dos::new(config)),
            Self::Dir(config) => Box::new(Dir::new(config)),
            Self::Ecmf(_) => Box::new(Ecmf::default()),
            Self::Aodv(config) => Box::new(Aodv::new(config)),
            Self::Mraodv(config) => Box::new(Mraodv::new(config)),
            Self::Dsr(config) => Box::new(Dsr::new(config)),
        }
    }

    /// Tells the dataplane how this protocol forwards. Call it before the dataplane is loaded.
    pub fn configure(self, config: &mut NodeConfig) {
        if let Self::Ecmf(learning) = self {
            config.set_learning(learning);
        }
        if let Some(codec) = self.build().codec() {
            config.set_encapsulation(codec.encapsulation());
        }
    }
}
