//! Which groups have members on one port, in one address family, and when to ask (RFC 3376, section 6).

use std::net::IpAddr;
use std::time::Duration;

use super::igmp::{QUERY_INTERVAL, ROBUSTNESS};
use crate::Instant;
use crate::gossip::wire::Subject;
use crate::time::{Timers, earliest};

/// The time that hosts have to answer a periodic query.
const RESPONSE_TIME: Duration = Duration::from_secs(10);
/// The same for the first queries, which are quick so that hosts need not wait for a router that has just started.
const FIRST_RESPONSE_TIME: Duration = Duration::from_millis(500);
const FIRST_GAP: Duration = Duration::from_secs(2);
/// By this time, hosts have answered all the first queries.
pub(super) const FIRST_ROUND: Duration = Duration::from_secs(4);

/// A query to send: its group unless it is a general one, and the time that hosts have to answer.
pub(super) type Query = (Option<IpAddr>, Duration);

#[derive(Clone, Debug)]
pub(super) struct Querier {
    /// When each membership ends.
    members: Timers<IpAddr>,
    /// When to ask about each group that a host has left.
    checks: Timers<IpAddr>,
    /// The time that hosts have to answer such a query.
    patience: Duration,
    /// The next general query, or `None` while this router leaves the asking to the LAN's forwarder.
    next_query: Option<Instant>,
    first_queries: u8,
    /// Until when another querier counts as present.
    yields_until: Instant,
    /// The time between the general queries of whoever asks.
    interval: Duration,
}

impl Querier {
    pub fn new(patience: Duration) -> Self {
        let (members, checks, yields_until) = Default::default();
        Self { members, checks, patience, next_query: None, first_queries: 0, yields_until, interval: QUERY_INTERVAL }
    }

    pub fn groups(&self) -> impl Iterator<Item = IpAddr> {
        self.members.keys()
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.members.next(), self.checks.next(), self.next_query])
    }

    pub fn is_asking(&self, now: Instant) -> bool {
        self.next_query.is_some() && self.yields_until <= now
    }

    /// Starts or stops asking. Whoever has asked before a start may have been the router that this one replaces.
    pub fn set_active(&mut self, is_active: bool, now: Instant) {
        (self.next_query, self.first_queries, self.yields_until) = (is_active.then_some(now), ROBUSTNESS, now);
    }

    /// Records a report. Returns false if there is no room for the group.
    pub fn join(&mut self, group: IpAddr, now: Instant) -> bool {
        self.keep(group, now + self.interval * ROBUSTNESS.into() + RESPONSE_TIME)
    }

    pub fn keep(&mut self, group: IpAddr, until: Instant) -> bool {
        let has_room = self.members.len() < Subject::GROUPS.most || self.members.get(group).is_some();
        if has_room {
            self.members.set(group, until);
            self.checks.cancel(group);
        }
        has_room
    }

    pub fn leave(&mut self, group: IpAddr, now: Instant) {
        if self.is_asking(now) && self.shorten(group, now) {
            self.checks.set(group, now);
        }
    }

    /// Ends the membership soon, unless a host answers. Returns false if it ends that soon anyway.
    fn shorten(&mut self, group: IpAddr, now: Instant) -> bool {
        let soon = now + self.patience * ROBUSTNESS.into();
        self.members.get(group).filter(|&until| until > soon).inspect(|_| self.members.set(group, soon)).is_some()
    }

    pub fn note_query(&mut self, from: IpAddr, group: IpAddr, interval: Duration, now: Instant) {
        self.shorten(group, now);
        // A switch asks from no address, and only until it hears a router.
        if !from.is_unspecified() && group.is_unspecified() {
            self.interval = interval;
            self.yields_until = now + interval * ROBUSTNESS.into() + RESPONSE_TIME / 2;
            self.next_query = self.next_query.map(|_| self.yields_until);
        }
    }

    /// Ends the memberships that have expired, and returns the queries that are due.
    pub fn take_due(&mut self, now: Instant) -> Vec<Query> {
        while let Some(group) = self.members.pop_due(now) {
            self.checks.cancel(group);
        }
        let mut queries = Vec::new();
        while let Some(group) = self.checks.pop_due(now) {
            queries.push((Some(group), self.patience));
            self.checks.set(group, now + self.patience);
        }
        if self.next_query.is_some_and(|due| due <= now) {
            queries.push((None, if self.first_queries > 0 { FIRST_RESPONSE_TIME } else { RESPONSE_TIME }));
            (self.first_queries, self.interval) = (self.first_queries.saturating_sub(1), QUERY_INTERVAL);
            self.next_query = Some(now + if self.first_queries > 0 { FIRST_GAP } else { QUERY_INTERVAL });
        }
        queries
    }
}
