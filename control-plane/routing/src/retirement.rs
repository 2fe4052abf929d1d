//! Takes an interface out of use without losing packets. Both ends of each link suspect it, and ignore its control
//! frames. So routes move elsewhere, while the link goes on carrying data.

use std::collections::BTreeMap;
use std::time::Duration;

use xdpmesh_common::config::MAX_IFACES;
use xdpmesh_common::control::KIND_ANNOUNCE;
use xdpmesh_common::{Link, Mac};

use crate::Instant;
use crate::protocol::Context;
use crate::wire::{WireError, items};

/// The time that routes get to move.
const DRAINING: Duration = Duration::from_millis(1500);
/// The interface has gone by the end of this time.
const IGNORED_FOR: Duration = Duration::from_millis(2500);
const NOTICE: [u8; 2] = [27, 0];
const NOTICE_COPIES: usize = 3;

#[derive(Clone, Debug, Default)]
pub(crate) struct Retirements {
    ifaces: [bool; MAX_IFACES],
    /// Until when each neighbour's link is ignored. The link monitor bounds how many there are.
    links: BTreeMap<Link, Instant>,
}

impl Retirements {
    pub fn covers(&self, link: Link, now: Instant) -> bool {
        self.ifaces[usize::from(link.iface) % MAX_IFACES] || self.links.get(&link).is_some_and(|&until| now < until)
    }

    /// Another interface has taken this index.
    pub fn end(&mut self, iface: u8) {
        self.ifaces[usize::from(iface) % MAX_IFACES] = false;
    }
}

/// Returns when the interface may be let go.
pub(crate) fn begin(cx: &mut Context<'_>, iface: u8) -> Instant {
    if !cx.node.config.has_carrier(iface) || !cx.node.config.sends_echoes() {
        return cx.now;
    }
    for _ in 0..NOTICE_COPIES {
        cx.send_frame(Link { iface, mac: Mac::BROADCAST }, KIND_ANNOUNCE, &NOTICE);
    }
    cx.node.retirements.ifaces[usize::from(iface) % MAX_IFACES] = true;
    for link in Vec::from_iter(cx.node.links.neighbors().map(|it| it.link).filter(|link| link.iface == iface)) {
        cx.node.links.retire(link, cx.now);
    }
    cx.now + DRAINING
}

/// Reads a frame of announcements.
pub(crate) fn handle_frame(cx: &mut Context<'_>, from: Link, body: &[u8]) -> Result<(), WireError> {
    if items(body)?.iter().any(|&(kind, _)| kind == NOTICE[0]) && cx.node.links.identity(from).is_some() {
        let (links, now) = (&mut cx.node.retirements.links, cx.now);
        links.retain(|_, until| now < *until);
        links.insert(from, now + IGNORED_FOR);
        cx.node.links.retire(from, now);
    }
    Ok(())
}
