//! Sequence numbers, and the rules that keep a destination's nodes in order.

use std::cmp::Ordering;

use xdpmesh_common::Link;

use super::AodvRule;
use crate::ordered::OrderedEntry;
use crate::ordered::Successor;
use crate::ordered::Successors;

/// A destination's sequence number. It wraps, so the newer of two is told by their difference (RFC 3561, 6.1).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Sequence(pub u32);

impl Sequence {
    #[must_use]
    pub fn next(self) -> Self {
        Self(self.0.wrapping_add(1))
    }

    pub fn is_newer_than(self, other: Self) -> bool {
        self.0.wrapping_sub(other.0) as i32 > 0
    }

    #[must_use]
    pub fn or_newer(self, other: Option<Self>) -> Self {
        other.filter(|other| other.is_newer_than(self)).unwrap_or(self)
    }
}

/// A node's rank among the nodes with the same sequence number. Under AODV it is just the hop count.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Rank {
    pub level: u8,
    /// The depth in a branch. It is positive if the branch leads to its level's node on the primary route, and negative
    /// if the branch leads away.
    pub depth: i8,
    pub tie_break: u32,
}

impl Rank {
    /// The rank of a route that has broken or expired.
    const INVALID: Self = Self { level: u8::MAX, depth: i8::MAX, tie_break: u32::MAX };
    /// The rank of a node that has a route from a search, but no role in that search yet.
    pub(crate) const UNPLACED: Self = Self { tie_break: 0, ..Self::INVALID };

    pub fn of_hops(level: u8) -> Self {
        Self { level, ..Self::default() }
    }
}

/// Routes lead to lower labels: to a newer sequence number, or with the same to a lower rank.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Label {
    pub sequence: Sequence,
    pub rank: Rank,
}

impl Label {
    pub fn of_hops(sequence: Sequence, hops: u8) -> Self {
        Self { sequence, rank: Rank::of_hops(hops) }
    }

    /// Returns the label of a node that is one hop farther from the destination.
    pub fn one_hop_on(self) -> Self {
        Self::of_hops(self.sequence, self.rank.level.saturating_add(1))
    }
}

impl Ord for Label {
    fn cmp(&self, other: &Self) -> Ordering {
        (other.sequence.0.wrapping_sub(self.sequence.0) as i32).cmp(&0).then(self.rank.cmp(&other.rank))
    }
}

impl PartialOrd for Label {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

/// One node's route to one destination, valid or not.
#[derive(Clone, Debug, Hash)]
pub(crate) struct Entry {
    /// This node's label, which never rises. It is `None` if nothing is known of the destination.
    label: Option<Label>,
    successors: Successors<Label>,
    /// Whether this node has advertised the route. The flag replaces the RFC's list of precursors.
    is_offered: bool,
    is_multipath: bool,
    without: Option<AodvRule>,
}

impl Entry {
    pub fn blank(is_multipath: bool, without: Option<AodvRule>) -> Self {
        Self { label: None, successors: Successors::NONE, is_offered: false, is_multipath, without }
    }

    pub fn sequence(&self) -> Option<Sequence> {
        self.label.map(|label| label.sequence)
    }

    /// Returns the label, or `None` if the route is not valid.
    pub fn valid_label(&self) -> Option<Label> {
        self.label.filter(|_| !self.successors.is_empty())
    }

    pub fn is_offered(&self) -> bool {
        self.is_offered
    }

    fn is_feasible(&self, offered: Label, own: Label) -> bool {
        offered < own || self.without == Some(AodvRule::Feasibility)
    }

    /// Takes the route through `new` if it is fresher or shorter (section 6.2), and with it the label `own`. Otherwise
    /// `new` may still become an alternative.
    pub fn accept(&mut self, new: Successor<Label>, own: Label) -> bool {
        if self.label.is_some_and(|label| label <= own) || !self.is_feasible(new.label, own) {
            return if self.is_multipath { self.add_alternative(new) } else { self.renew(new) };
        }
        self.lower_to(own);
        self.successors.insert(new);
        true
    }

    /// Takes the label `own` if it is lower than the present one and a successor remains below it.
    pub fn move_to(&mut self, own: Label) {
        if self.label > Some(own) && self.successors.lowest().is_some_and(|lowest| lowest < own) {
            self.lower_to(own);
        }
    }

    fn lower_to(&mut self, own: Label) {
        let keeps_all = self.without == Some(AodvRule::Reversal);
        self.successors.retain(|old| self.is_multipath && (old.label < own || keeps_all));
        self.label = Some(own);
    }

