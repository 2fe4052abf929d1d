//! Resends the packets that were lost on a failed link.
//!
//! The papers' MAC hands back a packet that it cannot deliver. Here the dataplane copies the packets
//! of slow flows, and each copy is kept until an echo that left after it is answered.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use xdpmesh_common::copy::NO_LINK;
use xdpmesh_common::packet::{DataHeaders, Frame};
use xdpmesh_common::{Link, NodeAddr};
use zerocopy::FromBytes;

use crate::checksum::finish_checksum;
use crate::discovery::release;
use crate::protocol::{Context, Protocol};
use crate::time::earliest;
use crate::{Instant, Stat};

/// The most copies in each of the two queues. The oldest is evicted.
const MAX_COPIES: usize = 64;
/// How long a copy is kept. By then its link has answered or fallen silent, unless the channel is congested.
const COPY_LIFETIME: Duration = Duration::from_secs(3);
/// When a relay asks nearby for a route, counted from the last time, and how many hops far. By the second time the
/// source of a slow flow has usually found a new path, which often passes close by.
const ASKS: [(Duration, u8); 2] = [(Duration::from_millis(30), 2), (Duration::from_millis(400), 3)];
/// How long a relay waits for another route.
const ROUTE_WAIT: Duration = Duration::from_secs(1);

#[derive(Clone, Debug)]
struct Kept {
    link: Link,
    source: NodeAddr,
    dest: NodeAddr,
    since: Instant,
    frame: Vec<u8>,
    /// Whether the radio's counters say that it was lost.
    is_reported_lost: bool,
}

/// The copies that may have to be resent. Both queues are ordered oldest first.
#[derive(Clone, Debug, Default)]
pub(crate) struct Salvage {
    unconfirmed: VecDeque<Kept>,
    stranded: VecDeque<Kept>,
    /// For each destination of a relayed packet that is stranded: how often the relay has asked, and when it next does.
    asking: BTreeMap<NodeAddr, (usize, Instant)>,
}

impl Salvage {
    pub fn keep(&mut self, link: Link, frame: Vec<u8>, now: Instant) {
        let Ok((DataHeaders { ip, .. }, _)) = DataHeaders::ref_from_prefix(&frame) else { return };
        let queue = if link == NO_LINK { &mut self.stranded } else { &mut self.unconfirmed };
        push(queue, Kept { link, source: ip.source(), dest: ip.dest(), since: now, frame, is_reported_lost: false });
    }

    /// Drops the copies that left by `link` up to `confirmed`, since the link works. If the neighbour is `missing`
    /// frames, that many of the copies that the radio has reported lost are sent again.
    pub fn note_confirmed(&mut self, link: Link, confirmed: Instant, missing: u32, now: Instant) {
        let is_settled = |kept: &Kept| kept.link == link && kept.since <= confirmed;
        let (settled, others): (VecDeque<_>, _) = self.unconfirmed.drain(..).partition(is_settled);
        self.unconfirmed = others;
        for kept in settled.into_iter().filter(|kept| kept.is_reported_lost).take(missing as usize) {
            push(&mut self.stranded, Kept { since: now, ..kept });
        }
    }

    /// Marks the latest `count` copies that left by `link`, because the radio has given up that many frames.
    pub fn note_lost(&mut self, link: Link, count: u32) {
        let open = self.unconfirmed.iter_mut().rev().filter(|kept| kept.link == link && !kept.is_reported_lost);
        open.take(count as usize).for_each(|kept| kept.is_reported_lost = true);
    }

    /// Drops the copies that left by `link` up to `until`, unless the radio has given them up.
    pub fn note_delivered(&mut self, link: Link, until: Instant) {
        self.unconfirmed.retain(|kept| kept.link != link || kept.since > until || kept.is_reported_lost);
    }

    /// Returns the source and the destination of each packet that left by `link` and may not have arrived.
    pub fn at_risk(&self, link: Link) -> impl Iterator<Item = [NodeAddr; 2]> {
        self.unconfirmed.iter().filter(move |kept| kept.link == link).map(|kept| [kept.source, kept.dest])
    }

    pub fn note_link_lost(&mut self, link: Link, now: Instant) {
        let (lost, others): (VecDeque<_>, _) = self.unconfirmed.drain(..).partition(|kept| kept.link == link);
        self.unconfirmed = others;
        lost.into_iter().for_each(|kept| push(&mut self.stranded, Kept { since: now, ..kept }));
    }

