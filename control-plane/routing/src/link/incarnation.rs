//! Is the neighbour still the router whose labels this node holds? docs/design/incarnations.md has the argument.

use std::time::Duration;

use xdpmesh_common::NodeAddr;
use xdpmesh_common::control::BootId;

use crate::Instant;

/// A route through a router of the first release ends this long after the last proof that it has not restarted.
pub const DEAD_INTERVAL: Duration = Duration::from_secs(1);
/// Such a router is probed when its last proof is this old, which leaves the rest of the dead interval for retries.
pub(super) const RENEWAL: Duration = Duration::from_millis(600);
/// A route through any other router ends once data has left by the link this long ago with no echo answered since.
/// It is longer than the longest queue that a link may have, and short enough for the neighbour to keep its labels.
const LEASE: Duration = Duration::from_secs(12);

pub(super) type Identity = (NodeAddr, BootId);

/// What a frame's boot ID says about its sender.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Sighting {
    Known,
    /// The frame is from another incarnation. Boot IDs have no order, so it may be a later one or an earlier one.
    Other,
    /// The frame is from an incarnation that is known to have ended.
    Stale,
}

#[derive(Clone, Debug)]
pub(super) struct Incarnation {
    /// A next hop that was learned from data has no identity until it answers an echo.
    identity: Option<Identity>,
    /// When the identity was first seen.
    since: Instant,
    /// Whether two identities have been seen, and no later echo has shown which is the living one.
    is_unsettled: bool,
    earlier: Option<BootId>,
    /// Whether it has shown that it checks admission after a restart, which the first release does not.
    checks_admission: bool,
    /// Whether it may not relay for this node until it gets an echo with its boot ID.
    awaits_confirmation: bool,
    is_confirmed: bool,
    /// The neighbour had not restarted at this time.
    proven: Instant,
    /// When data first left by the link after the last echo that was answered.
    unacknowledged_since: Option<Instant>,
}

impl Incarnation {
    pub fn new(now: Instant) -> Self {
        Self {
            identity: None,
            since: now,
            is_unsettled: false,
            earlier: None,
            checks_admission: false,
            awaits_confirmation: false,
            is_confirmed: false,
            proven: now,
            unacknowledged_since: None,
        }
    }

    pub fn identity(&self) -> Option<Identity> {
        self.identity
    }

    pub fn since(&self) -> Instant {
        self.since
    }

    /// Returns all that decides which frames are believed.
    #[cfg(feature = "memory")]
    pub fn summary(&self) -> (Option<Identity>, bool, Option<BootId>) {
        (self.identity, self.is_unsettled, self.earlier)
    }

    pub fn is_unsettled(&self) -> bool {
        self.is_unsettled
    }

    pub fn is_first_release(&self) -> bool {
        !self.checks_admission
    }

    /// Judges a frame. If it answers an echo, `echo_sent` is when that echo left.
    pub fn note_frame(&mut self, identity: Identity, echo_sent: Option<Instant>, now: Instant) -> Sighting {
        // Whoever answers an echo was alive after that echo left, and so after all who were heard before it.
        let is_living = echo_sent.is_some_and(|sent| sent >= self.since);
        let Some(known) = self.identity.filter(|&known| known != identity) else {
            if self.identity.replace(identity).is_none() {
                self.since = now;
            }
            self.is_unsettled &= !is_living;
            return Sighting::Known;
        };
        if !is_living && !self.is_unsettled && self.earlier == Some(identity.1) {
            return Sighting::Stale;
        }
        *self = Self { identity: Some(identity), is_unsettled: !is_living, earlier: Some(known.1), ..Self::new(now) };
        Sighting::Other
    }

    /// For a protocol without labels, which may believe any incarnation.
    pub fn settle(&mut self) {
        self.is_unsettled = false;
    }

    /// Records what a protocol frame says of its sender: nothing for the first release, or whether it has just started.
    pub fn note_claim(&mut self, is_checking: Option<bool>) {
        self.checks_admission = is_checking.is_some();
        self.awaits_confirmation = is_checking == Some(true) && !self.is_confirmed;
    }

    /// Records whether the neighbour refuses this node's data, which only a router that checks admission tells.
    pub fn note_refusal(&mut self, is_refused: bool) {
        (self.checks_admission, self.awaits_confirmation, self.is_confirmed) = (true, is_refused, !is_refused);
    }

