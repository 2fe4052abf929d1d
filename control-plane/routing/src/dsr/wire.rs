//! RFC 4728's packets that carry only options. docs/reference/wire-format.md specifies the mesh's own options. No input
//! can make this module panic.

use bytes::{Buf, BufMut};
use xdpmesh_common::NodeAddr;
use xdpmesh_common::encapsulation::Encapsulation;
use xdpmesh_common::packet::{Ipv4, PROTOCOL_DUMMY};
use xdpmesh_common::source_route::{MAX_LISTED, OPTION_SOURCE_ROUTE, PROTOCOL_DSR};

use crate::encapsulation::{self, Codec, Unpacked};
use crate::wire::{WireError, items, put_item};

const REQUEST: u8 = 1;
const REPLY: u8 = 2;
const ERROR: u8 = 3;
const NODE_UNREACHABLE: u8 = 1;
// These two options follow the header, where other readers ignore them. Wireshark cannot skip an unknown option.
const REQUEST_ID: u8 = 29;
const MESH_EXTENSION: u8 = 30;

const SEGMENTS_LEFT: u16 = 0x3f;
/// The most hops in a route.
pub const MAX_HOPS: usize = MAX_LISTED;
/// The most route errors in one packet.
pub const MAX_ERRORS: usize = 4;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Packet {
    pub ttl: u8,
    pub source: NodeAddr,
    pub dest: NodeAddr,
    pub request: Option<Request>,
    pub reply: Option<Reply>,
    pub errors: Vec<LinkError>,
    /// The source route option: the nodes between the source and the destination.
    pub relays: Vec<NodeAddr>,
    /// The number of relays that are still to be visited. It never exceeds `relays.len()`.
    pub left: usize,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    pub id: u16,
    pub target: NodeAddr,
    /// The nodes that have relayed the request.
    pub record: Vec<NodeAddr>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Reply {
    /// The route from the packet's destination, which is left out, to the target.
    pub route: Vec<NodeAddr>,
    /// The ID of the request that this reply answers. The RFC has no such field, but suppression needs it.
    pub request_id: Option<u16>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LinkError {
    pub reporter: NodeAddr,
    pub notified: NodeAddr,
    pub unreachable: NodeAddr,
}

impl Packet {
    /// Returns a packet to send along `path`, which includes both ends.
    pub fn along(path: &[NodeAddr]) -> Option<Self> {
        let [source, ref relays @ .., dest] = *path else { return None };
        Some(Self { ttl: MAX_HOPS as u8, source, dest, relays: relays.to_vec(), left: relays.len(), ..Self::default() })
    }

    /// Returns the nodes that the packet has visited, from its source to the sender of this frame.
    pub fn trail(&self) -> Vec<NodeAddr> {
        let passed =
            self.request.as_ref().map_or(&self.relays[..self.relays.len() - self.left], |request| &request.record);
        [&[self.source], passed].concat()
    }

    /// Returns the path that a request has taken or that a reply offers, from the search's initiator on.
    pub(super) fn listed_path(&self) -> Vec<NodeAddr> {
        match (&self.request, &self.reply) {
            (Some(_), _) => self.trail(),
            (None, Some(reply)) => [&[self.dest], &reply.route[..]].concat(),
            (None, None) => Vec::new(),
        }
    }

    /// Returns the next node on the source route. The result means nothing for a request.
    pub fn next_hop(&self) -> NodeAddr {
        self.relays.get(self.relays.len() - self.left).copied().unwrap_or(self.dest)
    }

    /// Parses the packet in an envelope's body, if there is one.
    ///
    /// # Errors
    /// Fails if the packet is truncated, has a route that is too long, or has inconsistent options.
    pub fn parse(body: &[u8]) -> Result<Option<Self>, WireError> {
        encapsulation::message_in(body)?.map(Self::parse_message).transpose()
    }

    fn parse_message(mut bytes: &[u8]) -> Result<Self, WireError> {
        let (ttl, source, dest) = (bytes.try_get_u8()?, NodeAddr(bytes.try_get_u32()?), NodeAddr(bytes.try_get_u32()?));
        let (mut packet, mut request_id) = (Self { ttl, source, dest, ..Self::default() }, None);
        for (kind, mut value) in items(bytes)? {
            match kind {
                REQUEST => {
                    let (id, target) = (value.try_get_u16()?, NodeAddr(value.try_get_u32()?));
                    packet.request = Some(Request { id, target, record: addresses(value, MAX_HOPS - 1)? });
                }
                REPLY => {
                    value.try_get_u8()?;
                    packet.reply = Some(Reply { route: addresses(value, MAX_HOPS)?, request_id: None });
                }
                REQUEST_ID => request_id = Some(value.try_get_u16()?),
                ERROR if value.try_get_u16()?.to_be_bytes()[0] == NODE_UNREACHABLE => {
                    let mut node = || value.try_get_u32().map(NodeAddr);
                    let error = LinkError { reporter: node()?, notified: node()?, unreachable: node()? };
                    packet.errors.push(error);
                }
                OPTION_SOURCE_ROUTE => {
                    packet.left = (value.try_get_u16()? & SEGMENTS_LEFT).into();
                    packet.relays = addresses(value, MAX_HOPS - 1)?;
                }
                _ => {}
            }
        }
        packet.reply.iter_mut().for_each(|reply| reply.request_id = request_id);
        let is_both = packet.request.is_some() && (packet.reply.is_some() || !packet.relays.is_empty());
        if packet.left > packet.relays.len() || packet.errors.len() > MAX_ERRORS || is_both {
            return Err(WireError::Options);
        }
        Ok(packet)
    }

    /// Encodes the packet as the body of an envelope.
    pub fn emit(&self) -> Vec<u8> {
        let put_all = |out: &mut Vec<u8>, nodes: &[NodeAddr]| nodes.iter().for_each(|node| out.put_u32(node.0));
        encapsulation::message_item(|out| {
            out.put_u8(self.ttl);
            put_all(out, &[self.source, self.dest]);
            if let Some(Request { id, target, record }) = &self.request {
                put_item(out, REQUEST, |value| {
                    value.put_u16(*id);
                    put_all(value, &[&[*target], &record[..]].concat());
                });
            }
            if let Some(Reply { route, .. }) = &self.reply {
                put_item(out, REPLY, |value| {
                    value.put_u8(0);
                    put_all(value, route);
                });
            }
            for error in &self.errors {
                put_item(out, ERROR, |value| {
                    value.extend([NODE_UNREACHABLE, 0]);
                    put_all(value, &[error.reporter, error.notified, error.unreachable]);
                });
            }
            if !self.relays.is_empty() {
                put_item(out, OPTION_SOURCE_ROUTE, |value| {
                    value.put_u16(self.left as u16);
                    put_all(value, &self.relays);
                });
            }
            if let Some(id) = self.reply.as_ref().and_then(|reply| reply.request_id) {
                put_item(out, REQUEST_ID, |value| value.put_u16(id));
            }
        })
    }

    /// Returns the nodes that the packet names.
    pub(super) fn nodes(&self) -> impl Iterator<Item = NodeAddr> {
        let of_request = self.request.iter().flat_map(|request| &request.record);
        let of_errors = self.errors.iter().flat_map(|error| [&error.reporter, &error.notified, &error.unreachable]);
        let listed =
            of_request.chain(of_errors).chain(self.reply.iter().flat_map(|reply| &reply.route)).chain(&self.relays);
        listed.copied().chain([self.source, self.request.as_ref().map_or(self.dest, |request| request.target)])
    }
}

fn addresses(bytes: &[u8], at_most: usize) -> Result<Vec<NodeAddr>, WireError> {
    match bytes.as_chunks() {
        (words, []) if words.len() <= at_most => {
            Ok(words.iter().map(|&word| NodeAddr(u32::from_be_bytes(word))).collect())
        }
        (_, []) => Err(WireError::TooLong),
        _ => Err(WireError::Truncated),
    }
}

/// The codec for IP packets of protocol 48 that have no next header.
pub struct OptionPackets;

impl Codec for OptionPackets {
    fn encapsulation(&self) -> Encapsulation {
        Encapsulation::Dsr
    }

    /// Ignores the sender and the receiver, because the message has its own source and destination.
    fn pack(&self, mut message: &[u8], extension: &[u8], _: NodeAddr, _: NodeAddr) -> Option<Vec<u8>> {
        let ttl = message.try_get_u8().ok()?;
        let ends = [NodeAddr(message.try_get_u32().ok()?), NodeAddr(message.try_get_u32().ok()?)];
        let options_len = encapsulation::split_last(message, REQUEST_ID).ok()?.0.len() as u16;
        let extension_head = [MESH_EXTENSION, extension.len().try_into().ok()?];
        let payload = [&[PROTOCOL_DUMMY, 0], &options_len.to_be_bytes(), message, &extension_head, extension].concat();
        Some([&encapsulation::ip_header(ends, ttl, PROTOCOL_DSR, payload.len())?.to_bytes()[..], &payload].concat())
    }

    fn unpack<'a>(&self, ip: &Ipv4, payload: &'a [u8]) -> Result<Unpacked<'a>, WireError> {
        let (&[next_header, _, len @ ..], rest) = payload.split_first_chunk::<4>().ok_or(WireError::Truncated)?;
        let options = rest.get(..u16::from_be_bytes(len).into()).ok_or(WireError::Truncated)?;
        // If the packet carries data as well as options, the data is not delivered.
        let (items, extension) =
            encapsulation::split_last(if next_header == PROTOCOL_DUMMY { rest } else { options }, MESH_EXTENSION)?;
        let message = [&[ip.ttl()][..], &ip.source().0.to_be_bytes(), &ip.dest().0.to_be_bytes(), items].concat();
        let sender = Packet::parse_message(&message)?.trail().pop().unwrap_or_default();
        Ok(Unpacked { message, sender, rider: extension })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn nodes(count: usize) -> Vec<NodeAddr> {
        (1..=count as u32).map(NodeAddr).collect()
    }

    #[test]
    fn the_largest_packets_read_back() {
        let error = LinkError { reporter: NodeAddr(1), notified: NodeAddr(2), unreachable: NodeAddr(3) };
        let errors = vec![error; MAX_ERRORS];
        let reply = Some(Reply { route: nodes(MAX_HOPS), request_id: Some(7) });
        let request = Some(Request { id: 7, target: NodeAddr(99), record: nodes(MAX_HOPS - 1) });
        let routed = Packet { reply, errors: errors.clone(), left: 3, ..Packet::along(&nodes(MAX_HOPS + 1)).unwrap() };
        assert_eq!((routed.trail(), routed.next_hop()), (nodes(12), NodeAddr(13)));
        for packet in [routed, Packet { request, errors, ..Packet::default() }] {
            assert_eq!(Packet::parse(&packet.emit()), Ok(Some(packet)));
        }
    }

    #[test]
    fn a_route_that_is_too_long_or_overrun_is_refused() {
        let too_long = Packet::along(&nodes(MAX_HOPS + 2)).unwrap();
        assert_eq!(Packet::parse(&too_long.emit()), Err(WireError::TooLong));
        let overrun = Packet { left: 2, ..Packet::along(&nodes(3)).unwrap() };
        assert_eq!(Packet::parse(&overrun.emit()), Err(WireError::Options));
    }
}
