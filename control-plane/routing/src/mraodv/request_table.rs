//! One node's part of one search: the paper's neighbour table.

use std::cmp::Ordering::{Greater, Less};

use xdpmesh_common::{Link, NodeAddr};

use crate::aodv::ordering::Label;
use crate::aodv::wire::Step;

/// Of its downstream nodes, and of the others. More are ignored.
const MAX_NEIGHBORS: usize = 24;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Search {
    pub dest: NodeAddr,
    pub origin: NodeAddr,
    pub id: u32,
}

/// A neighbour's latest reply. It never becomes a next hop from here: the neighbour may have restarted since.
#[derive(Clone, Copy, Debug, Hash)]
pub(super) struct Offer {
    pub link: Link,
    pub label: Label,
    pub step: Step,
    pub names_this_node: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) enum Role {
    /// Replies may come before the request does.
    #[default]
    Unasked,
    Waiting,
    /// In a branch that leads back to the primary route, with the label that this gave it.
    Reversed(Label),
    /// It is on the primary route, or its branch leads away from that, or it is pruned.
    Decided,
}

/// The lists are in the order of their links, so that a checker does not tell apart the orders of arrival.
#[derive(Clone, Debug, Default, Hash)]
pub(super) struct Tree {
    pub role: Role,
    /// The sender of the first copy. The origin has none.
    pub upstream: Option<(Link, NodeAddr)>,
    /// Only MNH needs it.
    pub hops_from_origin: u8,
    /// Whether the neighbours have had time to reply.
    pub is_settled: bool,
    downstream: Vec<Link>,
    offers: Vec<Offer>,
}

impl Tree {
    /// Only later replies matter from now on, as alternatives.
    pub fn decide(&mut self) {
        *self = Self { role: Role::Decided, ..Self::default() };
    }

    pub fn offers(&self) -> &[Offer] {
        &self.offers
    }

    pub fn note_downstream(&mut self, link: Link) {
        if let (Err(index), ..MAX_NEIGHBORS) = (self.downstream.binary_search(&link), self.downstream.len()) {
            self.downstream.insert(index, link);
        }
    }

    /// One that this node's role depends on is always kept.
    pub fn note_offer(&mut self, offer: Offer) {
        let is_needed = offer.names_this_node || self.is_upstream(&offer);
        match self.offers.binary_search_by_key(&offer.link, |known| known.link) {
            Ok(index) => self.offers[index] = offer,
            Err(index) if self.offers.len() < MAX_NEIGHBORS => self.offers.insert(index, offer),
            Err(index) if is_needed => self.offers[index.min(MAX_NEIGHBORS - 1)] = offer,
            Err(_) => {}
        }
    }

    pub fn forget(&mut self, link: Link) {
        self.downstream.retain(|&known| known != link);
        self.offers.retain(|offer| offer.link != link);
    }

    pub fn is_upstream(&self, offer: &Offer) -> bool {
        self.upstream.is_some_and(|(link, _)| link == offer.link)
    }

    pub fn is_leaf(&self) -> bool {
        self.downstream.is_empty()
    }

    /// How many neighbours are in a branch that is nearer the destination than `own`, and how many in a farther one.
    pub fn other_branches(&self, own: Label) -> [usize; 2] {
        let others = self.offers.iter().map(|offer| offer.label).filter(|other| other.sequence == own.sequence);
        [Less, Greater].map(|side| others.clone().filter(|other| other.rank.level.cmp(&own.rank.level) == side).count())
    }
}
