//! Each router claims its address, and the subnets that it has taken from a pool, in a gossip of their own. So a clash
//! is noticed however far apart its routers are. docs/design/addresses.md describes the whole.

mod pool;
mod stamp;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ipnet::IpNet;
use rand::RngExt;
use xdpmesh_common::{Link, MeshAddr, NodeAddr};

use self::pool::{Others, Pool};
pub use self::pool::{Subnets, subnet_len};
use self::stamp::{Rank, Stamp};
use crate::gossip::Gossip;
use crate::gossip::wire::{Edition, Message, Subject};
use crate::protocol::Context;
use crate::time::earliest;
use crate::wire::WireError;
use crate::{Instant, Stat};

/// From this age on, an automatic address goes before a newcomer's.
const ESTABLISHED_AFTER: Duration = Duration::from_secs(10);
/// While the mesh has traffic, a twin is asked this often whether it is still there.
const TWIN_REVIEW: Duration = Duration::from_secs(30);
const TWIN_PATIENCE: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_millis(250);
const MAX_TWINS: usize = 8;
/// When the set is full it is emptied, which costs a few summaries.
const MAX_GREETED: usize = 256;

#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Settings {
    /// Whether the router may take another address.
    pub is_automatic: bool,
    /// Whether it has had its address, or its subnets, before this start.
    pub is_kept: bool,
    /// A number that is this machine's own, from which its first choices follow.
    pub seed: u64,
    pub pools: Vec<IpNet>,
    /// The subnets that the LANs have had before this start.
    pub subnets: Subnets,
}

/// Returns the address in the prefix of `mesh` that `seed` stands for.
pub fn address_from(mesh: MeshAddr, seed: u64) -> MeshAddr {
    let size = 1u32 << (32 - mesh.prefix_len());
    let node = NodeAddr((mesh.node.0 & !(size - 1)) + 1 + (seed % u64::from(size - 2)) as u32);
    MeshAddr::new(node, mesh.prefix_len()).unwrap_or(mesh)
}

/// Another running router with this router's address.
#[derive(Clone, Copy, Debug)]
struct Twin {
    heard: Instant,
    /// It is forgotten then, unless it is heard again.
    expires: Option<Instant>,
    /// Whether it keeps the address. An automatic one moves once it has this router's answer, and says no more.
    stays: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Standing {
    /// No interface has had a carrier yet, so nobody could object.
    Unheard,
    NewUntil(Instant),
    Settled,
}

#[derive(Clone, Debug)]
pub(crate) struct Claims {
    gossip: Gossip,
    token: u64,
    is_automatic: bool,
    standing: Standing,
    /// The routers whose claims this one has withdrawn on suspicion. It does that only once to each.
    doubted: BTreeSet<NodeAddr>,
    /// The twins, by their tokens.
    twins: BTreeMap<u64, Twin>,
    next_address: Option<MeshAddr>,
    /// A claim that the rate limit has left unanswered, and when to try again.
    unanswered: Option<(Instant, Edition)>,
    /// The links to the routers with no claim that have had a summary. An earlier release never has one.
    greeted: BTreeSet<Link>,
    pool: Pool,
    is_leaving: bool,
}

impl Claims {
    pub fn start(cx: &mut Context<'_>, settings: Settings) -> Self {
        let mut it = Self {
            gossip: Gossip::thrifty(),
            token: Stamp::token_from(settings.seed, cx.rng().random()),
            is_automatic: settings.is_automatic,
            standing: if settings.is_kept || !settings.is_automatic && settings.pools.is_empty() {
                Standing::Settled
            } else {
                Standing::Unheard
            },
            doubted: BTreeSet::new(),
            twins: BTreeMap::new(),
            next_address: None,
            unanswered: None,
            greeted: BTreeSet::new(),
            pool: Pool::new(settings.seed, settings.pools, &settings.subnets, cx.now),
            is_leaving: false,
        };
        it.announce(cx);
        if cx.node.config.ifaces().any(|(iface, _)| cx.node.config.has_carrier(iface)) {
            it.note_new_neighbor(cx.now);
        }
        it
    }

    pub fn deadline(&self) -> Option<Instant> {
        let settles = if let Standing::NewUntil(until) = self.standing { Some(until) } else { None };
        let twins = self.twins.values().map(|twin| twin.expires).chain([settles]);
        earliest(twins.chain([
            self.gossip.deadline(),
            self.pool.deadline(),
            self.unanswered.as_ref().map(|(due, _)| *due),
        ]))
    }

