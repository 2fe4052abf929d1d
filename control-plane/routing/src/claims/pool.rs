//! Gives each LAN a subnet from each pool that no other router has.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use blake2::{Blake2s256, Digest};
use ipnet::IpNet;
use rand::RngExt;
use xdpmesh_common::NodeAddr;

use super::stamp::Stamp;
use crate::Instant;
use crate::gossip::Known;
use crate::protocol::Context;
use crate::time::earliest;

/// A new router learns the others' claims for this long before it chooses.
const LISTENING: Duration = Duration::from_millis(700);
/// A new claim must stand for this long before its subnet is used.
const PROBATION: Duration = Duration::from_millis(500);
/// A router's announcement lags behind its claim, so one with no claim counts only after this long.
const ANNOUNCEMENT_LAG: Duration = Duration::from_secs(3);
const REVIEW_DELAY: Duration = Duration::from_millis(20);
/// How many subnets are tried in a pool.
const MAX_TRIES: u128 = 1024;

/// Subnets, each with the name of its LAN.
pub type Subnets = BTreeSet<(String, IpNet)>;

/// Returns the prefix length of the subnets in `pool`.
pub fn subnet_len(pool: IpNet) -> u8 {
    if pool.addr().is_ipv6() { 64 } else { 24 }
}

fn subnet_count(pool: IpNet) -> u128 {
    1 << subnet_len(pool).saturating_sub(pool.prefix_len())
}

fn nth_subnet(pool: IpNet, index: u128) -> IpNet {
    let offset = (index % subnet_count(pool)) << (pool.max_prefix_len() - subnet_len(pool));
    let start = match pool.trunc() {
        IpNet::V4(pool) => Ipv4Addr::from_bits(pool.addr().to_bits() | offset as u32).into(),
        IpNet::V6(pool) => Ipv6Addr::from_bits(pool.addr().to_bits() | offset).into(),
    };
    IpNet::new_assert(start, subnet_len(pool))
}

fn overlap(a: &IpNet, b: &IpNet) -> bool {
    a.contains(b) || b.contains(a)
}

/// What the other routers have.
pub(super) struct Others {
    /// Each claimed subnet, and whether a claim to it goes before this router's.
    claimed: BTreeMap<IpNet, bool>,
    /// The prefixes that are announced with no claim, as by `--announce`.
    fixed: Vec<IpNet>,
}

impl Others {
    pub fn of(
        table: &BTreeMap<NodeAddr, Known>,
        node: NodeAddr,
        announced: impl Iterator<Item = (IpNet, NodeAddr)>,
    ) -> Self {
        let claim_of = |origin: NodeAddr| table.get(&origin).map(|known| &known.edition.prefixes);
        let order = |origin| (claim_of(origin).and_then(Stamp::find).is_some_and(|stamp| stamp.is_settled), origin);
        let mut claimed = BTreeMap::new();
        for (&origin, known) in table.iter().filter(|&(&origin, _)| origin != node) {
            for &subnet in known.edition.prefixes.iter().filter(|prefix| Stamp::of(prefix).is_none()) {
                *claimed.entry(subnet).or_default() |= order(origin) > order(node);
            }
        }
        let is_fixed = |(prefix, origin): &(IpNet, NodeAddr)| !claim_of(*origin).is_some_and(|it| it.contains(prefix));
        Self { claimed, fixed: announced.filter(is_fixed).map(|(prefix, _)| prefix).collect() }
    }

    /// A prefix that covers the whole pool, such as a default route, takes nothing from it.
    fn is_announced(&self, pool: &IpNet, subnet: &IpNet) -> bool {
        self.fixed.iter().any(|it| overlap(it, subnet) && (it == subnet || !it.contains(pool)))
    }
}

#[derive(Clone, Copy, Debug)]
struct Lease {
    subnet: IpNet,
    /// When its probation ends, unless it has.
    usable_from: Option<Instant>,
    /// When it is given up, because another router announces it.
    ends: Option<Instant>,
}

#[derive(Clone, Debug)]
pub(crate) struct Pool {
    seed: u64,
    pools: Vec<IpNet>,
    /// The key is a LAN and a pool. The value is `None` until a subnet is found.
    leases: BTreeMap<(String, IpNet), Option<Lease>>,
    /// The networks that this machine is on apart from the subnets.
    local: BTreeSet<IpNet>,
    listens_until: Instant,
    next_review: Option<Instant>,
    is_claim_stale: bool,
    in_use: Subnets,
    exhausted: Subnets,
}

impl Pool {
    pub(super) fn new(seed: u64, pools: Vec<IpNet>, kept: &Subnets, now: Instant) -> Self {
        let lease = |(lan, subnet): &(String, IpNet)| {
            let pool = pools.iter().find(|pool| pool.contains(subnet) && subnet.prefix_len() == subnet_len(**pool))?;
            Some(((lan.clone(), *pool), Some(Lease { subnet: subnet.trunc(), usable_from: None, ends: None })))
        };
        let mut it = Self {
            seed,
            leases: kept.iter().filter_map(lease).collect(),
            pools,
            local: BTreeSet::new(),
            listens_until: now + LISTENING,
            next_review: None,
            is_claim_stale: false,
            in_use: Subnets::new(),
            exhausted: Subnets::new(),
        };
        it.note_leases();
        it
    }

