//! The link monitor as the papers have it: the MAC reports on each unicast, and there are no echoes.

use std::time::Duration;

use xdpmesh_common::Link;

use super::{Action, Failure, LinkMonitor};
use crate::Instant;

impl LinkMonitor {
    pub fn use_mac_reports(&mut self) {
        self.has_mac_reports = true;
    }

    pub fn note_acknowledged(&mut self, link: Link, is_data: bool, took: Duration, now: Instant) {
        self.shared.channel.note_round_trip(2 * took, now);
        if let Some(neighbor) = self.neighbors.get_mut(&link) {
            neighbor.unacknowledged_since.take_if(|_| is_data);
            neighbor.last_frame = now;
            neighbor.weigh(&mut self.shared, |quality| quality.record(now, 1, 0));
        }
    }

    /// True if the link stays in use. Collisions also make the MAC give up, so one loss is seldom a verdict.
    pub fn note_unacknowledged(&mut self, link: Link, now: Instant) -> bool {
        let Some(neighbor) = self.neighbors.get_mut(&link) else {
            self.shared.actions.push_back(Action::Forget(link));
            return false;
        };
        neighbor.weigh(&mut self.shared, |quality| quality.record_mac_loss(now));
        self.shared.threshold.note_loss(now);
        let stays = neighbor.quality.value() >= self.shared.threshold.at(now);
        if !stays {
            neighbor.unacknowledged_since = None;
            self.shared.actions.push_back(neighbor.lose(Failure::Unacknowledged));
        }
        stays
    }
}
