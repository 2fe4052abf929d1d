//! Asks the whole mesh once who is there and how good each link is. docs/design/survey.md describes the whole.

mod beacons;
mod collection;
mod relay;
mod report;
mod watch;
mod wire;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rand::RngExt;
use xdpmesh_common::control::KIND_ANNOUNCE;
use xdpmesh_common::{Link, NodeAddr};

use self::beacons::{Beacons, MEASURING};
use self::collection::Collection;
use self::relay::Relay;
pub use self::report::{Description, Findings, HeardLink, Report};
use self::watch::Watch;
pub(crate) use self::wire::SurveyId;
use self::wire::{Message, PartId};
use crate::edge::Edge;
use crate::protocol::Context;
use crate::time::earliest;
use crate::wire::{ControlFrame, WireError};
use crate::{Instant, Stat, routed};

/// One router starts a survey no more often than this.
const GAP: Duration = Duration::from_secs(5);
const LONGEST: Duration = Duration::from_secs(15);
/// A router takes part in at most [`MAX_ROUNDS`] surveys in this time.
const MEMORY: Duration = Duration::from_secs(20);
const MAX_ROUNDS: usize = 8;
/// The depth of a router that has heard of the survey only from an announcement.
const DETOUR_DEPTH: u8 = 128;

/// This router's part in one survey.
#[derive(Clone, Debug)]
struct Round {
    started: Instant,
    beacons: Beacons,
    report_due: Option<Instant>,
    relay: Relay,
}

/// The survey that this router has started last.
#[derive(Clone, Debug)]
struct Own {
    id: SurveyId,
    started: Instant,
    /// It is `None` once the survey has ended.
    collection: Option<Collection>,
    /// Whether an announcement asks for it too.
    is_announced: bool,
}

