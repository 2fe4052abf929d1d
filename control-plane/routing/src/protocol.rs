//! What a routing protocol provides.

use std::hash::{Hash, Hasher};
use std::time::Duration;

use xdpmesh_common::event::Event;
use xdpmesh_common::packet::Ipv4;
use xdpmesh_common::tables::RestartState;
use xdpmesh_common::{Link, NodeAddr};

pub use crate::context::Context;
use crate::encapsulation::Codec;
pub use crate::fib::NextHop;
use crate::wire::WireError;
use crate::{HOLD_DOWN, Instant, fragment};

/// One try of a search: its hop limit, and how many milliseconds it waits for a reply.
pub type Attempt = (u8, u64);

/// No search goes further than this.
pub(crate) const MAX_SEARCH_HOPS: u8 = 30;
/// The default attempts of a search (DOS, section IV).
pub(crate) const EXPANDING_RING: [Attempt; 5] = [(2, 60), (6, 140), (30, 500), (30, 1000), (30, 1000)];

pub trait Protocol {
    fn name(&self) -> &'static str;

    /// Returns the envelope kind of the protocol's frames.
    fn kind(&self) -> u8;

    /// Returns the codec, if a standard defines a format for the protocol's frames.
    fn codec(&self) -> Option<&'static dyn Codec> {
        None
    }

    #[deprecated(note = "use `codec`")]
    fn carrier(&self) -> Option<&'static dyn Codec> {
        self.codec()
    }

    /// Handles the body of a neighbour's frame. `overheard` is set if the frame was for another station.
    ///
    /// # Errors
    /// Fails if the body is malformed, in which case none of it takes effect.
    fn handle_frame(&mut self, cx: &mut Context<'_>, from: Link, overheard: bool, body: &[u8])
    -> Result<(), WireError>;

    /// Checks that [`Self::handle_frame`] would accept `body`.
    ///
    /// # Errors
    /// Returns the error that [`Self::handle_frame`] would return.
    fn check_frame(&self, _cx: &Context<'_>, _body: &[u8]) -> Result<(), WireError> {
        Ok(())
    }

    /// Makes one attempt to find a route, at most `hop_limit` hops far.
    fn request_route(&mut self, cx: &mut Context<'_>, dest: NodeAddr, hop_limit: u8);

    /// Handles a packet, `relayed` or local, for which the dataplane had no next hop.
    fn handle_miss(&mut self, cx: &mut Context<'_>, dest: NodeAddr, relayed: bool);

    /// Handles a lost link. No route may use `link` once this returns.
    fn handle_link_lost(&mut self, cx: &mut Context<'_>, link: Link);

    #[deprecated(note = "an idle next hop gets no echoes, so the router never calls this")]
    fn handle_spare_lapsed(&mut self, cx: &mut Context<'_>, link: Link) {
        self.handle_link_lost(cx, link);
    }

    fn handle_timer(&mut self, cx: &mut Context<'_>);

    fn deadline(&self) -> Option<Instant>;

    fn describe(&self, dest: NodeAddr) -> Option<RouteDetail>;

    /// Returns how long after its start a router relays for no router of the first release. Zero means that the
    /// protocol has no labels to forget, so that routes through a router outlast its restart and nobody is refused.
    fn hold_down(&self) -> Duration {
        HOLD_DOWN
    }

    fn attempts(&self) -> &'static [Attempt] {
        &EXPANDING_RING
    }

    /// Returns the first attempt, counted from 0, that may use a distrusted link.
    fn first_last_resort(&self) -> usize {
        3
    }

    /// Takes over the route, restart state or learned route that an earlier daemon left for `dest`. Returns false if
    /// the route and its restart state must be removed.
    fn resume(&mut self, _cx: &mut Context<'_>, _dest: NodeAddr, _state: Option<&RestartState>) -> bool {
        false
    }

    /// Is called when `packet` starts a search. Returns true to send the packet at once, as the first attempt.
    fn searches_with(&mut self, _cx: &mut Context<'_>, _packet: &Ipv4) -> bool {
        false
    }

    /// Is called once no more packets are held for `dest`.
    fn handle_search_ended(&mut self, _cx: &mut Context<'_>, _dest: NodeAddr) {}

    /// Sees each event from the dataplane before the router acts on it.
    fn handle_event(&mut self, _cx: &mut Context<'_>, _event: Event<'_>) {}

    /// Is called when an echo shows that `link` works both ways. Returns true if searches should ask again at once.
    fn handle_link_answered(&mut self, _cx: &mut Context<'_>, _link: Link) -> bool {
        false
    }

    /// Is called while a relayed packet waits to be salvaged and the dataplane has no route for it.
    fn handle_stranded(&mut self, _cx: &mut Context<'_>, _dest: NodeAddr) {}

    /// Is called a few times while such a packet waits. The protocol may ask for a route, at most `hop_limit` hops far.
    fn ask_nearby(&mut self, _cx: &mut Context<'_>, _dest: NodeAddr, _hop_limit: u8) {}

    /// Returns whether the protocol can choose paths by cost. Otherwise it runs as under [`crate::Metric::Hops`].
    fn has_costs(&self) -> bool {
        false
    }

    /// Returns whether searches must avoid lossy links even where routes go by cost.
    fn distrusts_lossy_links(&self) -> bool {
        false
    }

    /// Is called when the cost of `link` has changed.
    fn handle_link_cost(&mut self, _cx: &mut Context<'_>, _link: Link) {}

    /// Is called when the current frame, which came over `from`, tells the cost of its sender's route to `dest`.
    fn handle_route_cost(&mut self, _cx: &mut Context<'_>, _from: Link, _dest: NodeAddr) {}

    /// Looks for a cheaper path to `dest`, while the present route goes on carrying traffic.
    fn refresh_route(&mut self, _cx: &mut Context<'_>, _dest: NodeAddr) {}

    /// Offers `dest` a route back to this node, along the route to it.
    fn introduce(&mut self, _cx: &mut Context<'_>, _dest: NodeAddr) {}

    /// Is called when `link`, the spare next hop of a route in use, is about to expire.
    fn renew_spare(&mut self, _cx: &mut Context<'_>, _dest: NodeAddr, _link: Link) {}

    /// Prepares the dataplane's copy of a data frame to be sent again. Returns `None` if it must not be.
    fn copy_for_salvage(&self, frame: Vec<u8>) -> Option<Vec<u8>> {
        Some(frame)
    }

    /// Splits a data frame that is too long for its next hop. Returns `None` if the frame is malformed.
    fn fragments(&self, frame: &[u8], mtu: usize) -> Option<Vec<Vec<u8>>> {
        fragment::split(frame, mtu)
    }

    /// Returns the interface for a model checker, if the protocol supports one.
    fn as_checkable(&self) -> Option<&dyn Checkable> {
        None
    }
}

/// A protocol whose states can be copied and told apart.
pub trait Checkable {
    fn duplicate(&self) -> Box<dyn Protocol>;
    fn hash_state(&self, hasher: &mut dyn Hasher);
}

impl<P: Protocol + Clone + Hash + 'static> Checkable for P {
    fn duplicate(&self) -> Box<dyn Protocol> {
        Box::new(self.clone())
    }

    fn hash_state(&self, mut hasher: &mut dyn Hasher) {
        self.hash(&mut hasher);
    }
}

/// What a protocol knows about a route beyond the dataplane's entry.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RouteDetail {
    /// This node's label in the loop-free order, if it has taken one.
    pub label: Option<u128>,
    pub hops: Vec<HopDetail>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HopDetail {
    pub link: Link,
    pub label: u128,
    pub distance: u8,
}
