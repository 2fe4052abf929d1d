//! ICMP errors about packets that went no further.

use etherparse::icmpv4::{DestUnreachableHeader, TimeExceededCode};
use etherparse::{Icmpv4Header, Icmpv4Type, IpNumber};
use xdpmesh_common::packet::Ipv4;
use xdpmesh_common::{MeshAddr, NodeAddr};
use zerocopy::FromBytes;

/// The most bytes that an error quotes, which is as many as the dataplane reports.
pub(crate) const MAX_QUOTE: usize = 68;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Problem {
    TtlExpired,
    TooBig { mtu: u16 },
    Unreachable,
}

/// Returns whether `packet` may get an error. ICMP errors and later fragments may not (RFC 1812, 4.3.2.7).
pub(crate) fn may_answer(packet: &[u8]) -> bool {
    let Ok((ip, _)) = Ipv4::ref_from_prefix(packet) else { return false };
    let is_error =
        ip.protocol() == IpNumber::ICMP.0 && matches!(packet.get(ip.header_len()), None | Some(3 | 4 | 5 | 11 | 12));
    ip.starts_datagram() && !is_error
}

/// Returns the receiver and the ICMP message for a `packet` with a `problem`. Returns `None` if the packet may get no
/// error, or if its source is outside the mesh.
pub(crate) fn error(mesh: MeshAddr, problem: Problem, packet: &[u8]) -> Option<(NodeAddr, Vec<u8>)> {
    let (ip, _) = Ipv4::ref_from_prefix(packet).ok()?;
    if !mesh.contains(ip.source()) || !may_answer(packet) {
        return None;
    }
    let kind = match problem {
        Problem::TtlExpired => Icmpv4Type::TimeExceeded(TimeExceededCode::TtlExceededInTransit),
        Problem::TooBig { mtu } => {
            Icmpv4Type::DestinationUnreachable(DestUnreachableHeader::FragmentationNeeded { next_hop_mtu: mtu })
        }
        Problem::Unreachable => Icmpv4Type::DestinationUnreachable(DestUnreachableHeader::Host),
    };
    let quote = &packet[..packet.len().min(ip.total_len()).min(MAX_QUOTE)];
    Some((ip.source(), [&Icmpv4Header::with_checksum(kind, quote).to_bytes(), quote].concat()))
}

#[cfg(test)]
mod tests {
    use etherparse::PacketBuilder;

    use super::*;

    fn icmp_from(source: [u8; 4], kind: u8) -> Vec<u8> {
        let mut packet = Vec::new();
        let builder = PacketBuilder::ipv4(source, [10, 42, 0, 9], 1).icmpv4_raw(kind, 0, [0; 4]);
        builder.write(&mut packet, &[0; 100]).unwrap();
        packet
    }

    fn too_big(packet: &[u8]) -> Option<(NodeAddr, Vec<u8>)> {
        error("10.42.0.5/16".parse().unwrap(), Problem::TooBig { mtu: 1300 }, packet)
    }

    #[test]
    fn an_error_quotes_the_packet_to_its_source() {
        let ping = icmp_from([10, 42, 0, 1], 8);
        let (to, message) = too_big(&ping).unwrap();
        assert_eq!(to, NodeAddr::new(10, 42, 0, 1));
        assert_eq!((message[0], message[1], &message[6..8]), (3, 4, &1300u16.to_be_bytes()[..]));
        assert_eq!(message[8..], ping[..68]);
    }

    #[test]
    fn errors_later_fragments_and_strangers_get_none() {
        let mut fragment = icmp_from([10, 42, 0, 1], 8);
        fragment[7] = 1;
        for packet in [icmp_from([10, 42, 0, 1], 11), fragment, icmp_from([10, 43, 0, 1], 8), vec![0x45; 19]] {
            assert_eq!(too_big(&packet), None);
        }
    }
}