    pub fn deadline(&self) -> Option<Instant> {
        let end = |queue: &VecDeque<Kept>, lifetime: Duration| queue.front().map(|kept| kept.since + lifetime);
        let ask = self.asking.values().filter(|(asked, _)| *asked < ASKS.len()).map(|&(_, at)| at).min();
        earliest([end(&self.unconfirmed, COPY_LIFETIME), end(&self.stranded, ROUTE_WAIT), ask])
    }

    pub fn handle_timer(&mut self, now: Instant) {
        self.unconfirmed.retain(|kept| now < kept.since + COPY_LIFETIME);
        self.stranded.retain(|kept| now < kept.since + ROUTE_WAIT);
    }
}

/// Sends the stranded packets that have a route again. Returns this node's own packets, which may start a search.
pub(crate) fn resend(cx: &mut Context<'_>, protocol: &mut dyn Protocol) -> Vec<Vec<u8>> {
    strand_where_silent(cx, protocol);
    let mut own = Vec::new();
    for mut kept in std::mem::take(&mut cx.node.salvage.stranded) {
        let is_own = kept.source == cx.addr().node;
        if !is_own {
            protocol.handle_stranded(cx, kept.dest);
        }
        if !is_own && !cx.has_usable_route(kept.dest) {
            cx.node.salvage.stranded.push_back(kept);
            continue;
        }
        // A resent packet may be copied and resent again, which the TTL bounds.
        let Some(DataHeaders { ip, .. }) = kept.frame.view(0).filter(|headers: &&mut DataHeaders| headers.ip.ttl() > 1)
        else {
            continue;
        };
        ip.set_ttl(ip.ttl() - 1);
        cx.count(Stat::PacketsSalvaged);
        finish_checksum(&mut kept.frame);
        if is_own { own.push(kept.frame) } else { release(cx, kept.frame) }
    }
    ask_nearby(cx, protocol);
    own
}

fn ask_nearby(cx: &mut Context<'_>, protocol: &mut dyn Protocol) {
    let (mut asking, now) = (std::mem::take(&mut cx.node.salvage.asking), cx.now);
    let stranded = &cx.node.salvage.stranded;
    asking.retain(|dest, _| stranded.iter().any(|kept| kept.dest == *dest));
    stranded.iter().for_each(|kept| _ = asking.entry(kept.dest).or_insert((0, now + ASKS[0].0)));
    for (&dest, (asked, due)) in asking.iter_mut().filter(|(_, (_, due))| *due <= now) {
        let Some(&(_, hop_limit)) = ASKS.get(*asked) else { continue };
        if !cx.is_channel_saturated() {
            protocol.ask_nearby(cx, dest, hop_limit);
        }
        *asked += 1;
        *due = now + ASKS.get(*asked).map_or(ROUTE_WAIT, |&(wait, _)| wait);
    }
    cx.node.salvage.asking = asking;
}

/// A suspected link may only be slow. So a copy is resent only once its link is silent and another way is in place.
fn strand_where_silent(cx: &mut Context<'_>, protocol: &mut dyn Protocol) {
    for _ in 0..cx.node.salvage.unconfirmed.len() {
        let Some(kept) = cx.node.salvage.unconfirmed.pop_front() else { return };
        let has_other_way = cx.node.links.is_silent(kept.link) && {
            protocol.handle_stranded(cx, kept.dest);
            cx.has_usable_route(kept.dest)
        };
        if has_other_way {
            push(&mut cx.node.salvage.stranded, Kept { since: cx.now, ..kept });
        } else {
            cx.node.salvage.unconfirmed.push_back(kept);
        }
    }
}

fn push(queue: &mut VecDeque<Kept>, kept: Kept) {
    if queue.len() == MAX_COPIES {
        queue.pop_front();
    }
    queue.push_back(kept);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn copies_are_bounded_and_expire() {
        let mut salvage = Salvage::default();
        (0..200).for_each(|_| salvage.keep(Link { iface: 1, ..NO_LINK }, vec![0; 60], Instant::default()));
        assert_eq!(salvage.unconfirmed.len(), MAX_COPIES);
        salvage.handle_timer(salvage.deadline().unwrap());
        assert_eq!(salvage.deadline(), None);
    }
}
