//! A radio's reports about its neighbours.

use xdpmesh_common::Link;

use super::Router;
use super::outgoing::follow_link_monitor;
use crate::link::Failure;
use crate::protocol::Context;
use crate::{Instant, Maps, Stat};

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
        self.node.links.note_radio_failure(link, failure);
        let cx = &mut Context { now, maps, node: &mut self.node };
        follow_link_monitor(cx, self.protocol.as_mut());
        super::send_waiting(cx, self.protocol.as_mut(), &mut self.discovery);
    }
}
