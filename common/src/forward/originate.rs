//! A packet's way out: from the mesh device to the first hop.

use super::{Verdict, drop_as, next_hop};
use crate::config::NodeConfig;
use crate::counters::Counter;
use crate::packet::{DataHeaders, ETHERTYPE_IPV4, Frame};
use crate::tables::Tables;
use crate::{Mac, stamp};

/// The source address that marks a held packet which the daemon has let go.
pub const RELEASED: Mac = Mac([0; 6]);

/// Decides a frame that leaves by the mesh device. [`Verdict::Pass`] sends it to the daemon.
#[inline(always)]
pub fn originate<F: Frame + ?Sized>(config: &NodeConfig, tables: &mut impl Tables, frame: &mut F) -> Verdict {
    let Some(&mut DataHeaders { eth, ip }) = frame.view(0) else {
        return drop_as(tables, Counter::DropMalformed);
    };
    if eth.ethertype != ETHERTYPE_IPV4 || !config.addr.is_peer(ip.dest()) {
        return drop_as(tables, Counter::DropNotMesh);
    }
    if !ip.is_well_formed(frame.size()) {
        return drop_as(tables, Counter::DropMalformed);
    }

    let now = tables.now();
    let released = eth.source.is(RELEASED);
    let choice = match tables.route(ip.dest()) {
        Some(route) if released || !route.is_draining() => next_hop::choose(config, route, frame, now),
        _ => None,
    };
    let Some(choice) = choice else {
        if released {
            // Going back to the daemon could repeat without end.
            return drop_as(tables, Counter::DropNoRoute);
        }
        tables.cpu().count(Counter::SentToDaemon);
        return Verdict::Pass;
    };
    choice.report_use(tables, now);

    // Counting the headers as payload may reserve one ID too many, which is harmless.
    let segments = frame.segment_payload().map_or(1, |size| ip.total_len() as u32 / size.max(1) + 1);
    let (Some(id), Some(headers)) = (stamp::next_id(tables, &ip, segments), frame.view::<DataHeaders>(0)) else {
        return drop_as(tables, Counter::DropNoMemory);
    };
    let egress = config.iface(choice.link.iface);
    headers.ip.set_id(id);
    headers.eth.dest.set(choice.link.mac);
    headers.eth.source.set(egress.mac);
    tables.cpu().count(Counter::Originated);
    Verdict::Transmit { ifindex: egress.ifindex }
}
