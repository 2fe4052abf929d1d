//! Tests the search's reductions against a search without them.

use std::collections::BTreeSet;

use xdpmesh::cli::ProtocolName;

use super::local::FactsId;
use super::*;

/// Each node's facts and next hops.
type Situation = [(FactsId, [u8; MAX_NODES]); MAX_NODES];

fn explore(model: &mut Model, mut successors: impl FnMut(&mut Model, &View) -> Vec<StateId>) -> FxHashSet<Global> {
    let (mut seen, mut frontier): (FxHashSet<Global>, _) = ([START].into_iter().collect(), vec![START]);
    while let Some(global) = frontier.pop() {
        for node in 1..model.network.nodes() {
            let view = model.view(global, node);
            for state in successors(model, &view) {
                let next = model.after(global, node, state);
                frontier.extend(seen.insert(next).then_some(next));
            }
        }
    }
    seen
}

fn situation(model: &Model, global: Global) -> Situation {
    global.map(|id| model.locals.state(id)).map(|state| (state.facts, state.next_hops))
}

#[test]
fn the_reduced_search_reaches_every_combination_of_next_hops_that_a_plain_one_does() {
    for protocol in [ProtocolName::Dos, ProtocolName::Dir] {
        for (links, requests, faults) in
            [("DA,AB", 2, 1), ("DA,DB,AB", 1, 2), ("DA,DB,BC", 1, 1), ("DA,DB,AB,BC", 1, 1)]
        {
            let locals = Locals::new(Variant::new(protocol, None).unwrap());
            let model = &mut Model::new(links.parse().unwrap(), Bounds { requests, faults }, locals);
            let plain = explore(model, |model, view| {
                let options = model.options(view);
                let all = options.quiet.iter().chain(&options.loud);
                all.filter(|(_, way)| matches!(way, Some((0, _)))).map(|&(state, _)| state).collect()
            });
            let reduced = explore(model, |model, view| summarize(model, view).successors.into());

            let mut covered = BTreeSet::new();
            for &global in &reduced {
                let mut all = vec![global];
                for node in 1..model.network.nodes() {
                    let quiet = model.options(&model.view(global, node)).quiet;
                    let with =
                        |global: Global, state| std::array::from_fn(|at| if at == node { state } else { global[at] });
                    all = all
                        .iter()
                        .flat_map(|&global| quiet.iter().map(move |&(state, _)| with(global, state)))
                        .collect();
                }
                covered.extend(all.into_iter().map(|global| situation(model, global)));
            }
            let expected: BTreeSet<Situation> = plain.iter().map(|&global| situation(model, global)).collect();
            assert!(reduced.len() < plain.len(), "{protocol:?} on {links}");
            assert_eq!(
                expected.symmetric_difference(&covered).count(),
                0,
                "{protocol:?} on {links}, of {}",
                expected.len()
            );
        }
    }
}
