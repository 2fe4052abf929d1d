//! The nodes that announce one prefix, and the choice among them.

use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::pins::{self, Flow};
use crate::NodeAddr;

pub const MAX_OFFERS: usize = 8;

/// These stand in place of a standing, in an offer that has no edge.
const BARRED: u32 = 4;
const OWN_TOO: u32 = 5;

/// The health of an edge. The more a flow would lose by moving, the longer it stays with a failing edge: behind NAT, a
/// move ends a TCP connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(u32)]
pub enum Standing {
    Sound,
    /// New flows use another edge.
    Doubted,
    /// Only established TCP flows stay with this edge.
    Silent,
    /// All flows use another edge.
    Lost,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Offer {
    pub edge: NodeAddr,
    standing: u32,
}

impl Offer {
    pub fn new(edge: NodeAddr, standing: Standing) -> Self {
        Self { edge, standing: standing as u32 }
    }
}

/// The offers for one prefix, best first and padded with zeroes. A prefix with no offers is this node's own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(transparent)]
pub struct Offers([Offer; MAX_OFFERS]);

impl Offers {
    pub fn own() -> Self {
        Self::new_zeroed()
    }

    /// Returns the entry for an address that is not this node's, and that no packet may reach through the mesh.
    pub fn barred() -> Self {
        Self::of([Offer { edge: NodeAddr(0), standing: BARRED }])
    }

    /// Makes the prefix this node's own too, for what comes out of the mesh. That takes the place of the last offer.
    #[must_use]
    pub fn and_own(mut self) -> Self {
        self.0[MAX_OFFERS - 1] = Offer { edge: NodeAddr(0), standing: OWN_TOO };
        self
    }

    /// Keeps the first [`MAX_OFFERS`] offers of `ranked`.
    pub fn of(ranked: impl IntoIterator<Item = Offer>) -> Self {
        let mut offers = Self::new_zeroed();
        offers.0.iter_mut().zip(ranked).for_each(|(index, offer)| *index = offer);
        offers
    }

    pub fn edges(&self) -> impl Iterator<Item = NodeAddr> {
        self.0.iter().map(|offer| offer.edge).take_while(|edge| edge.0 != 0)
    }

    #[inline(always)]
    pub fn is_own(&self) -> bool {
        self.0[0].edge.0 | self.0[0].standing == 0 || self.0[MAX_OFFERS - 1].standing == OWN_TOO
    }

    #[inline(always)]
    pub(super) fn is_empty(&self) -> bool {
        self.0[0].edge.0 == 0
    }

    #[inline(always)]
    pub fn has_choice(&self) -> bool {
        self.0[1].edge.0 != 0
    }

    /// Returns the edge that `flow` is pinned to if its standing is still good enough, and otherwise the best edge.
    #[inline(always)]
    pub(super) fn choose(&self, flow: Flow, pinned: u32) -> NodeAddr {
        let best = self.0[0];
        let bearable = if flow.is_tcp() { Standing::Silent } else { Standing::Doubted } as u32;
        match self.0.iter().find(|offer| pins::short(offer.edge) == pinned) {
            Some(offer) if pinned != pins::NONE && offer.standing <= bearable.max(best.standing) => offer.edge,
            _ => best.edge,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Standing::{Doubted, Lost, Silent, Sound};
    use super::*;

    const BEST: NodeAddr = NodeAddr::new(10, 42, 0, 1);
    const PINNED: NodeAddr = NodeAddr::new(10, 42, 0, 2);

    fn choice(is_tcp: bool, best: Standing, pinned: Standing) -> NodeAddr {
        let offers = Offers::of([Offer::new(BEST, best), Offer::new(PINNED, pinned)]);
        offers.choose(Flow::new(7, is_tcp), pins::short(PINNED))
    }

    #[test]
    fn tcp_leaves_its_edge_last() {
        let standings = [Sound, Doubted, Silent, Lost];
        assert_eq!(standings.map(|pinned| choice(false, Sound, pinned)), [PINNED, PINNED, BEST, BEST]);
        assert_eq!(standings.map(|pinned| choice(true, Sound, pinned)), [PINNED, PINNED, PINNED, BEST]);
    }

    #[test]
    fn no_flow_leaves_for_an_edge_that_is_no_better() {
        assert_eq!([true, false].map(|is_tcp| choice(is_tcp, Lost, Lost)), [PINNED; 2]);
    }

    #[test]
    fn a_flow_with_no_pin_or_a_stale_one_takes_the_best() {
        let offers = Offers::of([Offer::new(BEST, Sound)]);
        assert_eq!(
            [pins::NONE, pins::short(PINNED)].map(|pinned| offers.choose(Flow::new(7, true), pinned)),
            [BEST; 2]
        );
    }
}
