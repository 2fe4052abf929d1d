//! The hellos of the mesh and of a LAN, and the requests for lost packets.
//! docs/reference/wire-format.md is the specification.

use std::time::Duration;

use bytes::{Buf, BufMut};
use xdpmesh_common::multicast::MAX_PRUNED;
use xdpmesh_common::{Mac, NodeAddr};

use crate::wire::{WireError, items, parse_subject, put_item, subject_item};

const HELLO: u8 = 12;
const NEIGHBORS: u8 = 13;
const REQUEST: u8 = 14;
const NEIGHBOR_LEN: usize = 5;
const NEIGHBORS_PER_ITEM: usize = 255 / NEIGHBOR_LEN;
const TIME_UNIT: Duration = Duration::from_millis(100);

/// What a router tells its neighbours while floods pass.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Hello {
    pub number: u8,
    /// Whether a neighbour that the hello leaves out, or that floods do not reach, should answer.
    pub asks: bool,
    /// When the next hello is due, if floods go on.
    pub interval: Duration,
    /// The routers that the sender hears, each with the share of its hellos that arrive, in 255ths.
    pub neighbors: Vec<(NodeAddr, u8)>,
}

impl Hello {
    /// Returns how many neighbours a hello of `room` bytes can list.
    pub fn capacity(room: usize) -> usize {
        const HEADERS: usize = 6 + 2 * MAX_PRUNED.div_ceil(NEIGHBORS_PER_ITEM);
        (room.saturating_sub(HEADERS) / NEIGHBOR_LEN).min(MAX_PRUNED)
    }

    pub fn parse(body: &[u8]) -> Result<Option<Self>, WireError> {
        let mut found = None;
        for (kind, mut value) in items(body)? {
            if kind == HELLO {
                let (number, flags, units) = (value.try_get_u8()?, value.try_get_u8()?, value.try_get_u16()?);
                let interval = TIME_UNIT * units.into();
                found = Some(Self { number, asks: flags & 1 != 0, interval, neighbors: Vec::new() });
            } else if let (NEIGHBORS, Some(Self { neighbors, .. })) = (kind, &mut found) {
                while !value.is_empty() {
                    neighbors.push((NodeAddr(value.try_get_u32()?), value.try_get_u8()?));
                }
                if neighbors.len() > MAX_PRUNED {
                    return Err(WireError::TooLong);
                }
            }
        }
        Ok(found)
    }

    pub fn emit(&self) -> Vec<u8> {
        let mut out = Vec::new();
        put_item(&mut out, HELLO, |value| {
            value.extend([self.number, self.asks.into()]);
            value.put_u16((self.interval.as_millis() / TIME_UNIT.as_millis()) as u16);
        });
        for some in self.neighbors.chunks(NEIGHBORS_PER_ITEM) {
            put_item(&mut out, NEIGHBORS, |value| {
                for &(neighbor, share) in some {
                    value.put_u32(neighbor.0);
                    value.put_u8(share);
                }
            });
        }
        out
    }
}

/// Asks the neighbour with the MAC address `holder` to broadcast a flood again. The request is a broadcast too, so that
/// others who miss the flood need not ask. In a routed message it asks the origin for a unicast, and has no holder.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Request {
    pub origin: NodeAddr,
    pub id: u16,
    pub holder: Mac,
}

impl Request {
    pub fn parse_all(body: &[u8]) -> Result<Vec<Self>, WireError> {
        let parse = |(_, mut value): (u8, &[u8])| {
            let (origin, id) = (NodeAddr(value.try_get_u32()?), value.try_get_u16()?);
            Ok(Self { origin, id, holder: Mac(*value.first_chunk().ok_or(WireError::Truncated)?) })
        };
        items(body)?.into_iter().filter(|&(kind, _)| kind == REQUEST).map(parse).collect()
    }

    pub fn emit(self) -> Vec<u8> {
        let mut out = Vec::new();
        put_item(&mut out, REQUEST, |value| {
            value.put_u32(self.origin.0);
            value.put_u16(self.id);
            value.extend(self.holder.0);
        });
        out
    }
}

