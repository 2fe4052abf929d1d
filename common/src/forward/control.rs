//! Control frames. Echo requests are answered here, and all other frames go to the daemon, even overheard ones.

use super::{Verdict, drop_as, next_hop};
use crate::config::{Iface, NodeConfig};
use crate::control::{BootId, ControlHeaders, KIND_ECHO_REPLY, KIND_ECHO_REQUEST, WIRE_VERSION};
use crate::counters::Counter;
use crate::echo::{Echo, Exchange, ProvenEcho, ProvenExchange};
use crate::lease::{Absence, UNREAD_MS};
use crate::packet::Frame;
use crate::tables::Tables;
use crate::{Link, Millis};

#[inline(always)]
pub(super) fn receive<F: Frame + ?Sized>(
    learns: bool,
    config: &NodeConfig,
    tables: &mut impl Tables,
    frame: &mut F,
    iface_index: u8,
) -> Verdict {
    let Some(headers) = frame.view::<ControlHeaders>(0).filter(|headers| headers.version == WIRE_VERSION) else {
        return Verdict::PASS;
    };
    if !learns {
        note_boot_id(tables, Link { mac: headers.eth.source, iface: iface_index }, BootId(headers.boot_id.get()));
    }
    if !matches!(headers.kind, KIND_ECHO_REQUEST | KIND_ECHO_REPLY) {
        return Verdict::PASS;
    }
    let iface = config.iface(iface_index);
    if !headers.eth.dest.is(iface.mac) {
        return drop_as(tables, Counter::DropOtherStation);
    }
    let (from, now) = (Link { mac: headers.eth.source, iface: iface_index }, tables.now());
    if headers.kind == KIND_ECHO_REPLY {
        if let Some(counts) = tables.link_counts() {
            counts.claim(from, now);
        }
        return Verdict::PASS;
    }
    if !headers.eth.source.is_station() {
        return drop_as(tables, Counter::DropMalformed);
    }

    let requester = BootId(headers.boot_id.get());
    let end = size_of::<ControlHeaders>() + usize::from(headers.body_len.get());
    if let Some([first, second]) = config.echo_keys() {
        // The daemon counts and logs the requests that lack a valid tag.
        let Some(proven) = frame.view::<ProvenEcho>(0) else { return Verdict::PASS };
        if !proven.has_tag(tables.echo_tag(*first, proven.claim(iface.mac)))
            && !proven.has_tag(tables.echo_tag(*second, proven.claim(iface.mac)))
        {
            return Verdict::PASS;
        }
        turn_round(config, &mut proven.echo.headers, iface);
        proven.echo.mtu.set(iface.mtu);
        proven.tags[0].set(tables.echo_tag(*first, proven.claim(iface.mac)));
        proven.tags[1].set(tables.echo_tag(*second, proven.claim(iface.mac)));
        if let Some(whole) = frame.view::<ProvenExchange>(0)
            && (whole.has_tag(tables.echo_tag(*first, whole.claim(from.mac)))
                || whole.has_tag(tables.echo_tag(*second, whole.claim(from.mac))))
        {
            answer(config, tables, &mut whole.exchange, from, requester);
            whole.tags[0].set(tables.echo_tag(*first, whole.claim(from.mac)));
            whole.tags[1].set(tables.echo_tag(*second, whole.claim(from.mac)));
        }
    } else {
        // The daemon logs that this neighbour has a key.
        if frame.view::<ProvenEcho>(0).is_some_and(|echo| echo.has_proof()) {
            return Verdict::PASS;
        }
        let Some(headers) = frame.view(0) else { return Verdict::PASS };
        turn_round(config, headers, iface);
        if let Some(echo) = frame.view::<Echo>(0).filter(|echo| echo.has_mtu()) {
            echo.mtu.set(iface.mtu);
            if end >= size_of::<Echo>() + size_of::<Exchange>()
                && let Some(exchange) = frame.view::<Exchange>(size_of::<Echo>()).filter(|item| item.is_present())
            {
                answer(config, tables, exchange, from, requester);
            }
        }
    }
    tables.cpu().count(Counter::EchoesAnswered);
    Verdict { ifindex: iface.ifindex }
}

/// Admits a requester that knows this node's boot ID, and tells it how many of its data frames have arrived.
#[inline(always)]
fn answer(config: &NodeConfig, tables: &mut impl Tables, exchange: &mut Exchange, from: Link, requester: BootId) {
    let mut is_refused = false;
    if config.checks_admission() && tables.admitted(&from) != requester {
        // This also ends the admission of an earlier incarnation of the requester.
        is_refused = exchange.known() != config.boot_id;
        tables.set_admitted(&from, if is_refused { BootId::default() } else { requester });
    }
    let now = tables.now();
    if let Some(counts) = tables.link_counts() {
        let is_counted = counts.claim(from, now);
        exchange.answer(counts.received(from), is_counted, is_refused);
    } else {
        exchange.answer(0, false, is_refused);
    }
}

#[inline(always)]
fn turn_round(config: &NodeConfig, headers: &mut ControlHeaders, iface: Iface) {
    headers.eth.dest = headers.eth.source;
    headers.eth.source = iface.mac;
    headers.kind = KIND_ECHO_REPLY;
    headers.sender.set(config.addr.node.0);
    headers.boot_id.set(config.boot_id.0);
}

#[inline(always)]
fn note_boot_id(tables: &mut impl Tables, link: Link, boot_id: BootId) {
    let now = tables.now();
    let Some(activity) = tables.link(&link).filter(|activity| activity.boot_id != boot_id) else { return };
    if core::mem::replace(&mut activity.boot_id, boot_id) != BootId::default() {
        // Zero stands for no restart, which would otherwise look recent each time that the clock wraps.
        activity.restarted = Millis(now.0.max(1));
        // A running daemon must learn of the restart, even from a frame for another station. The daemon's echo then
        // verifies the restart.
        next_hop::report_use(tables, link, now);
    }
}

/// Whether the neighbour has restarted since the daemon went away. Such a neighbour has forgotten its labels, so it may
/// route packets back to this node.
#[inline(always)]
pub(super) fn has_restarted_unnoticed(tables: &mut impl Tables, link: Link, now: Millis) -> bool {
    let absence = tables.cpu().clock.absence;
    absence != Absence::NONE
        && tables.link(&link).is_some_and(|activity| {
            activity.restarted.0 != 0 && now.is_within(absence.0.wrapping_add(UNREAD_MS), activity.restarted)
        })
}
