//! The dataplane copies a packet before the interface has computed its checksum. A copy that is sent needs that done.

use etherparse::checksum::Sum16BitWords;
use xdpmesh_common::packet::{ETH_LEN, Ipv4, Ipv6, PROTOCOL_IPV4, PROTOCOL_IPV6, PROTOCOL_TCP, PROTOCOL_UDP};
use zerocopy::FromBytes;

/// Completes a TCP or UDP checksum that holds only the pseudo-header's sum, also in a wrapped packet. Any other value
/// stays, so that a damaged packet is still detected.
pub(crate) fn finish_checksum(frame: &mut [u8]) -> Option<()> {
    let (mut protocol, mut payload, mut addresses) = (PROTOCOL_IPV4, frame.get_mut(ETH_LEN..)?, Sum16BitWords::new());
    let index = loop {
        let range = match protocol {
            PROTOCOL_TCP => break 16..18,
            PROTOCOL_UDP => break 6..8,
            PROTOCOL_IPV4 => {
                let ip =
                    Ipv4::ref_from_prefix(payload).ok().filter(|(ip, _)| ip.header_len() > 0 && ip.piece() == 0)?.0;
                (protocol, addresses) = (ip.protocol(), Sum16BitWords::new().add_slice(&payload[12..20]));
                ip.header_len()..ip.total_len()
            }
            PROTOCOL_IPV6 => {
                let ip = Ipv6::ref_from_prefix(payload).ok()?.0;
                (protocol, addresses) = (ip.next_header, Sum16BitWords::new().add_slice(&payload[8..40]));
                size_of::<Ipv6>()..size_of::<Ipv6>() + usize::from(u16::from_be_bytes([payload[4], payload[5]]))
            }
            _ => return None,
        };
        payload = payload.get_mut(range)?;
    };
    let pseudo_header = addresses.add_2bytes([0, protocol]).add_2bytes((payload.len() as u16).to_be_bytes());
    if payload.get(index.clone())? == (!pseudo_header.ones_complement()).to_ne_bytes() {
        let checksum = Sum16BitWords::new().add_slice(payload).to_ones_complement_with_no_zero();
        payload[index].copy_from_slice(&checksum.to_ne_bytes());
    }
    Some(())
}

#[cfg(test)]
mod tests {
    use etherparse::{IpNumber, PacketBuilder};

    use super::*;

    fn wrapped(packet: &[u8]) -> Vec<u8> {
        let protocol = if packet[0] >> 4 == 6 { IpNumber::IPV6 } else { IpNumber::IPV4 };
        let mut bytes = Vec::new();
        PacketBuilder::ipv4([10, 42, 0, 7], [10, 42, 0, 8], 64).write(&mut bytes, protocol, packet).unwrap();
        bytes
    }

    #[test]
    fn only_an_unfinished_checksum_is_finished_however_often_the_packet_is_wrapped() {
        let ipv4 = || PacketBuilder::ipv4([10, 42, 0, 1], [10, 42, 0, 2], 64);
        let [mut udp, mut tcp, mut ipv6] = [const { Vec::new() }; 3];
        ipv4().udp(1, 2).write(&mut udp, b"odd").unwrap();
        ipv4().tcp(1, 2, 3, 4).write(&mut tcp, b"odd").unwrap();
        PacketBuilder::ipv6([1; 16], [2; 16], 1).udp(1, 2).write(&mut ipv6, b"odd").unwrap();
        // The pseudo-header's sum covers both addresses, the protocol and the length.
        let cases =
            [(udp, 26, 0x1457_u16 + 17 + 11, 0), (tcp, 36, 0x1457 + 6 + 23, 0), (ipv6, 46, 0x1818 + 17 + 11, 1)];
        for (whole, at, pseudo_sum, least_wraps) in cases {
            for wraps in least_wraps..3 {
                let with = |checksum: u16| {
                    let packet = [&whole[..at], &checksum.to_be_bytes(), &whole[at + 2..]].concat();
                    [vec![0; ETH_LEN], (0..wraps).fold(packet, |packet, _| wrapped(&packet))].concat()
                };
                let right = with(u16::from_be_bytes([whole[at], whole[at + 1]]));
                for (mut frame, expected) in [(with(pseudo_sum), &right), (right.clone(), &right), (with(7), &with(7))]
                {
                    finish_checksum(&mut frame);
                    assert_eq!(&frame, expected);
                }
                (0..right.len()).for_each(|len| assert_eq!(finish_checksum(&mut right[..len].to_vec()), None));
            }
        }
    }
}
