//! The items that carry costs. docs/reference/wire-format.md is the specification. No input can make this panic.

use bytes::{Buf, BufMut};
use xdpmesh_common::NodeAddr;

use crate::metric::PathCost;
use crate::wire::{WireError, items, put_item};

const COST: u8 = 244;
const SEARCH: u8 = 245;
const CACHED: u8 = 247;
const HOP_COSTS: u8 = 248;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Purpose {
    /// The origin has no route.
    Find,
    /// The origin has a route, and asks the destination for any that costs at most `budget`.
    Refresh { budget: PathCost },
    /// The origin keeps a spare next hop alive. The request follows that hop's route, by unicast.
    Renew,
    /// The origin has begun to use a route, and offers the destination the way back. This too follows the route.
    Introduce,
}

/// What travels beside a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Search {
    pub dest: NodeAddr,
    pub origin: NodeAddr,
    pub purpose: Purpose,
    /// The cost from the origin to the node that holds the request.
    pub cost: PathCost,
}

impl Search {
    pub fn is_refresh(&self) -> bool {
        matches!(self.purpose, Purpose::Refresh { .. })
    }

    pub fn is_flood(&self) -> bool {
        self.purpose == Purpose::Find || self.is_refresh()
    }

    /// Returns whether a path that costs `more` from here on is of no interest to the origin.
    pub(super) fn exceeds_budget_with(&self, more: PathCost) -> bool {
        matches!(self.purpose, Purpose::Refresh { budget } if self.cost + more > budget)
    }

    /// Returns `None` for a purpose that this version does not know.
    fn parse(mut value: &[u8]) -> Result<Option<Self>, WireError> {
        let (dest, origin) = (NodeAddr(value.try_get_u32()?), NodeAddr(value.try_get_u32()?));
        let cost = PathCost(value.try_get_u16()?);
        let purpose = match value.try_get_u8()? {
            0 => Purpose::Find,
            1 => Purpose::Refresh { budget: PathCost(value.try_get_u16()?) },
            2 => Purpose::Renew,
            3 => Purpose::Introduce,
            _ => return Ok(None),
        };
        Ok(Some(Self { dest, origin, purpose, cost }))
    }

    pub(super) fn emit(&self, out: &mut Vec<u8>) {
        put_item(out, SEARCH, |value| {
            value.put_u32(self.dest.0);
            value.put_u32(self.origin.0);
            value.put_u16(self.cost.0);
            match self.purpose {
                Purpose::Find => value.put_u8(0),
                Purpose::Refresh { budget } => {
                    value.put_u8(1);
                    value.put_u16(budget.0);
                }
                Purpose::Renew => value.put_u8(2),
                Purpose::Introduce => value.put_u8(3),
            }
        });
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct PathItems {
    /// The cost of the sender's route to each of these destinations.
    pub costs: Vec<(NodeAddr, PathCost)>,
    pub searches: Vec<Search>,
    /// The destinations whose replies come from a relay's table.
    pub cached: Vec<NodeAddr>,
    /// The cost of each hop of the path that the frame's message lists, where the sender knows it.
    pub hop_costs: Vec<Option<PathCost>>,
}

impl PathItems {
    pub fn parse(body: &[u8]) -> Result<Self, WireError> {
        let mut found = Self::default();
        for (kind, mut value) in items(body)? {
            match kind {
                COST => found.costs.push((NodeAddr(value.try_get_u32()?), PathCost(value.try_get_u16()?))),
                SEARCH => found.searches.extend(Search::parse(value)?),
                CACHED => found.cached.push(NodeAddr(value.try_get_u32()?)),
                HOP_COSTS => {
                    while !value.is_empty() {
                        let cost = PathCost(value.try_get_u16()?);
                        found.hop_costs.push((cost.0 > 0).then_some(cost.max(PathCost::LEAST)));
                    }
                }
                _ => {}
            }
        }
        Ok(found)
    }
}

pub(super) fn put_cost(out: &mut Vec<u8>, dest: NodeAddr, cost: PathCost) {
    put_item(out, COST, |value| {
        value.put_u32(dest.0);
        value.put_u16(cost.0);
    });
}

pub(super) fn put_cached(out: &mut Vec<u8>, dest: NodeAddr) {
    put_item(out, CACHED, |value| value.put_u32(dest.0));
}

pub(crate) fn put_hop_costs(out: &mut Vec<u8>, costs: impl Iterator<Item = Option<PathCost>>) {
    put_item(out, HOP_COSTS, |value| costs.for_each(|cost| value.put_u16(cost.unwrap_or_default().0)));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn items_have_the_documented_bytes() {
        let (dest, origin, mut body) = (NodeAddr::new(10, 42, 0, 9), NodeAddr::new(10, 42, 0, 1), Vec::new());
        put_cost(&mut body, dest, PathCost(258));
        Search { dest, origin, purpose: Purpose::Refresh { budget: PathCost(99) }, cost: PathCost(21) }.emit(&mut body);
        assert_eq!(body, [244, 6, 10, 42, 0, 9, 1, 2, 245, 13, 10, 42, 0, 9, 10, 42, 0, 1, 0, 21, 1, 0, 99]);
    }

    proptest::proptest! {
        #[test]
        fn items_survive_being_written_and_no_value_causes_a_panic(ends: [u32; 2], costs: [u16; 2], value: Vec<u8>) {
            let ([dest, origin], [cost, budget], mut body) = (ends.map(NodeAddr), costs.map(PathCost), Vec::new());
            let purposes = [Purpose::Find, Purpose::Refresh { budget }, Purpose::Renew, Purpose::Introduce];
            let searches = purposes.map(|purpose| Search { dest, origin, purpose, cost }).to_vec();
            put_cost(&mut body, dest, cost);
            put_cached(&mut body, origin);
            searches.iter().for_each(|search| search.emit(&mut body));
            let hop_costs = vec![Some(cost.max(PathCost::LEAST)), None];
            put_hop_costs(&mut body, hop_costs.iter().copied());
            assert_eq!(PathItems::parse(&[&[HOP_COSTS, value.len() as u8], &value[..]].concat()).is_ok(), value.len() % 2 == 0);
            assert_eq!(PathItems::parse(&body), Ok(PathItems { costs: vec![(dest, cost)], searches, cached: vec![origin], hop_costs }));
            for (kind, least) in [(COST, 6), (SEARCH, 11), (CACHED, 4)] {
                let parsed = PathItems::parse(&[&[kind, value.len() as u8], &value[..]].concat());
                assert!(if value.len() < least { parsed.is_err() } else { value.len() < 13 || parsed.is_ok() });
            }
        }
    }
}
