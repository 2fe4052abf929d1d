//! Splits a packet that is too long for its next hop and has no DF flag (RFC 791).

use etherparse::checksum::Sum16BitWords;
use xdpmesh_common::packet::{DataHeaders, ETH_LEN, Ipv4};
use zerocopy::FromBytes;

const MORE_FRAGMENTS: u16 = 0x2000;
const MAX_OFFSET: usize = 0x1fff;
/// The unit of the fragment offset, in bytes.
const UNIT: usize = 8;

/// Returns the fragments, each with the Ethernet header of `frame`, or `None` if `frame` is malformed.
pub(crate) fn split(frame: &[u8], mtu: usize) -> Option<Vec<Vec<u8>>> {
    let ip = DataHeaders::ref_from_prefix(frame).ok()?.0.ip;
    let (headers, payload) = frame.get(..ETH_LEN + ip.total_len())?.split_at_checked(ETH_LEN + ip.header_len())?;
    let room = Some(mtu.checked_sub(ip.header_len())? / UNIT * UNIT).filter(|&room| room > 0)?;
    let flags = u16::from_be_bytes(*headers.get(ETH_LEN + 6..)?.first_chunk()?);
    if ip.header_len() < size_of::<Ipv4>() || (usize::from(flags) & MAX_OFFSET) + payload.len() / UNIT > MAX_OFFSET {
        return None;
    }
    let pieces = (0..).step_by(room).zip(payload.chunks(room)).map(|(start, piece): (usize, _)| {
        let mut fragment = [headers, piece].concat();
        let header = &mut fragment[ETH_LEN..headers.len()];
        let more = if start + room < payload.len() { MORE_FRAGMENTS } else { 0 };
        header[2..4].copy_from_slice(&((ip.header_len() + piece.len()) as u16).to_be_bytes());
        header[6..8].copy_from_slice(&((flags + (start / UNIT) as u16) | more).to_be_bytes());
        if start > 0 {
            blank_uncopied(&mut header[size_of::<Ipv4>()..]);
        }
        header[10..12].fill(0);
        let checksum = Sum16BitWords::new().add_slice(header).ones_complement();
        header[10..12].copy_from_slice(&checksum.to_ne_bytes());
        fragment
    });
    Some(pieces.collect())
}

/// Only the first fragment keeps the options that lack the copy flag.
fn blank_uncopied(mut options: &mut [u8]) {
    const NO_OPERATION: u8 = 1;
    const COPY: u8 = 0x80;
    while let [kind @ 1..=u8::MAX, len, ..] = *options {
        let len = if kind == NO_OPERATION { 1 } else { usize::from(len).clamp(2, options.len()) };
        let (option, rest) = options.split_at_mut(len);
        if kind & COPY == 0 {
            option.fill(NO_OPERATION);
        }
        options = rest;
    }
}

#[cfg(test)]
mod tests {
    use etherparse::{Ipv4Header, Ipv4Options};

    use super::*;

    #[test]
    fn fragments_of_fragments_fit_and_add_up() {
        let payload: Vec<u8> = (0..1400).map(|at| (at % 251) as u8).collect();
        // The options are a router alert, which is copied, and a record route, which is not.
        let options = Ipv4Options::from([0x94, 4, 0, 0, 7, 3, 4, 0]);
        let header =
            Ipv4Header { total_len: 1428, identification: 7, dont_fragment: false, options, ..Ipv4Header::default() };
        let frame = [&[9; ETH_LEN][..], &header.to_bytes(), &payload].concat();

        let fragments: Vec<_> =
            split(&frame, 1300).unwrap().iter().flat_map(|half| split(half, 576).unwrap()).collect();
        let mut whole = Vec::<u8>::new();
        for fragment in &fragments {
            let (header, piece) = Ipv4Header::from_slice(&fragment[ETH_LEN..]).unwrap();
            assert!(usize::from(header.total_len) == 28 + piece.len() && header.total_len <= 576);
            assert_eq!((header.identification, header.header_checksum), (7, header.calc_header_checksum()));
            assert_eq!(usize::from(header.fragment_offset.value()) * UNIT, whole.len());
            assert_eq!(header.options[..5], [0x94, 4, 0, 0, if whole.is_empty() { 7 } else { 1 }]);
            whole.extend(piece);
            assert_eq!(header.more_fragments, whole.len() < payload.len());
        }
        assert_eq!((fragments.len(), whole), (4, payload));
    }
}
