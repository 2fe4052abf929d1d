//! Probes the edges that packets go to, and withdraws the prefixes of those that are gone.
//!
//! An edge's *rivals* are the other edges that could take its packets: those that announce the same prefix, or a
//! shorter one that contains it.

use xdpmesh_common::NodeAddr;
use xdpmesh_common::edge::Standing;
use xdpmesh_common::edge::probe::Probe;
use zerocopy::IntoBytes;

use super::policy::is_default;
use super::watch::{Demand, TICK, Watch};
use super::{Candidate, Edge, table};
use crate::protocol::Context;
use crate::{Instant, Output, Stat};

impl Edge {
    /// Records the dataplane's report that packets go to `chosen`.
    pub fn note_use(&mut self, chosen: NodeAddr, now: Instant) {
        let Some(table) = self.table.clone().filter(|_| self.gossip.table.contains_key(&chosen)) else { return };
        // Shorter prefixes matter only once the edge fails.
        let is_failing = self.watches.get(&chosen).is_some_and(|watch| watch.standing() != Standing::Sound);
        let mut demand = Demand::Lone;
        for prefix in Vec::from_iter(self.prefixes_of(chosen)) {
            let same = table.get(&prefix).filter(|ranked| ranked.iter().any(|it| it.edge == chosen));
            let Some(same) = same else { continue };
            if same.len() > 1 {
                demand = Demand::Chosen;
            }
            let shorter = is_failing.then(|| table::covering(&table, prefix)).into_iter().flatten();
            for rival in same.iter().chain(shorter.flat_map(|(_, ranked)| ranked)).filter(|it| it.edge != chosen) {
                self.watches.entry(rival.edge).or_default().note_demand(Demand::Rival, now);
            }
        }
        self.watches.entry(chosen).or_default().note_demand(demand, now);
        self.next_tick.get_or_insert(now);
    }

    pub(super) fn tick(&mut self, cx: &mut Context<'_>) {
        let now = cx.now;
        let active = self.watches.iter().filter(|(_, watch)| watch.is_active(now));
        let active = Vec::from_iter(active.map(|(&edge, watch)| (edge, watch.needs_tick(now))));
        self.next_tick = (!active.is_empty()).then(|| now + TICK);
        for (edge, _) in active.into_iter().filter(|&(_, is_due)| is_due) {
            let is_silent = self.watches.get(&edge).is_some_and(|watch| watch.standing() >= Standing::Silent);
            let rival_answers = is_silent && self.has_live_rival(edge, now);
            // The last gateway stays, so that its return needs no announcement.
            let may_leave_a_gap = !self.prefixes_of(edge).any(|prefix| is_default(&prefix));
            let is_in_reach = self.gossip.table.get(&edge).is_some_and(|known| known.hops <= self.hop_limit);
            let Some(watch) = self.watches.get_mut(&edge) else { continue };

            let before = (watch.standing(), watch.hops, watch.cost);
            watch.note_cost(cx.node.paths.cost(edge));
            if watch.tick(cx.maps.edge(edge).unwrap_or_default(), rival_answers, now) {
                cx.count(Stat::ProbesSent);
                cx.node.outputs.push_back(Output::Release(Probe::question(&cx.node.config, edge).as_bytes().to_vec()));
            }
            self.is_stale |= before != (watch.standing(), watch.hops, watch.cost);
            if is_in_reach
                && watch.take_expiry(may_leave_a_gap, now)
                && let Some(change) = self.gossip.expire(cx, edge)
            {
                self.note_change(change, now);
            }
        }
    }

    /// Returns whether a rival of `edge` answers, or this node is one.
    fn has_live_rival(&self, edge: NodeAddr, now: Instant) -> bool {
        let Some(table) = &self.table else { return false };
        let answers = |it: &Candidate| self.watches.get(&it.edge).is_some_and(|watch: &Watch| watch.answers(now));
        let offered = |prefix: &_| table.get(prefix).is_some_and(|ranked| ranked.iter().any(|it| it.edge == edge));
        let mut entries = self.prefixes_of(edge).filter(offered).flat_map(|prefix| table::covering(table, prefix));
        entries.any(|(_, ranked)| ranked.is_empty() && self.has_uplink || ranked.iter().any(answers))
    }
}
