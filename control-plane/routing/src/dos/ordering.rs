//! Labels, and the rules that keep them in order: NIAO, SAC and IOC.

use xdpmesh_common::Link;

use super::DosRule;
use crate::ordered::OrderedEntry;
use crate::ordered::Successor;
use crate::ordered::Successors;

/// A node's rank in one destination's order. Routes lead to lower labels.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Label(pub u128);

impl Label {
    /// The label that a destination advertises for itself.
    pub const DESTINATION: Self = Self(1);
    /// The label of a node that has advertised none.
    pub const INFINITY: Self = Self(u128::MAX);

    /// Returns the label that is `skip` lower, or half of this one where less room is left.
    fn below(self, skip: u128) -> Self {
        Self(self.0.saturating_sub(skip).max(self.0 / 2))
    }
}

/// One node's part of one destination's successor graph.
#[derive(Clone, Debug, Hash)]
pub(super) struct Ordering {
    /// The paper's `ao`.
    advertised: Label,
    /// The paper's `S`, each with its `so`.
    successors: Successors<Label>,
    without: Option<DosRule>,
}

impl Ordering {
    pub fn unlabelled(without: Option<DosRule>) -> Self {
        Self { advertised: Label::INFINITY, successors: Successors::NONE, without }
    }

    pub fn advertised(&self) -> Label {
        self.advertised
    }

    /// SAC: a successor must advertise a label below every label that this node has advertised.
    fn is_feasible(&self, offered: Label) -> bool {
        offered < self.advertised || self.without == Some(DosRule::Sac)
    }

    /// NIAO: the advertised label never rises.
    fn non_increasing(&self, wanted: Label) -> Label {
        wanted.min(self.advertised)
    }

    /// IOC: a node advertises only above all its successors, and drops those that are not below.
    fn restore_internal_order(&mut self) {
        self.successors.retain(|successor| successor.label < self.advertised || self.without == Some(DosRule::Ioc));
    }

    fn advertise(&mut self, wanted: Label) -> Label {
        self.advertised = self.non_increasing(wanted);
        self.restore_internal_order();
        self.advertised
    }

    /// Returns the label to ask for when relaying a request for `requested` (procedure 4, equations 5 and 6).
    pub fn relayed_request(&self, requested: Label, skip: u128) -> Label {
        self.non_increasing(requested.below(skip))
    }

    /// Returns whether some label lies between a successor's label and the requested one (equation 7).
    pub fn can_answer(&self, requested: Label) -> bool {
        self.successors.lowest().is_some_and(|lowest| lowest.0 + 1 < requested.0)
    }

    /// Procedure 5: takes the highest label that answers `requested` with room to skip.
    pub fn answer(&mut self, requested: Label, skip: u128) -> Option<Label> {
        let lowest = self.successors.lowest().filter(|_| self.can_answer(requested))?;
        Some(self.advertise(requested.below(skip).max(Label(lowest.0 + 1))))
    }

    /// Works like [`Self::answer`], but gives up room to keep every successor that lies low enough. The one with the
    /// lowest label need not be the cheapest, or the one that carries the traffic.
    pub fn answer_keeping(&mut self, requested: Label, skip: u128) -> Option<Label> {
        let labels = self.successors.iter().map(|successor| successor.label);
        let highest = labels.filter(|label| label.0 + 1 < requested.0).max()?;
        Some(self.advertise(requested.below(skip).max(Label(highest.0 + 1))))
    }

    /// Takes a label with which to relay an unrequested advertisement of `offered`. The label lies above all
    /// successors, so another node's flood moves no traffic.
    pub fn pass_on(&mut self, offered: Label, skip: u128) -> Option<Label> {
        let highest = self.successors.iter().map(|successor| successor.label).max()?;
        let wanted = Label(highest.max(offered).0.saturating_add(skip).min(Label::INFINITY.0 - 1));
        (highest < wanted).then(|| self.advertise(wanted))
    }

    /// Procedure 6: takes `new` as a successor if it is feasible.
    pub fn accept(&mut self, new: Successor<Label>) -> bool {
        let is_feasible = self.is_feasible(new.label);
        if is_feasible {
            self.successors.insert(new);
        }
        is_feasible
    }
}

impl OrderedEntry for Ordering {
    type Label = Label;

    fn successors(&self) -> &Successors<Label> {
        &self.successors
    }

    fn successors_mut(&mut self) -> &mut Successors<Label> {
        &mut self.successors
    }

    fn has_advertised(&self) -> bool {
        self.advertised != Label::INFINITY
    }

    fn label_and_predecessors(&self) -> (Label, &[Link]) {
        (self.advertised, &[])
    }

    fn restore(&mut self, label: Label, _: &[Link]) {
        self.advertised = label;
    }

    fn number(label: Label) -> u128 {
        label.0
    }

    fn label(number: u128) -> Label {
        Label(number)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn successor(iface: u8, label: u128, distance: u8) -> Successor<Label> {
        Successor::by_hops(Link { iface, ..Link::default() }, Label(label), distance)
    }

    fn labels(ordering: &Ordering) -> Vec<u128> {
        ordering.successors().iter().map(|successor| successor.label.0).collect()
    }

    fn at_100_over(successors: &[u128]) -> Ordering {
        let mut ordering = Ordering { advertised: Label(100), ..Ordering::unlabelled(None) };
        (0..).zip(successors).for_each(|(iface, &label)| ordering.successors.insert(successor(iface, label, 1)));
        ordering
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
    fn an_answer_can_keep_all_successors_below_the_request() {
        let mut ordering = at_100_over(&[50, 80, 90]);
        assert_eq!(ordering.answer_keeping(Label(90), 10), Some(Label(81)));
        assert_eq!(labels(&ordering), [50, 80]);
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
