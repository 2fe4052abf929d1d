//! Generic netlink's messages, and what WireGuard tells through them.

use std::net::IpAddr;

use anyhow::Result;
use netlink_packet_core::{NLM_F_DUMP, NLM_F_REQUEST, NlasIterator};

use super::Netlink;

// These numbers are from linux/genetlink.h and linux/wireguard.h.
pub const CONTROLLER: u16 = 0x10;
const CTRL_CMD_GETFAMILY: u8 = 3;
pub const CTRL_ATTR_FAMILY_ID: u16 = 1;
pub const CTRL_ATTR_FAMILY_NAME: u16 = 2;
const WG_CMD_GET_DEVICE: u8 = 0;
const WGDEVICE_A_IFINDEX: u16 = 1;
const WGDEVICE_A_PEERS: u16 = 8;
const WGPEER_A_ENDPOINT: u16 = 4;

/// The length of netlink's header and of generic netlink's.
const HEADERS_LEN: usize = 16 + 4;

pub fn family_request(name: &[u8]) -> Vec<u8> {
    request(CONTROLLER, CTRL_CMD_GETFAMILY, &[(CTRL_ATTR_FAMILY_NAME, name)])
}

/// The sequence number is 1, which tells an answer from an event.
pub fn request(family: u16, command: u8, attributes: &[(u16, &[u8])]) -> Vec<u8> {
    let payload = [&[command, 1, 0, 0][..], &emit(attributes)].concat();
    let len = (16 + payload.len() as u32).to_ne_bytes();
    [&len[..], &family.to_ne_bytes(), &NLM_F_REQUEST.to_ne_bytes(), &1u32.to_ne_bytes(), &[0; 4], &payload].concat()
}

pub fn emit(attributes: &[(u16, &[u8])]) -> Vec<u8> {
    let mut bytes = Vec::new();
    for (kind, value) in attributes {
        bytes.extend([&(4 + value.len() as u16).to_ne_bytes()[..], &kind.to_ne_bytes(), value].concat());
        bytes.resize(bytes.len().next_multiple_of(4), 0);
    }
    bytes
}

pub fn attributes(bytes: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    NlasIterator::new(bytes).map_while(Result::ok).filter_map(|attribute| {
        let (kind, len) = (attribute.kind(), attribute.length());
        Some((kind, attribute.into_inner().get(4..len.into())?))
    })
}

pub fn attribute(bytes: &[u8], kind: u16) -> Option<&[u8]> {
    attributes(bytes).find(|&(other, _)| other == kind).map(|(_, value)| value)
}

/// Returns the addresses at which a WireGuard interface reaches its peers.
pub fn wireguard_endpoints(ifindex: u32) -> Result<Vec<IpAddr>> {
    let (netlink, mut family, mut endpoints) = (Netlink::speaking(libc::NETLINK_GENERIC)?, 0, Vec::new());
    netlink.exchange(family_request(b"wireguard\0"), 0, |answer| {
        let id = answer.get(HEADERS_LEN..).and_then(|all| attribute(all, CTRL_ATTR_FAMILY_ID)?.first_chunk());
        family = id.map_or(family, |&id| u16::from_ne_bytes(id));
    })?;
    let question = request(family, WG_CMD_GET_DEVICE, &[(WGDEVICE_A_IFINDEX, &ifindex.to_ne_bytes())]);
    netlink.exchange(question, NLM_F_DUMP, |answer| {
        let peers = answer.get(HEADERS_LEN..).and_then(|all| attribute(all, WGDEVICE_A_PEERS)).unwrap_or_default();
        endpoints.extend(attributes(peers).filter_map(|(_, peer)| socket_address(attribute(peer, WGPEER_A_ENDPOINT)?)));
    })?;
    Ok(endpoints)
}

/// Reads the address in a `sockaddr_in` or a `sockaddr_in6`.
fn socket_address(bytes: &[u8]) -> Option<IpAddr> {
    match libc::c_int::from(u16::from_ne_bytes(*bytes.first_chunk()?)) {
        libc::AF_INET => bytes.get(4..)?.first_chunk::<4>().map(|&addr| addr.into()),
        libc::AF_INET6 => bytes.get(8..)?.first_chunk::<16>().map(|&addr| addr.into()),
        _ => None,
    }
}
