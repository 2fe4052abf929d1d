//! RFC 4728's header as data packets have it: the fixed part, and a source route as its only option.

use zerocopy::network_endian::{U16, U32};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::packet::{ETH_LEN, Ipv4, PROTOCOL_IPV4};
use crate::{Link, NodeAddr};

pub const PROTOCOL_DSR: u8 = 48;
pub const OPTION_SOURCE_ROUTE: u8 = 96;
/// A node that salvages a packet lists itself too, so a route has at most this many hops.
pub const MAX_LISTED: usize = 15;

/// The header's offset in a frame. The offset is fixed, because a packet with IP options is nested.
pub const HEADER_AT: usize = ETH_LEN + size_of::<Ipv4>();
pub const LISTED_AT: usize = HEADER_AT + size_of::<RouteHeader>();
/// The most that a packet grows by: the header, its addresses, and an outer IP header.
pub const MAX_OVERHEAD: usize = size_of::<RouteHeader>() + 4 * MAX_LISTED + size_of::<Ipv4>();

const SALVAGE_SHIFT: u16 = 6;

/// The DSR header up to the listed addresses, which follow it.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct RouteHeader {
    pub next_header: u8,
    flags: u8,
    options_len: U16,
    pub option: u8,
    option_len: u8,
    pub progress: Progress,
}

impl RouteHeader {
    /// `listed` must be at most [`MAX_LISTED`].
    #[inline(always)]
    pub fn new(next_header: u8, listed: usize, progress: Progress) -> Self {
        let (options_len, option_len) = (U16::new(4 + 4 * listed as u16), 2 + 4 * listed as u8);
        Self { next_header, flags: 0, options_len, option: OPTION_SOURCE_ROUTE, option_len, progress }
    }

    #[inline(always)]
    pub fn listed(&self) -> usize {
        usize::from(self.option_len / 4) % (MAX_LISTED + 1)
    }

    /// Returns the header's length in bytes, including the listed addresses.
    #[inline(always)]
    pub fn size(&self) -> usize {
        size_of::<Self>() + 4 * self.listed()
    }

    /// Whether the header holds just a valid source route, and fits in the packet that `ip` starts.
    #[inline(always)]
    pub fn is_sound(&self, ip: &Ipv4) -> bool {
        let listed = self.listed();
        let is_whole = ip.header_len() == size_of::<Ipv4>() && ip.piece() == 0;
        is_whole
            && self.flags == 0
            && self.option == OPTION_SOURCE_ROUTE
            && usize::from(self.option_len) == 2 + 4 * listed
            && usize::from(self.options_len.get()) == 4 + 4 * listed
            && self.progress.left() <= listed
            && size_of::<Ipv4>() + self.size() <= ip.total_len()
    }

    /// Whether `inner`, which follows this header, is a packet that the mesh has nested in `outer` (RFC 4728, section
    /// 8.5).
    #[inline(always)]
    pub fn nests(&self, outer: &Ipv4, inner: &Ipv4) -> bool {
        self.next_header == PROTOCOL_IPV4 && inner.source() == outer.source() && inner.dest() == outer.dest()
    }
}

/// The option's flags, its salvage count and its segments left.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(transparent)]
pub struct Progress(U16);

impl Progress {
    #[inline(always)]
    pub fn new(left: usize, is_salvaged: bool) -> Self {
        Self(U16::new(u16::from(is_salvaged) << SALVAGE_SHIFT | left as u16))
    }

    /// How many listed nodes are still to be visited, the frame's receiver included.
    #[inline(always)]
    pub fn left(self) -> usize {
        usize::from(self.0.get()) % (1 << SALVAGE_SHIFT)
    }

    /// Whether the packet was salvaged. The first listed node then made the route, and need not be a neighbour of the
    /// source.
    #[inline(always)]
    pub fn is_salvaged(self) -> bool {
        self.0.get() >> SALVAGE_SHIFT & 0xf != 0
    }

    /// Counts one listed node as visited. [`Self::left`] must not be 0.
    #[inline(always)]
    pub fn advance(&mut self) {
        self.0.set(self.0.get().wrapping_sub(1));
    }
}

/// The route that an origin writes into its packets for one destination. It is stored at the start of that
/// destination's [`crate::tables::RestartState`].
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct SourceRoute {
    /// The link to the first relay. It is stored here so that one lookup gives both the link and the route.
    pub link: Link,
    relays: u8,
    /// This node, and then the relays.
    nodes: [U32; MAX_LISTED + 1],
}

impl SourceRoute {
    /// `nodes` lists this node and then at most [`MAX_LISTED`] - 1 relays.
    pub fn new(link: Link, nodes: &[NodeAddr]) -> Self {
        let mut route = Self { link, relays: nodes.len().saturating_sub(1) as u8, ..Self::new_zeroed() };
        route.nodes.iter_mut().zip(nodes).for_each(|(index, node)| index.set(node.0));
        route
    }

    #[inline(always)]
    pub fn relays(&self) -> usize {
        usize::from(self.relays).min(MAX_LISTED - 1)
    }

    /// Returns the node at this index of the route, where index 0 is this node.
    #[inline(always)]
    pub fn node(&self, index: usize) -> NodeAddr {
        NodeAddr(self.nodes[index % (MAX_LISTED + 1)].get())
    }
}
