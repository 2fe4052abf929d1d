//! The nl80211 messages that the router sends and reads.
//!
//! Each attribute is parsed by itself, so that one which a driver fills in oddly costs only that attribute.

use std::time::Duration;

use netlink_packet_core::{NetlinkBuffer, NlasIterator, Parseable};
use wl_nl80211::{Nl80211Command, Nl80211RateInfo, Nl80211StationInfo};
use xdpmesh_common::Mac;
use xdpmesh_routing::StationEvent;
use xdpmesh_routing::link::StationCounters;

use crate::kernel::netlink::generic::{
    self, CONTROLLER, CTRL_ATTR_FAMILY_ID, CTRL_ATTR_FAMILY_NAME, attribute, attributes, request,
};

// These numbers are from linux/genetlink.h and linux/nl80211.h.
const CTRL_CMD_NEWFAMILY: u8 = 1;
const CTRL_ATTR_MCAST_GROUPS: u16 = 7;
const CTRL_ATTR_MCAST_GRP_NAME: u16 = 1;
const CTRL_ATTR_MCAST_GRP_ID: u16 = 2;
const ATTR_IFINDEX: u16 = 3;
const ATTR_MAC: u16 = 6;
const ATTR_STA_INFO: u16 = 21;
const ATTR_CQM: u16 = 94;
const ATTR_CQM_PKT_LOSS_EVENT: u16 = 4;

const FAMILY: &[u8; 8] = b"nl80211\0";
/// Where a driver tells no expected throughput, this share of its bit rate is assumed, as BATMAN V does.
const BITRATE_PER_THROUGHPUT: u64 = 3;
/// Rate control starts at the lowest bit rate, and expects its throughput. Believing either too soon would keep all data
/// off a new link, so that its rate would never rise.
const PACKETS_TO_SETTLE: u32 = 20;

/// What the kernel has said of Wi-Fi.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum News {
    /// The numbers of the family, and of its group for stations' events.
    Family {
        id: u16,
        group: u32,
    },
    /// This is the answer to [`interface_request`], which only a radio gets.
    Radio {
        ifindex: u32,
    },
    Event {
        ifindex: u32,
        mac: Mac,
        event: StationEvent,
    },
    Counters {
        ifindex: u32,
        mac: Mac,
        counters: StationCounters,
    },
}

pub fn family_request() -> Vec<u8> {
    generic::family_request(FAMILY)
}

pub fn interface_request(family: u16, ifindex: u32) -> Vec<u8> {
    request(family, Nl80211Command::GetInterface.into(), &[(ATTR_IFINDEX, &ifindex.to_ne_bytes())])
}

pub fn station_request(family: u16, ifindex: u32, mac: Mac) -> Vec<u8> {
    request(family, Nl80211Command::GetStation.into(), &[(ATTR_IFINDEX, &ifindex.to_ne_bytes()), (ATTR_MAC, &mac.0)])
}

pub fn parse(bytes: &[u8]) -> Option<News> {
    let message = NetlinkBuffer::new_checked(bytes).ok()?;
    let (&[command, ..], all) = message.payload().split_first_chunk::<4>()?;
    match message.message_type() {
        ..CONTROLLER => return None,
        CONTROLLER => return family(all).filter(|_| command == CTRL_CMD_NEWFAMILY),
        _ => {}
    }
    let ifindex = u32::from_ne_bytes(*attribute(all, ATTR_IFINDEX)?.first_chunk()?);
    let mac = || attribute(all, ATTR_MAC)?.first_chunk().copied().map(Mac);
    let event = match (Nl80211Command::from(command), message.sequence_number() != 0) {
        (Nl80211Command::NewInterface, true) => return Some(News::Radio { ifindex }),
        (Nl80211Command::NewStation, true) => {
            return Some(News::Counters { ifindex, mac: mac()?, counters: counters(attribute(all, ATTR_STA_INFO)?) });
        }
        (Nl80211Command::NewStation, false) => StationEvent::Joined,
        (Nl80211Command::DelStation, _) => StationEvent::Left,
        (Nl80211Command::NotifyCqm, _) => {
            attribute(attribute(all, ATTR_CQM)?, ATTR_CQM_PKT_LOSS_EVENT).map(|_| StationEvent::Unacknowledged)?
        }
        _ => return None,
    };
    Some(News::Event { ifindex, mac: mac()?, event })
}

