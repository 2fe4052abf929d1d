//! When to echo one next hop, and when its silence means failure.

use std::collections::VecDeque;
use std::time::Duration;

use xdpmesh_common::config::ECHO_INTERVAL_MS;

use crate::Instant;

/// No next hop outlives by more than this the last proof that its neighbour has not restarted.
pub const DEAD_INTERVAL: Duration = Duration::from_secs(1);

pub(super) const ECHO_INTERVAL: Duration = Duration::from_millis(ECHO_INTERVAL_MS as u64);
/// Leaves the rest of the dead interval for retries.
pub(super) const IDLE_INTERVAL: Duration = Duration::from_millis(600);
/// A hop is spare once it has carried no data for so long.
const SPARE_AFTER: Duration = Duration::from_secs(2);
/// Uses closer than this are a stream, whose last packets may have gone unreported.
const STREAM_GAP: Duration = ECHO_INTERVAL.saturating_mul(3);
const MIN_TIMEOUT: Duration = Duration::from_millis(40);
const FIRST_TIMEOUT: Duration = MIN_TIMEOUT.saturating_mul(3);
pub(super) const QUEUE_DELAY: Duration = Duration::from_millis(5);
/// Of the last 16 echoes: if this many waited, the queue is a standing one.
const STANDING_QUEUE_ECHOES: u32 = 10;
const ECHOES_TO_FAIL: u32 = 3;
/// A link that has just lost echoes and gone on working may lose three in a row by chance.
const ECHOES_TO_FAIL_AFTER_LOSS: u32 = 8;
/// How long a loss, or a wait in a queue, colours the judgement of a link.
pub(super) const MEMORY: Duration = Duration::from_secs(2);
/// A reply proves its neighbour's run as of the echo's departure, but is taken to be
/// no older than this. Otherwise a queue longer than the dead interval would end a sound link.
const MAX_REPLY_AGE: Duration = Duration::from_millis(500);
/// Five seconds' worth. A reply that takes longer is not recognised.
const MAX_UNANSWERED: usize = 100;

/// A round-trip estimate, as in RFC 6298.
#[derive(Clone, Copy, Debug)]
pub(super) struct RoundTrip {
    pub smoothed: Duration,
    deviation: Duration,
    least: Duration,
    /// A bit for each recent echo: whether it waited in a queue.
    waits: u16,
    /// Kept, since each look at a router's deadline needs it for every neighbour.
    timeout: Duration,
}

impl RoundTrip {
    pub fn with(estimate: Option<Self>, sample: Duration) -> Self {
        let (smoothed, deviation, least, waits) = estimate.map_or((sample, sample / 2, sample, 0), |old| {
            (
                (old.smoothed * 7 + sample) / 8,
                (old.deviation * 3 + old.smoothed.abs_diff(sample)) / 4,
                old.least.min(sample),
                old.waits << 1 | u16::from(sample > old.least + QUEUE_DELAY),
            )
        });
        let timeout = if waits.count_ones() >= STANDING_QUEUE_ECHOES {
            // Its senders are held back by windows, and one of those may open at any time.
            DEAD_INTERVAL
        } else {
            // A filling queue outruns the average, and where one stands, a burst can multiply it.
            let under_load = (sample * 2).max(smoothed.saturating_sub(least) * 8);
            (smoothed + deviation * 4).max(under_load).max(MIN_TIMEOUT)
        };
        Self { smoothed, deviation, least, waits, timeout }
    }

    /// Whether the latest echo waited in a queue.
    pub fn shows_queue(&self) -> bool {
        self.waits & 1 != 0
    }

    pub fn timeout(estimate: &Option<Self>) -> Duration {
        estimate.as_ref().map_or(FIRST_TIMEOUT, |rtt| rtt.timeout)
    }
}

#[derive(Clone, Copy, Debug, Hash)]
pub(super) struct Echo {
    pub sequence: u32,
    pub sent: Instant,
}

