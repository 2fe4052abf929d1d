//! After a cold start, the dataplane relays only for the neighbours that know this node's new boot ID.
//!
//! Such a neighbour has dropped its routes through the earlier incarnation, whose labels are lost. It usually confirms
//! the ID in an echo before it sends any data, and the dataplane then admits it without the daemon. This module serves
//! the others: it greets them, and holds their packets meanwhile. docs/design/incarnations.md has the argument.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use xdpmesh_common::Link;
use xdpmesh_common::packet::{DataHeaders, Frame};

use crate::checksum::finish_checksum;
use crate::discovery::release;
use crate::protocol::Context;
use crate::time::{LABEL_LIFETIME, earliest};
use crate::{Instant, Stat};

/// The most neighbours that are greeted at once, and the most packets that are held. Further ones are ignored.
const MAX_WAITING: usize = 64;
const MAX_HELD: usize = 64;
/// How long a neighbour is greeted, and its packets are held.
const PATIENCE: Duration = Duration::from_secs(2);
/// The bounds on the time between two looks at whether the dataplane has admitted a neighbour.
const LOOK_GAP: [Duration; 2] = [Duration::from_millis(2), Duration::from_millis(50)];
/// The time between two greetings is as long as the wait so far, and at least this.
const GREETING_GAP: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, Debug)]
struct Waiting {
    since: Instant,
    next_look: Instant,
    next_greeting: Instant,
    /// Whether it runs the first release and has answered an echo that followed a greeting.
    has_answered: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct Admission {
    started: Instant,
    /// No router of the first release is admitted before this time.
    hold_down_ends: Instant,
    waiting: BTreeMap<Link, Waiting>,
    held: VecDeque<(Link, Vec<u8>)>,
}

impl Admission {
    pub fn new(started: Instant, hold_down: Duration) -> Self {
        Self { started, hold_down_ends: started + hold_down, waiting: BTreeMap::new(), held: VecDeque::new() }
    }

    pub fn started(&self) -> Instant {
        self.started
    }

    /// Starts to greet the neighbour on `link`, unless that is under way.
    pub fn invite(&mut self, link: Link, now: Instant) {
        if self.waiting.len() < MAX_WAITING {
            self.waiting.entry(link).or_insert(Waiting {
                since: now,
                next_look: now,
                next_greeting: now,
                has_answered: false,
            });
        }
    }

    /// Holds a packet that the dataplane has refused.
    pub fn hold(&mut self, from: Link, frame: Vec<u8>, now: Instant) {
        self.invite(from, now);
        if self.held.len() < MAX_HELD && self.waiting.contains_key(&from) {
            self.held.push_back((from, frame));
        }
    }

    /// A router of the first release cannot confirm a boot ID. Its answer shows that the greeting has got through.
    pub fn note_first_release_answer(&mut self, link: Link, sent: Instant, now: Instant) {
        if let Some(waiting) = self.waiting.get_mut(&link).filter(|waiting| waiting.since <= sent) {
            (waiting.has_answered, waiting.next_look) = (true, now);
        }
    }

    pub fn deadline(&self, is_checking: bool) -> Option<Instant> {
        let looks = self.waiting.values().map(|waiting| waiting.next_look).min();
        earliest([looks, is_checking.then(|| self.started + LABEL_LIFETIME)])
    }
}

pub(crate) fn handle_timer(cx: &mut Context<'_>) {
    // By then, every route through the earlier incarnation has ended.
    if cx.node.admission.started + LABEL_LIFETIME <= cx.now {
        cx.node.config.set_checks_admission(false);
    }
    let now = cx.now;
    let due: Vec<_> = cx.node.admission.waiting.extract_if(.., |_, waiting| waiting.next_look <= now).collect();
    for (link, mut waiting) in due {
        if waiting.has_answered && cx.node.admission.hold_down_ends <= now {
            cx.maps.set_admitted(link, cx.neighbor_identity(link).map(|(_, boot_id)| boot_id));
        }
        let is_admitted = !cx.node.config.checks_admission() || cx.maps.admitted(link).is_some();
        if is_admitted || now - waiting.since >= PATIENCE {
            let (settled, others): (VecDeque<_>, _) =
                cx.node.admission.held.drain(..).partition(|(from, _)| *from == link);
            cx.node.admission.held = others;
            settled.into_iter().filter(|_| is_admitted).for_each(|(_, frame)| relay(cx, frame));
            continue;
        }
        if waiting.next_greeting <= now && !waiting.has_answered {
            waiting.next_greeting = now + (now - waiting.since).max(GREETING_GAP);
            greet(cx, link);
        }
        waiting.next_look = now + ((now - waiting.since) / 2).clamp(LOOK_GAP[0], LOOK_GAP[1]);
        cx.node.admission.waiting.insert(link, waiting);
    }
}

/// The greeting reaches the neighbour's daemon, and the echo tells which release it runs.
fn greet(cx: &mut Context<'_>, link: Link) {
    cx.count(Stat::GreetingsSent);
    cx.send_messages(link, Vec::new(), true);
    cx.monitor_link(link);
    cx.node.links.probe(link, cx.now);
}

fn relay(cx: &mut Context<'_>, mut frame: Vec<u8>) {
    if let Some(DataHeaders { ip, .. }) = frame.view(0) {
        ip.set_ttl(ip.ttl().saturating_sub(1));
        finish_checksum(&mut frame);
        release(cx, frame);
    }
}
