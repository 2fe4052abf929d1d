//! The tunnel's work that is left to the daemon: fragmented wrapped packets, and ICMP errors about wrapped packets.

use std::net::{IpAddr, Ipv4Addr};

use etherparse::icmpv4::DestUnreachableHeader;
use etherparse::icmpv6::DestUnreachableCode;
use etherparse::{Icmpv4Header, Icmpv4Type, Icmpv6Header, Icmpv6Type, IpNumber};
use xdpmesh_common::edge::{MIN_IPV6_MTU, OUTER_LEN};
use xdpmesh_common::packet::{Ipv4, Ipv6, PROTOCOL_IPV4, PROTOCOL_IPV6};
use xdpmesh_common::{MeshAddr, NodeAddr};
use zerocopy::FromBytes;

use crate::icmp;

const ICMP_UNREACHABLE: u8 = 3;
const FRAGMENTATION_NEEDED: u8 = 4;
/// ICMPv6 types below this are errors.
const ICMPV6_INFORMATIONAL: u8 = 128;
/// The number of bytes that an error quotes, which both ICMP and ICMPv6 allow.
const MAX_QUOTE: usize = 512;

/// A wrapped packet, or the start of one.
pub(super) struct Wrapped<'a> {
    pub from: NodeAddr,
    pub to: NodeAddr,
    pub source: IpAddr,
    pub dest: IpAddr,
    pub inner: &'a [u8],
}

impl<'a> Wrapped<'a> {
    pub fn parse(packet: &'a [u8]) -> Option<Self> {
        let (outer, inner) = Ipv4::ref_from_prefix(packet).ok()?;
        let (source, dest) = match outer.protocol() {
            _ if outer.header_len() != OUTER_LEN || !outer.starts_datagram() => return None,
            PROTOCOL_IPV4 => {
                let (ip, _) = Ipv4::ref_from_prefix(inner).ok()?;
                (Ipv4Addr::from(ip.source()).into(), Ipv4Addr::from(ip.dest()).into())
            }
            PROTOCOL_IPV6 => Ipv6::ref_from_prefix(inner).ok().map(|(ip, _)| (ip.source.into(), ip.dest.into()))?,
            _ => return None,
        };
        Some(Self { from: outer.source(), to: outer.dest(), source, dest, inner })
    }
}

/// An ICMP error about a packet that this node has wrapped.
pub(super) struct TunnelError<'a> {
    pub about: Wrapped<'a>,
    /// The MTU for the inner packet, if the packet was too big.
    mtu: Option<u16>,
}

impl<'a> TunnelError<'a> {
    pub fn parse(mesh: MeshAddr, packet: &'a [u8]) -> Option<Self> {
        let (ip, _) = Ipv4::ref_from_prefix(packet).ok()?;
        let ([ICMP_UNREACHABLE, code, _, _, _, _, mtu @ ..], quote) =
            packet.get(ip.header_len()..)?.split_first_chunk::<8>()?
        else {
            return None;
        };
        let about = Wrapped::parse(quote).filter(|about| about.from == mesh.node && mesh.contains(ip.source()))?;
        let mtu = (*code == FRAGMENTATION_NEEDED).then(|| u16::from_be_bytes(*mtu).saturating_sub(OUTER_LEN as u16));
        Some(Self { about, mtu })
    }

    /// Returns the error for the inner packet's source, if it may get one. The kernel fills in ICMPv6's checksum.
    pub fn for_source(&self) -> Option<Vec<u8>> {
        let Wrapped { source, inner, .. } = self.about;
        if source.is_multicast() || source.is_unspecified() || source.is_loopback() {
            return None;
        }
        let quote = &inner[..inner.len().min(MAX_QUOTE)];
        let header = if source.is_ipv4() {
            let too_big = |next_hop_mtu: u16| DestUnreachableHeader::FragmentationNeeded { next_hop_mtu };
            let kind = Icmpv4Type::DestinationUnreachable(self.mtu.map_or(DestUnreachableHeader::Host, too_big));
            icmp::may_answer(quote).then(|| Icmpv4Header::with_checksum(kind, quote).to_bytes().to_vec())?
        } else {
            let (ip, payload) = Ipv6::ref_from_prefix(quote).ok()?;
            let is_error = ip.next_header == IpNumber::IPV6_ICMP.0
                && payload.first().is_none_or(|&kind| kind < ICMPV6_INFORMATIONAL);
            let too_big = |mtu: u16| Icmpv6Type::PacketTooBig { mtu: usize::from(mtu).max(MIN_IPV6_MTU) as u32 };
            let kind = self.mtu.map_or(Icmpv6Type::DestinationUnreachable(DestUnreachableCode::Address), too_big);
            (!is_error).then(|| Icmpv6Header::new(kind).to_bytes().to_vec())?
        };
        Some([&header, quote].concat())
    }

    pub fn is_too_big(&self) -> bool {
        self.mtu.is_some()
    }
}
