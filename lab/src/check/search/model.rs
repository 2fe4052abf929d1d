//! Which moves a node may make, and where they lead.
//!
//! A frame that was sent can be heard by any neighbour at any later time, any number of times, or never.
//! A move that changes no [`Facts`] is *quiet*: no other node can tell when it was made. The search therefore
//! makes a node's quiet moves only just before its next loud one, and looks for loops among all that they reach.
//!
//! The destination relays nothing, so it is in no loop. It makes no moves: all its answers are there at once.

use rustc_hash::{FxHashMap, FxHashSet};

use super::Bounds;
use super::local::{Facts, FactsId, Locals, State, StateId, Step};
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
    turn: Turn,
}

/// A node's part in ending a hold-down. The rest of a hold-down passes for all nodes at once: each neighbour of the
/// rebooted node outlasts it in turn, and then it ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Turn {
    Any,
    /// This node is the first neighbour in that order, so it may begin.
    MayOutlast(u8),
    Only(Step),
    Waits,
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
    /// A cache of the destination's states, keyed by its state with the earlier answers and by its neighbours' facts.
    destinations: FxHashMap<(StateId, [FactsId; MAX_NODES]), StateId>,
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
        // Until a reboot takes frames away, the earlier answers follow from the same facts.
        let has_rebooted = global.iter().any(|&state| self.locals.facts_of(state).has_rebooted);
        let earlier = if has_rebooted { global[DESTINATION] } else { DESTINATION as StateId };
        global[DESTINATION] = *self.destinations.entry((earlier, neighbors)).or_insert_with(|| {
            let heard: Vec<_> =
                neighbors.iter().flat_map(|&facts| &self.locals.facts.get(facts).sent).copied().collect();
            self.locals.answering(earlier, &heard)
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
            turn: self.turn(all, node),
        }
    }

    fn turn(&self, all: [&Facts; MAX_NODES], node: usize) -> Turn {
        let Some(rebooted) = all.iter().position(|facts| facts.is_in_hold_down) else { return Turn::Any };
        let has_begun = all.iter().any(|facts| facts.has_outlasted);
        match self.network.neighbors(rebooted).find(|&other| other != DESTINATION && !all[other].has_outlasted) {
            Some(next) if next == node && has_begun => Turn::Only(Move::Outlast(rebooted as u8)),
            Some(next) if next == node => Turn::MayOutlast(rebooted as u8),
            None if node == rebooted => Turn::Only(Move::EndHoldDown),
            _ if has_begun => Turn::Waits,
            _ => Turn::Any,
        }
    }

    /// The moves that need no bound and no turn. Only these can be quiet.
    fn free_moves(&self, view: &View, id: StateId) -> Vec<Step> {
        let State { has_short_timer, has_late_writes, .. } = self.locals.state(id);
        let frames = view.neighbors.iter().flat_map(|&facts| &self.locals.facts.get(facts).sent).copied();
        let own = has_short_timer.then_some(Move::Wait).into_iter().chain(has_late_writes.then_some(Move::Write));
        frames.map(Move::Hear).chain(own).collect()
    }

    fn moves(&self, view: &View, id: StateId) -> Vec<Step> {
        let (next_hops, own) = (self.locals.state(id).next_hops, self.locals.facts_of(id));
        let mut moves = self.free_moves(view, id);
        match view.turn {
            Turn::Any => {}
            Turn::MayOutlast(rebooted) => moves.push(Move::Outlast(rebooted)),
            Turn::Only(step) => moves.push(step),
            Turn::Waits => return Vec::new(),
        }
        let in_use = next_hops.iter().fold(0, |all, hops| all | hops);
        moves.extend(members(in_use).filter(|_| view.may_fail).map(|other| Move::Lose(other as u8)));
        let others = [
            (Move::Ask, view.may_ask && !own.is_in_hold_down && next_hops[DESTINATION] == 0),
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
                if (is_quiet || !matches!(view.turn, Turn::Only(only) if only != step)) && seen.insert(to) {
                    let list = if is_quiet { &mut options.quiet } else { &mut options.loud };
                    list.push((to, Some((index, step))));
                }
            }
            index += 1;
        }
        options
    }

    /// Narrows `view` to the frames that a node in `state` is sure to be able to hear later too.
    fn without_old_frames(&self, view: &View, state: StateId) -> View {
        let is_over =
            |facts: FactsId| self.locals.facts_of(state).has_outlasted && self.locals.facts.get(facts).is_in_hold_down;
        View { neighbors: view.neighbors.map(|facts| if is_over(facts) { 0 } else { facts }), ..*view }
    }

    /// Returns the states in `loud` that quiet moves do not reach from an earlier one. The others add nothing.
    pub fn essential(&mut self, view: &View, loud: &[Reached]) -> Vec<StateId> {
        let (mut kept, mut covered) = (Vec::new(), FxHashSet::default());
        for &(candidate, _) in loud {
            if !covered.insert(candidate) {
                continue;
            }
            kept.push(candidate);
            let later = self.without_old_frames(view, candidate);
            let (facts, mut frontier) = (self.locals.state(candidate).facts, vec![candidate]);
            while let Some(from) = frontier.pop() {
                for step in self.free_moves(&later, from) {
                    let to = self.locals.after(from, step);
                    frontier.extend((self.locals.state(to).facts == facts && covered.insert(to)).then_some(to));
                }
            }
        }
        kept
    }
}
