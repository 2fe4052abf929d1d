//! Requests that came over a dear link wait a little, so that the first copy which a protocol reads is about the cheapest.

use std::collections::BTreeMap;
use std::time::Duration;

use xdpmesh_common::Link;

use crate::Instant;
use crate::context::HeldFrame;
use crate::protocol::Context;

/// A relay takes about this many times a sound link's airtime to pass a request on.
const DELAY_PER_AIRTIME: u32 = 8;
/// A delay is at least as long as a relay's jitter, or it would change nothing, and never longer than a ring's wait.
const DELAY: [Duration; 2] = [Duration::from_millis(2), Duration::from_millis(40)];
/// Further frames are read at once.
const MAX_DELAYED: usize = 64;

#[derive(Clone, Debug, Default)]
pub(crate) struct Delayed(BTreeMap<(Instant, usize), HeldFrame>);

impl Delayed {
    pub fn deadline(&self) -> Option<Instant> {
        self.0.first_key_value().map(|(&(due, _), _)| due)
    }

    pub fn pop_due(&mut self, now: Instant) -> Option<HeldFrame> {
        self.0.first_entry().filter(|first| first.key().0 <= now).map(|first| first.remove())
    }
}

impl Context<'_> {
    /// Keeps a frame with requests for later if its link is dearer than this node's best. Returns whether it did.
    pub(crate) fn delay_requests(&mut self, from: Link, bytes: &[u8]) -> bool {
        let price = self.node.links.inbound_price(from);
        let least = self.node.links.least_inbound_price().unwrap_or(price);
        // On a slow channel every link takes long, and a multiple of the best one's cost is what counts.
        let excess = (price - least.times(1.5)).airtime();
        let (delay, delayed) = (excess * DELAY_PER_AIRTIME, &mut self.node.paths.delayed.0);
        let is_delayed = delay >= DELAY[0] && delayed.len() < MAX_DELAYED;
        if is_delayed {
            let due = self.now + delay.min(DELAY[1]);
            let turn = delayed.range((due, 0)..=(due, usize::MAX)).count();
            delayed.insert((due, turn), HeldFrame { from, since: self.now, bytes: bytes.to_vec() });
        }
        is_delayed
    }
}
