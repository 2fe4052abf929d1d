//! Brings the parts of reports to a survey's origin, hop by hop and with acknowledgements. That needs no routes, so a
//! survey causes no searches, and works where routing does not.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use rand::RngExt;
use xdpmesh_common::Link;
use xdpmesh_common::control::KIND_ANNOUNCE;

use super::wire::{PartId, SurveyId};
use crate::protocol::Context;
use crate::{Instant, Stat, routed};

/// A full queue takes no more parts, so their senders keep them.
const MAX_QUEUED: usize = 256;
const MAX_SEEN: usize = 4096;
/// How many parts may await their acknowledgements.
const WINDOW: usize = 4;
/// The wait after the first try. It grows by half of that with each further one.
const TIMEOUT: Duration = Duration::from_millis(30);
const ROUTED_TIMEOUT: Duration = Duration::from_millis(400);
const MAX_TRIES: u32 = 25;
/// After this many timeouts in a row, the next way is tried.
const TIMEOUTS_PER_WAY: usize = 6;

#[derive(Clone, Debug)]
struct Queued {
    part: PartId,
    body: Vec<u8>,
    tries: u32,
    due: Instant,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Relay {
    queue: VecDeque<Queued>,
    seen: BTreeSet<PartId>,
    /// The index of the parent in use. One past the last stands for a routed message.
    way: usize,
    timeouts: usize,
}

impl Relay {
    pub fn deadline(&self) -> Option<Instant> {
        self.queue.iter().take(WINDOW).map(|queued| queued.due).min()
    }

    /// Returns whether the part is this router's to bring further, now or from before.
    pub fn take(&mut self, part: PartId, body: &[u8], now: Instant) -> bool {
        if self.queue.len() < MAX_QUEUED && self.seen.len() < MAX_SEEN && self.seen.insert(part) {
            self.queue.push_back(Queued { part, body: body.to_vec(), tries: 0, due: now });
        }
        self.seen.contains(&part)
    }

    pub fn note_ack(&mut self, part: PartId) {
        self.queue.retain(|queued| queued.part != part);
        self.timeouts = 0;
    }

    /// `parents` are the neighbours that are nearer to the origin, the best first.
    pub fn send_due(&mut self, cx: &mut Context<'_>, survey: SurveyId, parents: &[Link]) {
        let now = cx.now;
        self.queue.retain(|queued| queued.tries < MAX_TRIES || queued.due > now);
        for queued in self.queue.iter_mut().take(WINDOW).filter(|queued| queued.due <= now) {
            self.timeouts += usize::from(queued.tries > 0);
            if self.timeouts >= TIMEOUTS_PER_WAY {
                (self.way, self.timeouts) = (self.way + 1, 0);
            }
            let timeout = match parents.get(self.way % (parents.len() + 1)) {
                Some(&parent) => {
                    cx.send_frame(parent, KIND_ANNOUNCE, &queued.body);
                    TIMEOUT * (2 + queued.tries) / 2
                }
                None => {
                    routed::send(cx, survey.origin, &queued.body);
                    ROUTED_TIMEOUT
                }
            };
            cx.count(Stat::SurveyFramesSent);
            (queued.tries, queued.due) = (queued.tries + 1, now + timeout.mul_f64(cx.rng().random_range(1.0..1.3)));
        }
    }
}
