//! Lanes past the medium's bridge, so that a loop runs at the routers' speed.

use anyhow::{Context, Result};
use aya::maps::HashMap;
use aya::programs::{Xdp, XdpMode};
use aya::{Ebpf, include_bytes_aligned};
use socket2::{Domain, Socket, Type};
use xdpmesh::dataplane::Plain;

use crate::{Mesh, medium};

static PROGRAM: &[u8] = include_bytes_aligned!(concat!(env!("OUT_DIR"), "/express"));

/// A set of open lanes. Dropping it closes them.
pub struct Express {
    _program: Ebpf,
}

impl Express {
    /// Carries unicast from the first node of each pair to the second, whatever is cut.
    /// The routers must run native XDP, and no node may send on two lanes.
    pub fn open(mesh: &Mesh, lanes: &[(u8, u8)]) -> Result<Self> {
        mesh.air().enter(|| {
            let (mut ebpf, socket) = (Ebpf::load(PROGRAM)?, Socket::new(Domain::PACKET, Type::RAW, None)?);
            let mut ports = HashMap::try_from(ebpf.map_mut("LANES").context("no LANES map")?)?;
            for &(from, to) in lanes {
                let port: u32 = rustix::net::netdevice::name_to_index(&socket, &mesh.port(to))?;
                ports.insert(Plain([from, to].map(medium::mac)), port, 0)?;
            }
            let program: &mut Xdp = ebpf.program_mut("express").context("no express program")?.try_into()?;
            program.load()?;
            lanes.iter().try_for_each(|&(from, _)| program.attach(&mesh.port(from), XdpMode::Driver).map(drop))?;
            Ok(Self { _program: ebpf })
        })
    }
}
