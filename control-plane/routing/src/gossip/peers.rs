//! Which neighbours have missed a change of the announcements.
//!
//! Each router sends summaries after a change, so a neighbour whose last digest is still another has missed it. It is
//! polled, ever more slowly, until it answers. That is how two parts of an idle mesh catch up when they meet again.

use std::collections::BTreeMap;
use std::time::Duration;

use xdpmesh_common::{Link, NodeAddr};

use crate::Instant;

/// When the table is full, the neighbour that was heard longest ago makes room.
const MAX_PEERS: usize = 256;
/// The time that the summaries after a change take.
const SETTLING: Duration = Duration::from_secs(4);
/// The gap between polls is a quarter of the time since the first, within these bounds.
const GAPS: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(15 * 60)];
const GIVEN_UP_AFTER: Duration = Duration::from_secs(7 * 24 * 3600);
/// A neighbour that has answered this many polls with another digest cannot agree, as when its table is full.
const MAX_DISAGREEMENTS: u8 = 4;

#[derive(Clone, Copy, Debug)]
struct Peer {
    link: Link,
    digest: u64,
    heard: Instant,
    /// The times of the first poll and of the next.
    polls: Option<(Instant, Instant)>,
    disagreements: u8,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Peers {
    /// The key is an interface and an address, so that a neighbour with a new MAC address replaces its old entry.
    all: BTreeMap<(u8, NodeAddr), Peer>,
    due: Option<Instant>,
    settled: Instant,
}

impl Peers {
    pub fn deadline(&self) -> Option<Instant> {
        self.due
    }

    pub fn note_change(&mut self, now: Instant) {
        self.settled = now + SETTLING;
        self.all.values_mut().for_each(|peer| peer.disagreements = 0);
        self.review_by(self.settled);
    }

    pub fn note_summary(&mut self, link: Link, sender: NodeAddr, digest: u64, agrees: bool, now: Instant) {
        let old = self.all.remove(&(link.iface, sender)).filter(|old| !agrees && old.digest == digest);
        // The neighbour may have had another address.
        self.all.retain(|_, peer| peer.link != link);
        if self.all.len() >= MAX_PEERS
            && let Some((&oldest, _)) = self.all.iter().min_by_key(|(_, peer)| peer.heard)
        {
            self.all.remove(&oldest);
        }
        let disagreements = old.map_or(0, |old| old.disagreements.saturating_add(old.polls.is_some().into()));
        self.all.insert((link.iface, sender), Peer { link, digest, heard: now, polls: None, disagreements });
        if !agrees {
            self.review_by(now + SETTLING);
        }
    }

    fn review_by(&mut self, at: Instant) {
        self.due = Some(self.due.map_or(at, |due| due.min(at)));
    }

    /// Returns the links to poll now. `digest` is that of this node's table.
    pub fn take_due(&mut self, digest: u64, now: Instant) -> Vec<Link> {
        self.all.retain(|_, peer| peer.polls.is_none_or(|(first, _)| now - first < GIVEN_UP_AFTER));
        let (mut links, mut due) = (Vec::new(), None::<Instant>);
        let lags = |peer: &&mut Peer| peer.digest != digest && peer.disagreements < MAX_DISAGREEMENTS;
        for peer in self.all.values_mut().filter(lags) {
            let (first, mut next) = peer.polls.unwrap_or((now, self.settled.max(peer.heard + SETTLING)));
            if next <= now {
                next = now + ((now - first) / 4).clamp(GAPS[0], GAPS[1]);
                peer.polls = Some((first, next));
                links.push(peer.link);
            }
            due = Some(due.map_or(next, |due| due.min(next)));
        }
        self.due = due;
        links
    }
}
