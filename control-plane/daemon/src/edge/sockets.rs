//! The raw sockets that receive reassembled tunnel packets from the kernel, and errors about encapsulated packets.

use std::io::{self, Read};
use std::net::{Ipv6Addr, SocketAddrV6};
use std::num::NonZeroU32;
use std::os::fd::OwnedFd;

use anyhow::{Context, Result};
use socket2::{Domain, Protocol, Socket};
use tokio::io::unix::AsyncFd;
use xdpmesh_common::config::NodeConfig;
use xdpmesh_common::packet::{PROTOCOL_IPV4, PROTOCOL_IPV6};

use crate::kernel::sockets::{ip_address, raw};
use crate::kernel::sys;

#[derive(Clone, Copy, Debug)]
pub(super) enum Arrival {
    Error,
    WrappedIpv4,
    WrappedIpv6,
}

impl Arrival {
    pub const ALL: [Self; 3] = [Self::Error, Self::WrappedIpv4, Self::WrappedIpv6];
}

pub(super) struct TunnelSockets {
    /// The receiving sockets, indexed by [`Arrival`].
    inbound: [(Socket, AsyncFd<OwnedFd>); 3],
    /// The socket that sends ICMPv6, or `None` on a kernel without IPv6.
    icmpv6: Option<Socket>,
}

impl TunnelSockets {
    pub fn open(config: &NodeConfig) -> Result<Self> {
        let open = || -> io::Result<Self> {
            let listen = |protocol: Protocol| -> io::Result<(Socket, AsyncFd<OwnedFd>)> {
                let socket = raw(Domain::IPV4, Some(protocol))?;
                socket.set_freebind_v4(true)?;
                socket.bind(&ip_address(config.addr.node))?;
                // Without this binding, a LAN host could pass its packets off as coming from the mesh. ICMP is exempt
                // because this node's own errors arrive by loopback.
                if protocol != Protocol::ICMPV4 {
                    socket.bind_device_by_index_v4(NonZeroU32::new(config.mesh_device.ifindex))?;
                }
                sys::watch(&socket).map(|ready| (socket, ready))
            };
            let [ipv4, ipv6] = [PROTOCOL_IPV4, PROTOCOL_IPV6].map(|number| listen(i32::from(number).into()));
            let inbound = [listen(Protocol::ICMPV4)?, ipv4?, ipv6?];
            sys::hear_only_unreachable(&inbound[0].0)?;
            let icmpv6 = raw(Domain::IPV6, Some(Protocol::ICMPV6)).ok();
            // This socket is never read.
            icmpv6.iter().try_for_each(|socket| socket.set_recv_buffer_size(0))?;
            Ok(Self { inbound, icmpv6 })
        };
        open().context("cannot open the tunnel's sockets")
    }

    pub async fn readable(&self) {
        let [(_, a), (_, b), (_, c)] = &self.inbound;
        let ready = tokio::select! {
            ready = a.readable() => ready,
            ready = b.readable() => ready,
            ready = c.readable() => ready,
        };
        ready.into_iter().for_each(|mut ready| ready.clear_ready());
    }

    /// Returns a waiting packet, including its IP header.
    pub fn receive<'a>(&self, arrival: Arrival, buffer: &'a mut [u8]) -> Option<&'a [u8]> {
        let len = (&self.inbound[arrival as usize].0).read(buffer).ok()?;
        buffer.get(..len)
    }

    pub fn send_icmpv6(&self, to: Ipv6Addr, message: &[u8]) -> io::Result<usize> {
        self.icmpv6.as_ref().ok_or(io::ErrorKind::Unsupported)?.send_to(message, &SocketAddrV6::new(to, 0, 0, 0).into())
    }
}
