//! A radio with no router, in a mesh of the test's own: it records what its neighbours send, and sends what it likes.

use std::io::Read;
use std::time::Duration;

use anyhow::Result;
use clap::ValueEnum;
use socket2::{Domain, Socket, Type};
use xdpmesh::protocols::{ProtocolName, Recipe};
use xdpmesh_common::control::{BootId, KIND_DOS};
use xdpmesh_common::encapsulation::ALL_NEIGHBORS;
use xdpmesh_common::{Mac, NodeAddr};
use xdpmesh_lab::{Mesh, MeshOptions, RADIO, Topology, unique_name};
use xdpmesh_routing::wire::ControlFrame;
use xdpmesh_routing::{aodv, dir, dos, dsr, encapsulation};

use crate::capture::EVERY_ETHERTYPE;

pub const STRANGER: u8 = 4;

pub fn mac(node: u8) -> Mac {
    Mac([2, 0, 0, 0, 0, node])
}

/// Starts routers 1, 2 and 3 in a line, with the stranger in range of `neighbors`.
pub fn mesh_with_stranger(neighbors: &[u8], flags: &str) -> Result<(Mesh, Stranger)> {
    let links = [(1, 2), (2, 3)].into_iter().chain(neighbors.iter().map(|&node| (node, STRANGER))).collect();
    let options =
        MeshOptions { router_flags: flags.split_whitespace().map(String::from).collect(), ..MeshOptions::default() };
    let mut mesh = Mesh::wire(&unique_name("test"), Topology { nodes: STRANGER, links }, &options)?;
    (1..STRANGER).try_for_each(|node| mesh.start_router(node, &[]))?;
    mesh.node(3)?.wait_out_hold_down()?;
    let socket = mesh.node(STRANGER)?.netns.enter(|| {
        let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)?;
        socket.bind(&xdpmesh::link_address(rustix::net::netdevice::name_to_index(&socket, RADIO)?, EVERY_ETHERTYPE))?;
        rustix::net::sockopt::set_socket_recv_buffer_size_force(&socket, 4 << 20)?;
        Ok(socket)
    })?;
    Ok((mesh, Stranger(socket)))
}

pub struct Stranger(Socket);

impl Stranger {
    /// Returns `false` if the kernel did not take the frame.
    pub fn send(&self, frame: &[u8]) -> bool {
        self.0.send(frame).is_ok()
    }

    /// Returns the control frames heard since the last call.
    pub fn recorded(&self) -> Vec<Vec<u8>> {
        let mut buffer = [0; 2048];
        let frames = std::iter::from_fn(|| (&self.0).read(&mut buffer).ok().map(|len| buffer[..len].to_vec()));
        let is_aodv = |frame: &[u8]| frame[23] == 17 && frame[34..36] == 654u16.to_be_bytes();
        let is_dsr = |frame: &[u8]| frame[23] == 48 && frame[38] != 96;
        frames
            .filter(|frame| {
                frame[12..14] == [0x88, 0xb5] || frame[12..14] == [8, 0] && (is_aodv(frame) || is_dsr(frame))
            })
            .collect()
    }
}

/// Builds a broadcast with the addresses of `node`. A whole message is encapsulated as its protocol's standard says.
pub fn frame_of(node: u8, boot_id: u32, protocol: &str, body: &[u8]) -> Vec<u8> {
    let protocol = Recipe::new(ProtocolName::from_str(protocol, true).unwrap()).protocol();
    let (kind, sender) = (protocol.kind().max(KIND_DOS), NodeAddr::new(10, 42, 0, node));
    let frame =
        ControlFrame { to: Mac::BROADCAST, from: mac(node), kind, sender, boot_id: BootId(boot_id), body }.emit();
    protocol.codec().and_then(|by| encapsulation::pack(by, &frame, ALL_NEIGHBORS)).unwrap_or(frame)
}

/// Builds the message in which node 2 says that it has lost `dest`.
pub fn error(protocol: &str, dest: NodeAddr) -> Vec<u8> {
    let [notified, reporter] = [1, 2].map(|host| NodeAddr::new(10, 42, 0, host));
    match protocol {
        "aodv" | "mraodv" => {
            aodv::wire::Message::Error { unreachable: vec![(dest, aodv::Sequence(9))], prunes: false }.emit()
        }
        "dsr" => {
            let errors = vec![dsr::wire::LinkError { reporter, notified, unreachable: dest }];
            dsr::wire::Packet { errors, ..dsr::wire::Packet::along(&[reporter, notified]).unwrap() }.emit()
        }
        _ => dos::wire::Message::Error { dest }.emit(),
    }
}

/// Builds a request as the stranger would relay it. Under all protocols but DIR, it also offers a route to `origin`.
pub fn request(protocol: &str, origin: NodeAddr, dest: NodeAddr, id: u32) -> Vec<u8> {
    let stranger = NodeAddr::new(10, 42, 0, STRANGER);
    match protocol {
        "dir" => {
            let path = [origin, stranger].map(|node| dir::wire::PathHop { node, max_fd: dir::Fd::INFINITY }).into();
            dir::wire::Message::Request(dir::wire::Request { dest, id, hop_limit: 30, path, route: None }).emit()
        }
        "aodv" | "mraodv" => aodv::wire::Message::Request(aodv::wire::Request {
            ttl: 30,
            hops: 1,
            id,
            dest,
            dest_sequence: None,
            origin,
            origin_sequence: aodv::Sequence(1000),
            wants_gratuitous: false,
            is_for_destination_only: false,
            offers_way_back: true,
            upstream: None,
        })
        .emit(),
        "dsr" => {
            let request = Some(dsr::wire::Request { id: id as u16, target: dest, record: vec![stranger] });
            dsr::wire::Packet { ttl: 15, source: origin, dest: ALL_NEIGHBORS, request, ..Default::default() }.emit()
        }
        _ => {
            let origin_advert =
                Some(dos::wire::Advert { label: dos::Label(2), distance: 0, lifetime: Duration::from_secs(3) });
            let request = dos::wire::Request {
                dest,
                origin,
                id,
                hop_limit: 30,
                hops: 1,
                label: dos::Label::INFINITY,
                origin_advert,
            };
            dos::wire::Message::Request(request).emit()
        }
    }
}
