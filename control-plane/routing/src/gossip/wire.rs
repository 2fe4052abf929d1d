//! The messages of a gossip. docs/reference/wire-format.md is the specification.

use std::collections::BTreeSet;
use std::net::IpAddr;

use bytes::{Buf, BufMut};
use ipnet::IpNet;
use xdpmesh_common::NodeAddr;
use xdpmesh_common::edge::MAX_ANNOUNCED;
use xdpmesh_common::multicast::MAX_LANS;

use crate::wire::{WireError, items, put_item};

const IS_REPLY: u8 = 1;
/// A summary with this digest matches no table, so a router of any release answers it.
pub(super) const POLL: u64 = 0;

/// What a gossip is about. Each subject has item types of its own in frames of one kind, so it skips the others' items.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Subject {
    summary: u8,
    origin: u8,
    ipv4: u8,
    ipv6: u8,
    /// The most prefixes of one origin.
    pub most: usize,
}

impl Subject {
    pub const PREFIXES: Self = Self { summary: 1, origin: 2, ipv4: 4, ipv6: 6, most: MAX_ANNOUNCED };
    /// An origin's IPv6 groups just fit one frame.
    pub const GROUPS: Self = Self { summary: 8, origin: 9, ipv4: 10, ipv6: 11, most: 48 };
    /// A claim is a stamp, and a subnet of each family for each LAN.
    pub const CLAIMS: Self = Self { summary: 15, origin: 16, ipv4: 17, ipv6: 18, most: 1 + 2 * MAX_LANS };
}

/// Returns the item that makes a router of any release send its prefix table.
pub(crate) fn poll_item() -> Vec<u8> {
    Message::Summary { digest: POLL, is_reply: false }.emit()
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
        Self::parse_about(Subject::PREFIXES, body)
    }

    pub fn emit(&self) -> Vec<u8> {
        self.emit_about(Subject::PREFIXES)
    }

    pub(crate) fn origin(&self) -> Option<NodeAddr> {
        if let Self::Announcement { origin, .. } = self { Some(*origin) } else { None }
    }

    pub(crate) fn parse_about(subject: Subject, body: &[u8]) -> Result<Vec<Self>, WireError> {
        let mut messages = Vec::new();
        for (kind, mut value) in items(body)? {
            let addr: IpAddr = match kind {
                _ if kind == subject.summary => {
                    let (digest, flags) = (value.try_get_u64()?, value.try_get_u8()?);
                    messages.push(Self::Summary { digest, is_reply: flags & IS_REPLY != 0 });
                    continue;
                }
                _ if kind == subject.origin => {
                    let (origin, serial) = (NodeAddr(value.try_get_u32()?), value.try_get_u64()?);
                    let edition = Edition { serial, ..Edition::default() };
                    messages.push(Self::Announcement { origin, hops: value.try_get_u8()?, edition });
                    continue;
                }
                _ if kind == subject.ipv4 => value.try_get_u32()?.to_be_bytes().into(),
                _ if kind == subject.ipv6 => value.try_get_u128()?.to_be_bytes().into(),
                _ => continue,
            };
            let prefix = IpNet::new(addr, value.try_get_u8()?).map_err(|_| WireError::Prefix)?;
            match messages.last_mut() {
                Some(Self::Announcement { edition, .. }) if edition.prefixes.len() < subject.most => {
                    edition.prefixes.insert(prefix.trunc());
                }
                _ => return Err(WireError::Prefix),
            }
        }
        Ok(messages)
    }

    pub(crate) fn emit_about(&self, subject: Subject) -> Vec<u8> {
        let mut out = Vec::new();
        match self {
            Self::Summary { digest, is_reply } => put_item(&mut out, subject.summary, |value| {
                value.put_u64(*digest);
                value.put_u8(if *is_reply { IS_REPLY } else { 0 });
            }),
            Self::Announcement { origin, hops, edition } => {
                put_item(&mut out, subject.origin, |value| {
                    value.put_u32(origin.0);
                    value.put_u64(edition.serial);
                    value.put_u8(*hops);
                });
                for prefix in &edition.prefixes {
                    let (kind, addr) = match prefix.addr() {
                        IpAddr::V4(addr) => (subject.ipv4, addr.octets().to_vec()),
                        IpAddr::V6(addr) => (subject.ipv6, addr.octets().to_vec()),
                    };
                    put_item(&mut out, kind, |value| value.extend(addr.into_iter().chain([prefix.prefix_len()])));
                }
            }
        }
        out
    }
}
