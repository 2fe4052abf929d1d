//! Whether a signed frame from one neighbour is new. No clocks are synchronised: a response to a
//! challenge shows what the neighbour's clock reads now, and its frames are measured against that.

use std::time::Duration;

use super::keys::Trailer;
use crate::Instant;
use crate::rate::{Rate, RateLimiter};

/// A frame that is delayed by more than this is taken for a recording, even if it was never heard before.
const MAX_LAG: Duration = Duration::from_secs(1);
/// A frame this much older than the challenge is still accepted, because it is what caused the challenge.
const LEAD: Duration = Duration::from_millis(200);
const CHALLENGE_GAP: Duration = Duration::from_millis(50);
/// The rate of responses to challenges that may be replays. Replays cannot starve a real challenge, which counts as new
/// once this node's own challenge has been answered.
const BLIND_RESPONSES: Rate = Rate { per_second: 20, burst: 4 };

/// Whom a frame is addressed to. Radios queue each class apart, so one may overtake another (RFC 9467).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Audience {
    All,
    ThisNode,
    Another,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Age {
    New,
    Replayed,
    /// Only a challenge can tell whether the frame is new.
    Unknown,
}

#[derive(Clone, Debug)]
struct Session {
    id: u64,
    /// The peer's clock minus this node's, in microseconds, as measured by the least delayed frame.
    offset: i128,
    /// For each audience, the stamp that a frame must exceed.
    latest: [u64; 3],
}

#[derive(Clone, Copy, Debug)]
struct Challenge {
    nonce: u64,
    first_sent: Instant,
    last_sent: Instant,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Peer {
    session: Option<Session>,
    challenge: Option<Challenge>,
    responses: RateLimiter,
    /// When this peer last sent a frame that proved to be new.
    pub last_proof: Instant,
}

fn offset_of(trailer: &Trailer, now: Instant) -> i128 {
    i128::from(trailer.stamp.get()) - now.0.as_micros() as i128
}

impl Peer {
    pub fn judge(&mut self, trailer: &Trailer, audience: Audience, now: Instant) -> Age {
        let Some(session) = self.session.as_mut().filter(|session| session.id == trailer.session.get()) else {
            return Age::Unknown;
        };
        let (latest, offset) = (&mut session.latest[audience as usize], offset_of(trailer, now));
        if trailer.stamp.get() <= *latest {
            return Age::Replayed;
        }
        // The frame is a late replay, or the clocks have drifted apart.
        if session.offset - offset > MAX_LAG.as_micros() as i128 {
            return Age::Unknown;
        }
        (*latest, session.offset, self.last_proof) = (trailer.stamp.get(), session.offset.max(offset), now);
        Age::New
    }

    pub fn may_respond(&mut self, challenge: Age, now: Instant) -> bool {
        challenge == Age::New || challenge == Age::Unknown && self.responses.allows(BLIND_RESPONSES, now)
    }

    /// Returns the nonce to send, or `None` if one was just sent. `fresh` replaces a nonce that is too old.
    pub fn challenge(&mut self, fresh: u64, now: Instant) -> Option<u64> {
        let open = self.challenge.filter(|challenge| now - challenge.first_sent < MAX_LAG);
        if open.is_some_and(|challenge| now - challenge.last_sent < CHALLENGE_GAP) {
            return None;
        }
        let (nonce, first_sent) = open.map_or((fresh, now), |challenge| (challenge.nonce, challenge.first_sent));
        self.challenge = Some(Challenge { nonce, first_sent, last_sent: now });
        Some(nonce)
    }

    /// Returns false if the response answers no open challenge. No frame from before `started` counts as new, because
    /// an earlier daemon may have received it.
    pub fn note_response(&mut self, nonce: u64, trailer: &Trailer, started: Instant, now: Instant) -> bool {
        let is_answered = |challenge: &mut Challenge| challenge.nonce == nonce && now - challenge.first_sent < MAX_LAG;
        let Some(Challenge { first_sent, .. }) = self.challenge.take_if(is_answered) else { return false };
        let reach = (LEAD + (now - first_sent)).min(first_sent - started);
        let (id, floor) = (trailer.session.get(), trailer.stamp.get().saturating_sub(reach.as_micros() as u64));
        let seen = self.session.take().filter(|session| session.id == id).map_or([0; 3], |session| session.latest);
        self.session = Some(Session { id, offset: offset_of(trailer, now), latest: seen.map(|seen| seen.max(floor)) });
        self.last_proof = now;
        true
    }
}
