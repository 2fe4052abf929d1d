//! Keeps out the control frames of nodes without the key, after RFC 8967. docs/guide/keys.md has the reasons.

mod keys;
mod peer;

use std::collections::{BTreeMap, VecDeque};

use xdpmesh_common::Link;
use xdpmesh_common::control::{
    BootId, ControlHeaders, KIND_CHALLENGE, KIND_ECHO_REPLY, KIND_ECHO_REQUEST, KIND_RESPONSE,
};
use xdpmesh_common::echo::{Exchange, ProvenEcho, ProvenExchange};
use zerocopy::{FromBytes, IntoBytes};

pub(crate) use self::keys::MAX_TRAILER_LEN;
use self::keys::Trailer;
pub use self::keys::{KeyError, Keys};
pub(crate) use self::peer::Audience;
use self::peer::{Age, Peer};

use crate::wire::{self, ControlFrame};
use crate::{Concern, Instant};

/// The most peers that are tracked. Only a signed frame adds one, and the peer with the oldest proof is evicted.
const MAX_PEERS: usize = 1024;
/// The most frames that are held until a challenge is answered. The oldest is evicted.
const MAX_HELD: usize = 64;

/// What the router must do about a signed frame.
#[derive(Debug, Default)]
pub(crate) struct Admission {
    /// Whether the router may act on the frame now.
    pub is_new: bool,
    pub replays: usize,
    /// The nonces of a response and of a challenge to send to the frame's sender.
    pub response: Option<[u8; 8]>,
    pub challenge: Option<[u8; 8]>,
    /// The held frames that must now be judged again.
    pub released: Vec<Vec<u8>>,
}

#[derive(Clone, Debug)]
pub(crate) struct Guard {
    keys: Keys,
    started: Instant,
    session: u64,
    last_stamp: u64,
    peers: BTreeMap<Link, Peer>,
    held: VecDeque<(Link, Vec<u8>)>,
}

/// Returns whether a frame carries a signature, whichever key made it.
pub(crate) fn is_signed(frame: &ControlFrame<'_>, bytes: &[u8]) -> bool {
    if is_echo(frame.kind) {
        proven_echo(frame, bytes).is_some()
    } else {
        Trailer::find(bytes, frame.body.len()).is_some()
    }
}

fn is_echo(kind: u8) -> bool {
    matches!(kind, KIND_ECHO_REQUEST | KIND_ECHO_REPLY)
}

/// Accepts an echo with an exchange, and the first release's without one. No tag would cover any other item.
fn proven_echo<'a>(frame: &ControlFrame<'_>, bytes: &'a [u8]) -> Option<&'a ProvenEcho> {
    let plain = || ProvenEcho::ref_from_bytes(bytes.get(..size_of::<ControlHeaders>() + frame.body.len())?).ok();
    proven_exchange(frame, bytes).map(|whole| &whole.proven).or_else(plain).filter(|proven| proven.has_proof())
}

fn proven_exchange<'a>(frame: &ControlFrame<'_>, bytes: &'a [u8]) -> Option<&'a ProvenExchange> {
    let whole = ProvenExchange::ref_from_bytes(bytes.get(..size_of::<ControlHeaders>() + frame.body.len())?).ok()?;
    let expected = Exchange::request(BootId::default(), size_of_val(&whole.tags));
    (whole.exchange.as_bytes()[..2] == expected.as_bytes()[..2]).then_some(whole)
}

impl Guard {
    pub fn new(keys: Keys, session: u64, started: Instant) -> Self {
        let (peers, held) = Default::default();
        Self { keys, started, session, last_stamp: 0, peers, held }
    }

    pub fn with_keys(self, keys: Keys) -> Self {
        Self { keys, ..self }
    }

    pub fn sign(&mut self, frame: &ControlFrame<'_>, now: Instant) -> Vec<u8> {
        let mut bytes = frame.emit();
        if frame.kind == KIND_ECHO_REQUEST {
            self.keys.prove_echo(&mut bytes, self.echo_nonce(wire::parse_echo(frame.body).unwrap_or_default()));
        } else {
            self.last_stamp = ((now - self.started).as_micros() as u64).max(self.last_stamp + 1);
            self.keys.sign(&mut bytes, self.session, self.last_stamp);
        }
        bytes
    }