    pub fn in_use(&self) -> &Subnets {
        &self.in_use
    }

    /// Returns each LAN that gets no subnet, with the pool that has none left.
    pub fn exhausted(&self) -> &Subnets {
        &self.exhausted
    }

    pub(super) fn claimed(&self) -> impl Iterator<Item = IpNet> {
        self.leases.values().flatten().map(|lease| lease.subnet)
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        let of_leases = self.leases.values().flatten().flat_map(|lease| [lease.usable_from, lease.ends]);
        earliest(of_leases.chain([self.next_review]))
    }

    pub(super) fn listen_from(&mut self, now: Instant) {
        (self.listens_until, self.next_review) = (now + LISTENING, None);
        self.review_soon(now);
    }

    pub(super) fn is_empty(&self) -> bool {
        self.pools.is_empty()
    }

    pub(super) fn review_soon(&mut self, now: Instant) {
        if !self.leases.is_empty() || self.is_claim_stale {
            self.next_review.get_or_insert((now + REVIEW_DELAY).max(self.listens_until));
        }
    }

    pub fn set_lans(&mut self, lans: &[String], local: BTreeSet<IpNet>, now: Instant) {
        let mut old = std::mem::take(&mut self.leases);
        for key in lans.iter().flat_map(|lan| self.pools.iter().map(|&pool| (lan.clone(), pool))) {
            self.leases.insert(key.clone(), old.remove(&key).flatten());
        }
        self.is_claim_stale |= !old.is_empty();
        self.local = local;
        self.review_soon(now);
    }

    /// Gives up the subnets that clash, and chooses the missing ones. Returns whether the claim has changed.
    pub(super) fn review(&mut self, cx: &mut Context<'_>, others: &Others) -> bool {
        let (now, before) = (cx.now, Vec::from_iter(self.claimed()));
        self.next_review = None;
        self.exhausted.clear();
        for key @ (lan, pool) in &Vec::from_iter(self.leases.keys().cloned()) {
            let old = self.leases.remove(key).flatten();
            let is_local = |subnet: &IpNet| self.local.iter().any(|local| overlap(local, subnet));
            let kept = old.map(|lease| Lease {
                usable_from: lease.usable_from.filter(|&from| from > now),
                ends: others.is_announced(pool, &lease.subnet).then(|| lease.ends.unwrap_or(now + ANNOUNCEMENT_LAG)),
                ..lease
            });
            let kept = kept.filter(|Lease { subnet, ends, .. }| {
                others.claimed.get(subnet) != Some(&true) && ends.is_none_or(|ends| ends > now) && !is_local(subnet)
            });
            let lease = kept.or_else(|| {
                // Two routers that have lost one subnet must not both go on to the next.
                let first = if old.is_some() { cx.rng().random() } else { self.first_choice(lan) };
                let is_free = |subnet: &IpNet| {
                    !others.claimed.contains_key(subnet)
                        && !others.is_announced(pool, subnet)
                        && !is_local(subnet)
                        && self.claimed().all(|own| own != *subnet)
                };
                let steps = 0..subnet_count(*pool).min(MAX_TRIES);
                let subnet = steps.map(|step| nth_subnet(*pool, u128::from(first) + step)).find(is_free)?;
                Some(Lease { subnet, usable_from: Some(now + PROBATION), ends: None })
            });
            self.exhausted.extend(lease.is_none().then(|| key.clone()));
            self.leases.insert(key.clone(), lease);
        }
        self.note_leases();
        std::mem::take(&mut self.is_claim_stale) || !self.claimed().eq(before)
    }

    fn first_choice(&self, lan: &str) -> u64 {
        let hash = Blake2s256::digest([&self.seed.to_be_bytes(), lan.as_bytes()].concat());
        hash.iter().take(8).fold(0, |number, &byte| number << 8 | u64::from(byte))
    }

    fn note_leases(&mut self) {
        let usable = |((lan, _), lease): (&(String, IpNet), &Option<Lease>)| {
            lease.filter(|lease| lease.usable_from.is_none()).map(|lease| (lan.clone(), lease.subnet))
        };
        self.in_use = self.leases.iter().filter_map(usable).collect();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pools_subnets_are_counted_round() {
        let nth = |pool: &str, index| nth_subnet(pool.parse().unwrap(), index).to_string();
        assert_eq!([3, 5].map(|index| nth("10.43.4.0/22", index)), ["10.43.7.0/24", "10.43.5.0/24"]);
        assert_eq!([nth("10.43.4.0/24", 9), nth("fd00:1::/48", 0x1_0012)], ["10.43.4.0/24", "fd00:1:0:12::/64"]);
    }
}
