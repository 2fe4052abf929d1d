//! IGMP (RFC 2236, RFC 3376), MLD (RFC 2710, RFC 3810) and router advertisements for snooping switches (RFC 4286).
//! MLD is IGMP with longer addresses, so one reader and one writer serve both. No input can make this panic.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use etherparse::checksum::Sum16BitWords;
use etherparse::{IpNumber, IpSlice};
use xdpmesh_common::Mac;
use xdpmesh_common::multicast::frame_header;
use xdpmesh_common::packet::{ETH_LEN, Ethernet};
use zerocopy::IntoBytes;

pub(super) const QUERY_INTERVAL: Duration = Duration::from_secs(125);
pub(super) const ADVERTISEMENT_INTERVAL: Duration = Duration::from_secs(20);
pub(super) const ROBUSTNESS: u8 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Message {
    Join(IpAddr),
    /// A host has left the group, or may have.
    Leave(IpAddr),
    /// The group is unspecified in a general query. `interval` is the time between the querier's general queries.
    Query {
        from: IpAddr,
        group: IpAddr,
        interval: Duration,
    },
}

fn checksum(source: IpAddr, dest: IpAddr, message: &[u8]) -> [u8; 2] {
    let mut sum = Sum16BitWords::new();
    if let (IpAddr::V6(source), IpAddr::V6(dest)) = (source, dest) {
        sum = sum.add_16bytes(source.octets()).add_16bytes(dest.octets());
        sum = sum.add_4bytes((message.len() as u32).to_be_bytes()).add_2bytes([0, IpNumber::IPV6_ICMP.0]);
    }
    sum.add_slice(message).ones_complement().to_ne_bytes()
}

/// Returns what an Ethernet frame says of members and queriers. A frame that is damaged says nothing.
pub(super) fn parse(frame: &[u8]) -> Option<Vec<Message>> {
    let ip = IpSlice::from_slice(frame.get(ETH_LEN..)?).ok()?;
    let (from, payload) = (ip.source_addr(), ip.payload());
    let (protocol, bytes) = (if from.is_ipv6() { IpNumber::IPV6_ICMP } else { IpNumber::IGMP }, payload.payload);
    if payload.ip_number != protocol || payload.fragmented || checksum(from, ip.destination_addr(), bytes) != [0; 2] {
        return None;
    }
    let (addr_len, group_at) = if from.is_ipv6() { (16, 8) } else { (4, 4) };
    let addr_at = |bytes: &[u8], at: usize| match (from, bytes.get(at..)?) {
        (IpAddr::V4(_), rest) => rest.first_chunk::<4>().map(|&octets| IpAddr::from(octets)),
        (IpAddr::V6(_), rest) => rest.first_chunk::<16>().map(|&octets| IpAddr::from(octets)),
    };
    match (from.is_ipv6(), *bytes.first()?) {
        (false, 0x11) | (true, 130) => {
            let tail = bytes.get(group_at + addr_len..)?;
            // A query about some sources, or one that routers are to ignore, says nothing about the group.
            let is_about_group = !matches!(*tail, [flags, _, high, low, ..] if flags & 8 != 0 || high | low != 0);
            let interval = tail.get(1).filter(|&&code| code != 0).map_or(QUERY_INTERVAL, |&code| decode_seconds(code));
            let query = Message::Query { from, group: addr_at(bytes, group_at)?, interval };
            Some(is_about_group.then_some(query).into_iter().collect())
        }
        (false, 0x12 | 0x16) | (true, 131) => Some(vec![Message::Join(addr_at(bytes, group_at)?)]),
        (false, 0x17) | (true, 132) => Some(vec![Message::Leave(addr_at(bytes, group_at)?)]),
        (false, 0x22) | (true, 143) => {
            let ([.., high, low], mut records) = bytes.split_first_chunk::<8>()?;
            let mut messages = Vec::new();
            for _ in 0..u16::from_be_bytes([*high, *low]) {
                let (&[kind, extra_words, high, low], group) = (records.first_chunk()?, addr_at(records, 4)?);
                let sources = usize::from(u16::from_be_bytes([high, low]));
                records = records.get(4 + addr_len * (1 + sources) + 4 * usize::from(extra_words)..)?;
                messages.extend(meaning_of_record(kind, sources > 0).map(|message| message(group)));
            }
            Some(messages)
        }
        _ => None,
    }
}