#[derive(Clone, Debug, Hash)]
pub(super) struct Probe {
    /// The neighbour was in its present run at this time.
    confirmed: Instant,
    /// The last sign of life, which proves only the direction towards this node.
    heard: Instant,
    /// Oldest first.
    unanswered: VecDeque<Echo>,
    last_sent: Option<Instant>,
    last_use: Option<Instant>,
    last_loss: Option<Instant>,
    /// Echoes that data has called for.
    owed: u8,
}

impl Probe {
    pub fn new(confirmed: Instant) -> Self {
        Self {
            confirmed,
            heard: confirmed,
            unanswered: VecDeque::new(),
            last_sent: None,
            last_use: None,
            last_loss: None,
            owed: 0,
        }
    }

    pub fn note_use(&mut self, now: Instant) {
        let is_stream = self.last_use.is_some_and(|last| now - last < STREAM_GAP);
        self.owed = if is_stream { 2 } else { 1 };
        self.last_use = Some(now);
    }

    /// Whether only the hop's place in a route calls for its next echo.
    pub fn is_spare(&self, now: Instant) -> bool {
        self.owed == 0 && self.unanswered.is_empty() && self.last_use.is_none_or(|used| now - used > SPARE_AFTER)
    }

    pub fn owe_echo(&mut self) {
        self.owed = self.owed.max(1);
    }

    pub fn confirmed(&self) -> Instant {
        self.confirmed
    }

    pub fn note_heard(&mut self, at: Instant) {
        self.heard = self.heard.max(at);
    }

    pub fn note_sent(&mut self, echo: Echo) {
        if self.unanswered.len() == MAX_UNANSWERED {
            self.unanswered.pop_front();
        }
        self.unanswered.push_back(echo);
        self.last_sent = Some(echo.sent);
        self.owed = self.owed.saturating_sub(1);
    }

    /// The round trip, and how many echoes were lost. Only an overtaken echo
    /// counts as lost, so a long queue does not lower the quality.
    pub fn note_reply(&mut self, sequence: u32, now: Instant) -> Option<(Duration, usize)> {
        let overtaken = self.unanswered.iter().position(|echo| echo.sequence == sequence)?;
        let echo = self.unanswered.drain(..=overtaken).next_back()?;
        self.confirmed = self.confirmed.max(echo.sent + (now - echo.sent).saturating_sub(MAX_REPLY_AGE));
        self.heard = now;
        self.last_loss = if overtaken > 0 { Some(now) } else { self.last_loss.filter(|&at| now - at < MEMORY) };
        Some((now - echo.sent, overtaken))
    }

    pub fn has_unconfirmed_use(&self) -> bool {
        self.last_use.is_some_and(|used| self.confirmed < used)
    }

    pub fn awaits(&self, sequence: u32) -> bool {
        self.unanswered.iter().any(|echo| echo.sequence == sequence)
    }

    pub fn dead_at(&self) -> Instant {
        self.confirmed + DEAD_INTERVAL
    }

    pub fn unanswered(&self) -> usize {
        self.unanswered.len()
    }

    pub fn next_echo(&self, interval: Duration) -> Instant {
        let soonest = self.last_sent.map_or(self.confirmed, |last| last + interval);
        if self.owed > 0 || !self.unanswered.is_empty() { soonest } else { soonest.max(self.confirmed + IDLE_INTERVAL) }
    }

    /// A neighbour that is still heard gets the whole dead interval: its echoes
    /// may be waiting in a queue that filled all at once.
    pub fn fails_at(&self, round_trip: &Option<RoundTrip>) -> Instant {
        let dead = self.dead_at();
        let echoes = if self.last_loss.is_some() { ECHOES_TO_FAIL_AFTER_LOSS } else { ECHOES_TO_FAIL };
        let Some(decisive) = self.unanswered.get(echoes as usize - 1) else { return dead };
        let quiet = self.heard + ECHO_INTERVAL * (ECHOES_TO_FAIL - 1);
        dead.min(decisive.sent.max(quiet) + RoundTrip::timeout(round_trip))
    }
}