    fn echo_nonce(&self, sequence: u32) -> u64 {
        self.session.wrapping_add(sequence.into())
    }

    /// Checks that a node with the key made the frame. It does not check the frame's age.
    pub fn verify(&self, frame: &ControlFrame<'_>, bytes: &[u8]) -> Result<(), Concern> {
        let is_genuine = if is_echo(frame.kind) {
            let proven = proven_echo(frame, bytes).ok_or(Concern::NoKey)?;
            let is_reply = frame.kind == KIND_ECHO_REPLY;
            let (requester, responder) = if is_reply { (frame.to, frame.from) } else { (frame.from, frame.to) };
            is_reply == (proven.echo.mtu != 0)
                && self.keys.verifies_echo(proven, responder)
                && proven_exchange(frame, bytes).is_none_or(|whole| self.keys.verifies_exchange(whole, requester))
        } else {
            let (_, signed, tags) = Trailer::find(bytes, frame.body.len()).ok_or(Concern::NoKey)?;
            self.keys.verifies(signed, tags)
        };
        if is_genuine { Ok(()) } else { Err(Concern::WrongKey) }
    }

    /// Returns the sequence number of a verified echo reply, if this daemon sent the request.
    pub fn own_echo(&self, frame: &ControlFrame<'_>, bytes: &[u8]) -> Option<u32> {
        let proven = proven_echo(frame, bytes)?;
        Some(proven.echo.sequence.get()).filter(|&sequence| proven.nonce == self.echo_nonce(sequence))
    }

    /// Judges the age of a verified frame other than an echo. `random` is the nonce if a new challenge is needed.
    pub fn admit(
        &mut self,
        from: Link,
        audience: Audience,
        frame: &ControlFrame<'_>,
        bytes: &[u8],
        random: u64,
        now: Instant,
    ) -> Admission {
        let mut admission = Admission::default();
        let Some((trailer, ..)) = Trailer::find(bytes, frame.body.len()) else { return admission };
        let is_handshake = matches!(frame.kind, KIND_CHALLENGE | KIND_RESPONSE);
        let nonce = wire::parse_subject(frame.body).ok().filter(|_| is_handshake && audience == Audience::ThisNode);
        self.make_room(from);
        let peer = self.peers.entry(from).or_default();
        if frame.kind == KIND_RESPONSE {
            if nonce.is_some_and(|nonce| peer.note_response(u64::from_be_bytes(nonce), &trailer, self.started, now)) {
                self.release(from, trailer.session.get(), &mut admission);
            }
            return admission;
        }

        let age = peer.judge(&trailer, audience, now);
        admission.is_new = age == Age::New && !is_handshake;
        admission.replays = usize::from(age == Age::Replayed);
        admission.response = nonce.filter(|_| peer.may_respond(age, now));
        if age == Age::Unknown && audience != Audience::Another {
            admission.challenge = peer.challenge(random, now).map(u64::to_be_bytes);
            if !is_handshake {
                self.held.push_back((from, bytes.to_vec()));
                self.held.drain(..self.held.len().saturating_sub(MAX_HELD));
            }
        }
        admission
    }

    fn release(&mut self, link: Link, session: u64, admission: &mut Admission) {
        let (ours, others): (VecDeque<_>, _) = self.held.drain(..).partition(|(from, _)| *from == link);
        self.held = others;
        for (_, bytes) in ours {
            let trailer = ControlFrame::parse(&bytes).ok().and_then(|frame| Trailer::find(&bytes, frame.body.len()));
            if trailer.is_some_and(|(trailer, ..)| trailer.session == session) {
                admission.released.push(bytes);
            } else {
                admission.replays += 1;
            }
        }
    }

    fn make_room(&mut self, link: Link) {
        if self.peers.len() >= MAX_PEERS
            && !self.peers.contains_key(&link)
            && let Some((&oldest, _)) = self.peers.iter().min_by_key(|(_, peer)| peer.last_proof)
        {
            self.peers.remove(&oldest);
        }
    }
}
