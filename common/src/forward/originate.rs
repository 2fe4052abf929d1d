//! The path of a local packet, from the mesh device to the first hop.

use super::{Verdict, drop_as, ecmf, egress, finish, routed, source_routed};
use crate::config::{Forwarding, NodeConfig};
use crate::counters::Counter;
use crate::lease::Absence;
use crate::packet::{DataHeaders, ETHERTYPE_IPV4, Frame};
use crate::tables::Tables;
use crate::trace::FROM_MESH_DEVICE;

/// Decides a frame that leaves by the mesh device. [`Verdict::PASS`] sends it to the daemon.
#[inline(always)]
pub fn originate<F: Frame + ?Sized>(config: &NodeConfig, tables: &mut impl Tables, frame: &mut F) -> Verdict {
    originate_by(config.forwarding(), config, tables, frame)
}

/// Runs [`originate`] in a program that is built for one value of [`NodeConfig::learns`].
#[inline(always)]
pub fn originate_as<F: Frame + ?Sized>(
    learns: bool,
    config: &NodeConfig,
    tables: &mut impl Tables,
    frame: &mut F,
) -> Verdict {
    originate_by(Forwarding::of(learns), config, tables, frame)
}

/// Runs [`originate`] in a program that is built for one value of [`NodeConfig::forwarding`].
#[inline(always)]
pub fn originate_by<F: Frame + ?Sized>(
    forwarding: Forwarding,
    config: &NodeConfig,
    tables: &mut impl Tables,
    frame: &mut F,
) -> Verdict {
    let size = frame.size();
    let verdict = match frame.view(0) {
        _ if tables.cpu().clock.absence == Absence::BEYOND_GRACE => drop_as(tables, Counter::DropNoDaemon),
        Some(DataHeaders { eth, .. }) if egress::is_to_fragment(eth) => Verdict::PASS,
        Some(DataHeaders { eth, ip }) if eth.ethertype != ETHERTYPE_IPV4 || !config.addr.is_peer(ip.dest()) => {
            drop_as(tables, Counter::DropNotMesh)
        }
        Some(DataHeaders { ip, .. }) if ip.is_well_formed(size) => match forwarding {
            Forwarding::Routed => routed::originate(config, tables, frame),
            Forwarding::Learning => ecmf::originate(config, tables, frame),
            Forwarding::SourceRouted => source_routed::originate(config, tables, frame),
        },
        _ => drop_as(tables, Counter::DropMalformed),
    };
    finish(tables, frame, FROM_MESH_DEVICE, verdict)
}
