//! A place as it is noted beside its route, for the daemon that comes after this one.

use xdpmesh_common::control::BootId;
use xdpmesh_common::route::MAX_HOPS;
use xdpmesh_common::tables::Note;
use xdpmesh_common::{Link, NodeAddr};
use zerocopy::network_endian::{U32, U128};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::{Place, Successor};
use crate::protocol::Context;

/// It matters only whether there is none, one, or more.
const MAX_PREDECESSORS: usize = 6;

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct NotedHop {
    link: Link,
    distance: u8,
    neighbor: U32,
    boot_id: U32,
    label: U128,
}

/// A change here needs a new [`xdpmesh_common::tables::LAYOUT_VERSION`].
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Noted {
    label: U128,
    hops: [NotedHop; MAX_HOPS],
    predecessors: [Link; MAX_PREDECESSORS],
    hop_count: u8,
    predecessor_count: u8,
    unused: [u8; 4],
}

pub(super) fn write<P: Place>(cx: &Context<'_>, place: &P) -> Note {
    let (label, predecessors) = place.standing();
    let mut noted = Noted { label: P::number(label).into(), ..Noted::new_zeroed() };
    for (hop, &Successor { link, label, distance, .. }) in noted.hops.iter_mut().zip(place.successors().iter()) {
        let (neighbor, boot_id) = cx.node.links.identity(link).unwrap_or_default();
        *hop = NotedHop {
            link,
            distance,
            neighbor: neighbor.0.into(),
            boot_id: boot_id.0.into(),
            label: P::number(label).into(),
        };
        noted.hop_count += 1;
    }
    for (noted_link, &link) in noted.predecessors.iter_mut().zip(predecessors) {
        *noted_link = link;
        noted.predecessor_count += 1;
    }
    zerocopy::transmute!(noted)
}

/// Fills a blank `place`. A successor is kept if the dataplane still has it. An echo will tell if it has restarted.
pub(super) fn read<P: Place>(cx: &mut Context<'_>, dest: NodeAddr, note: &Note, place: &mut P) {
    let (noted, entry): (Noted, _) = (zerocopy::transmute!(*note), cx.route(dest).unwrap_or_default());
    let predecessors = &noted.predecessors[..usize::from(noted.predecessor_count).min(MAX_PREDECESSORS)];
    place.restore(P::label(noted.label.get()), predecessors);
    for &NotedHop { link, distance, neighbor, boot_id, label } in noted.hops.iter().take(noted.hop_count.into()) {
        let boot_id = BootId(boot_id.get());
        if let Some(hop) = entry.hops().iter().find(|hop| hop.link == link)
            && cx.node.config.has_carrier(link.iface)
            && cx.node.links.resume(link, NodeAddr(neighbor.get()), boot_id, cx.now)
        {
            let expires = cx.now.nearest(hop.expires);
            place.successors_mut().insert(Successor { link, label: P::label(label.get()), distance, expires });
        }
    }
    if place.successors().is_empty() {
        place.note_successor_lost();
    }
}
