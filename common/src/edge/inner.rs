//! The fields that the edge reads from an inner IPv4 or IPv6 packet.

use core::net::IpAddr;

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::pins::Flow;
use crate::config::NodeConfig;
use crate::hash::scramble;
use crate::packet::{Frame, Ipv4, Ipv6, PROTOCOL_TCP, PROTOCOL_UDP};
use crate::{Mac, NodeAddr};

const PROTOCOL_ICMP: u8 = 1;
const PROTOCOL_ICMPV6: u8 = 58;

/// An address of either family, so that one prefix table serves both.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Address {
    version: u32,
    /// The address, in network byte order.
    words: [u32; 4],
}

impl Address {
    /// The number of bits that the version adds to a prefix's length in the table.
    pub const VERSION_BITS: u32 = u32::BITS;

    #[inline(always)]
    pub(crate) fn v4(addr: NodeAddr) -> Self {
        Self { version: 4, words: [addr.0.to_be(), 0, 0, 0] }
    }

    #[inline(always)]
    pub(crate) fn v6(bytes: [u8; 16]) -> Self {
        Self { version: 6, words: zerocopy::transmute!(bytes) }
    }

    /// Returns false for multicast, broadcast and link-local addresses, although a default route covers them too.
    #[inline(always)]
    pub(super) fn is_routable(&self) -> bool {
        let start = u32::from_be(self.words[0]);
        if self.version == 4 { start >> 28 < 0xe && start >> 16 != 0xa9fe } else { start >> 23 < 0xfe80 >> 7 }
    }

    #[inline(always)]
    pub(crate) fn is_ipv6(&self) -> bool {
        self.version == 6
    }

    #[inline(always)]
    pub(crate) fn is_multicast(&self) -> bool {
        let start = u32::from_be(self.words[0]);
        if self.is_ipv6() { start >> 24 == 0xff } else { start >> 28 == 0xe }
    }

    /// Returns the Ethernet address of this group (RFC 1112 and RFC 2464).
    #[inline(always)]
    pub(crate) fn multicast_mac(&self) -> Mac {
        let ([_, a, b, c], [d, e, f, g]) = (self.words[0].to_ne_bytes(), self.words[3].to_ne_bytes());
        Mac(if self.is_ipv6() { [0x33, 0x33, d, e, f, g] } else { [0x01, 0x00, 0x5e, a & 0x7f, b, c] })
    }

    #[inline(always)]
    fn digest(&self) -> u64 {
        let [a, b, c, d] = self.words.map(u64::from);
        scramble(a << 32 | b) ^ (c << 32 | d)
    }
}

impl From<IpAddr> for Address {
    fn from(addr: IpAddr) -> Self {
        match addr {
            IpAddr::V4(addr) => Self::v4(addr.into()),
            IpAddr::V6(addr) => Self::v6(addr.octets()),
        }
    }
}

impl From<Address> for IpAddr {
    fn from(Address { version, words }: Address) -> Self {
        let bytes: [u8; 16] = zerocopy::transmute!(words);
        if version == 4 { [bytes[0], bytes[1], bytes[2], bytes[3]].into() } else { bytes.into() }
    }
}

/// A packet's flow, seen from the host on this side of the mesh, so that both directions map to the same flow.
#[derive(Clone, Copy)]
pub(super) struct Conversation {
    pub flow: Flow,
    /// Whether the packet opens a TCP connection, which is independent of any earlier connection with these ports.
    pub opens: bool,
}

impl Conversation {
    /// Reads the flow of the packet at `start`. Fragments have no ports, so all fragments between two hosts form one
    /// flow of their own.
    #[inline(always)]
    pub fn of<F: Frame + ?Sized>(
        config: &NodeConfig,
        frame: &mut F,
        start: usize,
        is_ipv6: bool,
        leaves: bool,
    ) -> Self {
        const TCP_FLAGS: usize = 13;
        const SYN: u8 = 0x02;
        const ACK: u8 = 0x10;
        const NO_PROTOCOL: u8 = u8::MAX;

        let (source, dest, protocol, header_len) = if is_ipv6 {
            frame.view::<Ipv6>(start).map_or((0, 0, NO_PROTOCOL, 0), |ip| {
                (Address::v6(ip.source).digest(), Address::v6(ip.dest).digest(), ip.next_header, size_of::<Ipv6>())
            })
        } else {
            frame.view::<Ipv4>(start).map_or((0, 0, NO_PROTOCOL, 0), |ip| {
                let protocol = if ip.piece() == 0 { ip.protocol() } else { NO_PROTOCOL };
                (ip.source().0.into(), ip.dest().0.into(), protocol, ip.header_len())
            })
        };
        let transport = start + header_len;
        let [source_port, dest_port] = match (protocol, frame.view::<[[u8; 2]; 3]>(transport)) {
            (PROTOCOL_TCP | PROTOCOL_UDP, Some(&mut [source, dest, _])) => [source, dest],
            // An echo request and its reply share an identifier.
            (PROTOCOL_ICMP | PROTOCOL_ICMPV6, Some(&mut [[0 | 8 | 128 | 129, _], _, id])) => [id, id],
            _ => [[0; 2]; 2],
        }
        .map(|port| u64::from(u16::from_ne_bytes(port)));

        let ends = [(source, source_port), (dest, dest_port)];
        let [(near, near_port), (far, far_port)] = if leaves { ends } else { [ends[1], ends[0]] };
        let detail = u64::from(protocol) << 32 | near_port << 16 | far_port;
        let hash = scramble(scramble(scramble(u64::from(config.boot_id.0) << 32 ^ near) ^ far) ^ detail);
        let is_tcp = protocol == PROTOCOL_TCP;
        let opens = is_tcp && frame.view::<u8>(transport + TCP_FLAGS).is_some_and(|flags| *flags & (SYN | ACK) == SYN);
        Self { flow: Flow::new(hash, is_tcp), opens }
    }
}
