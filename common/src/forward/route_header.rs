//! Inserts DSR's header into a packet, and removes it. A fragment, or a packet with IP options, is nested in an outer
//! packet.

use zerocopy::network_endian::U32;

use crate::packet::{ETH_LEN, Frame, Ipv4, PROTOCOL_IPV4};
use crate::source_route::{HEADER_AT, LISTED_AT, MAX_LISTED, PROTOCOL_DSR, Progress, RouteHeader, SourceRoute};
use crate::word::opaque;

const IP_LEN: usize = size_of::<Ipv4>();

/// A description of what lies between a packet's first IP header and its own payload. It is packed into one word, so
/// that the verifier need not track each field.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Layout(u32);

impl Layout {
    const UNSOUND: Self = Self(u32::MAX);

    #[inline(always)]
    fn new(header_len: usize, is_nested: bool, piece: u16) -> Self {
        Self(u32::from(piece) << 16 | u32::from(is_nested) << 8 | header_len as u32)
    }

    #[inline(always)]
    pub fn of<F: Frame + ?Sized>(frame: &mut F) -> Self {
        Self(opaque(Self::read(frame).0.into()) as u32)
    }

    #[inline(always)]
    fn read<F: Frame + ?Sized>(frame: &mut F) -> Self {
        let Some(&mut ip) = frame.view::<Ipv4>(ETH_LEN) else { return Self::UNSOUND };
        if ip.protocol() != PROTOCOL_DSR {
            return Self::new(0, false, ip.piece());
        }
        let Some(&mut header) = frame.view::<RouteHeader>(HEADER_AT).filter(|header| header.is_sound(&ip)) else {
            return Self::UNSOUND;
        };
        if header.next_header == PROTOCOL_IPV4
            && let Some(inner) = frame.view::<Ipv4>(HEADER_AT + header.size())
            && header.nests(&ip, inner)
        {
            return Self::new(header.size(), true, inner.piece());
        }
        Self::new(header.size(), false, 0)
    }

    #[inline(always)]
    pub fn is_sound(self) -> bool {
        self != Self::UNSOUND
    }

    #[inline(always)]
    pub fn has_header(self) -> bool {
        self.header_len() != 0
    }

    /// Returns the [`Ipv4::piece`] of the application's packet. The outer packets of its fragments share an ID, as the
    /// fragments themselves do.
    #[inline(always)]
    pub fn piece(self) -> u32 {
        self.0 >> 16
    }

    #[inline(always)]
    fn header_len(self) -> usize {
        self.0 as usize & 0x7c
    }

    #[inline(always)]
    fn is_nested(self) -> bool {
        self.0 & 1 << 8 != 0
    }
}

#[inline(always)]
pub(super) fn is_present<F: Frame + ?Sized>(frame: &mut F) -> bool {
    let Some(&mut ip) = frame.view::<Ipv4>(ETH_LEN).filter(|ip| ip.protocol() == PROTOCOL_DSR) else { return false };
    frame.view::<RouteHeader>(HEADER_AT).is_some_and(|header| header.is_sound(&ip))
}

/// Inserts a header with `route` into the packet. Returns false if there is no room for the header.
#[inline(always)]
pub(super) fn insert<F: Frame + ?Sized>(frame: &mut F, route: &SourceRoute) -> bool {
    let Some(&mut original) = frame.view::<Ipv4>(ETH_LEN) else { return false };
    let is_nested = opaque((original.piece() != 0 || original.header_len() != IP_LEN).into()) as usize % 2;
    let is_salvaged = opaque((original.source() != route.node(0)).into()) as usize % 2;
    let listed = opaque((route.relays() + is_salvaged) as u64) as usize % (MAX_LISTED + 1);
    let next_header = if is_nested == 1 { PROTOCOL_IPV4 } else { original.protocol() };
    let header = RouteHeader::new(next_header, listed, Progress::new(route.relays(), is_salvaged == 1));
    let added = size_of::<RouteHeader>() + 4 * listed + is_nested * IP_LEN;
    if original.total_len() + added > u16::MAX.into() || !frame.grow_after_ip(added) {
        return false;
    }

    let Some(index) = frame.view(HEADER_AT) else { return false };
    *index = header;
    let Some(ip) = frame.view::<Ipv4>(ETH_LEN) else { return false };
    ip.enclose(PROTOCOL_DSR, (original.total_len() + added) as u16);
    if is_nested == 1 {
        let Some(inner) = frame.view(LISTED_AT + 4 * listed) else { return false };
        *inner = original;
    }
    // The loop always runs in full, and may write an address repeatedly, so that the verifier has one path to check
    // instead of sixteen.
    for turn in 0..MAX_LISTED {
        let index = opaque((turn as u64).min((listed as u64).saturating_sub(1))) as usize % (MAX_LISTED + 1);
        let Some(addr) = frame.view::<U32>(LISTED_AT + 4 * index).filter(|_| listed > 0) else { return false };
        addr.set(route.node(index + 1 - is_salvaged).0);
    }
    true
}

/// Removes the header, which `layout` must describe. Returns false if the kernel refuses to shrink the frame.
#[inline(always)]
pub(super) fn remove<F: Frame + ?Sized>(frame: &mut F, layout: Layout) -> bool {
    let removed = restore_ip_header(frame, layout);
    removed != 0 && frame.shrink_after_ip(removed)
}

/// Makes the application's packet contiguous, and returns its offset. The frame cannot be forwarded afterwards.
#[inline(always)]
pub(super) fn expose<F: Frame + ?Sized>(frame: &mut F) -> usize {
    let layout = Layout::of(frame);
    if !layout.is_sound() || !layout.has_header() {
        return ETH_LEN;
    }
    let start = ETH_LEN + (opaque(restore_ip_header(frame, layout) as u64) as usize & 0xfc);
    let Some(&mut ip) = frame.view::<Ipv4>(ETH_LEN) else { return ETH_LEN };
    let Some(index) = frame.view(start) else { return ETH_LEN };
    *index = ip;
    start
}

/// Restores the application's IP header. Returns the number of surplus bytes after that header, or 0 if the frame is
/// too short.
#[inline(always)]
fn restore_ip_header<F: Frame + ?Sized>(frame: &mut F, layout: Layout) -> usize {
    if layout.is_nested() {
        let Some(&mut inner) = frame.view::<Ipv4>(HEADER_AT + layout.header_len()) else { return 0 };
        let Some(ip) = frame.view::<Ipv4>(ETH_LEN) else { return 0 };
        let ttl = core::mem::replace(ip, inner).ttl();
        ip.set_ttl(ttl);
        return layout.header_len() + IP_LEN;
    }
    let Some(&mut RouteHeader { next_header, .. }) = frame.view(HEADER_AT) else { return 0 };
    let Some(ip) = frame.view::<Ipv4>(ETH_LEN) else { return 0 };
    ip.set_payload(next_header, ip.total_len().wrapping_sub(layout.header_len()) as u16);
    layout.header_len()
}
