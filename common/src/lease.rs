//! How long the dataplane goes on without its daemon.

use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::Millis;

/// While data flows, the daemon renews its lease more often than this.
const ATTENTIVE_MS: u32 = 100;
/// A frame that the daemon has not read may be stamped this long before the last renewal of the lease, because the
/// dataplane's clock is coarse.
pub const UNREAD_MS: u32 = 15;

#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Lease {
    pub renewed: Millis,
    /// How long the dataplane keeps forwarding after the last renewal. A value of 0 means forever.
    pub grace_ms: u32,
}

/// For how many milliseconds the daemon has been away, or one of the constants.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(transparent)]
pub struct Absence(pub u32);

impl Absence {
    pub const NONE: Self = Self(0);
    pub const BEYOND_GRACE: Self = Self(u32::MAX);
}

impl Lease {
    #[inline(always)]
    pub fn absence(self, now: Millis) -> Absence {
        match now.since(self.renewed).unsigned_abs() {
            millis if millis < ATTENTIVE_MS || self.grace_ms == 0 => Absence::NONE,
            millis if millis < self.grace_ms => Absence(millis),
            _ => Absence::BEYOND_GRACE,
        }
    }
}
