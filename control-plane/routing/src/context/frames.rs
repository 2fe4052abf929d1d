//! Signing, encapsulating and queueing control frames for the caller to send.

use xdpmesh_common::config::MAX_IFACES;
use xdpmesh_common::encapsulation::ALL_NEIGHBORS;
use xdpmesh_common::{Link, Mac};

use super::{Context, LOSSY_COPIES};
use crate::outbox::Outbox;
use crate::wire::{self, ControlFrame, SenderItem};
use crate::{Output, Stat, encapsulation};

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
        let (mtu, checks_admission) = (self.node.config.iface(to.iface).mtu, self.node.config.checks_admission());
        let broadcasts = &mut self.node.broadcasts[usize::from(to.iface) % MAX_IFACES];
        *broadcasts = broadcasts.wrapping_add((to.mac == Mac::BROADCAST).into());
        body.extend(SenderItem { checks_admission, refuses_receiver, broadcasts: *broadcasts }.emit());
        if mtu != wire::USUAL_MTU {
            body.extend(wire::mtu_item(mtu));
        }
        for _ in 0..if self.is_distrusted(to) { LOSSY_COPIES } else { 1 } {
            let len = self.send_frame(to, self.node.kind, &body);
            self.count(Stat::ControlFramesSent);
            self.node.stats.add(Stat::ControlBytesSent, len);
        }
    }

    /// Queues one frame, and returns its length without the Ethernet header.
    pub(crate) fn send_frame(&mut self, to: Link, kind: u8, body: &[u8]) -> usize {
        let config = &self.node.config;
        let from = config.iface(to.iface).mac;
        let frame = ControlFrame { to: to.mac, from, kind, sender: config.addr.node, boot_id: config.boot_id, body };
        let bytes = self.node.guard.as_mut().map_or_else(|| frame.emit(), |guard| guard.sign(&frame, self.now));
        let receiver = self.node.links.identity(to).map_or(ALL_NEIGHBORS, |(neighbor, _)| neighbor);
        let codec = self.node.codec.filter(|_| kind == self.node.kind);
        let bytes = codec.and_then(|codec| encapsulation::pack(codec, &bytes, receiver)).unwrap_or(bytes);
        let len = bytes.len() - xdpmesh_common::packet::ETH_LEN;
        self.node.outputs.push_back(Output::Frame { iface: to.iface, bytes });
        len
    }
}