fn family(all: &[u8]) -> Option<News> {
    let groups =
        attribute(all, CTRL_ATTR_MCAST_GROUPS).filter(|_| attribute(all, CTRL_ATTR_FAMILY_NAME) == Some(FAMILY))?;
    let (_, group) =
        attributes(groups).find(|(_, group)| attribute(group, CTRL_ATTR_MCAST_GRP_NAME) == Some(b"mlme\0"))?;
    Some(News::Family {
        id: u16::from_ne_bytes(*attribute(all, CTRL_ATTR_FAMILY_ID)?.first_chunk()?),
        group: u32::from_ne_bytes(*attribute(group, CTRL_ATTR_MCAST_GRP_ID)?.first_chunk()?),
    })
}

fn counters(info: &[u8]) -> StationCounters {
    let (mut counters, mut bitrate) = (StationCounters::default(), None);
    for info in NlasIterator::new(info).map_while(Result::ok).filter_map(|nla| Nl80211StationInfo::parse(&nla).ok()) {
        match info {
            Nl80211StationInfo::TxPackets(count) => counters.tx_packets = Some(count),
            Nl80211StationInfo::TxFailed(count) => counters.tx_failed = Some(count),
            Nl80211StationInfo::TxRetries(count) => counters.tx_retries = Some(count),
            Nl80211StationInfo::InactiveTime(millis) => counters.inactive = Some(Duration::from_millis(millis.into())),
            // Some drivers tell 0 until they have measured.
            Nl80211StationInfo::Signal(dbm @ ..0) => counters.signal_dbm = counters.signal_dbm.or(Some(dbm)),
            Nl80211StationInfo::SignalAvg(dbm @ ..0) => counters.signal_dbm = Some(dbm),
            Nl80211StationInfo::ExpectedThroughput(kbits @ 1..) => counters.rate = Some(u64::from(kbits) * 1000),
            Nl80211StationInfo::TxBitrate(details) => {
                bitrate = details.iter().find_map(|detail| match *detail {
                    Nl80211RateInfo::Bitrate32(tenths_of_mbits @ 1..) => Some(u64::from(tenths_of_mbits) * 100_000),
                    _ => None,
                });
            }
            _ => {}
        }
    }
    counters.rate = match counters.rate {
        _ if counters.tx_packets.is_some_and(|packets| packets < PACKETS_TO_SETTLE) => None,
        // The expected throughput ignores a rate that the user has fixed.
        Some(throughput) => Some(throughput.min(bitrate.unwrap_or(throughput))),
        None => bitrate.map(|bitrate| bitrate / BITRATE_PER_THROUGHPUT),
    };
    counters
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::kernel::netlink::generic::emit;

    fn answer(info: &[(u16, &[u8])]) -> Vec<u8> {
        let all: [(u16, &[u8]); 3] =
            [(ATTR_IFINDEX, &7u32.to_ne_bytes()), (ATTR_MAC, &[2; 6]), (ATTR_STA_INFO, &emit(info))];
        request(30, Nl80211Command::NewStation.into(), &all)
    }

    #[test]
    fn an_odd_attribute_costs_only_itself_and_the_bit_rate_stands_in_for_the_throughput() {
        let bitrate = emit(&[(5, &540u32.to_ne_bytes())]);
        // The packets, a count of failures that is cut short, a signal of 0, and the bit rate.
        let news = parse(&answer(&[(10, &90u32.to_ne_bytes()), (12, &[1]), (7, &[0]), (8, &bitrate)]));
        let Some(News::Counters { ifindex: 7, counters, .. }) = news else { panic!("{news:?}") };
        assert_eq!((counters.tx_packets, counters.tx_failed, counters.signal_dbm), (Some(90), None, None));
        assert_eq!(counters.rate, Some(18_000_000));
    }

    #[test]
    fn no_rate_counts_until_the_station_has_had_data_and_then_the_bit_rate_caps_the_throughput() {
        let bitrate = emit(&[(5, &10u32.to_ne_bytes())]);
        let rates = [3u32, 90].map(|packets| {
            let news = parse(&answer(&[(10, &packets.to_ne_bytes()), (27, &8000u32.to_ne_bytes()), (8, &bitrate)]));
            let Some(News::Counters { counters, .. }) = news else { panic!("{news:?}") };
            counters.rate
        });
        assert_eq!(rates, [None, Some(1_000_000)]);
    }

    proptest::proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn no_attribute_causes_a_panic(kind in 0..48u16, value: Vec<u8>) {
            let news = parse(&answer(&[(kind, &value)]));
            assert!(matches!(news, Some(News::Counters { .. })));
        }
    }
}
