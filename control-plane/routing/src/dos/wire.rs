//! DOS messages. docs/reference/wire-format.md is the specification. No input can make this panic.

use std::time::Duration;

use bytes::{Buf, BufMut};
use xdpmesh_common::NodeAddr;

use super::Label;
use crate::ordered::{ROUTE_ERROR, error_item};
use crate::wire::{WireError, items, put_item};

const REQUEST: u8 = 1;
const REPLY: u8 = 2;
/// An option of a request.
const ORIGIN_ADVERT: u8 = 1;

/// A node's offer of its route to some destination.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Advert {
    pub label: Label,
    /// Hops from the sender to the destination.
    pub distance: u8,
    /// How long the route lasts if nothing uses it.
    pub lifetime: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Request {
    pub dest: NodeAddr,
    pub origin: NodeAddr,
    pub id: u32,
    /// The number of hops that the request may still take, this one included.
    pub hop_limit: u8,
    /// Hops from the origin to the sender.
    pub hops: u8,
    /// The label that a reply must lie below.
    pub label: Label,
    /// The sender's reverse route, which saves the destination a flood of its own.
    pub origin_advert: Option<Advert>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Message {
    Request(Request),
    Reply {
        dest: NodeAddr,
        advert: Advert,
    },
    /// The sender has no route to `dest`.
    Error {
        dest: NodeAddr,
    },
}

impl Message {
    /// Parses the messages in a frame's body. Unknown messages and options are skipped.
    ///
    /// # Errors
    /// Fails if a message is truncated.
    pub fn parse_all(body: &[u8]) -> Result<Vec<Self>, WireError> {
        items(body)?.into_iter().filter_map(|(kind, value)| Self::parse(kind, value).transpose()).collect()
    }

    fn parse(kind: u8, mut value: &[u8]) -> Result<Option<Self>, WireError> {
        Ok(Some(match kind {
            REQUEST => Self::Request(Request::parse(value)?),
            REPLY => Self::Reply { dest: NodeAddr(value.try_get_u32()?), advert: Advert::parse(value)? },
            ROUTE_ERROR => Self::Error { dest: NodeAddr(value.try_get_u32()?) },
            _ => return Ok(None),
        }))
    }

    pub fn emit(&self) -> Vec<u8> {
        let mut out = Vec::new();
        match self {
            Self::Request(request) => put_item(&mut out, REQUEST, |value| request.emit(value)),
            Self::Reply { dest, advert } => put_item(&mut out, REPLY, |value| {
                value.put_u32(dest.0);
                advert.emit(value);
            }),
            Self::Error { dest } => out.extend(error_item(*dest)),
        }
        out
    }

    /// Returns the nodes that the message names.
    pub(super) fn nodes(&self) -> [NodeAddr; 2] {
        match *self {
            Self::Request(request) => [request.dest, request.origin],
            Self::Reply { dest, .. } | Self::Error { dest } => [dest, dest],
        }
    }
}

impl Request {
    fn parse(mut value: &[u8]) -> Result<Self, WireError> {
        let mut request = Self {
            dest: NodeAddr(value.try_get_u32()?),
            origin: NodeAddr(value.try_get_u32()?),
            id: value.try_get_u32()?,
            hop_limit: value.try_get_u8()?,
            hops: value.try_get_u8()?,
            label: Label(value.try_get_u128()?),
            origin_advert: None,
        };
        for (kind, option) in items(value)? {
            if kind == ORIGIN_ADVERT {
                request.origin_advert = Some(Advert::parse(option)?);
            }
        }
        Ok(request)
    }

    fn emit(&self, out: &mut Vec<u8>) {
        out.put_u32(self.dest.0);
        out.put_u32(self.origin.0);
        out.put_u32(self.id);
        out.put_u8(self.hop_limit);
        out.put_u8(self.hops);
        out.put_u128(self.label.0);
        if let Some(advert) = self.origin_advert {
            put_item(out, ORIGIN_ADVERT, |value| advert.emit(value));
        }
    }
}

impl Advert {
    fn parse(mut value: &[u8]) -> Result<Self, WireError> {
        Ok(Self {
            label: Label(value.try_get_u128()?),
            distance: value.try_get_u8()?,
            lifetime: Duration::from_millis(value.try_get_u16()?.into()),
        })
    }

    fn emit(&self, out: &mut Vec<u8>) {
        out.put_u128(self.label.0);
        out.put_u8(self.distance);
        out.put_u16(self.lifetime.as_millis().try_into().unwrap_or(u16::MAX));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DEST: NodeAddr = NodeAddr::new(10, 42, 0, 9);
    const ADVERT: Advert = Advert { label: Label(0x0102), distance: 3, lifetime: Duration::from_secs(10) };
    const MESSAGES: [Message; 3] = [
        Message::Request(Request {
            dest: DEST,
            origin: NodeAddr::new(10, 42, 0, 1),
            id: 7,
            hop_limit: 6,
            hops: 2,
            label: Label::INFINITY,
            origin_advert: Some(ADVERT),
        }),
        Message::Reply { dest: DEST, advert: ADVERT },
        Message::Error { dest: DEST },
    ];

    /// Returns the released encoding, which every later version must parse the same way.
    fn version_1() -> [Vec<u8>; 3] {
        let advert = [&[0; 14][..], &[1, 2, 3, 0x27, 0x10]].concat();
        [
            [&[1, 51, 10, 42, 0, 9, 10, 42, 0, 1, 0, 0, 0, 7, 6, 2][..], &[0xff; 16], &[1, 19], &advert].concat(),
            [&[2, 23, 10, 42, 0, 9][..], &advert].concat(),
            vec![3, 4, 10, 42, 0, 9],
        ]
    }

    #[test]
    fn messages_have_the_documented_bytes() {
        assert_eq!(MESSAGES.map(|message| message.emit()), version_1());
        assert_eq!(Message::parse_all(&version_1().concat()).unwrap(), MESSAGES);
    }

    #[test]
    fn unknown_messages_and_options_are_skipped() {
        let unknown = [200, 2, 0xaa, 0xbb];
        let mut body = unknown.to_vec();
        for mut message in version_1() {
            message.extend(unknown);
            message[1] += 4;
            body.extend(message);
        }
        assert_eq!(Message::parse_all(&body).unwrap(), MESSAGES);
    }

    #[test]
    fn a_message_cut_short_is_an_error() {
        for message in version_1() {
            for len in 1..message.len() {
                assert_eq!(Message::parse_all(&message[..len]), Err(WireError::Truncated));
            }
        }
        assert_eq!(Message::parse_all(&[2, 4, 10, 42, 0, 9]), Err(WireError::Truncated));
    }
}
