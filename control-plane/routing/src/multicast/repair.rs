//! Repairs lost floods. Nothing acknowledges a broadcast, and more relays do not help against a collision that takes all
//! copies at once. Only a later copy does.
//!
//! The floods of slow groups have IDs of their own, and every router keeps them for a while. One that sees a gap in an
//! origin's IDs asks the neighbour that brought the next flood, which then broadcasts the missing one again.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use rand::RngExt;
use xdpmesh_common::control::KIND_ANNOUNCE;
use xdpmesh_common::edge::{MAX_EDGES, OUTER_TTL};
use xdpmesh_common::packet::{DataHeaders, ETH_LEN, Ethernet, Frame};
use xdpmesh_common::{Link, Mac, NodeAddr};
use zerocopy::FromBytes;

use super::wire::{FloodId, Request};
use crate::protocol::Context;
use crate::rate::{Rate, RateLimiter};
use crate::time::Timers;
use crate::{Instant, Output, Stat};

/// How long a flood is kept. The dataplane remembers it for longer, so a late copy is still known as a duplicate.
const KEPT_FOR: Duration = Duration::from_secs(5);
const MAX_KEPT_BYTES: usize = 128 * 1024;
/// A longer gap is an absence or a restart, and is not repaired.
const MAX_GAP: u16 = 8;
const MAX_MISSING: usize = 64;
/// Routers further from the origin wait longer, because a repair nearer to it usually reaches them too.
const WAIT_PER_HOP: Duration = Duration::from_millis(20);
const JITTER: Duration = Duration::from_millis(100);
const RETRY: Duration = Duration::from_millis(200);
const TRIES: u8 = 3;
/// Each flood that arrives pays for this share of a request, so that requests cannot crowd out floods.
const CREDIT_PER_FLOOD: f64 = 0.125;
const MAX_CREDIT: f64 = 8.0;
/// Beyond this the dataplane may not copy every flood, and a gap then proves nothing.
const COPIES: Rate = Rate { per_second: 150, burst: 20 };
const ANSWERS: Rate = Rate { per_second: 50, burst: 16 };
/// One answer serves all who ask within this time.
const ANSWER_GAP: Duration = Duration::from_millis(30);

#[derive(Clone, Debug)]
struct Kept {
    flood: FloodId,
    since: Instant,
    next_answer: Instant,
    frame: Vec<u8>,
}

#[derive(Clone, Copy, Debug)]
struct Newest {
    id: u16,
    at: Instant,
    from: Link,
}

#[derive(Clone, Debug)]
pub(super) struct Repair {
    kept: VecDeque<Kept>,
    kept_bytes: usize,
    /// Each origin's newest flood.
    newest: BTreeMap<NodeAddr, Newest>,
    /// The requests that are left for each missing flood, and when it was missed.
    missing: BTreeMap<FloodId, (u8, Instant)>,
    requests: Timers<FloodId>,
    credit: f64,
    copies: RateLimiter,
    overloaded_until: Instant,
    answers: RateLimiter,
}

impl Repair {
    pub fn new() -> Self {
        let (kept, newest, missing, requests, copies, overloaded_until, answers) = Default::default();
        Self { kept, kept_bytes: 0, newest, missing, requests, credit: MAX_CREDIT, copies, overloaded_until, answers }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.requests.next()
    }

    /// Takes the dataplane's copy of a flood that has come over `from`, or that this router has started.
    pub fn note_flood(&mut self, cx: &mut Context<'_>, from: Link, frame: Vec<u8>) {
        let Ok((&DataHeaders { ip, .. }, _)) = DataHeaders::ref_from_prefix(&frame) else { return };
        let (flood, now) = (FloodId { origin: ip.source(), id: ip.id() }, cx.now);
        self.kept_bytes += frame.len();
        self.kept.push_back(Kept { flood, since: now, next_answer: now, frame });
        while let Some(old) =
            self.kept.pop_front_if(|old| now - old.since > KEPT_FOR || self.kept_bytes > MAX_KEPT_BYTES)
        {
            self.kept_bytes -= old.frame.len();
        }
        if !self.copies.allows(COPIES, now) {
            self.overloaded_until = now + KEPT_FOR;
        }
        self.credit = (self.credit + CREDIT_PER_FLOOD).min(MAX_CREDIT);
        if self.missing.remove(&flood).is_some() {
            self.requests.cancel(flood);
            cx.count(Stat::FloodsRepaired);
        } else if flood.origin != cx.addr().node {
            self.look_for_gap(cx, flood, from, OUTER_TTL.saturating_sub(ip.ttl()));
        }
    }

