//! Which moves a node may make, and where they lead.
//!
//! A frame that was sent can be heard by any neighbour at any later time, any number of times, or never.
//! A move that changes no [`Facts`] is *quiet*: no other node can tell when it was made. The search therefore
//! makes a node's quiet moves only just before its next loud one, and looks for loops among all that they reach.
//!
//! The destination relays nothing, so it is in no loop. It makes no moves: all its answers are there at once.

use rustc_hash::{FxHashMap, FxHashSet};

use super::Bounds;
use super::local::{FactsId, Locals, State, StateId, Step};
use super::network::{MAX_NODES, Network, members};
use super::node::{DESTINATION, Move};

/// Each node's state after its last loud move.
pub type Global = [StateId; MAX_NODES];

/// All that one node's moves depend on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct View {
    pub state: StateId,
    neighbors: [FactsId; MAX_NODES],
    may_ask: bool,
    may_fail: bool,
    may_reboot: bool,
}

/// A state, and the move by which it was reached from the one at an earlier index.
pub type Reached = (StateId, Option<(usize, Step)>);

/// What a node can do while the others do nothing.
#[derive(Default)]
pub struct Options {
    /// The states that quiet moves reach, nearest first.
    pub quiet: Vec<Reached>,
    /// The states that one loud move reaches from a state in `quiet`.
    pub loud: Vec<Reached>,
}

pub struct Model {
    pub network: Network,
    bounds: Bounds,
    pub locals: Locals,
    /// The destination's state, by its neighbours' facts.
    destinations: FxHashMap<[FactsId; MAX_NODES], StateId>,
}

impl Model {
    pub fn new(network: Network, bounds: Bounds, locals: Locals) -> Self {
        Self { network, bounds, locals, destinations: FxHashMap::default() }
    }

    pub fn clear_cache(&mut self) {
        self.destinations = FxHashMap::default();
    }

    /// Returns `global` with `node` in `state`, and with the destination's answers brought up to date.
    pub fn after(&mut self, mut global: Global, node: usize, state: StateId) -> Global {
        global[node] = state;
        let neighbors = self.facts_around(global, DESTINATION);
        global[DESTINATION] = *self.destinations.entry(neighbors).or_insert_with(|| {
            let heard: Vec<_> =
                neighbors.iter().flat_map(|&facts| &self.locals.facts.get(facts).sent).copied().collect();
            self.locals.answering(&heard)
        });
        global
    }

    /// Returns the facts of `node`'s neighbours. All other nodes get 0, the facts of a node that has done nothing.
    fn facts_around(&self, global: Global, node: usize) -> [FactsId; MAX_NODES] {
        let mut facts = [0; MAX_NODES];
        self.network.neighbors(node).for_each(|other| facts[other] = self.locals.state(global[other]).facts);
        facts
    }

    pub fn view(&self, global: Global, node: usize) -> View {
        let all = global.map(|state| self.locals.facts_of(state));
        let may_fail = all.iter().map(|facts| facts.faults).sum::<u8>() < self.bounds.faults;
        View {
            state: global[node],
            neighbors: self.facts_around(global, node),
            may_ask: all.iter().map(|facts| facts.requests).sum::<u8>() < self.bounds.requests,
            may_fail,
            may_reboot: may_fail && !all.iter().any(|facts| facts.has_rebooted),
        }
    }

    /// Returns the next hops of a node in `state`, without those that lead to a router that refuses it.
    pub fn open_hops(&self, view: &View, state: StateId) -> [u8; MAX_NODES] {
        let State { next_hops, admitted_by, .. } = self.locals.state(state);
        let has_rebooted = |other: &usize| self.locals.facts.get(view.neighbors[*other]).has_rebooted;
        let rebooted = (0..MAX_NODES).filter(has_rebooted).fold(0, |bits, other| bits | 1 << other);
        next_hops.map(|hops| hops & (admitted_by | !rebooted))
    }

    /// The moves that need no bound. Only these can be quiet.
    fn free_moves(&self, view: &View, id: StateId) -> Vec<Step> {
        let State { has_short_timer, has_late_writes, in_doubt, .. } = self.locals.state(id);
        let frames = view.neighbors.iter().flat_map(|&facts| &self.locals.facts.get(facts).sent).copied();
        let own = has_short_timer.then_some(Move::Wait).into_iter().chain(has_late_writes.then_some(Move::Write));
        frames.map(Move::Hear).chain(own).chain(members(in_doubt).map(|other| Move::Identify(other as u8))).collect()
    }

    fn moves(&self, view: &View, id: StateId) -> Vec<Step> {
        let (next_hops, own) = (self.locals.state(id).next_hops, self.locals.facts_of(id));
        let mut moves = self.free_moves(view, id);
        let in_use = next_hops.iter().fold(0, |all, hops| all | hops);
        moves.extend(
            members(in_use)
                .filter(|_| view.may_fail)
                .flat_map(|other| [Move::Lose(other as u8), Move::Suspect(other as u8)]),
        );
        let others = [
            (Move::Ask, view.may_ask),
            (Move::Expire, view.may_fail && in_use != 0),
            // A node that has sent nothing is in no route. Rebooting it would be the same as if it had heard nothing.
            (Move::Reboot, view.may_reboot && !own.sent.is_empty()),
        ];
        moves.extend(others.into_iter().filter_map(|(step, is_possible)| is_possible.then_some(step)));
        moves
    }

    pub fn options(&mut self, view: &View) -> Options {
        let facts = self.locals.state(view.state).facts;
        let mut options = Options { quiet: vec![(view.state, None)], loud: Vec::new() };
        let mut seen: FxHashSet<StateId> = [view.state].into_iter().collect();
        let mut index = 0;
        while let Some(&(from, _)) = options.quiet.get(index) {
            for step in self.moves(view, from) {
                let to = self.locals.after(from, step);
                let is_quiet = self.locals.state(to).facts == facts;
                if seen.insert(to) {
                    let list = if is_quiet { &mut options.quiet } else { &mut options.loud };
                    list.push((to, Some((index, step))));
                }
            }
            index += 1;
        }
        options
    }

    /// Returns the states in `loud` that quiet moves do not reach from an earlier one. The others add nothing.
    pub fn essential(&mut self, view: &View, loud: &[Reached]) -> Vec<StateId> {
        let (mut kept, mut covered) = (Vec::new(), FxHashSet::default());
        for &(candidate, _) in loud {
            if !covered.insert(candidate) {
                continue;
            }
            kept.push(candidate);
            let (facts, mut frontier) = (self.locals.state(candidate).facts, vec![candidate]);
            while let Some(from) = frontier.pop() {
                for step in self.free_moves(view, from) {
                    let to = self.locals.after(from, step);
                    frontier.extend((self.locals.state(to).facts == facts && covered.insert(to)).then_some(to));
                }
            }
        }
        kept
    }
}