    pub fn next_address(&self) -> Option<MeshAddr> {
        self.next_address
    }

    pub fn pool(&self) -> &Pool {
        &self.pool
    }

    pub fn pool_mut(&mut self) -> &mut Pool {
        &mut self.pool
    }

    /// Returns the routers that have started, and have not said that they stop.
    pub fn routers(&self) -> impl Iterator<Item = NodeAddr> {
        self.gossip.table.iter().filter(|(_, known)| !known.edition.prefixes.is_empty()).map(|(&origin, _)| origin)
    }

    fn stamp(&self) -> Stamp {
        let is_settled = self.standing == Standing::Settled;
        let rank = match self.is_automatic {
            false => Rank::Fixed,
            true if is_settled => Rank::Established,
            true => Rank::New,
        };
        Stamp { rank, token: self.token, rival: 0, stays: false, is_settled }
    }

    fn claim(&self, stamp: Stamp) -> BTreeSet<IpNet> {
        self.pool.claimed().chain([stamp.as_prefix()]).collect()
    }

    fn announce(&mut self, cx: &mut Context<'_>) {
        let claim = self.claim(self.stamp());
        self.gossip.announce(cx, claim);
    }

    pub fn withdraw(&mut self, cx: &mut Context<'_>) {
        self.is_leaving = true;
        self.gossip.announce(cx, BTreeSet::new());
    }

    pub fn note_new_neighbor(&mut self, now: Instant) {
        self.gossip.compare(now);
        if self.standing == Standing::Unheard {
            self.standing = Standing::NewUntil(now + ESTABLISHED_AFTER);
            self.pool.listen_from(now);
        }
    }

    /// Records a control frame other than announcements. One from a router with no claim may mean that two meshes have met.
    pub fn note_traffic(&mut self, cx: &mut Context<'_>, from: Link, sender: NodeAddr) {
        if self.greeted.len() >= MAX_GREETED {
            self.greeted.clear();
        }
        if !self.gossip.table.contains_key(&sender) && self.greeted.insert(from) {
            self.gossip.compare_once(cx.now);
        }
        self.gossip.note_traffic(cx.now);
        let is_due = |(_, twin): &(&u64, &mut Twin)| twin.expires.is_none() && cx.now - twin.heard >= TWIN_REVIEW;
        if let Some((&rival, twin)) = self.twins.iter_mut().find(is_due) {
            twin.expires = Some(cx.now + TWIN_PATIENCE);
            let claim = self.claim(Stamp { rival, ..self.stamp() });
            self.gossip.announce(cx, claim);
        }
    }

    pub fn handle_frame(
        &mut self,
        cx: &mut Context<'_>,
        link: Link,
        sender: NodeAddr,
        body: &[u8],
    ) -> Result<(), WireError> {
        let messages = Message::parse_about(Subject::CLAIMS, body)?;
        // The prefixes' gossip names a neighbour with another prefix length, whose mesh has such routers.
        if cx.check_nodes(messages.iter().filter_map(Message::origin)).is_err() {
            return Ok(());
        }
        for message in messages {
            match message {
                Message::Announcement { origin, edition, .. } if origin == cx.addr().node => self.contest(cx, edition),
                message => _ = self.gossip.handle(cx, link, sender, message),
            }
        }
        self.pool.review_soon(cx.now);
        Ok(())
    }

    /// Answers a claim to this router's own address. It may be left from an earlier run, so only one that names this
    /// run's token proves a twin.
    fn contest(&mut self, cx: &mut Context<'_>, heard: Edition) {
        if self.is_leaving || self.next_address.is_some() || !self.gossip.is_behind(cx.addr().node, &heard) {
            return;
        }
        let own = self.stamp();
        let theirs = Stamp::find(&heard.prefixes);
        // A newcomer has nothing to lose, so it needs no proof that the other machine is running.
        let must_move = |theirs: Stamp| {
            own.rank == Rank::New && !own.is_of_same_machine(theirs)
                || self.is_automatic && theirs.rival == own.token && (theirs.stays || theirs.outranks(own))
        };
        self.next_address = theirs.is_some_and(must_move).then(|| self.free_address(cx)).flatten();
        let answer = match theirs {
            _ if self.next_address.is_some() => return,
            // A twin has stopped.
            None => {
                self.twins.clear();
                Some(own)
            }
            Some(theirs) if theirs.rival == self.token => {
                if self.twins.len() < MAX_TWINS || self.twins.contains_key(&theirs.token) {
                    let stays = theirs.stays || theirs.rank == Rank::Fixed;
                    let expires = (!stays).then_some(cx.now + TWIN_PATIENCE);
                    self.twins.insert(theirs.token, Twin { heard: cx.now, expires, stays });
                }
                (!theirs.stays).then_some(Stamp { rival: theirs.token, stays: true, ..own })
            }
            Some(theirs) if self.twins.get(&theirs.token).map_or(self.twins.len() == MAX_TWINS, |twin| twin.stays) => {
                None
            }
            Some(theirs) => Some(Stamp { rival: theirs.token, ..own }),
        };
        match answer {
            Some(stamp) => {
                if !self.gossip.outbid(cx, &heard, self.claim(stamp)) {
                    let latest = self.unanswered.take().map(|(_, old)| old).unwrap_or_default().max(heard);
                    self.unanswered = Some((cx.now + RETRY, latest));
                }
            }
            // Both know of the clash, so the tables may as well agree, and the mesh fall silent.
            None => self.gossip.give_way(cx, heard),
        }
        self.publish_twins(cx);
    }

