//! The quality and the rate of each link over the time of a run.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{Action, Step};
use crate::link::Phy;

type Direction = (usize, usize);

/// The run's qualities and rates. Scripts are known beforehand, so a lookup needs only the time.
#[derive(Clone, Debug, Default)]
pub struct Phys {
    of_topology: BTreeMap<Direction, Phy>,
    /// What the script's `link` and `heal` steps set, in the order of their times.
    scripted: BTreeMap<Direction, Vec<(Duration, Phy)>>,
}

impl Phys {
    pub fn new(of_topology: BTreeMap<Direction, Phy>, steps: &[(Step, Phy)]) -> Self {
        let mut scripted = BTreeMap::<_, Vec<_>>::new();
        for &(Step { at, action }, phy) in steps {
            if let Action::Link(ends, _) | Action::Heal(ends) = action {
                ends.directions().for_each(|direction| scripted.entry(direction).or_default().push((at, phy)));
            }
        }
        scripted.retain(|_, changes| changes.iter().any(|&(_, phy)| phy != Phy::default()));
        scripted.values_mut().for_each(|changes| changes.sort_by_key(|&(at, _)| at));
        Self { of_topology, scripted }
    }

    pub fn is_empty(&self) -> bool {
        self.of_topology.is_empty() && self.scripted.is_empty()
    }

    pub fn at(&self, direction: Direction, now: Duration) -> Phy {
        let changes = self.scripted.get(&direction).map_or(&[][..], Vec::as_slice);
        let latest = changes[..changes.partition_point(|&(at, _)| at <= now)].last();
        let of_topology = self.of_topology.get(&direction).copied().unwrap_or_default();
        latest.map_or(of_topology, |(_, phy)| phy.or(of_topology))
    }

    /// Lists each time at which a direction gets new values, with those values.
    pub fn changes(&self) -> impl Iterator<Item = (Duration, Direction, Phy)> {
        let first = self.of_topology.keys().map(|&direction| (Duration::ZERO, direction));
        let later =
            self.scripted.iter().flat_map(|(&direction, list)| list.iter().map(move |&(at, _)| (at, direction)));
        first.chain(later).map(|(at, direction)| (at, direction, self.at(direction, at)))
    }

    pub fn has_rates(&self) -> bool {
        self.changes().any(|(.., phy)| phy.rate.is_some())
    }

    pub fn has_scripted_quality(&self) -> bool {
        self.scripted.values().flatten().any(|(_, phy)| phy.quality.is_some())
    }
}
