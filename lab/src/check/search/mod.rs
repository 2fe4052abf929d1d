//! The exhaustive search: every order of moves in one small network, breadth first, within bounds.

mod local;
mod model;
mod network;
mod node;
#[cfg(test)]
mod tests;
mod trace;
mod words;

use anyhow::{Result, ensure};
use rustc_hash::{FxHashMap, FxHashSet};

use self::local::{Locals, StateId};
use self::model::{Global, Model, View};
pub use self::network::Network;
use self::network::{MAX_NODES, members};
use self::node::DESTINATION;
pub use self::trace::Trace;
use crate::interrupt;
use crate::sim::{Variant, cycle_through};

const START: Global = [0, 1, 2, 3];
const STATES_PER_REPORT: usize = 1024;
/// The rough sizes of a network state, a node state and a cached summary, including their tables.
const STATE_BYTES: usize = 64;
const NODE_STATE_BYTES: usize = 512;
const SUMMARY_BYTES: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bounds {
    /// The most requests that all nodes together may flood for the destination.
    pub requests: u8,
    /// The most link failures, expiries and reboots, counted together. At most one is a reboot.
    pub faults: u8,
}

#[derive(Clone, Debug)]
pub struct Outcome {
    pub states: usize,
    pub node_states: usize,
    pub violation: Option<Trace>,
}

/// What the search keeps of a node's options.
struct Summary {
    /// For each destination, every next hop that quiet moves can bring.
    next_hops: [u8; MAX_NODES],
    successors: Box<[StateId]>,
}

/// Searches one network for a loop. Now and then it calls `report` with the number of states so far.
///
/// # Errors
///
/// Fails if it is interrupted, or would take more than about `max_bytes`.
pub fn search(
    variant: Variant,
    network: Network,
    bounds: Bounds,
    max_bytes: usize,
    report: impl Fn(usize),
) -> Result<Outcome> {
    let mut model = Model::new(network, bounds, Locals::new(variant));
    let mut summaries = FxHashMap::<View, Summary>::default();
    // Each state is queued with the index of the state that it came from.
    let mut queue: Vec<(Global, u32)> = vec![(START, 0)];
    let mut seen: FxHashSet<Global> = [START].into_iter().collect();

    let mut index = 0;
    let mut violation = None;
    while let (None, Some(&(global, _))) = (&violation, queue.get(index)) {
        let mut next_hops = [[0; MAX_NODES]; MAX_NODES];
        for (node, hops) in next_hops.iter_mut().enumerate().take(network.nodes()).skip(DESTINATION + 1) {
            let summary =
                summaries.entry(model.view(global, node)).or_insert_with_key(|view| summarize(&mut model, view));
            *hops = summary.next_hops;
            for &state in &summary.successors {
                let next = model.after(global, node, state);
                if seen.insert(next) {
                    queue.push((next, index as u32));
                }
            }
        }
        if let Some((dest, cycle)) = find_cycle(next_hops) {
            let back = std::iter::successors(Some(index), |&at| (at > 0).then(|| queue[at].1 as usize));
            let mut path: Vec<Global> = back.map(|at| queue[at].0).collect();
            path.reverse();
            violation = Some(Trace::replay(variant, &mut model, &path, dest, &cycle)?);
        }
        index += 1;
        if index % STATES_PER_REPORT == 0 {
            interrupt::check()?;
            report(queue.len());
            let bytes = queue.len() * STATE_BYTES + model.locals.count() * NODE_STATE_BYTES;
            if summaries.len() * SUMMARY_BYTES > max_bytes.saturating_sub(bytes).max(max_bytes / 16) / 2 {
                summaries = FxHashMap::default();
                model.clear_cache();
            }
            ensure!(
                bytes <= max_bytes,
                "{network} has over {} states: lower the bounds, or raise --memory",
                queue.len()
            );
        }
    }
    Ok(Outcome { states: queue.len(), node_states: model.locals.count(), violation })
}

fn summarize(model: &mut Model, view: &View) -> Summary {
    let options = model.options(view);
    let each = || options.quiet.iter().map(|&(state, _)| model.open_hops(view, state));
    let next_hops = std::array::from_fn(|dest| each().fold(0, |all, hops| all | hops[dest]));
    Summary { next_hops, successors: model.essential(view, &options.loud).into() }
}

/// Finds a destination whose next hops form a cycle. Such a cycle is really reachable: it uses one next hop of each of
/// its nodes, and each node gets that hop by quiet moves of its own.
fn find_cycle(next_hops: [[u8; MAX_NODES]; MAX_NODES]) -> Option<(usize, Vec<usize>)> {
    (0..MAX_NODES).find_map(|dest| {
        // Peels off the nodes that lead nowhere, which is much quicker than the search for the cycle itself.
        let leads_into = |set: u8, _| {
            members(set).filter(|&node| next_hops[node][dest] & set != 0).fold(0, |all, node| all | 1 << node)
        };
        let hops_of = |node: usize| members(next_hops[node][dest]).collect::<Vec<_>>();
        let mut trapped = members((0..MAX_NODES).fold(u8::MAX, leads_into));
        Some((dest, trapped.find_map(|node| cycle_through(node, &hops_of(node), hops_of))?))
    })
}
