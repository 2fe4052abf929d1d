//! Finding a route for local packets: the attempts, the hold-down after
//! them (DOS, section IV), and sending the packets on in order.

mod buffer;
mod distances;
mod request_table;

use std::collections::BTreeMap;
use std::time::Duration;

use xdpmesh_common::NodeAddr;
use xdpmesh_common::forward::RELEASED;
use xdpmesh_common::packet::{DataHeaders, ETH_LEN, Ethernet, Frame};

use self::buffer::PacketBuffer;
use self::distances::Distances;
pub(crate) use self::request_table::RequestTable;
use crate::icmp::{MAX_QUOTE, Problem};
use crate::protocol::{Context, Protocol};
use crate::rate::{Rate, RateLimiter};
use crate::time::Timers;
use crate::{Instant, Output, Stat};

/// How long a destination that was not found is not sought again.
const FAILURE_HOLD_DOWN: Duration = Duration::from_millis(700);
/// For this long after the failure's hold-down, a packet starts only the last attempt of a search.
const RETRY_WINDOW: Duration = Duration::from_secs(3);
/// How long that single attempt waits for a reply.
const RETRY_WAIT: Duration = Duration::from_millis(800);
/// About this long into a search, its attempts may cross lossy links.
const LAST_RESORT_AFTER: Duration = Duration::from_millis(700);
const SEARCH_RATE: Rate = Rate { per_second: 10, burst: MAX_SEARCHES as u32 };
/// Local packets return to the fast path once none has reached the daemon for this long.
const DRAIN_QUIET: Duration = Duration::from_millis(3);
/// Local packets that never pause return to the fast path after this long.
const DRAIN_LIMIT: Duration = Duration::from_millis(50);
/// The most concurrent searches. As many again are reserved for destinations whose route has just broken.
pub const MAX_SEARCHES: usize = 256;

/// The longest delay before a flood is relayed. It keeps neighbours that relay the same flood from colliding.
pub(crate) const RELAY_JITTER: Duration = Duration::from_millis(5);

#[derive(Clone, Copy, Debug)]
enum Search {
    Asking {
        attempts_made: usize,
    },
    /// The route is found, but packets may still be on their way up to the daemon.
    Draining {
        limit: Instant,
    },
    Failed,
    /// The search failed recently, and its hold-down has ended.
    Lapsed,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Discovery {
    searches: BTreeMap<NodeAddr, Search>,
    timers: Timers<NodeAddr>,
    buffer: PacketBuffer,
    /// The start of each packet that was sent as a first attempt. The ICMP error quotes it if no answer comes.
    sent_ahead: BTreeMap<NodeAddr, Vec<u8>>,
    limiter: RateLimiter,
    distances: Distances,
    /// The destinations whose search the current timer has given up.
    pub failed: Vec<NodeAddr>,
}

impl Discovery {
    pub fn deadline(&self) -> Option<Instant> {
        self.timers.next()
    }

    /// How long local packets may go on passing through the router, if their routes are found at once.
    pub fn time_to_settle(&self) -> Duration {
        let holds_packets = |search: &Search| matches!(search, Search::Asking { .. } | Search::Draining { .. });
        if self.searches.values().any(holds_packets) { 3 * DRAIN_LIMIT } else { Duration::ZERO }
    }

    /// Handles a frame from the mesh device that the dataplane did not send.
    pub fn handle_packet(&mut self, cx: &mut Context<'_>, protocol: &mut dyn Protocol, mut frame: Vec<u8>) {
        let ip = frame.view::<DataHeaders>(0).map(|headers| headers.ip);
        let Some(ip) = ip.filter(|ip| cx.addr().is_peer(ip.dest())) else {
            return cx.count(Stat::DropUnreachable);
        };
        let dest = ip.dest();
        if cx.is_lingering(dest) {
            self.repair(cx, protocol, dest);
            return release(cx, frame);
        }
        let search = self.searches.get(&dest).copied();
        if !matches!(search, Some(Search::Asking { .. })) {
            protocol.handle_miss(cx, dest, false);
            if cx.has_usable_route(dest) {
                if let Some(Search::Draining { limit }) = search {
                    self.timers.set(dest, limit.min(cx.now + DRAIN_QUIET));
                }
                return release(cx, frame);
            }
        }
        match search {
            Some(Search::Failed) => return reject(cx, &frame),
            None | Some(Search::Lapsed) if !self.may_start(cx, dest) => return,
            Some(Search::Lapsed) => {
                cx.node.fib.start_draining(dest);
                self.ask_once_more(cx, protocol, dest);
            }
            None | Some(Search::Draining { .. }) => {
                cx.node.fib.start_draining(dest);
                self.start(cx, dest);
                if protocol.searches_with(cx, &ip) {
                    self.sent_ahead.insert(dest, frame.iter().copied().take(ETH_LEN + MAX_QUOTE).collect());
                    self.await_reply(cx, protocol, dest, 0);
                    return release(cx, frame);
                }
            }
            Some(Search::Asking { .. }) => cx.node.fib.start_draining(dest),
        }
        cx.node.stats.add(Stat::DropBufferFull, self.buffer.push(dest, frame));
    }

