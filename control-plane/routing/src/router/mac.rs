//! For a simulator whose MAC reports on each unicast, as in the papers. No Linux driver tells XDP so much.

use std::time::Duration;

use xdpmesh_common::Link;
use xdpmesh_common::copy::NO_LINK;

use super::links::follow_link_monitor;
use super::{Router, send_waiting};
use crate::protocol::Context;
use crate::{Instant, Maps};

impl Router {
    /// Relies on the MAC's reports instead of echoes. Only a restart still causes echoes.
    #[must_use]
    pub fn with_mac_reports(mut self) -> Self {
        self.node.links.use_mac_reports();
        self
    }

    /// Records an acknowledged unicast. `took` is measured from when the MAC got the frame.
    pub fn note_acknowledged(&mut self, now: Instant, maps: &mut dyn Maps, link: Link, is_data: bool, took: Duration) {
        self.node.links.note_acknowledged(link, is_data, took, now);
        let cx = &mut Context { now, maps, node: &mut self.node };
        follow_link_monitor(cx, self.protocol.as_mut(), &mut self.discovery);
        self.protocol.handle_link_answered(cx, link);
        send_waiting(cx, self.protocol.as_mut(), &mut self.discovery);
    }

    /// Returns true if the frame is worth another try. Otherwise the link is given up.
    pub fn note_unacknowledged(&mut self, now: Instant, maps: &mut dyn Maps, link: Link) -> bool {
        let stays = self.node.links.note_unacknowledged(link, now);
        follow_link_monitor(
            &mut Context { now, maps, node: &mut self.node },
            self.protocol.as_mut(),
            &mut self.discovery,
        );
        stays
    }

    /// Salvages a data frame whose link is given up.
    pub fn take_back(&mut self, now: Instant, maps: &mut dyn Maps, frame: Vec<u8>) {
        self.handle_copy(now, NO_LINK, frame);
        send_waiting(&mut Context { now, maps, node: &mut self.node }, self.protocol.as_mut(), &mut self.discovery);
    }
}