impl Own {
    fn needs_announcement(&self) -> bool {
        self.collection.as_ref().is_some_and(Collection::needs_detour)
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Survey {
    pub description: Description,
    pub wants_description: bool,
    pub findings: Option<Findings>,
    rounds: BTreeMap<SurveyId, Round>,
    own: Option<Own>,
    next_start: Option<Instant>,
    watch: Watch,
}

impl Survey {
    pub fn deadline(&self) -> Option<Instant> {
        let of_rounds = self.rounds.values().flat_map(|it| [it.beacons.deadline(), it.report_due, it.relay.deadline()]);
        let memory = self.rounds.values().map(|round| Some(round.started + MEMORY));
        let announcement = self.own.as_ref().filter(|own| own.needs_announcement() && !own.is_announced);
        let own = [self.own_end(), announcement.map(|own| own.started), self.next_start, self.watch.deadline()];
        earliest(of_rounds.chain(memory).chain(own))
    }

    fn own_end(&self) -> Option<Instant> {
        let own = self.own.as_ref()?;
        Some(own.collection.as_ref()?.ends().min(own.started + LONGEST))
    }

    /// Starts a survey as soon as the rate allows, unless one is under way.
    pub fn request(&mut self, now: Instant) {
        if self.own_end().is_none() {
            self.next_start = Some(self.own.as_ref().map_or(now, |own| now.max(own.started + GAP)));
        }
    }

    pub fn watch_links(&mut self, now: Instant) {
        self.watch.renew(now);
    }

    fn join(&mut self, cx: &mut Context<'_>, id: SurveyId, depth: u8) {
        if self.rounds.contains_key(&id) {
            return;
        }
        // Others' surveys must not keep this router from making its own.
        if self.rounds.len() >= MAX_ROUNDS && depth > 0 {
            return cx.count(Stat::SurveysLimited);
        }
        cx.count(Stat::Surveys);
        let (beacons, report_due) = (Beacons::start(cx, depth), Some(cx.now + MEASURING));
        self.rounds.insert(id, Round { started: cx.now, beacons, report_due, relay: Relay::default() });
        self.wants_description = true;
    }

    /// Joins a survey that an announcement has asked for.
    pub fn note_announced(&mut self, cx: &mut Context<'_>, id: SurveyId) {
        self.join(cx, id, DETOUR_DEPTH);
    }

    /// Reads a frame of announcements. Returns true if it is a survey's, and so has nothing for others.
    pub fn handle_frame(
        &mut self,
        cx: &mut Context<'_>,
        from: Link,
        frame: &ControlFrame<'_>,
    ) -> Result<bool, WireError> {
        let (message, mut beacon) = (Message::parse(frame.body)?, None);
        cx.check_nodes(message.iter().map(|(id, _)| id.origin))?;
        match message {
            Some((id, Message::Beacon(heard))) => {
                self.join(cx, id, heard.depth.saturating_add(1));
                beacon = Some((id, heard));
            }
            Some((id, message)) => {
                if let Some(ack) = self.handle_transfer(cx.now, id, message, frame.body) {
                    cx.count(Stat::SurveyFramesSent);
                    cx.send_frame(from, KIND_ANNOUNCE, &ack);
                }
                return Ok(true);
            }
            None => {}
        }
        let mut is_measuring = self.watch.deadline().is_some();
        for (id, round) in self.rounds.iter_mut().filter(|(_, round)| round.report_due.is_some()) {
            round.beacons.note(from, frame.sender, beacon.filter(|(of, _)| of == id).map(|(_, beacon)| beacon));
            is_measuring = true;
        }
        if is_measuring {
            let is_new = cx.node.links.identity(from).is_none();
            cx.node.links.note_frame(from, (frame.sender, frame.boot_id), None, cx.now);
            if is_new || beacon.is_some_and(|(_, beacon)| beacon.index % 4 == 3) {
                cx.node.links.ask_radio(from);
            }
        }
        Ok(beacon.is_some())
    }

    pub fn handle_routed(&mut self, cx: &mut Context<'_>, sender: NodeAddr, body: &[u8]) {
        let Ok(Some((id, message))) = Message::parse(body) else { return };
        // Routed messages may be replays, so this one must not make a router relay anything.
        let is_for_us = !matches!(message, Message::Part(_)) || self.own.as_ref().is_some_and(|own| own.id == id);
        if is_for_us && let Some(ack) = self.handle_transfer(cx.now, id, message, body) {
            cx.count(Stat::SurveyFramesSent);
            routed::send(cx, sender, &ack);
        }
    }

    /// Handles a part or an acknowledgement. Returns the acknowledgement to send.
    fn handle_transfer(&mut self, now: Instant, id: SurveyId, message: Message, body: &[u8]) -> Option<Vec<u8>> {
        let round = self.rounds.get_mut(&id)?;
        let part = match message {
            Message::Part(part) => part,
            Message::Ack(part) => {
                round.relay.note_ack(part);
                return None;
            }
            Message::Beacon(_) => return None,
        };
        match self.own.as_mut().filter(|own| own.id == id) {
            Some(Own { collection: Some(collection), .. }) => collection.add(part, body, now),
            Some(_) => {}
            None if round.relay.take(part, body, now) => {}
            None => return None,
        }
        Some(Message::Ack(part).emit(id))
    }

    /// `known` returns the routers that have claimed an address.
    pub fn handle_timer(
        &mut self,
        cx: &mut Context<'_>,
        mut edge: Option<&mut Edge>,
        known: impl Fn() -> BTreeSet<NodeAddr>,
    ) {
        let (now, node) = (cx.now, cx.addr().node);
        self.watch.handle_timer(cx);
        self.rounds.retain(|_, round| now < round.started + MEMORY);
        if self.next_start.take_if(|due| *due <= now).is_some() {
            let id = SurveyId { origin: node, number: cx.rng().random() };
            let collection = Some(Collection::new(known().into_iter().chain([node]).collect(), now + MEASURING));
            self.own = Some(Own { id, started: now, collection, is_announced: false });
            self.join(cx, id, 0);
        }
        for id in Vec::from_iter(self.rounds.keys().copied()) {
            self.report_if_due(cx, id, edge.as_deref());
        }
        for (&id, round) in &mut self.rounds {
            round.beacons.send_due(cx, id);
            if round.relay.deadline().is_some_and(|due| due <= now) {
                round.relay.send_due(cx, id, &round.beacons.parents(node));
            }
        }
        let is_over = self.own_end().is_some_and(|end| end <= now);
        let Some(own) = &mut self.own else { return };
        if let Some(collection) = own.collection.take_if(|_| is_over) {
            self.findings = Some(conclude(collection.into_reports(), known(), edge.as_deref(), now - own.started));
        }
        own.is_announced = own.needs_announcement();
        if let Some(edge) = &mut edge {
            edge.set_survey(cx, own.is_announced.then_some(own.id.number));
        }
    }

    fn report_if_due(&mut self, cx: &Context<'_>, id: SurveyId, edge: Option<&Edge>) {
        let Some(round) = self.rounds.get_mut(&id) else { return };
        if round.report_due.take_if(|due| *due <= cx.now).is_none() {
            return;
        }
        let (Description { name, version, warnings, interfaces }, addr) = (self.description.clone(), cx.addr().node);
        let prefixes = edge.iter().flat_map(|edge| edge.announced(addr)).collect();
        let contents = wire::split(&Report {
            addr,
            name,
            version,
            prefixes,
            warnings,
            links: round.beacons.links(cx, &interfaces),
        });
        for (index, content) in (0..).zip(&contents) {
            let part =
                Message::Part(PartId { router: (addr, cx.node.config.boot_id.0), index, count: contents.len() as u8 });
            self.handle_transfer(cx.now, id, part, &[&part.emit(id)[..], content].concat());
        }
    }
}

fn conclude(reports: Vec<Report>, mut known: BTreeSet<NodeAddr>, edge: Option<&Edge>, duration: Duration) -> Findings {
    known.extend(reports.iter().flat_map(|report| &report.links).map(|link| link.neighbor));
    known.extend(edge.iter().flat_map(|edge| edge.offers()).map(|(_, origin)| origin));
    reports.iter().for_each(|report| _ = known.remove(&report.addr));
    let silent = known.into_iter().map(|addr| (addr, edge.iter().flat_map(|edge| edge.announced(addr)).collect()));
    Findings { silent: silent.collect(), reports, duration }
}
