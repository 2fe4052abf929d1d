//! Labels, and the rules that keep them in order: NIAO, SAC and IOC.
//!
//! The invariant: every successor's stored label is below this node's
//! advertised one, and no lower than the label that the successor has now.

use xdpmesh_common::Link;
use xdpmesh_common::route::MAX_HOPS;

use crate::Instant;

/// A place in one destination's order. Routes lead to lower labels.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Label(pub u128);

impl Label {
    /// What a destination answers for itself.
    pub const DESTINATION: Self = Self(1);
    /// The label of a node that has advertised none.
    pub const INFINITY: Self = Self(u128::MAX);

    /// `skip` lower, or half way down where less room is left.
    fn below(self, skip: u128) -> Self {
        Self(self.0.saturating_sub(skip).max(self.0 / 2))
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Successor {
    pub link: Link,
    /// The paper's `so`.
    pub label: Label,
    /// Hops to the destination, this one included.
    pub distance: u8,
    pub expires: Instant,
}

/// One node's part of one destination's successor graph.
#[derive(Clone, Debug)]
pub(super) struct Ordering {
    /// The paper's `ao`.
    advertised: Label,
    /// The paper's `S`, nearest first.
    successors: Vec<Successor>,
}

impl Ordering {
    pub const UNLABELLED: Self = Self { advertised: Label::INFINITY, successors: Vec::new() };

    pub fn advertised(&self) -> Label {
        self.advertised
    }

    pub fn successors(&self) -> &[Successor] {
        &self.successors
    }

    /// SAC: a successor must advertise a label below every label that this node has advertised.
    fn is_feasible(&self, offered: Label) -> bool {
        offered < self.advertised
    }

    /// NIAO: the advertised label never rises.
    fn non_increasing(&self, wanted: Label) -> Label {
        wanted.min(self.advertised)
    }

    /// IOC: a node advertises only above all its successors, and drops those that are not below.
    fn restore_internal_order(&mut self) {
        self.successors.retain(|successor| successor.label < self.advertised);
    }

    fn advertise(&mut self, wanted: Label) -> Label {
        self.advertised = self.non_increasing(wanted);
        self.restore_internal_order();
        self.advertised
    }

    /// Procedure 4, equations 5 and 6: the label to ask for on behalf of `requested`.
    pub fn relayed_request(&self, requested: Label, skip: u128) -> Label {
        self.non_increasing(requested.below(skip))
    }

    /// Equation 7: some label lies between a successor's and the requested one.
    pub fn can_answer(&self, requested: Label) -> bool {
        self.lowest().is_some_and(|lowest| lowest.0 + 1 < requested.0)
    }

    /// Procedure 5: takes the highest label that answers `requested` with room to skip.
    pub fn answer(&mut self, requested: Label, skip: u128) -> Option<Label> {
        let lowest = self.lowest().filter(|_| self.can_answer(requested))?;
        Some(self.advertise(requested.below(skip).max(Label(lowest.0 + 1))))
    }

    /// Takes a label to pass on an unrequested advertisement that came with `offered`.
    /// It lies above all successors, so a stranger's flood moves no traffic.
    pub fn pass_on(&mut self, offered: Label, skip: u128) -> Option<Label> {
        let highest = self.successors.iter().map(|successor| successor.label).max()?;
        let wanted = Label(highest.max(offered).0.saturating_add(skip).min(Label::INFINITY.0 - 1));
        (highest < wanted).then(|| self.advertise(wanted))
    }

    /// Procedure 6: takes `new` as a successor if it is feasible.
    pub fn accept(&mut self, mut new: Successor) -> bool {
        if !self.is_feasible(new.label) {
            return false;
        }
        if let Some(old) = self.remove(new.link) {
            // By NIAO, the lower of a neighbour's labels is the later one.
            new.label = new.label.min(old.label);
            new.expires = new.expires.max(old.expires);
        }
        let place = self.successors.partition_point(|other| other.distance <= new.distance);
        self.successors.insert(place, new);
        if self.successors.len() > MAX_HOPS {
            // The farthest goes, unless it has the lowest label: a request may depend on that.
            let is_needed = self.successors[..MAX_HOPS].iter().all(|s| s.label > self.successors[MAX_HOPS].label);
            self.successors.remove(MAX_HOPS - usize::from(is_needed));
        }
        true
    }

    pub fn remove(&mut self, link: Link) -> Option<Successor> {
        let place = self.successors.iter().position(|successor| successor.link == link)?;
        Some(self.successors.remove(place))
    }

    pub fn extend(&mut self, link: Link, expires: Instant) {
        for successor in self.successors.iter_mut().filter(|successor| successor.link == link) {
            successor.expires = successor.expires.max(expires);
        }
    }

    /// True if there were any.
    pub fn remove_expired(&mut self, now: Instant) -> bool {
        self.successors.extract_if(.., |successor| successor.expires <= now).count() > 0
    }

    fn lowest(&self) -> Option<Label> {
        self.successors.iter().map(|successor| successor.label).min()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn successor(iface: u8, label: u128, distance: u8) -> Successor {
        Successor {
            link: Link { iface, ..Link::default() },
            label: Label(label),
            distance,
            expires: Instant::default(),
        }
    }

    fn labels(ordering: &Ordering) -> Vec<u128> {
        ordering.successors().iter().map(|successor| successor.label.0).collect()
    }

    fn at_100_over(successors: &[u128]) -> Ordering {
        let successors = (0..).zip(successors).map(|(iface, &label)| successor(iface, label, 1)).collect();
        Ordering { advertised: Label(100), successors }
    }

    #[test]
    fn sac_is_strict() {
        let mut ordering = at_100_over(&[]);
        assert!(!ordering.accept(successor(0, 100, 1)));
        assert!(ordering.accept(successor(0, 99, 1)));
    }

    #[test]
    fn niao_holds_for_a_request_from_above() {
        let mut ordering = at_100_over(&[50]);
        assert_eq!(ordering.relayed_request(Label(200), 10), Label(100));
        assert_eq!(ordering.answer(Label(200), 10), Some(Label(100)));
        assert_eq!(ordering.pass_on(Label(200), 10), Some(Label(100)));
    }

    #[test]
    fn ioc_drops_the_successors_that_an_answer_passes() {
        let mut ordering = at_100_over(&[50, 80, 90]);
        assert_eq!(ordering.answer(Label(90), 10), Some(Label(80)));
        assert_eq!(labels(&ordering), [50]);
    }

    #[test]
    fn an_answer_needs_a_label_in_between_and_skips_what_it_can() {
        assert_eq!(at_100_over(&[50]).answer(Label(51), 10), None);
        assert_eq!(at_100_over(&[50]).answer(Label(52), 10), Some(Label(51)));
        assert_eq!(at_100_over(&[]).answer(Label::INFINITY, 10), None);
    }

    #[test]
    fn a_full_set_keeps_the_nearest_and_the_lowest() {
        let mut ordering = at_100_over(&[61, 62, 63, 64]);
        ordering.accept(successor(8, 70, 5));
        assert_eq!(labels(&ordering), [61, 62, 63, 64]);
        ordering.accept(successor(9, 40, 5));
        assert_eq!(labels(&ordering), [61, 62, 63, 40]);
    }
}