/// A host that wants any source is a member of the whole group. It filters the sources itself.
fn meaning_of_record(kind: u8, has_sources: bool) -> Option<fn(IpAddr) -> Message> {
    const IS_INCLUDE: u8 = 1;
    const IS_EXCLUDE: u8 = 2;
    const TO_INCLUDE: u8 = 3;
    const TO_EXCLUDE: u8 = 4;
    const ALLOW: u8 = 5;
    const BLOCK: u8 = 6;
    match (kind, has_sources) {
        (IS_EXCLUDE | TO_EXCLUDE, _) | (IS_INCLUDE | TO_INCLUDE | ALLOW, true) => Some(Message::Join),
        (TO_INCLUDE, false) | (BLOCK, true) => Some(Message::Leave),
        _ => None,
    }
}

/// Reads the floating-point form of RFC 3376, section 4.1.7.
fn decode_seconds(code: u8) -> Duration {
    let code = u64::from(code);
    Duration::from_secs(if code < 128 { code } else { (code & 0xf | 0x10) << ((code >> 4 & 7) + 3) })
}

/// The addresses from which a router asks on one port, in one family.
#[derive(Clone, Copy, Debug)]
pub(super) struct Source {
    pub mac: Mac,
    pub addr: IpAddr,
}

impl Source {
    /// Builds a query for `group`, or a general one. Hosts answer within `patience`, which must be under 12.8 s.
    pub fn query(self, group: Option<IpAddr>, patience: Duration) -> Vec<u8> {
        let tail = [ROBUSTNESS, QUERY_INTERVAL.as_secs() as u8, 0, 0];
        let (all_hosts, head, no_group): (IpAddr, _, IpAddr) = if self.addr.is_ipv6() {
            let [high, low] = (patience.as_millis() as u16).to_be_bytes();
            ([0xff02, 0, 0, 0, 0, 0, 0, 1].into(), vec![130, 0, 0, 0, high, low, 0, 0], Ipv6Addr::UNSPECIFIED.into())
        } else {
            ([224, 0, 0, 1].into(), vec![0x11, (patience.as_millis() / 100) as u8, 0, 0], Ipv4Addr::UNSPECIFIED.into())
        };
        self.frame(group.unwrap_or(all_hosts), [&head, &octets(group.unwrap_or(no_group)), &tail[..]].concat())
    }

    /// Builds the message that makes snooping switches send every group to this router.
    pub fn advertisement(self) -> Vec<u8> {
        let (kind, all_snoopers): (u8, IpAddr) = if self.addr.is_ipv6() {
            (151, [0xff02, 0, 0, 0, 0, 0, 0, 0x6a].into())
        } else {
            (0x30, [224, 0, 0, 106].into())
        };
        let [advertisements, queries] = [ADVERTISEMENT_INTERVAL, QUERY_INTERVAL].map(|span| span.as_secs() as u8);
        self.frame(all_snoopers, vec![kind, advertisements, 0, 0, 0, queries, 0, ROBUSTNESS])
    }

