//! The problems that follow from the router's own state.

use xdpmesh_common::edge::Standing;
use xdpmesh_common::{Link, NodeAddr};
use xdpmesh_routing::edge::Candidate;
use xdpmesh_routing::{Concern, OpenConcern, Router};

use super::model::Problem;
use crate::dataplane::now;
use crate::kernel::reconciler::MeshInterface;

/// Names the routers that announce prefixes and cannot be reached.
pub(crate) fn of_announcers(router: &Router) -> Vec<Problem> {
    let limit = router.hop_limit();
    let name = |&Candidate { edge, hops, standing, .. }: &Candidate| {
        let (kind, fault) = if hops > limit {
            (
                "announcer_too_far",
                format!("is {hops} hops away, and {} finds routes of up to {limit}", router.protocol_name()),
            )
        } else {
            (
                "announcer_silent",
                (standing >= Standing::Silent && router.was_probed_lately(edge, now()))
                    .then_some("does not answer probes".to_owned())?,
            )
        };
        Some(Problem::new(kind, &edge.to_string(), &format!("{edge} announces prefixes, but {fault}")))
    };
    let candidates = router.prefixes().into_iter().flat_map(|table| table.values().flatten());
    candidates.filter(|candidate| !candidate.is_withdrawn).filter_map(name).collect()
}

/// The reconciler names an interface that exists and cannot be used.
pub(crate) fn of_interface(interface: &MeshInterface) -> Option<Problem> {
    let name = &interface.name;
    let message = if !interface.is_present && !name.is_empty() {
        format!("there is no interface named {name}; it is used once there is")
    } else if interface.is_used() && !interface.carrier {
        format!("{name} is down or has no carrier; it is used once it is up")
    } else {
        return None;
    };
    Some(Problem::new("interface_down", name, &message))
}

pub(super) fn of_neighbor(&OpenConcern { link, neighbor, concern, .. }: &OpenConcern, interface: &str) -> Problem {
    let kind = match concern {
        Concern::NoKey | Concern::WrongKey | Concern::HasKey => "neighbor_key",
        Concern::OtherProtocol(_) => "neighbor_protocol",
        Concern::OtherPrefixLength(_) => "neighbor_prefix_length",
        _ => "neighbor_address",
    };
    Problem::new(kind, &format!("{} on {interface}", link.mac), &concern_message(link, neighbor, concern, interface))
}

pub(crate) fn concern_message(link: Link, neighbor: NodeAddr, concern: Concern, interface: &str) -> String {
    let addr = if neighbor == NodeAddr::default() { "a neighbour".to_owned() } else { neighbor.to_string() };
    format!("{addr} ({} on {interface}) {concern}", link.mac)
}
