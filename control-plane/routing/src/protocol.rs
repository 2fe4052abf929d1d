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

/// DOS, section IV.
pub(crate) const EXPANDING_RING: [Attempt; 5] = [(2, 60), (6, 140), (30, 500), (30, 1000), (30, 1000)];

pub trait Protocol {
    fn name(&self) -> &'static str;

    /// The envelope kind of its frames.
    fn kind(&self) -> u8;

    /// If a standard has a format for its frames.
    fn codec(&self) -> Option<&'static dyn Codec> {
        None
    }

    #[deprecated(note = "use `codec`")]
    fn carrier(&self) -> Option<&'static dyn Codec> {
        self.codec()
    }

    /// The body of a frame from a neighbour, `overheard` if it was for another station.
    ///
    /// # Errors
    /// If it is malformed, in which case none of it takes effect.
    fn handle_frame(&mut self, cx: &mut Context<'_>, from: Link, overheard: bool, body: &[u8])
    -> Result<(), WireError>;

    /// Whether [`Self::handle_frame`] would take `body`.
    ///
    /// # Errors
    /// Its error.
    fn check_frame(&self, _cx: &Context<'_>, _body: &[u8]) -> Result<(), WireError> {
        Ok(())
    }

    /// Makes one attempt to find a route, at most `hop_limit` hops far.
    fn request_route(&mut self, cx: &mut Context<'_>, dest: NodeAddr, hop_limit: u8);

    /// The dataplane had no next hop for a packet: a `relayed` one, or a local one.
    fn handle_miss(&mut self, cx: &mut Context<'_>, dest: NodeAddr, relayed: bool);

    /// No route may use `link` once this returns.
    fn handle_link_lost(&mut self, cx: &mut Context<'_>, link: Link);

    /// A sound link that carries no data is dropped, to save its echoes. No neighbour need be told.
    fn handle_spare_lapsed(&mut self, cx: &mut Context<'_>, link: Link) {
        self.handle_link_lost(cx, link);
    }

    fn handle_timer(&mut self, cx: &mut Context<'_>);

    fn deadline(&self) -> Option<Instant>;

    fn describe(&self, dest: NodeAddr) -> Option<RouteDetail>;

    /// How long after its start a router takes no route. With none, its neighbours keep their routes through it.
    fn hold_down(&self) -> Duration {
        HOLD_DOWN
    }

    fn attempts(&self) -> &'static [Attempt] {
        &EXPANDING_RING
    }

    /// From this attempt on, counted from 0, a distrusted link will do.
    fn first_last_resort(&self) -> usize {
        3
    }

    /// An earlier daemon has left a route, a note or a learned route for `dest`. False if its route and note must go.
    fn resume(&mut self, _cx: &mut Context<'_>, _dest: NodeAddr, _note: Option<&RestartState>) -> bool {
        false
    }

    /// `packet` starts a search. True if it leaves at once, as the first attempt.
    fn searches_with(&mut self, _cx: &mut Context<'_>, _packet: &Ipv4) -> bool {
        false
    }

    /// No packets for `dest` are held any longer.
    fn handle_search_ended(&mut self, _cx: &mut Context<'_>, _dest: NodeAddr) {}

    /// Each report of the dataplane, before the router acts on it.
    fn handle_event(&mut self, _cx: &mut Context<'_>, _event: Event<'_>) {}

    /// An echo has shown that `link` works both ways. True if searches should ask again at once.
    fn handle_link_answered(&mut self, _cx: &mut Context<'_>, _link: Link) -> bool {
        false
    }

    /// A relayed packet waits to be salvaged, and the dataplane has no route for it.
    fn handle_stranded(&mut self, _cx: &mut Context<'_>, _dest: NodeAddr) {}

    /// The dataplane's copy of a data frame, as it must be sent again. None if it must not.
    fn copy_for_salvage(&self, frame: Vec<u8>) -> Option<Vec<u8>> {
        Some(frame)
    }

    /// Splits a data frame that is too long for its next hop. None if it is malformed.
    fn fragments(&self, frame: &[u8], mtu: usize) -> Option<Vec<Vec<u8>>> {
        fragment::split(frame, mtu)
    }

    /// For a model checker.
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
    /// This node's place in the loop-free order, if it has taken one.
    pub label: Option<u128>,
    pub hops: Vec<HopDetail>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HopDetail {
    pub link: Link,
    pub label: u128,
    pub distance: u8,
}
