//! The sockets that carry the router's frames.

use std::io;
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4, TcpListener};
use std::os::fd::OwnedFd;

use anyhow::{Context, Result};
use rustix::net::sockopt::set_socket_recv_buffer_size_force;
use socket2::{Domain, Protocol, SockAddr, Socket, Type};
use tokio::io::unix::AsyncFd;
use xdpmesh_common::NodeAddr;
use xdpmesh_common::control::ETHERTYPE_CONTROL;
use xdpmesh_common::packet::{ETHERTYPE_IPV4, Ethernet};
use zerocopy::FromBytes;

use crate::sys;

/// Queues that honour priorities send control frames ahead of data.
const TC_PRIO_CONTROL: u32 = 7;
/// The kernel doubles this, after capping it at `net.core.wmem_max` and `rmem_max`.
const BUFFER_BYTES: usize = 2 << 20;

/// None of them blocks: a frame that finds a full queue is lost, as it might be on the air.
pub struct Sockets {
    control: Socket,
    control_ready: AsyncFd<OwnedFd>,
    data: Socket,
    icmp: Socket,
}

impl Sockets {
    /// `node` must be assigned already.
    pub fn open(node: NodeAddr) -> Result<Self> {
        let ethertype = Protocol::from(i32::from(ETHERTYPE_CONTROL.to_be()));
        let control = raw(Domain::PACKET, Some(ethertype)).context("cannot open a packet socket")?;
        control.set_priority(TC_PRIO_CONTROL)?;
        // Beyond the cap, so that a burst of frames does not push out the echo replies among them.
        set_socket_recv_buffer_size_force(&control, BUFFER_BYTES)
            .or_else(|_| control.set_recv_buffer_size(BUFFER_BYTES))?;

        let icmp = raw(Domain::IPV4, Some(Protocol::ICMPV4)).context("cannot open an ICMP socket")?;
        icmp.bind(&ip_address(node))?;
        // It is never read.
        icmp.set_recv_buffer_size(0)?;

        Ok(Self { control_ready: sys::watch(&control)?, control, data: raw(Domain::PACKET, None)?, icmp })
    }

    /// Waits until [`Self::receive`] may have a frame.
    pub async fn readable(&self) -> io::Result<()> {
        self.control_ready.readable().await.map(|mut ready| ready.clear_ready())
    }

    /// A waiting control frame, and the kernel's index of its interface.
    pub fn receive<'a>(&self, buffer: &'a mut [u8]) -> Option<(&'a [u8], u32)> {
        let (len, ifindex) = sys::receive_frame(&self.control, buffer).ok()?;
        Some((buffer.get(..len)?, ifindex))
    }

    /// A control frame, or a fragment.
    pub fn send_frame(&self, ifindex: u32, frame: &[u8]) -> io::Result<usize> {
        if Ethernet::ref_from_prefix(frame).is_ok_and(|(eth, _)| eth.ethertype == ETHERTYPE_IPV4) {
            return self.send_data(ifindex, frame);
        }
        self.control.send_to(frame, &sys::link_address(ifindex, ETHERTYPE_CONTROL))
    }

    /// Past the firewall, which a held frame has passed once.
    pub fn send_data(&self, ifindex: u32, frame: &[u8]) -> io::Result<usize> {
        self.data.send_to(frame, &sys::link_address(ifindex, ETHERTYPE_IPV4))
    }

    pub fn send_icmp(&self, to: NodeAddr, message: &[u8]) -> io::Result<usize> {
        self.icmp.send_to(message, &ip_address(to))
    }
}

/// Also on an address that is yet to come, such as the mesh's.
pub fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    socket.set_freebind_v4(true)?;
    socket.bind(&address.into())?;
    socket.listen(16)?;
    Ok(socket.into())
}

pub fn raw(domain: Domain, protocol: Option<Protocol>) -> io::Result<Socket> {
    let socket = Socket::new(domain, Type::RAW.nonblocking(), protocol)?;
    socket.set_send_buffer_size(BUFFER_BYTES)?;
    Ok(socket)
}

pub fn ip_address(node: NodeAddr) -> SockAddr {
    SocketAddrV4::new(Ipv4Addr::from(node), 0).into()
}
