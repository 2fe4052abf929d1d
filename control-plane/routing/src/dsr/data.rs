//! Data packets that the dataplane hands to the daemon with their header in place.

use xdpmesh_common::packet::{DataHeaders, ETH_LEN, Ipv4, PROTOCOL_IPV4};
use xdpmesh_common::source_route::{HEADER_AT, PROTOCOL_DSR, RouteHeader};
use zerocopy::{FromBytes, IntoBytes};

use crate::fragment;

const IP_LEN: usize = size_of::<Ipv4>();

/// Returns the frame as its application sent it, apart from the TTL, and the DSR header's bytes, if it has any.
fn take_apart(frame: &[u8]) -> Option<(Vec<u8>, &[u8])> {
    let (&DataHeaders { eth, mut ip }, _) = DataHeaders::ref_from_prefix(frame).ok()?;
    if ip.protocol() != PROTOCOL_DSR {
        return Some((frame.to_vec(), &[]));
    }
    let after_ip = frame.get(HEADER_AT..ETH_LEN + ip.total_len())?;
    let header = RouteHeader::ref_from_prefix(after_ip).ok().map(|(header, _)| header).filter(|h| h.is_sound(&ip))?;
    let (header_bytes, mut payload) = after_ip.split_at_checked(header.size())?;
    match Ipv4::read_from_prefix(payload) {
        Ok((mut inner, rest)) if header.nests(&ip, &inner) => {
            inner.set_ttl(ip.ttl());
            (ip, payload) = (inner, rest);
        }
        _ => ip.set_payload(header.next_header, (IP_LEN + payload.len()) as u16),
    }
    Some(([DataHeaders { eth, ip }.as_bytes(), payload].concat(), header_bytes))
}

/// Strips the DSR header. Returns `None` for a fragment, which would get a new ID and never be reassembled.
pub(super) fn for_salvage(frame: &[u8]) -> Option<Vec<u8>> {
    let (plain, _) = take_apart(frame)?;
    DataHeaders::ref_from_prefix(&plain).is_ok_and(|(headers, _)| headers.ip.piece() == 0).then_some(plain)
}

/// Fragments a packet, and nests each fragment in a packet with the DSR header (section 8.5).
pub(super) fn split(frame: &[u8], mtu: usize) -> Option<Vec<Vec<u8>>> {
    let (plain, header) = take_apart(frame)?;
    let Some((_, options)) = header.split_first() else { return fragment::split(frame, mtu) };
    let nest = |piece: &Vec<u8>| {
        let (DataHeaders { eth, mut ip }, _) = DataHeaders::read_from_prefix(piece).ok()?;
        ip.enclose(PROTOCOL_DSR, (IP_LEN + header.len() + ip.total_len()) as u16);
        Some([DataHeaders { eth, ip }.as_bytes(), &[PROTOCOL_IPV4], options, &piece[ETH_LEN..]].concat())
    };
    fragment::split(&plain, mtu.checked_sub(IP_LEN + header.len())?)?.iter().map(nest).collect()
}
