//! Announcement frames. docs/reference/wire-format.md is the specification.

use std::collections::BTreeSet;
use std::net::IpAddr;

use bytes::{Buf, BufMut};
use ipnet::IpNet;
use xdpmesh_common::NodeAddr;
use xdpmesh_common::edge::MAX_ANNOUNCED;

use crate::wire::{WireError, items, put_item};

const SUMMARY: u8 = 1;
const ORIGIN: u8 = 2;
const IPV4_PREFIX: u8 = 4;
const IPV6_PREFIX: u8 = 6;
const PREFIX_LENGTH: u8 = 7;
const IS_REPLY: u8 = 1;

/// A summary with this digest matches no table, so a router of any release answers it.
pub(super) const POLL: u64 = 0;
/// A priority travels as a host prefix in this reserved range. The first release relays it, and never routes to it.
const PRIORITIES: [u8; 2] = [240, 0];

pub(super) fn priority_prefix(priority: u16) -> IpNet {
    let ([a, b], [c, d]) = (PRIORITIES, priority.to_be_bytes());
    IpAddr::from([a, b, c, d]).into()
}

pub(super) fn as_priority(prefix: &IpNet) -> Option<u16> {
    let IpNet::V4(prefix) = prefix else { return None };
    let [a, b, c, d] = prefix.addr().octets();
    ([a, b] == PRIORITIES && prefix.prefix_len() == 32).then(|| u16::from_be_bytes([c, d]))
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

/// All that one node announces. The greater one is the later.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Edition {
    pub serial: u64,
    pub prefixes: BTreeSet<IpNet>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    /// A hash of all the editions that the sender has.
    Summary { digest: u64, is_reply: bool },
    /// `hops` are from the sender to `origin`.
    Announcement { origin: NodeAddr, hops: u8, edition: Edition },
}

impl Message {
    /// # Errors
    /// If an item is cut short, or a prefix is impossible.
    pub fn parse_all(body: &[u8]) -> Result<Vec<Self>, WireError> {
        let mut messages = Vec::new();
        for (kind, mut value) in items(body)? {
            let addr: IpAddr = match kind {
                SUMMARY => {
                    let (digest, flags) = (value.try_get_u64()?, value.try_get_u8()?);
                    messages.push(Self::Summary { digest, is_reply: flags & IS_REPLY != 0 });
                    continue;
                }
                ORIGIN => {
                    let (origin, serial) = (NodeAddr(value.try_get_u32()?), value.try_get_u64()?);
                    let edition = Edition { serial, ..Edition::default() };
                    messages.push(Self::Announcement { origin, hops: value.try_get_u8()?, edition });
                    continue;
                }
                IPV4_PREFIX => value.try_get_u32()?.to_be_bytes().into(),
                IPV6_PREFIX => value.try_get_u128()?.to_be_bytes().into(),
                _ => continue,
            };
            let prefix = IpNet::new(addr, value.try_get_u8()?).map_err(|_| WireError::Prefix)?;
            match messages.last_mut() {
                Some(Self::Announcement { edition, .. }) if edition.prefixes.len() < MAX_ANNOUNCED => {
                    edition.prefixes.insert(prefix.trunc());
                }
                _ => return Err(WireError::Prefix),
            }
        }
        Ok(messages)
    }

    pub fn emit(&self) -> Vec<u8> {
        let mut out = Vec::new();
        match self {
            Self::Summary { digest, is_reply } => put_item(&mut out, SUMMARY, |value| {
                value.put_u64(*digest);
                value.put_u8(if *is_reply { IS_REPLY } else { 0 });
            }),
            Self::Announcement { origin, hops, edition } => {
                put_item(&mut out, ORIGIN, |value| {
                    value.put_u32(origin.0);
                    value.put_u64(edition.serial);
                    value.put_u8(*hops);
                });
                for prefix in &edition.prefixes {
                    let (kind, addr) = match prefix.addr() {
                        IpAddr::V4(addr) => (IPV4_PREFIX, addr.octets().to_vec()),
                        IpAddr::V6(addr) => (IPV6_PREFIX, addr.octets().to_vec()),
                    };
                    put_item(&mut out, kind, |value| value.extend(addr.into_iter().chain([prefix.prefix_len()])));
                }
            }
        }
        out
    }
}

#[cfg(test)]
mod tests {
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
