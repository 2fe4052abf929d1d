//! Injects crafted frames into a node's radio, as if a neighbour had sent them.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use etherparse::PacketBuilder;
use socket2::{Domain, SockAddr, Socket, Type};
use xdpmesh_common::packet::{DataHeaders, ETHERTYPE_IPV4, Frame};
use xdpmesh_common::{Mac, NodeAddr};

use crate::{Mesh, interrupt, medium, netns, packet_socket};

pub const TTL: u8 = 64;
/// The generator's MAC address, which no node has.
const MAC: Mac = Mac([2, 0, 0, 0, 1, 1]);
/// The payload that makes a frame of 64 bytes.
const PAYLOAD_BYTES: u16 = 10;
/// The most packets in one burst. Packets that are due together leave together, because the kernel moves a burst
/// several times as fast as single packets.
const MAX_BURST: u64 = 32;
const PAUSE: Duration = Duration::from_micros(200);
const BACK_OFF: Duration = Duration::from_millis(5);

/// The medium's end of a node's radio.
pub struct Port {
    socket: Socket,
    address: SockAddr,
    node: u8,
}

impl Port {
    pub fn open(mesh: &Mesh, node: u8) -> Result<Self> {
        mesh.air().enter(|| {
            let socket = Socket::new(Domain::PACKET, Type::RAW, None)?;
            packet_socket::turn_on(&socket, packet_socket::OFFLOAD_HEADERS)?;
            let ifindex = netns::ifindex(&mesh.port(node))?;
            Ok(Self { socket, address: xdpmesh::link_address(ifindex, ETHERTYPE_IPV4), node })
        })
    }

    /// Sends `frame` with the IP ID `id`.
    pub fn send(&self, frame: &mut [u8], id: u16) -> Result<()> {
        self.send_with([0; 10], frame, id)
    }

    fn send_with(&self, offloads: [u8; 10], frame: &mut [u8], id: u16) -> Result<()> {
        frame.view::<DataHeaders>(0).context("the frame is too short")?.ip.set_id(id);
        match self.socket.send_to(&[&offloads[..], frame].concat(), &self.address) {
            // The node's queue is full. Its counters will show the loss.
            Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => interrupt::sleep(BACK_OFF),
            result => result.map(drop).context("the generator cannot send"),
        }
    }

    /// Sends `count` packets for the node to relay, with the IDs from `first_id` on.
    pub fn send_burst(&self, source: NodeAddr, dest: NodeAddr, first_id: u16, count: u16) -> Result<()> {
        const GSO_TCPV4: u8 = 1;
        let [source, dest] = [source, dest].map(|addr| addr.0.to_be_bytes());
        // Use TCP, which every kernel can cut into segments, and resets, which nothing answers.
        let ip = PacketBuilder::ethernet2(MAC.0, medium::mac(self.node).0).ipv4(source, dest, TTL);
        let mut frame = Vec::new();
        ip.tcp(9, 9, 0, 0).rst().write(&mut frame, &vec![0; usize::from(PAYLOAD_BYTES * count)])?;

        // A `virtio_net_hdr`: flags, the kind of segments, the headers' length, the segments' size, and checksums.
        let [low, high] = PAYLOAD_BYTES.to_ne_bytes();
        let offloads = if count > 1 { [0, GSO_TCPV4, 0, 0, low, high, 0, 0, 0, 0] } else { [0; 10] };
        self.send_with(offloads, &mut frame, first_id)
    }

    /// Sends `rate` packets a second, or as many as the machine can, until `span`
    /// has passed or `is_done`. Returns how many it sent.
    pub fn send_steadily(
        &self,
        (source, dest): (NodeAddr, NodeAddr),
        rate: u32,
        span: Duration,
        is_done: impl Fn() -> bool,
    ) -> Result<u64> {
        let (start, mut sent) = (Instant::now(), 0);
        while !is_done() {
            interrupt::check()?;
            let elapsed = start.elapsed().min(span);
            let due = (elapsed.as_secs_f64() * f64::from(rate)).ceil() as u64;
            match (due - sent).min(MAX_BURST) {
                0 => std::thread::sleep(PAUSE),
                burst => {
                    self.send_burst(source, dest, sent as u16, burst as u16)?;
                    sent += burst;
                }
            }
            if elapsed == span {
                break;
            }
        }
        Ok(sent)
    }
}