/// What a router tells the other routers on a LAN. Of two, the greater has the better claim to forward.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct LanHello {
    /// It is false in the last hello of a router that stops.
    pub stays: bool,
    /// Whether one of its mesh interfaces has a carrier.
    pub has_mesh: bool,
    pub forwards: bool,
}

impl LanHello {
    pub fn parse(body: &[u8]) -> Result<Self, WireError> {
        let [flags] = parse_subject(body)?;
        Ok(Self { forwards: flags & 1 != 0, has_mesh: flags & 2 != 0, stays: flags & 4 != 0 })
    }

    pub fn emit(self) -> Vec<u8> {
        subject_item(&[u8::from(self.forwards) | u8::from(self.has_mesh) << 1 | u8::from(self.stays) << 2])
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::gossip::wire::{Edition, Message, Subject};

    #[test]
    fn messages_have_the_documented_bytes() {
        let neighbors = vec![(NodeAddr::new(10, 42, 0, 7), 200)];
        let hello = Hello { number: 3, asks: true, interval: Duration::from_secs(32), neighbors };
        assert_eq!(hello.emit(), [12, 4, 3, 1, 1, 64, 13, 5, 10, 42, 0, 7, 200]);
        assert_eq!(LanHello { stays: true, has_mesh: false, forwards: true }.emit(), [1, 1, 5]);
        let request = Request { origin: NodeAddr::new(10, 42, 0, 7), id: 258, holder: Mac([2; 6]) };
        assert_eq!(request.emit(), [14, 12, 10, 42, 0, 7, 1, 2, 2, 2, 2, 2, 2, 2]);
        let edition = Edition { serial: 2, prefixes: ["239.2.3.1/32".parse().unwrap()].into() };
        let groups = Message::Announcement { origin: NodeAddr::new(10, 42, 0, 7), hops: 3, edition };
        let bytes = groups.emit_about(Subject::GROUPS);
        assert_eq!(bytes, [9, 13, 10, 42, 0, 7, 0, 0, 0, 0, 0, 0, 0, 2, 3, 10, 5, 239, 2, 3, 1, 32]);
        assert_eq!(Message::parse_all(&bytes), Ok(Vec::new()), "they are no prefixes");
    }

    proptest! {
        #[test]
        fn hellos_survive_being_written(
            number: u8, units: u16, flags: [bool; 4], room in 12..1200usize,
            all in prop::collection::vec(any::<(u32, u8)>(), 0..200),
        ) {
            let neighbors = all.into_iter().map(|(addr, share)| (NodeAddr(addr), share)).take(Hello::capacity(room));
            let hello = Hello { number, asks: flags[0], interval: TIME_UNIT * units.into(), neighbors: neighbors.collect() };
            prop_assert!(hello.emit().len() <= room);
            prop_assert_eq!(Hello::parse(&hello.emit()), Ok(Some(hello)));
            let hello = LanHello { stays: flags[1], has_mesh: flags[2], forwards: flags[3] };
            prop_assert_eq!(LanHello::parse(&hello.emit()), Ok(hello));
        }

        #[test]
        fn any_items_are_read_within_their_bounds(all in prop::collection::vec((8..15u8, any::<Vec<u8>>()), 0..12)) {
            let mut body = Vec::new();
            for (kind, bytes) in all {
                put_item(&mut body, kind, |value| value.extend(bytes));
            }
            if let Ok(Some(hello)) = Hello::parse(&body) {
                prop_assert!(hello.neighbors.len() <= MAX_PRUNED);
            }
            for message in Message::parse_about(Subject::GROUPS, &body).unwrap_or_default() {
                prop_assert_eq!(Message::parse_about(Subject::GROUPS, &message.emit_about(Subject::GROUPS)), Ok(vec![message]));
            }
            for request in Request::parse_all(&body).unwrap_or_default() {
                prop_assert_eq!(Request::parse_all(&request.emit()), Ok(vec![request]));
            }
            prop_assert!(LanHello::parse(&body).is_err());
        }
    }
}
