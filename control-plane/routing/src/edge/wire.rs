//! Announcement frames. docs/reference/wire-format.md is the specification.

use std::net::IpAddr;

use bytes::{Buf, BufMut};
use ipnet::IpNet;

pub use crate::gossip::wire::{Edition, Message};
use crate::wire::{WireError, items, put_item};

const PREFIX_LENGTH: u8 = 7;

/// A number travels as a host prefix in one of these reserved ranges. The first release relays it, and never routes to it.
const PRIORITIES: [u8; 2] = [240, 0];
const SURVEYS: [u8; 2] = [240, 1];

fn number_prefix([a, b]: [u8; 2], number: u16) -> IpNet {
    let [c, d] = number.to_be_bytes();
    IpAddr::from([a, b, c, d]).into()
}

fn as_number(range: [u8; 2], prefix: &IpNet) -> Option<u16> {
    let IpNet::V4(prefix) = prefix else { return None };
    let [a, b, c, d] = prefix.addr().octets();
    ([a, b] == range && prefix.prefix_len() == 32).then(|| u16::from_be_bytes([c, d]))
}

pub(super) fn priority_prefix(priority: u16) -> IpNet {
    number_prefix(PRIORITIES, priority)
}

pub(super) fn as_priority(prefix: &IpNet) -> Option<u16> {
    as_number(PRIORITIES, prefix)
}

pub(super) fn survey_prefix(number: u16) -> IpNet {
    number_prefix(SURVEYS, number)
}

pub(super) fn as_survey(prefix: &IpNet) -> Option<u16> {
    as_number(SURVEYS, prefix)
}

/// Returns the item that tells the length of the sender's mesh prefix.
pub(super) fn prefix_length_item(len: u8) -> Vec<u8> {
    let mut out = Vec::new();
    put_item(&mut out, PREFIX_LENGTH, |value| value.put_u8(len));
    out
}

pub(crate) fn has_summary(body: &[u8]) -> bool {
    Message::parse_all(body).is_ok_and(|all| all.iter().any(|message| matches!(message, Message::Summary { .. })))
}

pub(super) fn parse_prefix_length(body: &[u8]) -> Result<Option<u8>, WireError> {
    let item = items(body)?.into_iter().find(|&(kind, _)| kind == PREFIX_LENGTH);
    Ok(item.map(|(_, mut value)| value.try_get_u8()).transpose()?)
}

#[cfg(test)]
mod tests {
    use xdpmesh_common::NodeAddr;
    use xdpmesh_common::edge::MAX_ANNOUNCED;

    use super::*;

    const ORIGIN_ITEM: [u8; 15] = [2, 13, 10, 42, 0, 7, 0, 0, 0, 0, 0, 0, 1, 2, 3];
    const LAN_ITEM: [u8; 7] = [4, 5, 192, 168, 7, 0, 24];

    #[test]
    fn messages_have_the_documented_bytes() {
        let prefixes = ["192.168.7.0/24", "::/0"].map(|text| text.parse().unwrap()).into();
        let edition = Edition { serial: 258, prefixes };
        let messages = [
            Message::Announcement { origin: NodeAddr::new(10, 42, 0, 7), hops: 3, edition },
            Message::Summary { digest: 5, is_reply: true },
        ];
        let bytes = [&ORIGIN_ITEM[..], &LAN_ITEM, &[6, 17], &[0; 17], &[1, 9, 0, 0, 0, 0, 0, 0, 0, 5, 1]].concat();
        assert_eq!(messages.iter().flat_map(Message::emit).collect::<Vec<_>>(), bytes);
        assert_eq!(Message::parse_all(&[&[99, 1, 0], &bytes[..]].concat()).unwrap(), messages);
    }

    #[test]
    fn a_priority_and_a_prefix_length_have_the_documented_bytes() {
        assert_eq!(priority_prefix(300).to_string(), "240.0.1.44/32");
        assert_eq!([0, 300, u16::MAX].map(|it| as_priority(&priority_prefix(it))), [0, 300, u16::MAX].map(Some));
        assert_eq!(as_priority(&"240.0.0.0/24".parse().unwrap()), None);
        assert_eq!(prefix_length_item(16), [7, 1, 16]);
        assert_eq!(parse_prefix_length(&[&ORIGIN_ITEM[..], &[7, 1, 16]].concat()), Ok(Some(16)));
        assert!(parse_prefix_length(&[7, 0]).is_err());
    }

    #[test]
    fn a_bad_prefix_spoils_the_frame() {
        let too_many = (0..=MAX_ANNOUNCED as u8).flat_map(|lan| [4, 5, 192, 168, lan, 0, 24]).collect::<Vec<_>>();
        assert_eq!(Message::parse_all(&LAN_ITEM), Err(WireError::Prefix));
        for items in [&[4, 5, 192, 168, 7, 0, 33][..], &too_many] {
            assert_eq!(Message::parse_all(&[&ORIGIN_ITEM, items].concat()), Err(WireError::Prefix));
        }
    }
}