    fn look_for_gap(&mut self, cx: &mut Context<'_>, FloodId { origin, id }: FloodId, from: Link, hops: u8) {
        let now = cx.now;
        let is_recent = |newest: &Newest| now - newest.at < 2 * KEPT_FOR;
        let last = self.newest.get(&origin).copied().filter(is_recent);
        if last.is_some_and(|last| last.id.wrapping_sub(id) <= 2 * MAX_GAP) {
            return;
        }
        if self.newest.len() >= MAX_EDGES {
            self.newest.retain(|_, newest| is_recent(newest));
        }
        if last.is_some() || self.newest.len() < MAX_EDGES {
            self.newest.insert(origin, Newest { id, at: now, from });
        }
        let gap = last.map_or(0, |last| id.wrapping_sub(last.id) - 1);
        if gap == 0 || gap > MAX_GAP || now < self.overloaded_until {
            return;
        }
        let due = now + WAIT_PER_HOP * hops.saturating_sub(1).into() + JITTER.mul_f64(cx.rng().random());
        for behind in (1..=gap).take(MAX_MISSING - self.missing.len()) {
            let flood = FloodId { origin, id: id.wrapping_sub(behind) };
            self.missing.insert(flood, (TRIES, now));
            self.requests.set(flood, due);
        }
    }

    pub fn handle_timer(&mut self, cx: &mut Context<'_>) {
        // The credit keeps each body far below the size of a frame.
        let mut bodies: BTreeMap<u8, Vec<u8>> = BTreeMap::new();
        while let Some(flood) = self.requests.pop_due(cx.now) {
            let (tries, since) = self.missing.remove(&flood).unwrap_or_default();
            let may_ask = tries > 0 && cx.now - since < KEPT_FOR && self.credit >= 1.0;
            if let Some(newest) = self.newest.get(&flood.origin).filter(|_| may_ask) {
                self.credit -= 1.0;
                self.missing.insert(flood, (tries - 1, since));
                self.requests.set(flood, Self::retry(cx));
                bodies.entry(newest.from.iface).or_default().extend(Request { flood, holder: newest.from.mac }.emit());
            }
        }
        for (iface, body) in bodies {
            cx.count(Stat::RepairsRequested);
            cx.send_frame(Link { iface, mac: Mac::BROADCAST }, KIND_ANNOUNCE, &body);
        }
    }

    /// Handles a neighbour's request on `iface`.
    pub fn note_request(&mut self, cx: &mut Context<'_>, iface: u8, Request { flood, holder }: Request) {
        if let Some(due) = self.requests.get(flood) {
            // The answer may reach this router too.
            let retry = Self::retry(cx);
            self.requests.set(flood, due.max(retry));
        } else if holder == cx.node.config.iface(iface).mac {
            self.answer(cx, iface, flood);
        }
    }

    fn retry(cx: &mut Context<'_>) -> Instant {
        cx.now + RETRY.mul_f64(1.0 + cx.rng().random::<f64>())
    }

    fn answer(&mut self, cx: &mut Context<'_>, iface: u8, flood: FloodId) {
        let (now, config) = (cx.now, &cx.node.config);
        let is_it = |kept: &&mut Kept| kept.flood == flood && now - kept.since <= KEPT_FOR && kept.next_answer <= now;
        let Some(kept) = self.kept.iter_mut().rev().find(is_it) else { return };
        if kept.frame.len() > ETH_LEN + usize::from(config.link_mtu(iface)) || !self.answers.allows(ANSWERS, now) {
            return;
        }
        kept.next_answer = now + ANSWER_GAP;
        let mut bytes = kept.frame.clone();
        if let Some(eth) = bytes.view::<Ethernet>(0) {
            (eth.dest, eth.source) = (Mac::BROADCAST, config.iface(iface).mac);
        }
        cx.count(Stat::RepairsSent);
        cx.node.outputs.push_back(Output::Frame { iface, bytes });
    }
}
