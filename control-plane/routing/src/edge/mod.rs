//! Subnets, gateways and IPv6, under any protocol: who announces what, and which of them each prefix goes to.

mod gossip;
mod policy;
mod table;
mod tunnel;
mod watch;
pub mod wire;

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use xdpmesh_common::NodeAddr;
use xdpmesh_common::control::KIND_ANNOUNCE;
use xdpmesh_common::edge::Standing;
use xdpmesh_common::edge::probe::Probe;
use xdpmesh_common::packet::{ETHERTYPE_IPV4, ETHERTYPE_IPV6, Ethernet};
use zerocopy::IntoBytes;

use self::gossip::{Change, Gossip};
pub use self::policy::{Policy, PolicyError};
use self::table::Written;
pub use self::table::{Candidate, Prefixes};
use self::tunnel::{TunnelError, Wrapped};
use self::watch::Watch;
use self::wire::Message;
use crate::protocol::Context;
use crate::time::{Timers, earliest};
use crate::wire::WireError;
use crate::{Instant, Output, Stat};

/// How long the table stays frozen after a warm start, so that the neighbours can announce its contents again.
const SETTLING: Duration = Duration::from_secs(2);
/// The shortest time between two rankings, so that a burst of announcements causes only a few.
const RANKING_GAP: Duration = Duration::from_millis(20);
/// The most offers that linger after their withdrawal. Further ones are removed at once.
const MAX_WITHDRAWN: usize = 1024;

#[derive(Clone, Debug)]
pub(crate) struct Edge {
    policy: Policy,
    gossip: Gossip,
    /// The liveness of each edge. There is at most one entry for each origin in the gossip table.
    watches: BTreeMap<NodeAddr, Watch>,
    next_tick: Option<Instant>,
    withdrawn: Timers<(IpNet, NodeAddr)>,
    /// The ranked prefixes, or `None` until the first ranking.
    table: Option<Arc<Prefixes>>,
    written: Written,
    is_stale: bool,
    is_leaving: bool,
    next_ranking: Instant,
}

impl Edge {
    pub fn start(cx: &mut Context<'_>, policy: Policy, has_uplink: bool) -> Self {
        let is_warm = !cx.maps.prefixes().is_empty();
        let mut edge = Self {
            policy,
            gossip: Gossip::default(),
            watches: BTreeMap::new(),
            next_tick: None,
            withdrawn: Timers::default(),
            table: None,
            written: Written::read(cx.maps),
            is_stale: true,
            is_leaving: false,
            next_ranking: if is_warm { cx.now + SETTLING } else { cx.now },
        };
        edge.gossip.compare(cx.now);
        edge.set_uplink(cx, has_uplink);
        edge
    }

    pub fn table(&self) -> Option<&Arc<Prefixes>> {
        self.table.as_ref()
    }

    pub fn announced(&self, node: NodeAddr) -> BTreeSet<IpNet> {
        self.gossip.table.get(&node).map(|own| own.edition.prefixes.clone()).unwrap_or_default()
    }

    pub fn deadline(&self) -> Option<Instant> {
        let ranking = self.is_stale.then_some(self.next_ranking);
        earliest([self.gossip.deadline(), self.next_tick, self.withdrawn.next(), ranking])
    }

    pub fn set_uplink(&mut self, cx: &mut Context<'_>, has_uplink: bool) {
        if !self.is_leaving {
            self.gossip.announce(cx, self.policy.announced(has_uplink));
        }
    }

    /// Withdraws this node's prefixes. Returns false if it had announced none.
    pub fn withdraw_all(&mut self, cx: &mut Context<'_>) -> bool {
        let had_any = !self.announced(cx.addr().node).is_empty();
        self.is_leaving = true;
        self.gossip.announce(cx, BTreeSet::new());
        had_any
    }

    pub fn note_new_neighbor(&mut self, now: Instant) {
        self.gossip.compare(now);
    }

    pub fn note_traffic(&mut self, now: Instant) {
        self.gossip.note_traffic(now);
    }

    pub fn handle_frame(&mut self, cx: &mut Context<'_>, body: &[u8]) -> Result<(), WireError> {
        let messages = Message::parse_all(body)?;
        cx.check_nodes(messages.iter().filter_map(|message| match message {
            Message::Announcement { origin, .. } => Some(*origin),
            Message::Summary { .. } => None,
        }))?;
        for message in messages {
            let Some(Change { origin, withdrawn }) = self.gossip.handle(cx, message) else { continue };
            self.watches.entry(origin).and_modify(Watch::note_alive);
            for prefix in withdrawn.into_iter().take(MAX_WITHDRAWN - self.withdrawn.len()) {
                self.withdrawn.set((prefix, origin), cx.now + watch::LOST_AFTER);
            }
            self.is_stale = true;
        }
        Ok(())
    }

    pub fn note_use(&mut self, chosen: NodeAddr, now: Instant) {
        let ranked = self.table.iter().flat_map(|table| table.values());
        let shared = ranked.filter(|ranked| ranked.len() > 1 && ranked.iter().any(|it| it.edge == chosen));
        for candidate in shared.flatten() {
            self.watches.entry(candidate.edge).or_default().note_demand(candidate.edge == chosen, now);
            self.next_tick.get_or_insert(now);
        }
    }

