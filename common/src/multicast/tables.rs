//! The tables that the daemon writes for multicast, and the rate limits in them.

use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::{MAX_LANS, MAX_UNICASTS};
use crate::config::Iface;
use crate::cpu::Allowance;
use crate::edge::Address;
use crate::lease::Absence;
use crate::tables::Tables;
use crate::{Link, Millis, NodeAddr};

/// After a pause, a rate limit lets this much time's worth pass at once.
const BURST_MS: u64 = 500;
/// Speech has 50 packets a second.
const SLOW_PACKETS_PER_SECOND: u32 = 64;
/// A router that stands by takes over soon after this, so a dataplane with no daemon must have stopped by then.
const SHARED_GRACE_MS: u32 = 3000;
/// Another CPU's clock may be this far ahead.
const CLOCK_SKEW_MS: i32 = 20;

pub trait MulticastTables: Tables {
    fn multicast_config(&self) -> Option<&MulticastConfig>;
    fn multicast_state(&mut self) -> Option<&mut MulticastState>;
    fn group(&mut self, group: &Address) -> Option<&mut Group>;
    /// Returns a bit for each interface index on which the floods that come over `from` need no relaying.
    fn pruned(&mut self, from: &Link) -> u8;
}

/// What the dataplane does with the packets of one group.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
#[non_exhaustive]
pub struct Group {
    /// The routers that get a unicast each. A zero ends the list.
    pub unicasts: [NodeAddr; MAX_UNICASTS],
    /// Nonzero if the packets are flooded instead.
    pub floods: u32,
    /// A bit for each port with members.
    pub ports: u32,
    pub(super) bucket: Bucket,
    /// Counts this router's packets rather than their bytes.
    pace: Bucket,
    /// The packets that this router has sent into the mesh.
    pub sent: u64,
    /// The packets from the mesh that it has delivered.
    pub received: u64,
    /// The packets that a rate limit has kept it from sending or relaying.
    pub limited: u64,
}

impl Default for Group {
    fn default() -> Self {
        Self::new_zeroed()
    }
}

impl Group {
    #[inline(always)]
    pub fn has_remote_members(&self) -> bool {
        self.floods | self.unicasts[0].0 != 0
    }

    /// Records a packet, and returns whether this router sends so few that routers can keep them for repairs.
    #[inline(always)]
    pub(super) fn is_slow(&mut self, now: Millis) -> bool {
        let is_slow = self.pace.has_room(SLOW_PACKETS_PER_SECOND, now);
        // Each packet counts as a kilobit. The excess counts too, so that a fast group gets no repairs at all.
        self.pace.bits = (self.pace.bits + 1000).min(2 * BURST_MS * u64::from(SLOW_PACKETS_PER_SECOND));
        is_slow
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
#[non_exhaustive]
pub struct MulticastConfig {
    pub lans: [Iface; MAX_LANS],
    /// The rate limit of each group in kbit/s, or 0 for none.
    pub group_kbits: u32,
    /// The same for all groups together.
    pub total_kbits: u32,
    /// A bit for each LAN whose forwarder this router is.
    pub forwards: u8,
    /// A bit for each LAN on which another router stands by.
    pub shared: u8,
    /// Nonzero if some port has members.
    pub has_members: u16,
}

impl MulticastConfig {
    /// Returns a bit for each LAN that is left to the router that stands by there, because the daemon is away.
    #[inline(always)]
    pub(super) fn given_up(&self, absence: Absence) -> u8 {
        if absence.0 > SHARED_GRACE_MS { self.shared } else { 0 }
    }

    /// Returns the index of the LAN with the kernel index `ifindex`, or [`super::DEVICE_PORT`] if there is none.
    #[inline(always)]
    pub(super) fn port_of(&self, ifindex: u32) -> u8 {
        let index = self.lans.iter().position(|lan| lan.ifindex == ifindex && ifindex != 0).unwrap_or(MAX_LANS);
        crate::word::opaque(index as u64) as u8
    }
}

/// What all CPUs share. If two of them race for it, a packet goes uncounted.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct MulticastState {
    pub(super) bucket: Bucket,
    /// The floods since the daemon was last told.
    pub(super) floods: u32,
    pub(super) noticed: Millis,
    pub(super) copies: Allowance,
    /// When the daemon was last told that another router delivers on one of its LANs.
    pub(super) stranger: Millis,
    unused: u32,
}

/// A leaky bucket.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(super) struct Bucket {
    bits: u64,
    leaked: Millis,
    unused: u32,
}

impl Bucket {
    /// Returns whether the bucket has room for another packet. A rate in kbit/s is also one in bits a millisecond.
    #[inline(always)]
    pub fn has_room(&mut self, kbits: u32, now: Millis) -> bool {
        let elapsed = now.since(self.leaked);
        if !(-CLOCK_SKEW_MS..=0).contains(&elapsed) {
            self.bits = self.bits.saturating_sub(u64::from(elapsed as u32) * u64::from(kbits));
            self.leaked = now;
        }
        self.bits = if kbits == 0 { 0 } else { self.bits };
        self.bits <= u64::from(kbits) * BURST_MS
    }

    #[inline(always)]
    pub fn add(&mut self, bytes: usize) {
        self.bits = self.bits.wrapping_add(8 * bytes as u64);
    }
}

/// Charges `bytes` to the limit of all groups, and to that of `group` if it is known. Returns false, and charges
/// neither, if either is exceeded.
#[inline(always)]
pub(super) fn is_within_limits(tables: &mut impl MulticastTables, group: &Address, bytes: usize) -> bool {
    let Some(&MulticastConfig { group_kbits, total_kbits, .. }) = tables.multicast_config() else { return false };
    let now = tables.now();
    let mut has_room = tables.multicast_state().is_some_and(|state| state.bucket.has_room(total_kbits, now));
    if let Some(entry) = tables.group(group) {
        has_room = has_room && entry.bucket.has_room(group_kbits, now);
        if has_room { entry.bucket.add(bytes) } else { entry.limited += 1 }
    }
    if has_room && let Some(state) = tables.multicast_state() {
        state.bucket.add(bytes);
    }
    has_room
}

#[cfg(test)]
mod tests {
    use super::*;

    fn passed(bucket: &mut Bucket, kbits: u32, times: impl Iterator<Item = u32>) -> usize {
        times.filter(|&now| bucket.has_room(kbits, Millis(now)).then(|| bucket.add(125)).is_some()).count()
    }

    #[test]
    fn half_a_second_passes_at_once_and_then_the_rate_also_across_the_clocks_wrap() {
        let (mut bucket, start) = (Bucket::default(), u32::MAX - 5000);
        assert_eq!(passed(&mut bucket, 100, [start; 1000].into_iter()), 51);
        assert_eq!(passed(&mut bucket, 100, (1..=10_000).map(|millis| start.wrapping_add(millis))), 1000);
        assert_eq!(passed(&mut bucket, 100, [4995; 10].into_iter()), 0, "a lagging CPU gets no credit");
        assert_eq!(passed(&mut bucket, 100, [3_000_000_000; 1000].into_iter()), 51, "a month has passed");
        assert_eq!(passed(&mut bucket, 0, [3_000_000_000; 1000].into_iter()), 1000);
    }
}
