//! A radio with no router, in a mesh of the test's own: it records what its neighbours send, and sends what it likes.

use std::io::Read;

use anyhow::Result;
use socket2::{Domain, Socket, Type};
use xdpmesh_common::control::{BootId, ETHERTYPE_CONTROL, KIND_DIR, KIND_DOS};
use xdpmesh_common::{Mac, NodeAddr};
use xdpmesh_lab::{Mesh, MeshOptions, RADIO, Topology, unique_name};
use xdpmesh_routing::wire::ControlFrame;
use xdpmesh_routing::{dir, dos};

pub const STRANGER: u8 = 4;

pub fn mac(node: u8) -> Mac {
    Mac([2, 0, 0, 0, 0, node])
}

/// Routers 1, 2 and 3 in a line. The stranger is in range of `neighbors`.
pub fn mesh_with_stranger(neighbors: &[u8], flags: &str) -> Result<(Mesh, Stranger)> {
    let links = [(1, 2), (2, 3)].into_iter().chain(neighbors.iter().map(|&node| (node, STRANGER))).collect();
    let options =
        MeshOptions { router_flags: flags.split_whitespace().map(String::from).collect(), ..MeshOptions::default() };
    let mut mesh = Mesh::wire(&unique_name("test"), Topology { nodes: STRANGER, links }, &options)?;
    (1..STRANGER).try_for_each(|node| mesh.start_router(node, &[]))?;
    mesh.node(3)?.wait_out_hold_down()?;
    let socket = mesh.node(STRANGER)?.netns.enter(|| {
        let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)?;
        socket
            .bind(&xdpmesh::link_address(rustix::net::netdevice::name_to_index(&socket, RADIO)?, ETHERTYPE_CONTROL))?;
        rustix::net::sockopt::set_socket_recv_buffer_size_force(&socket, 4 << 20)?;
        Ok(socket)
    })?;
    Ok((mesh, Stranger(socket)))
}

pub struct Stranger(Socket);

impl Stranger {
    /// False if the frame was not taken.
    pub fn send(&self, frame: &[u8]) -> bool {
        self.0.send(frame).is_ok()
    }

    /// The control frames since the last call.
    pub fn recorded(&self) -> Vec<Vec<u8>> {
        let mut buffer = [0; 2048];
        std::iter::from_fn(|| (&self.0).read(&mut buffer).ok().map(|len| buffer[..len].to_vec())).collect()
    }
}

/// A broadcast with the addresses of `node`.
pub fn frame_of(node: u8, boot_id: u32, protocol: &str, body: &[u8]) -> Vec<u8> {
    let (kind, sender) = (if protocol == "dir" { KIND_DIR } else { KIND_DOS }, NodeAddr::new(10, 42, 0, node));
    ControlFrame { to: Mac::BROADCAST, from: mac(node), kind, sender, boot_id: BootId(boot_id), body }.emit()
}

/// Under DOS it also offers a route to `origin`.
pub fn request(protocol: &str, origin: NodeAddr, dest: NodeAddr, id: u32) -> Vec<u8> {
    if protocol == "dir" {
        let path = [origin, NodeAddr::new(10, 42, 0, STRANGER)]
            .map(|node| dir::wire::Stop { node, max_fd: dir::Fd::INFINITY });
        return dir::wire::Message::Request(dir::wire::Request {
            dest,
            id,
            hop_limit: 30,
            path: path.into(),
            route: None,
        })
        .emit();
    }
    let origin_advert =
        Some(dos::wire::Advert { label: dos::Label(2), distance: 0, lifetime: std::time::Duration::from_secs(3) });
    let request =
        dos::wire::Request { dest, origin, id, hop_limit: 30, hops: 1, label: dos::Label::INFINITY, origin_advert };
    dos::wire::Message::Request(request).emit()
}
