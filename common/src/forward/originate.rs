//! A packet's way out: from the mesh device to the first hop.

use super::next_hop::{self, Choice};
use super::{Verdict, drop_as};
use crate::config::NodeConfig;
use crate::counters::Counter;
use crate::packet::{DataHeaders, ETHERTYPE_IPV4, Frame};
use crate::tables::Tables;
use crate::{Mac, stamp};

/// The source address that marks a held packet which the daemon has let go.
pub const RELEASED: Mac = Mac([0; 6]);

/// Decides a frame that leaves by the mesh device. [`Verdict::PASS`] sends it to the daemon.
#[inline(always)]
pub fn originate<F: Frame + ?Sized>(config: &NodeConfig, tables: &mut impl Tables, frame: &mut F) -> Verdict {
    let (size, segment_payload) = (frame.size(), frame.segment_payload());
    let Some(DataHeaders { eth, ip }) = frame.view(0) else {
        return drop_as(tables, Counter::DropMalformed);
    };
    if eth.ethertype != ETHERTYPE_IPV4 || !config.addr.is_peer(ip.dest()) {
        return drop_as(tables, Counter::DropNotMesh);
    }
    if !ip.is_well_formed(size) {
        return drop_as(tables, Counter::DropMalformed);
    }

    let now = tables.now();
    let released = eth.source.is(RELEASED);
    let Some(route) = tables.route(ip.dest()).filter(|route| released || !route.is_draining()) else {
        return miss(tables, released);
    };
    let is_static = route.is_static();
    let Some(hop) = next_hop::pick(config, route, frame, now) else { return miss(tables, released) };
    let choice = Choice::take(hop, is_static, now);
    choice.report_use(tables, now);

    let Some(DataHeaders { eth, ip }) = frame.view(0) else {
        return drop_as(tables, Counter::DropMalformed);
    };
    // Counting the headers as payload may reserve one ID too many, which is harmless.
    let segments = segment_payload.map_or(1, |payload| ip.total_len() as u32 / payload + 1);
    if !stamp::stamp(tables, ip, segments) {
        return drop_as(tables, Counter::DropNoMemory);
    }
    let egress = config.iface(choice.link.iface);
    eth.dest = choice.link.mac;
    eth.source = egress.mac;
    tables.cpu().count(Counter::Originated);
    Verdict { ifindex: egress.ifindex }
}

#[inline(always)]
fn miss(tables: &mut impl Tables, released: bool) -> Verdict {
    if released {
        // Going back to the daemon could repeat without end.
        return drop_as(tables, Counter::DropNoRoute);
    }
    tables.cpu().count(Counter::SentToDaemon);
    Verdict::PASS
}