    fn publish_twins(&self, cx: &mut Context<'_>) {
        cx.node.has_twin = self.twins.values().any(|twin| twin.stays);
    }

    fn free_address(&self, cx: &mut Context<'_>) -> Option<MeshAddr> {
        let mut taken: BTreeSet<NodeAddr> = self.routers().collect();
        taken.extend(cx.maps.edges().into_iter().chain(cx.node.links.neighbors().map(|neighbor| neighbor.addr)));
        let first: u32 = cx.rng().random();
        let candidates = (0..=taken.len() as u64).map(|step| address_from(cx.addr(), u64::from(first) + step));
        candidates.into_iter().find(|addr| !taken.contains(&addr.node))
    }

    /// Withdraws the claims that are in the way and may be dead: this machine's own under an earlier address, and all those
    /// in a pool that has run out. A router that is alive claims again. Returns whether there were any.
    fn doubt_claims(&mut self, cx: &mut Context<'_>) -> bool {
        let (own, pools) = (self.stamp(), self.pool.exhausted());
        let is_doubtful = |claim: &BTreeSet<IpNet>| {
            Stamp::find(claim).is_some_and(|it| it.is_of_same_machine(own))
                && self.pool.claimed().any(|it| claim.contains(&it))
                || claim.iter().any(|subnet| pools.iter().any(|(_, pool)| pool.contains(subnet)))
        };
        let others =
            self.gossip.table.iter().filter(|(origin, _)| **origin != cx.addr().node && !self.doubted.contains(origin));
        let doubtful =
            Vec::from_iter(others.filter(|(_, known)| is_doubtful(&known.edition.prefixes)).map(|(&origin, _)| origin));
        doubtful.iter().for_each(|&origin| _ = self.gossip.expire(cx, origin));
        self.doubted.extend(&doubtful);
        !doubtful.is_empty()
    }

    /// `announced` are the other routers' prefixes.
    pub fn handle_timer(&mut self, cx: &mut Context<'_>, announced: impl Iterator<Item = (IpNet, NodeAddr)>) {
        if let Some((_, heard)) = self.unanswered.take_if(|(due, _)| *due <= cx.now) {
            self.contest(cx, heard);
        }
        let known = self.twins.len();
        self.twins.retain(|_, twin| twin.expires.is_none_or(|at| cx.now < at));
        if self.twins.len() < known {
            self.publish_twins(cx);
        }
        if matches!(self.standing, Standing::NewUntil(until) if until <= cx.now) {
            self.standing = Standing::Settled;
            if !self.pool.is_empty() && !self.is_leaving {
                self.announce(cx);
            }
        }
        if self.pool.deadline().is_some_and(|due| due <= cx.now) {
            self.doubt_claims(cx);
            let others = Others::of(&self.gossip.table, cx.addr().node, announced);
            if self.pool.review(cx, &others) && !self.is_leaving {
                self.announce(cx);
            }
            if self.doubt_claims(cx) {
                self.pool.review_soon(cx.now);
            }
        }
        let frames = self.gossip.send_due(cx, Subject::CLAIMS, &[]);
        cx.node.stats.add(Stat::ClaimsSent, frames);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn seeds_reach_every_host_of_the_prefix_and_nothing_else() {
        let mesh = "10.42.0.21/29".parse().unwrap();
        let hosts = BTreeSet::from_iter((0..20).chain([u64::MAX]).map(|seed| address_from(mesh, seed).node.0 & 0xff));
        assert_eq!(hosts, (17..=22).collect());
    }
}
