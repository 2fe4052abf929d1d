//! RFC 3561's messages, with MRAODV's extensions, which docs/reference/wire-format.md specifies. No input can make this
//! module panic.

use std::time::Duration;

use bytes::{Buf, BufMut};
use etherparse::UdpHeader;
use xdpmesh_common::NodeAddr;
use xdpmesh_common::encapsulation::{AODV_PORT, Encapsulation};
use xdpmesh_common::packet::{Ipv4, PROTOCOL_UDP};

use super::{Rank, Sequence};
use crate::encapsulation::{self, Codec, Unpacked};
use crate::wire::{WireError, items, put_item};

const REQUEST: u8 = 1;
const REPLY: u8 = 2;
const ERROR: u8 = 3;

const GRATUITOUS: u8 = 0x20;
const DESTINATION_ONLY: u8 = 0x10;
const UNKNOWN_SEQUENCE: u8 = 0x08;

// Extensions below 128 may be skipped (section 9).
const MESH_EXTENSION: u8 = 100;
const NO_REVERSE_ROUTE: u8 = 101;
const UPSTREAM: u8 = 102;
const BRANCH: u8 = 103;
const PRUNE: u8 = 104;

/// The most destinations in one route error, which must fit one item.
pub const MAX_UNREACHABLE: usize = 30;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Request {
    /// The TTL of the IP header.
    pub ttl: u8,
    pub hops: u8,
    pub id: u32,
    pub dest: NodeAddr,
    pub dest_sequence: Option<Sequence>,
    pub origin: NodeAddr,
    pub origin_sequence: Sequence,
    pub wants_gratuitous: bool,
    pub is_for_destination_only: bool,
    /// Whether the sender has a reverse route that is as good as this request says.
    pub offers_way_back: bool,
    /// Under MRAODV, the node from which the sender received its first copy.
    pub upstream: Option<NodeAddr>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Reply {
    pub hops: u8,
    pub dest: NodeAddr,
    pub dest_sequence: Sequence,
    pub origin: NodeAddr,
    pub lifetime: Duration,
    pub branch: Option<Branch>,
}

/// What MRAODV adds to a reply.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Branch {
    pub step: Step,
    pub request_id: u32,
    pub rank: Rank,
    /// The sender's upstream node or, in a keep-alive, the successors that must answer.
    pub named: Vec<NodeAddr>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Step {
    /// The named node is on the primary route.
    Primary = 1,
    /// The sender's branch leads back to the primary route.
    Reversed,
    /// The paper's FORWARD: the sender's branch leads away, to a branch that is nearer the destination.
    Forward,
    KeepAlive,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    Request(Request),
    Reply(Reply),
    Error {
        unreachable: Vec<(NodeAddr, Sequence)>,
        /// Whether this error is MRAODV's RDEL, which prunes a branch.
        prunes: bool,
    },
}

impl Message {
    /// Parses the message in an envelope's body. Returns `None` if there is none, or if its type is unknown.
    ///
    /// # Errors
    /// Fails if the message is truncated.
    pub fn parse(body: &[u8]) -> Result<Option<Self>, WireError> {
        let Some(mut bytes) = encapsulation::message_in(body)? else { return Ok(None) };
        let ttl = bytes.try_get_u8()?;
        let (mut fixed, extensions) = split_extensions(bytes)?;
        let [kind, flags, _, count] = fixed.try_get_u32()?.to_be_bytes();
        let extensions = items(extensions)?;
        let extension = |wanted: u8| extensions.iter().find(|(kind, _)| *kind == wanted).map(|&(_, value)| value);
        // A flag must have its byte, or the message would grow as it is written, and might not fit an item.
        let has_flag = |kind: u8| extension(kind).map_or(Ok(false), |mut value| value.try_get_u8().map(|_| true));
        let mut word = || fixed.try_get_u32();
        Ok(Some(match kind {
            REQUEST => Self::Request(Request {
                ttl,
                hops: count,
                id: word()?,
                dest: NodeAddr(word()?),
                dest_sequence: Some(Sequence(word()?)).filter(|_| flags & UNKNOWN_SEQUENCE == 0),
                origin: NodeAddr(word()?),
                origin_sequence: Sequence(word()?),
                wants_gratuitous: flags & GRATUITOUS != 0,
                is_for_destination_only: flags & DESTINATION_ONLY != 0,
                offers_way_back: !has_flag(NO_REVERSE_ROUTE)?,
                upstream: extension(UPSTREAM).map(|mut value| value.try_get_u32()).transpose()?.map(NodeAddr),
            }),
            REPLY => Self::Reply(Reply {
                hops: count,
                dest: NodeAddr(word()?),
                dest_sequence: Sequence(word()?),
                origin: NodeAddr(word()?),
                lifetime: Duration::from_millis(word()?.into()),
                branch: extension(BRANCH).map(Branch::parse).transpose()?.flatten(),
            }),
            ERROR => Self::Error {
                unreachable: (0..count)
                    .map(|_| Ok((NodeAddr(word()?), Sequence(word()?))))
                    .collect::<Result<_, WireError>>()?,
                prunes: has_flag(PRUNE)?,
            },
            _ => return Ok(None),
        }))
    }

    /// Encodes the message as the body of an envelope.
    pub fn emit(&self) -> Vec<u8> {
        encapsulation::message_item(|out| match self {
            Self::Request(request) => request.emit(out),
            Self::Reply(reply) => reply.emit(out),
            Self::Error { unreachable, prunes } => {
                out.extend([1, ERROR, 0, 0, unreachable.len() as u8]);
                unreachable.iter().flat_map(|(dest, sequence)| [dest.0, sequence.0]).for_each(|word| out.put_u32(word));
                out.extend(prunes.then_some([PRUNE, 1, 0]).into_iter().flatten());
            }
        })
    }

    /// Returns the nodes that the message names.
    pub(crate) fn nodes(&self) -> Vec<NodeAddr> {
        match self {
            Self::Request(request) => vec![request.dest, request.origin],
            Self::Reply(reply) => vec![reply.dest, reply.origin],
            Self::Error { unreachable, .. } => unreachable.iter().map(|&(dest, _)| dest).collect(),
        }
    }
}

impl Request {
    fn emit(&self, out: &mut Vec<u8>) {
        let flag = |is_set: bool, bit: u8| if is_set { bit } else { 0 };
        let flags = flag(self.wants_gratuitous, GRATUITOUS)
            | flag(self.is_for_destination_only, DESTINATION_ONLY)
            | flag(self.dest_sequence.is_none(), UNKNOWN_SEQUENCE);
        out.extend([self.ttl, REQUEST, flags, 0, self.hops]);
        for word in
            [self.id, self.dest.0, self.dest_sequence.unwrap_or_default().0, self.origin.0, self.origin_sequence.0]
        {
            out.put_u32(word);
        }
        if !self.offers_way_back {
            out.extend([NO_REVERSE_ROUTE, 1, 0]);
        }
        if let Some(upstream) = self.upstream {
            put_item(out, UPSTREAM, |value| value.put_u32(upstream.0));
        }
    }
}

impl Reply {
    fn emit(&self, out: &mut Vec<u8>) {
        out.extend([1, REPLY, 0, 0, self.hops]);
        for word in [self.dest.0, self.dest_sequence.0, self.origin.0, self.lifetime.as_millis() as u32] {
            out.put_u32(word);
        }
        if let Some(Branch { step, request_id, rank, named }) = &self.branch {
            put_item(out, BRANCH, |value| {
                value.extend([*step as u8, rank.level, rank.depth as u8]);
                [rank.tie_break, *request_id].into_iter().for_each(|word| value.put_u32(word));
                named.iter().for_each(|node| value.put_u32(node.0));
            });
        }
    }
}

impl Branch {
    /// Returns `None` for an unknown step, which a later release may have added.
    fn parse(mut value: &[u8]) -> Result<Option<Self>, WireError> {
        let number = value.try_get_u8()?;
        let rank = Rank { level: value.try_get_u8()?, depth: value.try_get_i8()?, tie_break: value.try_get_u32()? };
        let request_id = value.try_get_u32()?;
        let named = std::iter::from_fn(|| value.try_get_u32().ok().map(NodeAddr)).collect();
        let mut steps = [Step::Primary, Step::Reversed, Step::Forward, Step::KeepAlive].into_iter();
        Ok(steps.find(|&step| step as u8 == number).map(|step| Self { step, request_id, rank, named }))
    }
}

/// Splits a UDP payload into its fixed part and its extensions. A message of unknown type is all fixed part.
fn split_extensions(payload: &[u8]) -> Result<(&[u8], &[u8]), WireError> {
    let len = match *payload {
        [REQUEST, ..] => 24,
        [REPLY, ..] => 20,
        [ERROR, _, _, count, ..] => 4 + 8 * usize::from(count),
        _ => payload.len(),
    };
    payload.split_at_checked(len).ok_or(WireError::Truncated)
}

/// The codec for AODV's single-hop UDP datagrams, from port 654 to port 654.
pub struct Datagrams;

impl Codec for Datagrams {
    fn encapsulation(&self) -> Encapsulation {
        Encapsulation::Aodv
    }

    fn pack(&self, message: &[u8], extension: &[u8], sender: NodeAddr, receiver: NodeAddr) -> Option<Vec<u8>> {
        let (&ttl, message) = message.split_first()?;
        let payload = [message, &[MESH_EXTENSION, extension.len().try_into().ok()?], extension].concat();
        let ip = encapsulation::ip_header([sender, receiver], ttl, PROTOCOL_UDP, UdpHeader::LEN + payload.len())?;
        let udp = UdpHeader::with_ipv4_checksum(AODV_PORT, AODV_PORT, &ip, &payload).ok()?;
        Some([&ip.to_bytes()[..], &udp.to_bytes(), &payload].concat())
    }

    fn unpack<'a>(&self, ip: &Ipv4, payload: &'a [u8]) -> Result<Unpacked<'a>, WireError> {
        let (fixed, extensions) = split_extensions(payload.get(UdpHeader::LEN..).ok_or(WireError::Truncated)?)?;
        let (extensions, extension) = encapsulation::split_last(extensions, MESH_EXTENSION)?;
        Ok(Unpacked { message: [&[ip.ttl()], fixed, extensions].concat(), sender: ip.source(), rider: extension })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const A: NodeAddr = NodeAddr::new(10, 42, 0, 1);
    const B: NodeAddr = NodeAddr::new(10, 42, 0, 2);

    #[test]
    fn each_message_reads_back_and_none_reads_when_cut_short() {
        let request = Request {
            ttl: 6,
            hops: 2,
            id: 7,
            dest: A,
            dest_sequence: None,
            origin: B,
            origin_sequence: Sequence(9),
            wants_gratuitous: true,
            is_for_destination_only: false,
            offers_way_back: false,
            upstream: Some(A),
        };
        let rank = Rank { level: 3, depth: -2, tie_break: 5 };
        let branch = Some(Branch { step: Step::Forward, request_id: 7, rank, named: vec![A, B] });
        let lifetime = Duration::from_secs(3);
        let reply = Reply { hops: 1, dest: A, dest_sequence: Sequence(4), origin: B, lifetime, branch };
        let error = Message::Error { unreachable: vec![(A, Sequence(1)); MAX_UNREACHABLE], prunes: true };
        for message in [Message::Request(request), Message::Reply(reply), error] {
            let mut body = message.emit();
            assert_eq!(Message::parse(&body), Ok(Some(message)));
            body.pop();
            body[1] -= 1;
            assert_eq!(Message::parse(&body), Err(WireError::Truncated));
        }
    }

    #[test]
    fn a_flag_without_its_byte_is_cut_short() {
        let error = [&[1, ERROR, 0, 0, 31][..], &[7; 31 * 8], &[PRUNE, 0]].concat();
        let request = [&[1, REQUEST][..], &[0; 23], &[NO_REVERSE_ROUTE, 0]].concat();
        for message in [error, request] {
            assert_eq!(
                Message::parse(&encapsulation::message_item(|out| out.extend(message))),
                Err(WireError::Truncated)
            );
        }
    }
}
