//! What the link monitor shows of each link.

use std::time::Duration;

use xdpmesh_common::{Link, NodeAddr};

use super::neighbor::Neighbor;
use super::{LinkMonitor, LinkState};
use crate::Instant;

#[derive(Clone, Copy, Debug)]
pub struct NeighborDetail {
    pub link: Link,
    pub addr: NodeAddr,
    pub quality: f64,
    pub round_trip: Option<Duration>,
    /// How many routes have it as a next hop.
    pub routes: usize,
    pub last_frame: Instant,
    pub is_distrusted: bool,
}

/// A neighbour, with all that is measured of the link to it.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct LinkDetail {
    pub neighbor: NeighborDetail,
    pub state: LinkState,
    /// Whether it loses so much that it serves only where no other path exists.
    pub is_lossy: bool,
    /// The share of frames that are lost, after the radio's own retries.
    pub loss: f64,
    /// The share of the latest echoes that got no answer. Unlike `loss`, it counts both directions.
    pub echo_loss: f64,
    /// In bit/s, if it is configured, told by the radio or the driver, or measured.
    pub rate: Option<u64>,
    pub signal_dbm: Option<i8>,
    /// The airtime that a delivered packet of 1,500 bytes is expected to take, with a penalty for loss.
    pub cost: Duration,
}

impl LinkMonitor {
    pub fn neighbors(&self) -> impl Iterator<Item = NeighborDetail> {
        self.neighbors.iter().filter_map(|(&link, neighbor)| describe(link, neighbor))
    }

    pub fn details(&self) -> impl Iterator<Item = LinkDetail> {
        self.neighbors.iter().filter_map(|(&link, neighbor)| {
            let (counters, rate) = (neighbor.station.counters(), neighbor.rate(self.shared.interface(link)));
            Some(LinkDetail {
                neighbor: describe(link, neighbor)?,
                state: neighbor.liveness.state(),
                is_lossy: neighbor.cost.is_lossy(),
                loss: neighbor.cost.loss(),
                echo_loss: neighbor.liveness.echo_loss(),
                rate,
                signal_dbm: counters.signal_dbm,
                cost: neighbor.cost.price(rate, neighbor.station.tries()).airtime(),
            })
        })
    }
}

fn describe(link: Link, neighbor: &Neighbor) -> Option<NeighborDetail> {
    Some(NeighborDetail {
        link,
        addr: neighbor.incarnation.identity()?.0,
        quality: 1.0 - neighbor.cost.loss(),
        round_trip: neighbor.liveness.round_trip(),
        routes: neighbor.routes,
        last_frame: neighbor.last_frame,
        is_distrusted: !neighbor.is_up() || neighbor.cost.is_lossy(),
    })
}
