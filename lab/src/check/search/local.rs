//! The numbered states that single nodes reach, and the moves between them. The router's code runs once for each state
//! and move.

use std::hash::Hash;

use rustc_hash::FxHashMap;

use super::network::MAX_NODES;
use super::node::{DESTINATION, Frame, Move, Node};
use crate::sim::Variant;

const ROUTERS_AT_HAND: usize = 4096;

pub type StateId = u32;
pub type FrameId = u32;
pub type FactsId = u32;
pub type Step = Move<FrameId>;

/// The facts about a node that other nodes' moves can depend on.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Facts {
    /// The frames that the node has sent, in the order of their numbers.
    pub sent: Vec<FrameId>,
    pub has_rebooted: bool,
    pub requests: u8,
    pub faults: u8,
}

#[derive(Clone, Copy, Debug)]
pub struct State {
    /// The state and move by which this state was first reached. Most routers are not kept, but rebuilt from this.
    origin: Option<(StateId, Step)>,
    pub node: u8,
    pub facts: FactsId,
    pub next_hops: [u8; MAX_NODES],
    pub admitted_by: u8,
    pub in_doubt: u8,
    pub has_short_timer: bool,
    pub has_late_writes: bool,
}

/// Numbers values in the order in which they come.
pub struct Numbering<T> {
    values: Vec<T>,
    numbers: FxHashMap<T, u32>,
}

impl<T: Clone + Eq + Hash> Numbering<T> {
    fn new() -> Self {
        Self { values: Vec::new(), numbers: FxHashMap::default() }
    }

    fn number(&mut self, value: T) -> u32 {
        *self.numbers.entry(value).or_insert_with_key(|value| {
            self.values.push(value.clone());
            self.values.len() as u32 - 1
        })
    }

    pub fn get(&self, number: u32) -> &T {
        &self.values[number as usize]
    }
}

pub struct Locals {
    variant: Variant,
    states: Vec<State>,
    by_fingerprint: FxHashMap<(u64, FactsId), StateId>,
    /// For each state, the moves made from it so far.
    moves: Vec<Vec<(Step, StateId)>>,
    /// A cache of routers in recently used states, indexed by the state's number modulo the length.
    at_hand: Vec<Option<(StateId, Box<Node>)>>,
    pub frames: Numbering<Frame>,
    pub facts: Numbering<Facts>,
}

impl Locals {
    /// Node N starts in state N.
    pub fn new(variant: Variant) -> Self {
        let mut locals = Self {
            variant,
            states: Vec::new(),
            by_fingerprint: FxHashMap::default(),
            moves: Vec::new(),
            at_hand: std::iter::repeat_with(|| None).take(ROUTERS_AT_HAND).collect(),
            frames: Numbering::new(),
            facts: Numbering::new(),
        };
        (0..MAX_NODES)
            .for_each(|place| _ = locals.number(&Node::new(variant, place), place as u8, Facts::default(), None));
        locals
    }

    pub fn count(&self) -> usize {
        self.states.len()
    }

    pub fn state(&self, id: StateId) -> State {
        self.states[id as usize]
    }

    pub fn facts_of(&self, id: StateId) -> &Facts {
        self.facts.get(self.state(id).facts)
    }

    pub fn after(&mut self, from: StateId, step: Step) -> StateId {
        if let Some(&(_, known)) = self.moves[from as usize].iter().find(|&&(made, _)| made == step) {
            return known;
        }
        let mut node = self.router_in(from);
        let mut facts = self.facts_of(from).clone();
        match step {
            Move::Ask => facts.requests += 1,
            Move::Lose(_) | Move::Suspect(_) | Move::Expire => facts.faults += 1,
            Move::Reboot => (facts.faults, facts.has_rebooted) = (facts.faults + 1, true),
            Move::Hear(_) | Move::Identify(_) | Move::Wait | Move::Write => {}
        }
        let sent = node.make(step.map(|frame| self.frames.get(frame)));
        facts.sent.extend(sent.into_iter().map(|frame| self.frames.number(frame.into())));

        let to = self.number(&node, self.state(from).node, facts, Some((from, step)));
        self.moves[from as usize].push((step, to));
        self.at_hand[to as usize % ROUTERS_AT_HAND] = Some((to, node.into()));
        to
    }

    /// Returns the destination's state once it has also answered `frames`, each as if it had heard no other.
    pub fn answering(&mut self, frames: &[FrameId]) -> StateId {
        let answered: Vec<StateId> =
            frames.iter().map(|&frame| self.after(DESTINATION as StateId, Move::Hear(frame))).collect();
        let sent = answered.iter().flat_map(|&state| &self.facts_of(state).sent).copied().collect();
        self.number(&Node::new(self.variant, DESTINATION), DESTINATION as u8, Facts { sent, ..Facts::default() }, None)
    }

    fn router_in(&mut self, id: StateId) -> Node {
        let slot = id as usize % ROUTERS_AT_HAND;
        if let Some((_, node)) = self.at_hand[slot].as_ref().filter(|(kept, _)| *kept == id) {
            return node.duplicate();
        }
        let State { origin, node: place, .. } = self.state(id);
        let Some((before, step)) = origin else { return Node::new(self.variant, place.into()) };
        let mut node = self.router_in(before);
        node.make(step.map(|frame| self.frames.get(frame)));
        self.at_hand[slot] = Some((id, node.duplicate().into()));
        node
    }

    fn number(&mut self, node: &Node, place: u8, mut facts: Facts, origin: Option<(StateId, Step)>) -> StateId {
        facts.sent.sort_unstable();
        facts.sent.dedup();
        let facts = self.facts.number(facts);
        *self.by_fingerprint.entry((node.fingerprint(), facts)).or_insert_with(|| {
            self.states.push(State {
                origin,
                node: place,
                facts,
                next_hops: node.next_hops(),
                admitted_by: node.admitted_by(),
                in_doubt: node.in_doubt(),
                has_short_timer: node.short_timer().is_some(),
                has_late_writes: node.has_late_writes(),
            });
            self.moves.push(Vec::new());
            self.states.len() as StateId - 1
        })
    }
}
