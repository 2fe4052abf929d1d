//! DIR messages. docs/reference/wire-format.md is the specification. No input can make this panic.

use std::time::Duration;

use bytes::{Buf, BufMut};
use xdpmesh_common::NodeAddr;

use super::Fd;
use crate::ordered::{ROUTE_ERROR, error_item};
use crate::wire::{WireError, items, put_item};

const REQUEST: u8 = 1;
const REPLY: u8 = 2;
/// The path of the request or reply that follows. A path can fill an item, so it cannot be nested in theirs.
const PATH: u8 = 4;
/// An option of a request.
const ROUTE: u8 = 1;

/// The longest path that fits an item: an origin, 29 relays and the node that answers.
pub const MAX_PATH: usize = 31;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PathHop {
    pub node: NodeAddr,
    /// The highest feasible distance that the node may have when it passes the reply on.
    pub max_fd: Fd,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Request {
    pub dest: NodeAddr,
    pub id: u32,
    /// The number of hops that the request may still take, this one included.
    pub hop_limit: u8,
    /// The path from the origin to the sender, whose `max_fd` is the paper's `mfd`. It is never empty.
    pub path: Vec<PathHop>,
    /// For a directed request, the nodes to visit after the receiver.
    pub route: Option<Vec<NodeAddr>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Reply {
    pub dest: NodeAddr,
    /// The ID of the request that this reply answers.
    pub id: u32,
    pub feasible: Fd,
    /// Hops from the sender to the destination.
    pub distance: u8,
    /// How long the route lasts if nothing uses it.
    pub lifetime: Duration,
    /// The path from the origin to the node that answered. It is never empty.
    pub path: Vec<PathHop>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    Request(Request),
    Reply(Reply),
    /// The sender has no route to `dest`.
    Error {
        dest: NodeAddr,
    },
}

impl Message {
    /// Parses the messages in a frame's body. Unknown messages and options are skipped.
    ///
    /// # Errors
    /// Fails if a message is truncated or lacks its path.
    pub fn parse_all(body: &[u8]) -> Result<Vec<Self>, WireError> {
        let (mut messages, mut path) = (Vec::new(), Vec::new());
        for (kind, mut value) in items(body)? {
            let mut take_path = || Some(std::mem::take(&mut path)).filter(|path| !path.is_empty());
            match kind {
                REQUEST => messages.push(Self::Request(Request::parse(value, take_path().ok_or(WireError::NoPath)?)?)),
                REPLY => messages.push(Self::Reply(Reply::parse(value, take_path().ok_or(WireError::NoPath)?)?)),
                ROUTE_ERROR => messages.push(Self::Error { dest: parse_node(&mut value)? }),
                PATH => path = parse_list(value, parse_path_hop)?,
                _ => {}
            }
        }
        Ok(messages)
    }

    /// Encodes the message. Its path and its route must each have at most [`MAX_PATH`] nodes.
    pub fn emit(&self) -> Vec<u8> {
        let mut out = Vec::new();
        if !self.path().is_empty() {
            put_item(&mut out, PATH, |value| {
                self.path().iter().flat_map(|hop| [hop.node.0, hop.max_fd.0]).for_each(|word| value.put_u32(word));
            });
        }
        match self {
            Self::Request(request) => put_item(&mut out, REQUEST, |value| request.emit(value)),
            Self::Reply(reply) => put_item(&mut out, REPLY, |value| reply.emit(value)),
            Self::Error { dest } => out.extend(error_item(*dest)),
        }
        out
    }

    fn path(&self) -> &[PathHop] {
        match self {
            Self::Request(Request { path, .. }) | Self::Reply(Reply { path, .. }) => path,
            Self::Error { .. } => &[],
        }
    }

    /// Returns the nodes that the message names.
    pub(super) fn nodes(&self) -> impl Iterator<Item = NodeAddr> {
        let (dest, route) = match self {
            Self::Request(request) => (request.dest, request.route.as_deref()),
            Self::Reply(Reply { dest, .. }) | Self::Error { dest } => (*dest, None),
        };
        self.path().iter().map(|hop| hop.node).chain(route.into_iter().flatten().copied()).chain([dest])
    }
}

fn parse_node(value: &mut &[u8]) -> Result<NodeAddr, WireError> {
    Ok(NodeAddr(value.try_get_u32()?))
}

fn parse_path_hop(value: &mut &[u8]) -> Result<PathHop, WireError> {
    Ok(PathHop { node: parse_node(value)?, max_fd: Fd(value.try_get_u32()?) })
}

fn parse_list<T>(mut value: &[u8], parse: fn(&mut &[u8]) -> Result<T, WireError>) -> Result<Vec<T>, WireError> {
    std::iter::from_fn(|| (!value.is_empty()).then(|| parse(&mut value))).collect()
}

impl Request {
    fn parse(mut value: &[u8], path: Vec<PathHop>) -> Result<Self, WireError> {
        let (dest, id, hop_limit) = (parse_node(&mut value)?, value.try_get_u32()?, value.try_get_u8()?);
        let route = items(value)?.into_iter().find(|&(kind, _)| kind == ROUTE);
        let route = route.map(|(_, nodes)| parse_list(nodes, parse_node)).transpose()?;
        Ok(Self { dest, id, hop_limit, path, route })
    }

    fn emit(&self, out: &mut Vec<u8>) {
        out.put_u32(self.dest.0);
        out.put_u32(self.id);
        out.put_u8(self.hop_limit);
        if let Some(route) = &self.route {
            put_item(out, ROUTE, |value| route.iter().for_each(|node| value.put_u32(node.0)));
        }
    }
}

impl Reply {
    fn parse(mut value: &[u8], path: Vec<PathHop>) -> Result<Self, WireError> {
        Ok(Self {
            dest: parse_node(&mut value)?,
            id: value.try_get_u32()?,
            feasible: Fd(value.try_get_u32()?),
            distance: value.try_get_u8()?,
            lifetime: Duration::from_millis(value.try_get_u16()?.into()),
            path,
        })
    }

    fn emit(&self, out: &mut Vec<u8>) {
        out.put_u32(self.dest.0);
        out.put_u32(self.id);
        out.put_u32(self.feasible.0);
        out.put_u8(self.distance);
        out.put_u16(self.lifetime.as_millis().try_into().unwrap_or(u16::MAX));
    }
}

#[deprecated(note = "use `PathHop`")]
pub type Stop = PathHop;

#[cfg(test)]
mod tests {
    use super::*;

    fn node(last: u8) -> NodeAddr {
        NodeAddr::new(10, 42, 0, last)
    }

    fn messages() -> [Message; 3] {
        let path =
            vec![PathHop { node: node(1), max_fd: Fd::of_hops(2) }, PathHop { node: node(5), max_fd: Fd(0x01ff_ffff) }];
        let (dest, id, lifetime) = (node(9), 7, Duration::from_secs(10));
        [
            Message::Request(Request { dest, id, hop_limit: 6, path: path.clone(), route: Some(vec![dest]) }),
            Message::Reply(Reply { dest, id, feasible: Fd::of_hops(1), distance: 3, lifetime, path }),
            Message::Error { dest },
        ]
    }

    const PATH_BYTES: [u8; 18] = [4, 16, 10, 42, 0, 1, 2, 0, 0, 0, 10, 42, 0, 5, 1, 255, 255, 255];

    /// Returns the released encoding, which every later version must parse the same way.
    fn version_1() -> [Vec<u8>; 3] {
        [
            [&PATH_BYTES[..], &[1, 15, 10, 42, 0, 9, 0, 0, 0, 7, 6, 1, 4, 10, 42, 0, 9]].concat(),
            [&PATH_BYTES[..], &[2, 15, 10, 42, 0, 9, 0, 0, 0, 7, 1, 0, 0, 0, 3, 0x27, 0x10]].concat(),
            vec![3, 4, 10, 42, 0, 9],
        ]
    }

    #[test]
    fn messages_have_the_documented_bytes() {
        assert_eq!(messages().map(|message| message.emit()), version_1());
        assert_eq!(Message::parse_all(&version_1().concat()).unwrap(), messages());
    }

    #[test]
    fn unknown_messages_and_options_are_skipped() {
        let unknown = [200, 2, 0xaa, 0xbb];
        let mut body = unknown.to_vec();
        for (mut message, start) in version_1().into_iter().zip([PATH_BYTES.len(), PATH_BYTES.len(), 0]) {
            message.extend(unknown);
            message[start + 1] += 4;
            body.extend(message);
        }
        assert_eq!(Message::parse_all(&body).unwrap(), messages());
    }

    #[test]
    fn a_message_cut_short_or_without_a_path_is_an_error() {
        for message in version_1() {
            for len in (1..message.len()).filter(|&len| len != PATH_BYTES.len()) {
                assert_eq!(Message::parse_all(&message[..len]), Err(WireError::Truncated));
            }
        }
        assert_eq!(Message::parse_all(&[4, 5, 10, 42, 0, 1, 2]), Err(WireError::Truncated));
        let [request, reply, _] = version_1();
        assert_eq!(Message::parse_all(&[&request, &reply[PATH_BYTES.len()..]].concat()), Err(WireError::NoPath));
    }
}
