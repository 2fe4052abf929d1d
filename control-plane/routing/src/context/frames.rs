//! Signing, encapsulating and queueing control frames for the caller to send.

use xdpmesh_common::config::MAX_IFACES;
use xdpmesh_common::encapsulation::ALL_NEIGHBORS;
use xdpmesh_common::{Link, Mac};

use super::{Context, LOSSY_COPIES};
use crate::outbox::Outbox;
use crate::wire::{self, ControlFrame, SenderItem};
use crate::{Output, Stat, encapsulation};

/// On a crowded channel every byte of a flood counts, so a frame tells of only this many links.
const REPORTS_IF_CROWDED: usize = 2;

impl Context<'_> {
    /// Broadcasts `messages` on each interface that is up, in as few frames as possible. Returns the frame count.
    pub(crate) fn broadcast_now(&mut self, kind: u8, messages: &[Vec<u8>]) -> usize {
        let (config, mut outbox) = (self.node.config, Outbox::default());
        for (iface, _) in config.ifaces().filter(|&(iface, _)| config.has_carrier(iface)) {
            let all = Link { iface, mac: Mac::BROADCAST };
            messages.iter().for_each(|message| outbox.push(all, message, self.now, self.room(iface)));
        }
        let frames = outbox.take_due(self.now);
        frames.iter().for_each(|(to, body)| _ = self.send_frame(*to, kind, body));
        frames.len()
    }

    /// Sends a protocol frame with the messages in `body`, and with what the receiver must know of this node.
    pub(crate) fn send_messages(&mut self, to: Link, mut body: Vec<u8>, refuses_receiver: bool) {
        if self.node.retirements.covers(to, self.now) {
            return;
        }
        let (mtu, checks_admission) = (self.node.config.iface(to.iface).mtu, self.node.config.checks_admission());
        let broadcasts = &mut self.node.broadcasts[usize::from(to.iface) % MAX_IFACES];
        *broadcasts = broadcasts.wrapping_add((to.mac == Mac::BROADCAST).into());
        body.extend(SenderItem { checks_admission, refuses_receiver, broadcasts: *broadcasts }.emit());
        if mtu != wire::USUAL_MTU {
            body.extend(wire::mtu_item(mtu));
        }
        if self.uses_costs() && !self.is_channel_overloaded() {
            let most = if self.is_channel_crowded() { REPORTS_IF_CROWDED } else { usize::MAX };
            self.node.links.reports(to, most, self.now).emit(&mut body);
        }
        let copies = if self.uses_costs() { self.copies_for(to) } else { 1 };
        for _ in 0..if self.is_distrusted(to) { LOSSY_COPIES } else { copies } {
            let len = self.send_frame(to, self.node.kind, &body);
            self.count(Stat::ControlFramesSent);
            self.node.stats.add(Stat::ControlBytesSent, len);
        }
    }

    /// Pads the frame that was queued last to the MTU of its interface.
    pub(crate) fn pad_last_frame(&mut self) {
        if let Some(Output::Frame { iface, bytes }) = self.node.outputs.back_mut() {
            let len = xdpmesh_common::packet::ETH_LEN + usize::from(self.node.config.link_mtu(*iface));
            bytes.resize(len.max(bytes.len()), 0);
        }
    }

    /// Builds an envelope, with a signature if the router has keys.
    pub(crate) fn signed_frame(&mut self, from: Mac, to: Mac, kind: u8, body: &[u8]) -> Vec<u8> {
        let config = &self.node.config;
        let frame = ControlFrame { to, from, kind, sender: config.addr.node, boot_id: config.boot_id, body };
        self.node.guard.as_mut().map_or_else(|| frame.emit(), |guard| guard.sign(&frame, self.now))
    }

    /// Queues one frame, and returns its length without the Ethernet header.
    pub(crate) fn send_frame(&mut self, to: Link, kind: u8, body: &[u8]) -> usize {
        let bytes = self.signed_frame(self.node.config.iface(to.iface).mac, to.mac, kind, body);
        let receiver = self.node.links.identity(to).map_or(ALL_NEIGHBORS, |(neighbor, _)| neighbor);
        let codec = self.node.codec.filter(|_| kind == self.node.kind);
        let bytes = codec.and_then(|codec| encapsulation::pack(codec, &bytes, receiver)).unwrap_or(bytes);
        let len = bytes.len() - xdpmesh_common::packet::ETH_LEN;
        self.node.outputs.push_back(Output::Frame { iface: to.iface, bytes });
        len
    }
}
