//! The items of a survey. docs/reference/wire-format.md is the specification. No input can make this panic.

use std::net::IpAddr;
use std::time::Duration;

use bytes::{Buf, BufMut};
use ipnet::IpNet;
use xdpmesh_common::{Mac, NodeAddr};

use super::report::{HeardLink, Report};
use crate::wire::{WireError, items, put_item};

const BEACON: u8 = 19;
const PART: u8 = 20;
const ACK: u8 = 21;
const NAME: u8 = 22;
const VERSION: u8 = 23;
const PREFIX: u8 = 24;
const WARNING: u8 = 25;
const LINK: u8 = 26;

/// A part fits a frame at the smallest MTU, with a signature, also as a routed message.
pub(super) const MAX_PART_LEN: usize = 448;
pub(super) const MAX_PARTS: u8 = 20;
const PART_ITEM_LEN: usize = 18;
const MAX_NAME_LEN: usize = 63;
const MAX_WARNING_LEN: usize = 250;
const MAX_WARNINGS: usize = 8;
const NO_SIGNAL: i8 = i8::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct SurveyId {
    pub origin: NodeAddr,
    pub number: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Beacon {
    /// The sender's distance from the origin, in hops.
    pub depth: u8,
    pub index: u8,
    /// How many the sender means to send.
    pub count: u8,
}

/// Names one part of one router's report. The boot ID tells two routers with one address apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct PartId {
    pub router: (NodeAddr, u32),
    pub index: u8,
    pub count: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Message {
    Beacon(Beacon),
    /// The frame's other items are the part's content.
    Part(PartId),
    Ack(PartId),
}

impl Message {
    /// Returns the message in `body`, if it has one.
    pub fn parse(body: &[u8]) -> Result<Option<(SurveyId, Self)>, WireError> {
        let found = items(body)?.into_iter().find(|(kind, _)| (BEACON..=ACK).contains(kind));
        let Some((kind, mut value)) = found else { return Ok(None) };
        let survey = SurveyId { origin: NodeAddr(value.try_get_u32()?), number: value.try_get_u16()? };
        if kind == BEACON {
            let beacon = Beacon { depth: value.try_get_u8()?, index: value.try_get_u8()?, count: value.try_get_u8()? };
            return Ok(Some((survey, Self::Beacon(beacon))));
        }
        let router = (NodeAddr(value.try_get_u32()?), value.try_get_u32()?);
        let part = PartId { router, index: value.try_get_u8()?, count: value.try_get_u8()? };
        if part.index >= part.count || part.count > MAX_PARTS || body.len() > MAX_PART_LEN {
            return Err(WireError::TooLong);
        }
        Ok(Some((survey, if kind == PART { Self::Part(part) } else { Self::Ack(part) })))
    }

    pub fn emit(self, survey: SurveyId) -> Vec<u8> {
        let of_part = |PartId { router: (addr, boot_id), index, count }| {
            [&addr.0.to_be_bytes()[..], &boot_id.to_be_bytes(), &[index, count]].concat()
        };
        let (kind, rest) = match self {
            Self::Beacon(Beacon { depth, index, count }) => (BEACON, vec![depth, index, count]),
            Self::Part(part) => (PART, of_part(part)),
            Self::Ack(part) => (ACK, of_part(part)),
        };
        item(kind, &[&survey.origin.0.to_be_bytes()[..], &survey.number.to_be_bytes(), &rest].concat())
    }
}

fn item(kind: u8, value: &[u8]) -> Vec<u8> {
    let mut out = Vec::new();
    put_item(&mut out, kind, |out| out.extend(value));
    out
}

fn cut(text: &str, len: usize) -> &[u8] {
    &text.as_bytes()[..text.floor_char_boundary(len)]
}

fn link_item(link: &HeardLink) -> Vec<u8> {
    let mut value = Vec::new();
    value.put_u32(link.neighbor.0);
    value.extend(link.macs.iter().flat_map(|mac| mac.0));
    value.put_u8(link.heard.map_or(0, |share| ((share * 255.0).round() as u8).max(1)));
    value.put_i8(link.signal_dbm.unwrap_or(NO_SIGNAL));
    value.put_u32(link.rate.map_or(0, |bits| (bits / 1000).try_into().unwrap_or(u32::MAX)));
    value.put_u32(link.cost.as_micros().try_into().unwrap_or(u32::MAX));
    value.extend(cut(&link.interface, 15));
    item(LINK, &value)
}

fn parse_link(mut value: &[u8]) -> Result<HeardLink, WireError> {
    let (neighbor, mut macs) = (NodeAddr(value.try_get_u32()?), [Mac::default(); 2]);
    macs.iter_mut().try_for_each(|mac| value.try_copy_to_slice(&mut mac.0))?;
    Ok(HeardLink {
        neighbor,
        macs,
        heard: Some(f64::from(value.try_get_u8()?) / 255.0).filter(|&share| share > 0.0),
        signal_dbm: Some(value.try_get_i8()?).filter(|&dbm| dbm != NO_SIGNAL),
        rate: Some(u64::from(value.try_get_u32()?) * 1000).filter(|&bits| bits > 0),
        cost: Duration::from_micros(value.try_get_u32()?.into()),
        interface: String::from_utf8_lossy(value).into(),
    })
}

/// Returns the content of each part of `report`. What does not fit [`MAX_PARTS`] is left out.
pub(super) fn split(report: &Report) -> Vec<Vec<u8>> {
    let prefix_item = |prefix: &IpNet| match prefix.addr() {
        IpAddr::V4(addr) => item(PREFIX, &[&[prefix.prefix_len()][..], &addr.octets()].concat()),
        IpAddr::V6(addr) => item(PREFIX, &[&[prefix.prefix_len()][..], &addr.octets()].concat()),
    };
    let names = [item(NAME, cut(&report.name, MAX_NAME_LEN)), item(VERSION, cut(&report.version, MAX_NAME_LEN))];
    let warnings = report.warnings.iter().take(MAX_WARNINGS).map(|text| item(WARNING, cut(text, MAX_WARNING_LEN)));
    let all = names.into_iter().chain(report.prefixes.iter().map(prefix_item)).chain(warnings);
    let mut parts: Vec<Vec<u8>> = Vec::new();
    for item in all.chain(report.links.iter().map(link_item)) {
        match parts.last_mut().filter(|part| PART_ITEM_LEN + part.len() + item.len() <= MAX_PART_LEN) {
            Some(part) => part.extend(item),
            None => parts.push(item),
        }
    }
    parts.truncate(MAX_PARTS.into());
    parts
}

/// Adds the content of one part to `report`.
pub(super) fn read_part(body: &[u8], report: &mut Report) -> Result<(), WireError> {
    let text = |value: &[u8]| String::from_utf8_lossy(value).into_owned();
    for (kind, mut value) in items(body)? {
        match kind {
            NAME => report.name = text(value),
            VERSION => report.version = text(value),
            WARNING => report.warnings.push(text(value)),
            LINK => report.links.push(parse_link(value)?),
            PREFIX => {
                let len = value.try_get_u8()?;
                let addr: IpAddr = match value.len() {
                    ..16 => value.try_get_u32()?.to_be_bytes().into(),
                    _ => value.try_get_u128()?.to_be_bytes().into(),
                };
                report.prefixes.push(IpNet::new(addr, len).map_err(|_| WireError::Prefix)?);
            }
            _ => {}
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    const SURVEY: SurveyId = SurveyId { origin: NodeAddr::new(10, 42, 0, 1), number: 0x0102 };

    fn link(host: u8) -> HeardLink {
        HeardLink {
            neighbor: NodeAddr::new(10, 42, 0, host),
            macs: [Mac([2; 6]), Mac([4; 6])],
            interface: "w0".into(),
            heard: Some(0.2),
            signal_dbm: Some(-60),
            rate: Some(6_000_000),
            cost: Duration::from_micros(2200),
        }
    }

    #[test]
    fn messages_have_the_documented_bytes() {
        let part = PartId { router: (NodeAddr::new(10, 42, 0, 7), 9), index: 0, count: 1 };
        for (message, bytes) in [
            (Message::Beacon(Beacon { depth: 3, index: 4, count: 16 }), &[19, 9, 10, 42, 0, 1, 1, 2, 3, 4, 16][..]),
            (Message::Part(part), &[20, 16, 10, 42, 0, 1, 1, 2, 10, 42, 0, 7, 0, 0, 0, 9, 0, 1]),
            (Message::Ack(part), &[21, 16, 10, 42, 0, 1, 1, 2, 10, 42, 0, 7, 0, 0, 0, 9, 0, 1]),
        ] {
            assert_eq!((&message.emit(SURVEY)[..], Message::parse(bytes)), (bytes, Ok(Some((SURVEY, message)))));
        }
        let rest = [51, 196, 0, 0, 0x17, 0x70, 0, 0, 8, 0x98, b'w', b'0'];
        assert_eq!(link_item(&link(7)), [&[26, 28, 10, 42, 0, 7][..], &[2; 6], &[4; 6], &rest].concat());
    }

    proptest::proptest! {
        #[test]
        fn a_report_survives_being_split(name in ".{0,15}", warnings in proptest::collection::vec(".{0,60}", 0..8), links in 0..128u8) {
            let prefixes = ["0.0.0.0/0", "fd00::/64"].map(|text| text.parse().unwrap()).into();
            let report = Report { name, warnings, prefixes, links: (0..links).map(link).collect(), ..Report::default() };
            let mut read = Report::default();
            for part in split(&report) {
                assert!(PART_ITEM_LEN + part.len() <= MAX_PART_LEN);
                read_part(&part, &mut read).unwrap();
            }
            assert_eq!(read, report);
        }

        #[test]
        fn any_item_is_read_or_refused(kind in BEACON..=LINK, value: Vec<u8>) {
            let (body, mut report) = (item(kind, &value), Report::default());
            assert_eq!(Message::parse(&body) == Ok(None), kind > ACK);
            assert_eq!(read_part(&body, &mut report).is_ok() && report.links.len() == 1, kind == LINK && value.len() >= 26);
        }
    }
}
