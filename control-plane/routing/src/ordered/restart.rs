//! The restart state of a route entry, which is saved beside the route for the next daemon.

use xdpmesh_common::control::BootId;
use xdpmesh_common::route::MAX_HOPS;
use xdpmesh_common::tables::RestartState;
use xdpmesh_common::{Link, NodeAddr};
use zerocopy::network_endian::{U32, U128};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::{OrderedEntry, Successor};
use crate::protocol::Context;

/// The most predecessors that are saved. It matters only whether there are none, one, or more.
const MAX_PREDECESSORS: usize = 6;

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct SavedHop {
    link: Link,
    distance: u8,
    neighbor: U32,
    boot_id: U32,
    label: U128,
}

/// A change here needs a new [`xdpmesh_common::tables::LAYOUT_VERSION`].
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct SavedEntry {
    label: U128,
    hops: [SavedHop; MAX_HOPS],
    predecessors: [Link; MAX_PREDECESSORS],
    hop_count: u8,
    predecessor_count: u8,
    unused: [u8; 4],
}

pub(super) fn write<E: OrderedEntry>(cx: &Context<'_>, entry: &E) -> RestartState {
    let (label, predecessors) = entry.label_and_predecessors();
    let mut saved = SavedEntry { label: E::number(label).into(), ..SavedEntry::new_zeroed() };
    for (hop, &Successor { link, label, distance, .. }) in saved.hops.iter_mut().zip(entry.successors().iter()) {
        let (neighbor, boot_id) = cx.neighbor_identity(link).unwrap_or_default();
        *hop = SavedHop {
            link,
            distance,
            neighbor: neighbor.0.into(),
            boot_id: boot_id.0.into(),
            label: E::number(label).into(),
        };
        saved.hop_count += 1;
    }
    for (saved_link, &link) in saved.predecessors.iter_mut().zip(predecessors) {
        *saved_link = link;
        saved.predecessor_count += 1;
    }
    zerocopy::transmute!(saved)
}

/// Restores a blank `entry`. A successor is kept if the dataplane still has it. An echo will show whether that
/// neighbour has restarted.
pub(super) fn read<E: OrderedEntry>(cx: &mut Context<'_>, dest: NodeAddr, state: &RestartState, entry: &mut E) {
    let (saved, installed): (SavedEntry, _) = (zerocopy::transmute!(*state), cx.route(dest).unwrap_or_default());
    let predecessors = &saved.predecessors[..usize::from(saved.predecessor_count).min(MAX_PREDECESSORS)];
    entry.restore(E::label(saved.label.get()), predecessors);
    for &SavedHop { link, distance, neighbor, boot_id, label } in saved.hops.iter().take(saved.hop_count.into()) {
        let boot_id = BootId(boot_id.get());
        if let Some(hop) = installed.hops().iter().find(|hop| hop.link == link)
            && cx.node.config.has_carrier(link.iface)
            && cx.resume_neighbor(link, NodeAddr(neighbor.get()), boot_id)
        {
            let expires = cx.now.nearest(hop.expires);
            // Costs are not saved. The first refresh learns them again.
            let onward = cx.assumed_cost(link, distance.saturating_sub(1));
            let (label, cost) = (E::label(label.get()), onward + cx.link_cost(link));
            entry.successors_mut().insert(Successor { link, label, distance, expires, onward, cost });
        }
    }
    if entry.successors().is_empty() {
        entry.note_successor_lost();
    }
}