    pub fn awaits_confirmation(&self) -> bool {
        self.awaits_confirmation && !self.is_unsettled
    }

    /// Returns the boot ID that an echo may name. To name it is to promise that no route uses another incarnation.
    pub fn confirm(&mut self) -> BootId {
        let known = self.identity.filter(|_| !self.is_unsettled);
        self.awaits_confirmation &= known.is_none();
        self.is_confirmed |= known.is_some();
        known.unwrap_or_default().1
    }

    pub fn note_use(&mut self, now: Instant) {
        self.unacknowledged_since.get_or_insert(now);
    }

    /// Records that the neighbour has acknowledged a frame which left at `sent`. When the answer came does not matter.
    pub fn note_acknowledged(&mut self, sent: Instant) {
        self.proven = self.proven.max(sent);
        self.unacknowledged_since.take_if(|since| *since <= sent);
    }

    /// Starts the lease anew, for a link that no route uses or that a new daemon has taken over.
    pub fn renew(&mut self, proven: Instant) {
        (self.proven, self.unacknowledged_since) = (self.proven.max(proven), None);
    }

    pub fn extend_proof(&mut self, proven: Instant) {
        self.proven = self.proven.max(proven);
    }

    /// Returns when an idle next hop must be probed, if it needs that.
    pub fn renewal_due(&self) -> Option<Instant> {
        self.is_first_release().then(|| self.proven + RENEWAL)
    }

    /// Returns when the routes through the neighbour must end, unless it answers before.
    pub fn lease_ends(&self) -> Option<Instant> {
        if self.is_first_release() {
            Some(self.proven + DEAD_INTERVAL)
        } else {
            Some(self.unacknowledged_since? + LEASE)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const OLD: Identity = (NodeAddr(1), BootId(7));
    const NEW: Identity = (NodeAddr(1), BootId(3));

    fn at(seconds: u64) -> Instant {
        Instant(Duration::from_secs(seconds))
    }

    #[test]
    fn a_late_frame_of_an_earlier_incarnation_is_never_confirmed() {
        let mut neighbor = Incarnation::new(at(0));
        assert_eq!((neighbor.note_frame(NEW, None, at(0)), neighbor.confirm()), (Sighting::Known, NEW.1));
        assert_eq!((neighbor.note_frame(OLD, None, at(5)), neighbor.confirm()), (Sighting::Other, BootId(0)));
        // This answer has waited in the same queue.
        neighbor.note_frame(OLD, Some(at(4)), at(6));
        assert!(neighbor.is_unsettled());
        assert_eq!((neighbor.note_frame(NEW, Some(at(5)), at(7)), neighbor.confirm()), (Sighting::Other, NEW.1));
        assert_eq!((neighbor.note_frame(OLD, None, at(8)), neighbor.identity()), (Sighting::Stale, Some(NEW)));
    }

    #[test]
    fn a_lease_counts_from_when_the_echo_left() {
        let mut neighbor = Incarnation::new(at(0));
        neighbor.note_acknowledged(at(3));
        assert_eq!(neighbor.lease_ends(), Some(at(3) + DEAD_INTERVAL));
        neighbor.note_claim(Some(false));
        assert_eq!((neighbor.lease_ends(), neighbor.renewal_due()), (None, None));
        neighbor.note_use(at(10));
        neighbor.note_acknowledged(at(9));
        assert_eq!(neighbor.lease_ends(), Some(at(10) + LEASE));
        neighbor.note_acknowledged(at(10));
        assert_eq!(neighbor.lease_ends(), None);
    }

    #[test]
    fn a_late_answer_to_an_echo_from_before_the_first_frame_proves_nothing() {
        let at = |ms: u64| Instant(Duration::from_millis(ms));
        let [old, new] = [1, 2].map(|id| (NodeAddr(7), BootId(id)));
        let mut incarnation = Incarnation::new(at(0));
        incarnation.note_frame(new, None, at(100));
        assert_eq!(incarnation.note_frame(old, Some(at(10)), at(200)), Sighting::Other);
        assert!(incarnation.is_unsettled());
        assert_eq!(incarnation.note_frame(new, None, at(300)), Sighting::Other);
    }
}