    pub fn add_alternative(&mut self, new: Successor<Label>) -> bool {
        let is_feasible = self.valid_label().is_some_and(|own| self.is_feasible(new.label, own));
        if is_feasible {
            self.successors.insert(new);
        }
        is_feasible
    }

    /// Extends the lifetime of an existing successor, and never adds one.
    pub fn renew(&mut self, again: Successor<Label>) -> bool {
        let is_renewed = self.leads_by(again.link) && self.valid_label().is_some_and(|own| again.label < own);
        if is_renewed {
            self.successors.extend(again.link, again.expires);
        }
        is_renewed
    }

    pub fn leads_by(&self, link: Link) -> bool {
        self.successors.iter().any(|successor| successor.link == link)
    }

    /// Returns the label to advertise, and marks the route as offered.
    pub fn offer(&mut self) -> Option<Label> {
        self.valid_label().inspect(|_| self.is_offered = true)
    }

    /// Keeps the newer of the stored and the reported sequence number. Section 6.11 copies the reported one, but a late
    /// error would then raise the label again.
    pub fn note_error(&mut self, reported: Sequence) {
        let Some(label) = &mut self.label else { return };
        let copies = self.without == Some(AodvRule::ErrorSequence);
        label.sequence = if copies { reported } else { label.sequence.or_newer(Some(reported)) };
    }
}

impl OrderedEntry for Entry {
    type Label = Label;

    fn successors(&self) -> &Successors<Label> {
        &self.successors
    }

    fn successors_mut(&mut self) -> &mut Successors<Label> {
        &mut self.successors
    }

    /// A source keeps its sequence number too, so that no stale route answers its next request.
    fn has_advertised(&self) -> bool {
        true
    }

    /// Raises the sequence number of a broken or expired route (section 6.1), so that no upstream node can answer.
    fn note_successor_lost(&mut self) {
        if let Some(label) = self.label.filter(|label| self.successors.is_empty() && label.rank != Rank::INVALID) {
            self.label = Some(Label { sequence: label.sequence.next(), rank: Rank::INVALID });
        }
    }

    fn label_and_predecessors(&self) -> (Label, &[Link]) {
        (self.label.unwrap_or(Label { sequence: Sequence::default(), rank: Rank::INVALID }), &[])
    }

    fn restore(&mut self, label: Label, _: &[Link]) {
        (self.label, self.is_offered) = (Some(label), true);
    }

    fn number(Label { sequence, rank }: Label) -> u128 {
        let (level, depth) = (u128::from(rank.level), u128::from(rank.depth as u8));
        u128::from(sequence.0) << 48 | level << 40 | depth << 32 | u128::from(rank.tie_break)
    }

    fn label(number: u128) -> Label {
        let rank = Rank { level: (number >> 40) as u8, depth: (number >> 32) as i8, tie_break: number as u32 };
        Label { sequence: Sequence((number >> 48) as u32), rank }
    }
}

#[cfg(test)]
mod tests {
    use xdpmesh_common::Mac;

    use super::*;

    fn offer(entry: &mut Entry, neighbor: u8, sequence: u32, hops: u8) -> bool {
        let (link, label) = (Link { iface: 0, mac: Mac([neighbor; 6]) }, Label::of_hops(Sequence(sequence), hops));
        entry.accept(Successor::by_hops(link, label, hops + 1), label.one_hop_on())
    }

    fn break_route(entry: &mut Entry) {
        entry.successors.retain(|_| false);
        entry.note_successor_lost();
    }

    #[test]
    fn a_route_gives_way_to_a_fresher_or_a_shorter_one_across_the_wrap() {
        let entry = &mut Entry::blank(false, None);
        let offers = [(1, u32::MAX, 3), (2, u32::MAX, 3), (3, u32::MAX, 2), (4, u32::MAX - 1, 0), (5, 0, 9)];
        assert_eq!(
            offers.map(|(by, sequence, hops)| offer(entry, by, sequence, hops)),
            [true, false, true, false, true]
        );
        assert_eq!(entry.successors.iter().count(), 1);
    }

    #[test]
    fn a_late_error_does_not_let_a_stale_route_back() {
        for (without, is_taken) in [(None, false), (Some(AodvRule::ErrorSequence), true)] {
            let entry = &mut Entry::blank(false, without);
            offer(entry, 1, 7, 1);
            break_route(entry);
            entry.note_error(Sequence(7));
            assert_eq!(offer(entry, 2, 7, 3), is_taken);
        }
    }

    #[test]
    fn a_label_survives_its_note() {
        let label = Label { sequence: Sequence(u32::MAX), rank: Rank { level: 200, depth: -3, tie_break: 1 << 31 } };
        assert_eq!(Entry::label(Entry::number(label)), label);
    }
}