    pub fn handle_timer(&mut self, cx: &mut Context<'_>) {
        self.send_due(cx);
        if self.next_tick.take_if(|due| *due <= cx.now).is_some() {
            self.tick(cx);
        }
        while self.withdrawn.pop_due(cx.now).is_some() {
            self.is_stale = true;
        }
        if self.is_stale && self.next_ranking <= cx.now {
            (self.is_stale, self.next_ranking) = (false, cx.now + RANKING_GAP);
            self.rank(cx);
        }
    }

    fn send_due(&mut self, cx: &mut Context<'_>) {
        let messages: Vec<_> = self.gossip.take_due(cx.now).iter().map(Message::emit).collect();
        let frames = cx.broadcast_now(KIND_ANNOUNCE, &messages);
        cx.node.stats.add(Stat::AnnouncementsSent, frames);
    }

    fn tick(&mut self, cx: &mut Context<'_>) {
        let now = cx.now;
        let any_answers =
            self.watches.values().any(|watch| watch.is_active(now) && watch.standing() == Standing::Sound);
        for (&edge, watch) in self.watches.iter_mut().filter(|(_, watch)| watch.is_active(now)) {
            let before = (watch.standing(), watch.hops, watch.cost);
            watch.note_cost(cx.node.paths.cost(edge));
            if watch.tick(cx.maps.edge(edge).unwrap_or_default(), any_answers, now) {
                cx.count(Stat::ProbesSent);
                cx.node.outputs.push_back(Output::Release(Probe::question(&cx.node.config, edge).as_bytes().to_vec()));
            }
            self.is_stale |= before != (watch.standing(), watch.hops, watch.cost);
            self.next_tick = Some(now + watch::TICK);
        }
    }

    fn rank(&mut self, cx: &mut Context<'_>) {
        let (node, known) = (cx.addr().node, &self.gossip.table);
        let offer = |prefix: IpNet, edge: NodeAddr, is_withdrawn: bool| {
            let watch = self.watches.get(&edge);
            let least = if is_withdrawn { Standing::Silent } else { Standing::Sound };
            let standing = watch.map_or(least, |watch| watch.standing().max(least));
            let hops = watch.and_then(|watch| watch.hops).or(known.get(&edge).map(|known| known.hops));
            (prefix, Candidate { standing, is_withdrawn, hops: hops.unwrap_or(u8::MAX), edge })
        };
        let others = known.iter().filter(|&(&origin, _)| origin != node);
        let live = others.flat_map(|(&edge, known)| known.edition.prefixes.iter().map(move |&prefix| (prefix, edge)));
        let is_back =
            |(prefix, edge): &(IpNet, NodeAddr)| known.get(edge).is_some_and(|it| it.edition.prefixes.contains(prefix));
        let lingering =
            self.withdrawn.keys().filter(|key| !is_back(key)).map(|(prefix, edge)| offer(prefix, edge, true));
        let offers = live.map(|(prefix, edge)| offer(prefix, edge, false)).chain(lingering);
        let offers: Vec<_> = offers.filter(|(prefix, _)| self.policy.takes(prefix)).collect();

        let edges = offers.iter().map(|(_, candidate)| candidate.edge).collect();
        let table = table::rank(self.policy.own(), offers.into_iter(), |edge| self.watches.get(&edge)?.cost);
        self.written.update(cx.maps, &table, edges);
        if self.table.as_deref() != Some(&table) {
            self.table = Some(Arc::new(table));
        }
    }

    fn is_own(&self, addr: IpAddr) -> bool {
        self.policy.own().iter().any(|prefix| prefix.contains(&addr))
    }

    /// Unwraps `packet`, and returns the frame for the mesh device to receive.
    pub fn unwrap(&self, cx: &mut Context<'_>, packet: &[u8]) -> Option<Vec<u8>> {
        let wrapped = Wrapped::parse(packet).filter(|it| cx.addr().is_peer(it.from) && !it.dest.is_multicast())?;
        let is_for_node = wrapped.dest == Ipv4Addr::from(cx.addr().node) && cx.maps.edge(wrapped.from).is_some();
        if !is_for_node && !self.is_own(wrapped.dest) {
            return None;
        }
        cx.count(Stat::UnwrappedByDaemon);
        let mac = cx.node.config.mesh_device.mac;
        let eth = Ethernet::new(mac, mac, if wrapped.dest.is_ipv4() { ETHERTYPE_IPV4 } else { ETHERTYPE_IPV6 });
        Some([eth.as_bytes(), wrapped.inner].concat())
    }

    /// Translates an ICMP error about a wrapped packet. Returns the inner source and the message to send to it.
    pub fn pass_on_error(&self, cx: &mut Context<'_>, packet: &[u8]) -> Option<(IpAddr, Vec<u8>)> {
        let error = TunnelError::parse(cx.addr(), packet)?;
        let is_ours = cx.maps.edge(error.about.to).is_some() || self.is_own(error.about.source);
        let message = error.for_source().filter(|_| is_ours)?;
        cx.allows_icmp(!error.is_too_big()).then_some((error.about.source, message))
    }
}
