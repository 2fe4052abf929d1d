//! Which moves a node may make, and where they lead.
//!
//! A frame that was sent can be heard by any neighbour at any later time, any number of times, or never.
//! So nothing that one node does takes a move away from another, short of using up a bound. A move that
//! changes no [`Facts`] is *quiet*: no other node can tell when it was made. The search therefore makes a
//! node's quiet moves only just before its next loud one, and looks for loops among all that they could reach.

use rustc_hash::FxHashSet;

use super::Bounds;
use super::local::{Facts, FactsId, Locals, StateId, Step};
use super::network::{MAX_NODES, Network, members};
use super::node::{DESTINATION, Move};

/// Each node's state after its last loud move.
pub type Global = [StateId; MAX_NODES];

/// All that one node's moves depend on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct View {
    pub state: StateId,
    /// Those of others are left at 0.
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
    /// What quiet moves reach, nearest first.
    pub quiet: Vec<Reached>,
    /// What a loud move reaches from those.
    pub loud: Vec<Reached>,
}

pub struct Model {
    pub network: Network,
    bounds: Bounds,
    pub locals: Locals,
}

impl Model {
    pub fn new(network: Network, bounds: Bounds, locals: Locals) -> Self {
        Self { network, bounds, locals }
    }

    pub fn view(&self, global: Global, node: usize) -> View {
        let all = global.map(|state| self.locals.facts_of(state));
        let may_fail = all.iter().map(|facts| facts.faults).sum::<u8>() < self.bounds.faults;
        let mut neighbors = [0; MAX_NODES];
        self.network.neighbors(node).for_each(|other| neighbors[other] = self.locals.state(global[other]).facts);
        View {
            state: global[node],
            neighbors,
            may_ask: node != DESTINATION && all.iter().map(|facts| facts.requests).sum::<u8>() < self.bounds.requests,
            may_fail,
            may_reboot: may_fail && all.iter().all(|facts| facts.before_reboot.is_none()),
        }
    }

    pub fn moves(&self, view: &View, id: StateId) -> Vec<Step> {
        let (state, own) = (self.locals.state(id), self.locals.facts_of(id));
        let neighbors = || {
            self.network.neighbors(state.node.into()).map(|other| (other, self.locals.facts.get(view.neighbors[other])))
        };
        let mut moves = Vec::new();
        for (other, Facts { sent, before_reboot, .. }) in neighbors() {
            let is_too_old = |frame| own.has_outlasted && before_reboot.as_ref().is_some_and(|old| old.contains(frame));
            moves.extend(sent.iter().filter(|frame| !is_too_old(frame)).copied().map(Move::Hear));
            if before_reboot.is_some() && !own.has_outlasted {
                moves.push(Move::Outlast(other as u8));
            }
        }
        let in_use = state.next_hops.iter().fold(0, |all, hops| all | hops);
        moves.extend(members(in_use).filter(|_| view.may_fail).map(|other| Move::Lose(other as u8)));
        let others = [
            (Move::Ask, view.may_ask && !state.is_in_hold_down && state.next_hops[DESTINATION] == 0),
            (Move::Expire, view.may_fail && in_use != 0),
            (Move::Wait, state.has_short_timer),
            (Move::Write, state.has_late_writes),
            // A node that has sent nothing is in no route, and one that forgets then might as well not have heard.
            (Move::Reboot, view.may_reboot && !own.sent.is_empty()),
            (Move::EndHoldDown, state.is_in_hold_down && neighbors().all(|(_, facts)| facts.has_outlasted)),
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
                if seen.insert(to) {
                    let list =
                        if self.locals.state(to).facts == facts { &mut options.quiet } else { &mut options.loud };
                    list.push((to, Some((index, step))));
                }
            }
            index += 1;
        }
        options
    }

    /// Of `loud`, those that quiet moves do not reach from an earlier one. The others add nothing.
    pub fn essential(&mut self, view: &View, loud: &[Reached]) -> Vec<StateId> {
        // Only quiet moves are followed, and using up a bound is loud.
        let view = View { may_ask: false, may_fail: false, may_reboot: false, ..*view };
        let (mut kept, mut covered) = (Vec::new(), FxHashSet::default());
        for &(candidate, _) in loud {
            if !covered.insert(candidate) {
                continue;
            }
            kept.push(candidate);
            let (facts, mut frontier) = (self.locals.state(candidate).facts, vec![candidate]);
            while let Some(from) = frontier.pop() {
                for step in self.moves(&view, from) {
                    let to = self.locals.after(from, step);
                    frontier.extend((self.locals.state(to).facts == facts && covered.insert(to)).then_some(to));
                }
            }
        }
        kept
    }
}