    /// Searches for a route to replace a lingering one. No packet is held meanwhile.
    pub fn repair(&mut self, cx: &mut Context<'_>, protocol: &mut dyn Protocol, dest: NodeAddr) {
        cx.node.fib.stop_draining(cx.maps, cx.now, dest);
        match self.searches.get(&dest).copied() {
            Some(Search::Asking { .. } | Search::Failed) => {}
            _ if !self.may_start(cx, dest) => {}
            Some(Search::Lapsed) => self.ask_once_more(cx, protocol, dest),
            None | Some(Search::Draining { .. }) => self.start(cx, dest),
        }
    }

    pub fn is_searching(&self, dest: NodeAddr) -> bool {
        matches!(self.searches.get(&dest), Some(Search::Asking { .. } | Search::Failed))
    }

    fn ask_once_more(&mut self, cx: &mut Context<'_>, protocol: &mut dyn Protocol, dest: NodeAddr) {
        self.start(cx, dest);
        let last = protocol.attempts().len().saturating_sub(1);
        self.ask(cx, protocol, dest, last);
        self.timers.set(dest, cx.now + RETRY_WAIT);
    }

    /// Applies the limits on new searches. Known destinations get more, so that a scan cannot block a repair.
    fn may_start(&mut self, cx: &mut Context<'_>, dest: NodeAddr) -> bool {
        let is_known = cx.node.fib.is_missed(dest, cx.now)
            || cx.maps.learned(dest).is_some_and(|route| route.was_heard())
            || cx.maps.edge(dest).is_some()
            || self.distances.get(dest, cx.now).is_some();
        let room = if is_known { 2 * MAX_SEARCHES } else { MAX_SEARCHES };
        let refusal = if self.searches.len() >= room && !self.searches.contains_key(&dest) {
            Some(Stat::DropBufferFull)
        } else {
            (!is_known && !self.limiter.allows(SEARCH_RATE, cx.now)).then_some(Stat::SearchesLimited)
        };
        refusal.inspect(|&stat| cx.count(stat)).is_none()
    }

    fn start(&mut self, cx: &mut Context<'_>, dest: NodeAddr) {
        cx.count(Stat::Discoveries);
        cx.set_last_resort(dest, false);
        cx.node.fib.start_search(dest);
        self.searches.insert(dest, Search::Asking { attempts_made: 0 });
        self.timers.set(dest, cx.now);
    }

    /// Sends on the packets whose route has just been written.
    pub fn release_found(&mut self, cx: &mut Context<'_>, protocol: &mut dyn Protocol) {
        // A search beside a lingering route may be deep in its waits. The next packet is held, and starts a new one.
        for dest in cx.node.fib.take_broken() {
            if self.buffer.holds(dest) {
                self.start(cx, dest);
            } else if self.searches.remove(&dest).is_some() {
                self.timers.cancel(dest);
                end_search(cx, protocol, dest);
            }
        }
        for dest in cx.node.fib.take_arrived() {
            if matches!(self.searches.get(&dest), Some(Search::Asking { .. })) && cx.has_usable_route(dest) {
                self.sent_ahead.remove(&dest);
                self.buffer.take(dest).into_iter().for_each(|frame| release(cx, frame));
                self.searches.insert(dest, Search::Draining { limit: cx.now + DRAIN_LIMIT });
                self.timers.set(dest, cx.now + DRAIN_QUIET);
            }
        }
    }

