//! A radio's reports about its neighbours.

use xdpmesh_common::Link;
use xdpmesh_common::control::KIND_ECHO_REQUEST;
use xdpmesh_common::packet::Ethernet;
use zerocopy::FromBytes;

use super::Router;
use crate::link::{Failure, StationCounters};
use crate::protocol::Context;
use crate::wire::ControlFrame;
use crate::{Instant, Maps, Output, Stat};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum StationEvent {
    Joined,
    Left,
    /// Several transmissions in a row to the station have failed.
    Unacknowledged,
}

impl Router {
    pub fn note_station(&mut self, now: Instant, maps: &mut dyn Maps, link: Link, event: StationEvent) {
        let (stat, failure) = match event {
            StationEvent::Joined => {
                self.node.stats.count(Stat::StationsJoined);
                return self.edge.iter_mut().for_each(|edge| edge.note_new_neighbor(now));
            }
            StationEvent::Left => (Stat::StationsLeft, Failure::Left),
            StationEvent::Unacknowledged => (Stat::StationsUnacknowledged, Failure::Unacknowledged),
        };
        self.node.stats.count(stat);
        self.node.links.note_failure(link, failure, now);
        self.follow(now, maps);
    }

    /// Tells whether an interface has counters for each station, and its bit rate if the driver knows one.
    pub fn describe_interface(&mut self, iface: u8, is_radio: bool, rate: Option<u64>) {
        self.node.links.set_interface(iface, is_radio, rate);
    }

    /// Returns a link whose counters are to be read from the radio and given to [`Self::note_station_counters`].
    /// A query that is never answered does no harm.
    pub fn poll_station_query(&mut self) -> Option<Link> {
        self.node.station_queries.pop_first().inspect(|_| self.node.stats.count(Stat::StationPolls))
    }

    pub fn note_station_counters(&mut self, now: Instant, maps: &mut dyn Maps, link: Link, counters: StationCounters) {
        self.node.links.note_counters(link, counters, now);
        self.follow(now, maps);
    }

    /// Tells whether the radio of `iface` got an acknowledgement for `frame`, a control frame of this router.
    pub fn note_tx_status(
        &mut self,
        now: Instant,
        maps: &mut dyn Maps,
        iface: u8,
        frame: &[u8],
        is_acknowledged: bool,
    ) {
        let Some((eth, _)) = Ethernet::ref_from_prefix(frame).ok().filter(|(eth, _)| eth.dest.is_station()) else {
            return;
        };
        let link = Link { iface, mac: eth.dest };
        self.node.stats.count(if is_acknowledged { Stat::UnicastsAcknowledged } else { Stat::UnicastsUnacknowledged });
        let is_first_loss = self.node.links.note_status(link, is_acknowledged, now);
        // Collisions also make a radio give up, and a lost reply costs a whole flood.
        if is_first_loss && !ControlFrame::parse(frame).is_ok_and(|frame| frame.kind == KIND_ECHO_REQUEST) {
            self.node.outputs.push_back(Output::Frame { iface, bytes: frame.to_vec() });
        }
        self.follow(now, maps);
    }

    fn follow(&mut self, now: Instant, maps: &mut dyn Maps) {
        let cx = &mut Context { now, maps, node: &mut self.node };
        super::send_waiting(cx, self.protocol.as_mut(), &mut self.discovery);
    }
}