    /// Every message has a hop limit of 1 and the Router Alert option.
    pub fn frame(self, dest: IpAddr, mut message: Vec<u8>) -> Vec<u8> {
        let sum = checksum(self.addr, dest, &message);
        message[2..4].copy_from_slice(&sum);
        let addresses = [octets(self.addr), octets(dest)].concat();
        let header = if dest.is_ipv6() {
            let [high, low] = (8 + message.len() as u16).to_be_bytes();
            [&[0x60, 0, 0, 0, high, low, 0, 1], &addresses[..], &[IpNumber::IPV6_ICMP.0, 0, 5, 2, 0, 0, 1, 0]].concat()
        } else {
            let [high, low] = (24 + message.len() as u16).to_be_bytes();
            let fixed = [0x46, 0xc0, high, low, 0, 0, 0x40, 0, 1, IpNumber::IGMP.0, 0, 0];
            let mut header = [&fixed, &addresses[..], &[0x94, 4, 0, 0]].concat();
            let sum = checksum(self.addr, dest, &header);
            header[10..12].copy_from_slice(&sum);
            header
        };
        let eth = Ethernet { source: self.mac, ..frame_header(Default::default(), &dest.into()) };
        [eth.as_bytes(), &header, &message].concat()
    }
}

fn octets(addr: IpAddr) -> Vec<u8> {
    match addr {
        IpAddr::V4(addr) => addr.octets().into(),
        IpAddr::V6(addr) => addr.octets().into(),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn ends(is_ipv6: bool) -> (Source, IpAddr) {
        let [addr, group] = if is_ipv6 { ["fe80::1", "ff05::7"] } else { ["192.168.1.1", "239.2.3.1"] };
        (Source { mac: Mac([2; 6]), addr: addr.parse().unwrap() }, group.parse().unwrap())
    }

    #[test]
    fn each_version_of_a_report_is_read() {
        for (is_ipv6, old_report, done, report) in [(false, 0x16, 0x17, 0x22), (true, 131, 132, 143)] {
            let (host, group) = ends(is_ipv6);
            let read = |message: Vec<u8>| parse(&host.frame(group, message));
            let old = |kind: u8| [vec![kind], vec![0; if is_ipv6 { 7 } else { 3 }], octets(group)].concat();
            assert_eq!(read(old(old_report)), Some(vec![Message::Join(group)]));
            assert_eq!(read(old(done)), Some(vec![Message::Leave(group)]));

            let record = |kind: u8, sources: u8| {
                [vec![kind, 1, 0, sources], octets(group), octets(host.addr).repeat(sources.into()), vec![0; 4]]
                    .concat()
            };
            let records = [record(4, 0), record(5, 2), record(1, 0), record(6, 1), record(3, 0), record(9, 0)].concat();
            let mut message = [vec![report, 0, 0, 0, 0, 0, 0, 6], records].concat();
            let [join, leave] = [Message::Join(group), Message::Leave(group)];
            assert_eq!(read(message.clone()), Some(vec![join, join, leave, leave]));
            let mut damaged = host.frame(group, message.clone());
            *damaged.last_mut().unwrap() ^= 1;
            message.truncate(message.len() - 2);
            assert_eq!((parse(&damaged), read(message)), (None, None));
        }
    }

    #[test]
    fn a_query_is_read_back() {
        for (router, group) in [false, true].map(ends) {
            let query = Message::Query { from: router.addr, group, interval: QUERY_INTERVAL };
            assert_eq!(parse(&router.query(Some(group), Duration::from_secs(1))), Some(vec![query]));
            assert_eq!(parse(&router.advertisement()), None);
        }
        assert_eq!([127, 0x80, 0xff].map(|code| decode_seconds(code).as_secs()), [127, 128, 31_744]);
    }

    proptest! {
        #[test]
        fn any_message_is_read_without_a_panic(
            is_ipv6: bool, kind in prop::sample::select(&[0x11u8, 0x16, 0x17, 0x22, 130, 131, 132, 143]),
            rest in prop::collection::vec(0..5u8, 0..200), cut in 0..300usize,
        ) {
            let (host, group) = ends(is_ipv6);
            let frame = host.frame(group, [vec![kind, 0, 0, 0], rest].concat());
            prop_assert!(parse(&frame).unwrap_or_default().len() <= frame.len() / 8);
            prop_assert!(cut >= frame.len() || parse(&frame[..cut]).is_none());
        }
    }
}
