//! The link monitor as the papers have it, for a simulator whose MAC reports on each unicast.

mod quality;

use std::collections::BTreeMap;
use std::time::Duration;

use xdpmesh_common::Link;

use self::quality::{Quality, Threshold};
use super::{Action, Failure, LinkMonitor};
use crate::Instant;

#[derive(Clone, Debug, Default)]
pub(super) struct MacReports {
    threshold: Threshold,
    /// Only known neighbours have an entry.
    qualities: BTreeMap<Link, Quality>,
}

impl MacReports {
    pub fn note_request(&mut self, now: Instant) {
        self.threshold.note_request(now);
    }

    pub fn forget(&mut self, link: Link) {
        self.qualities.remove(&link);
    }

    /// Returns the quality of `link` after one more unicast.
    fn record(&mut self, link: Link, is_acknowledged: bool, now: Instant) -> f64 {
        let quality = self.qualities.entry(link).or_insert_with(|| Quality::new(now));
        quality.record(now, is_acknowledged.into(), (!is_acknowledged).into());
        quality.value()
    }
}

impl LinkMonitor {
    pub fn use_mac_reports(&mut self) {
        self.shared.has_mac_reports = true;
    }

    pub fn note_acknowledged(&mut self, link: Link, is_data: bool, took: Duration, now: Instant) {
        self.shared.channel_mut(link).note_round_trip(2 * took, now);
        if self.neighbors.contains_key(&link) {
            let quality = self.mac.record(link, true, now);
            self.update(link, |neighbor, shared| {
                if is_data {
                    neighbor.incarnation.note_acknowledged(now);
                }
                neighbor.last_frame = now;
                neighbor.set_quality(quality, shared);
            });
        }
    }

    /// Returns whether the link stays in use. Collisions also make the MAC give up, so one loss is seldom a verdict.
    pub fn note_unacknowledged(&mut self, link: Link, now: Instant) -> bool {
        if !self.neighbors.contains_key(&link) {
            self.shared.actions.push_back(Action::Forget(link));
            return false;
        }
        let quality = self.mac.record(link, false, now);
        self.mac.threshold.note_loss(now);
        let stays = quality >= self.mac.threshold.at(now);
        self.update(link, |neighbor, shared| {
            neighbor.set_quality(quality, shared);
            if !stays {
                neighbor.give_up(Failure::Unacknowledged, shared, now);
            }
        });
        stays
    }
}
