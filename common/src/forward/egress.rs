//! The ways out for a packet that came in: on to a neighbour, to all of them, or to this node.

use super::{Verdict, drop_as, report};
use crate::config::{MAX_IFACES, NodeConfig};
use crate::counters::Counter;
use crate::event::Report;
use crate::packet::{DataHeaders, ETH_LEN, Ethernet, Frame, Ipv4, PROTOCOL_TCP};
use crate::tables::Tables;
use crate::{Link, Millis};

/// Where the decision runs. TC sees every frame that XDP passes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hook {
    /// Cannot deliver to another device, nor tell a GSO aggregate from an
    /// oversized packet, and passes both on untouched.
    Xdp,
    Tc,
}

#[inline(always)]
pub(super) fn deliver(config: &NodeConfig, tables: &mut impl Tables, eth: &mut Ethernet) -> Verdict {
    eth.dest = config.mesh_device.mac;
    tables.cpu().count(Counter::Delivered);
    Verdict::DELIVER
}

#[inline(always)]
pub(super) fn relay<F: Frame + ?Sized>(
    config: &NodeConfig,
    tables: &mut impl Tables,
    frame: &mut F,
    link: Link,
    now: Millis,
    hook: Hook,
) -> Verdict {
    let egress = config.iface(link.iface);
    if hook == Hook::Tc && wire_len(frame) > egress.mtu.into() {
        report_undeliverable(tables, frame, Some(egress.mtu), now);
        return drop_as(tables, Counter::DropTooBig);
    }
    let Some(DataHeaders { eth, ip }) = frame.view(0) else {
        return drop_as(tables, Counter::DropMalformed);
    };
    ip.set_ttl(ip.ttl().wrapping_sub(1));
    eth.dest = link.mac;
    eth.source = egress.mac;
    tables.cpu().count(if hook == Hook::Xdp { Counter::ForwardedXdp } else { Counter::ForwardedTc });
    Verdict { ifindex: egress.ifindex }
}

/// Carries out [`Verdict::FLOOD`]. `send_copy` gets the frame as it leaves by each interface but the
/// last, with the kernel's index. The verdict sends the frame itself by the last.
#[inline(always)]
pub fn flood<F: Frame + ?Sized>(
    config: &NodeConfig,
    tables: &mut impl Tables,
    frame: &mut F,
    mut send_copy: impl FnMut(&mut F, u32),
) -> Verdict {
    let (len, mut verdict) = (wire_len(frame), Verdict::DROP);
    for position in 0..MAX_IFACES as u8 {
        let egress = config.iface(position);
        if egress.ifindex == 0 {
            continue;
        }
        if len > egress.mtu.into() {
            tables.cpu().count(Counter::DropTooBig);
            continue;
        }
        if verdict != Verdict::DROP {
            send_copy(frame, verdict.ifindex);
        }
        let Some(eth) = frame.view::<Ethernet>(0) else { return Verdict::DROP };
        eth.source = egress.mac;
        verdict = Verdict { ifindex: egress.ifindex };
    }
    verdict
}

#[inline(always)]
pub(super) fn report_undeliverable<F: Frame + ?Sized>(
    tables: &mut impl Tables,
    frame: &mut F,
    mtu: Option<u16>,
    now: Millis,
) {
    if tables.cpu().may_report_error(now) {
        let mut error = Report::undeliverable(mtu);
        error.quote(frame);
        report(tables, &error);
    } else {
        tables.cpu().count(Counter::ReportsLimited);
    }
}

/// The longest IP packet that the frame will be on the wire.
#[inline(always)]
fn wire_len<F: Frame + ?Sized>(frame: &mut F) -> usize {
    const UDP_HEADER_LEN: usize = 8;
    const TCP_DATA_OFFSET: usize = 12;

    let segment_payload = frame.segment_payload();
    let Some(ip) = frame.view::<Ipv4>(ETH_LEN) else { return 0 };
    let Some(payload) = segment_payload else {
        return ip.total_len();
    };
    let ip_len = ip.header_len();
    let transport_len = if ip.protocol() == PROTOCOL_TCP {
        frame.view::<u8>(ETH_LEN + ip_len + TCP_DATA_OFFSET).map_or(0, |words| usize::from(*words >> 4) * 4)
    } else {
        UDP_HEADER_LEN
    };
    ip_len + transport_len + payload.get() as usize
}