    pub fn handle_timer(&mut self, cx: &mut Context<'_>, protocol: &mut dyn Protocol) {
        self.failed.clear();
        while let Some(dest) = self.timers.pop_due(cx.now) {
            match self.searches.remove(&dest) {
                Some(Search::Asking { attempts_made: 0 }) => {
                    let first = self.first_attempt(cx, protocol, dest);
                    self.ask(cx, protocol, dest, first);
                }
                Some(Search::Asking { attempts_made }) => self.ask(cx, protocol, dest, attempts_made),
                Some(Search::Draining { .. }) => {
                    let detail = protocol.describe(dest).unwrap_or_default();
                    self.distances.note(dest, detail.hops.iter().map(|hop| hop.distance).min().unwrap_or(1), cx.now);
                    end_search(cx, protocol, dest);
                }
                Some(Search::Failed) => {
                    self.searches.insert(dest, Search::Lapsed);
                    self.timers.set(dest, cx.now + RETRY_WINDOW);
                }
                Some(Search::Lapsed) | None => {}
            }
        }
    }

    /// Skips the rings that were too small the last time. After a break, a node nearby often knows the rest of the way.
    fn first_attempt(&self, cx: &Context<'_>, protocol: &dyn Protocol, dest: NodeAddr) -> usize {
        let hops = self.distances.get(dest, cx.now).filter(|_| cx.uses_costs() && !cx.node.fib.is_missed(dest, cx.now));
        protocol.attempts().iter().position(|&(hop_limit, _)| Some(hop_limit) >= hops).unwrap_or(0)
    }

    /// Repeats the present attempt of each search.
    pub fn ask_again(&self, cx: &mut Context<'_>, protocol: &mut dyn Protocol) {
        for (&dest, search) in &self.searches {
            if let Search::Asking { attempts_made } = search
                && let Some(&(hop_limit, _)) = protocol.attempts().iter().take(*attempts_made).next_back()
            {
                protocol.request_route(cx, dest, hop_limit);
            }
        }
    }

    fn ask(&mut self, cx: &mut Context<'_>, protocol: &mut dyn Protocol, dest: NodeAddr, attempts_made: usize) {
        let Some(&(hop_limit, _)) = protocol.attempts().get(attempts_made) else {
            cx.count(Stat::DiscoveriesFailed);
            self.failed.push(dest);
            end_search(cx, protocol, dest);
            self.sent_ahead.remove(&dest).iter().chain(&self.buffer.take(dest)).for_each(|frame| reject(cx, frame));
            self.searches.insert(dest, Search::Failed);
            return self.timers.set(dest, cx.now + FAILURE_HOLD_DOWN);
        };
        // A busy channel stretches the attempts, and a node whose own links are lossy cannot wait for the usual one.
        let is_overdue = attempts_made > 0 && cx.time_to_answer(hop_limit) >= LAST_RESORT_AFTER && cx.has_lossy_link();
        cx.set_last_resort(dest, attempts_made >= protocol.first_last_resort() || is_overdue);
        protocol.request_route(cx, dest, hop_limit);
        if attempts_made == protocol.first_last_resort() {
            cx.greet();
        }
        self.await_reply(cx, protocol, dest, attempts_made);
    }

    fn await_reply(&mut self, cx: &mut Context<'_>, protocol: &dyn Protocol, dest: NodeAddr, attempt: usize) {
        let (hop_limit, wait_ms) = protocol.attempts().get(attempt).copied().unwrap_or_default();
        let wait = Duration::from_millis(wait_ms).max(cx.time_to_answer(hop_limit));
        cx.note_search_attempt();
        self.searches.insert(dest, Search::Asking { attempts_made: attempt + 1 });
        self.timers.set(dest, cx.now + wait);
    }
}

fn end_search(cx: &mut Context<'_>, protocol: &mut dyn Protocol, dest: NodeAddr) {
    cx.node.fib.end_search(cx.maps, cx.now, dest);
    protocol.handle_search_ended(cx, dest);
}

pub(crate) fn release(cx: &mut Context<'_>, mut frame: Vec<u8>) {
    if let Some(eth) = frame.view::<Ethernet>(0) {
        eth.source = RELEASED;
    }
    cx.count(Stat::PacketsReleased);
    cx.node.outputs.push_back(Output::Release(frame));
}

fn reject(cx: &mut Context<'_>, frame: &[u8]) {
    cx.count(Stat::DropUnreachable);
    cx.send_icmp(Problem::Unreachable, frame.get(ETH_LEN..).unwrap_or_default());
}
