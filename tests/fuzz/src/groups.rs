//! A node with a LAN and with groups, under a sequence of frames.

use std::time::Duration;

use xdpmesh_common::config::Iface;
use xdpmesh_common::control::{BootId, KIND_LAN_HELLO, KIND_ROUTED};
use xdpmesh_common::edge::probe::Probe;
use xdpmesh_common::multicast::ALL_ROUTERS;
use xdpmesh_common::packet::{ETHERTYPE_IPV4, ETHERTYPE_IPV6, Ethernet};
use xdpmesh_common::{Mac, MeshAddr, NodeAddr};
use xdpmesh_routing::Stat;
use xdpmesh_routing::multicast::{Lan, Settings};
use xdpmesh_routing::testing::{LAN_IFINDEX, node_config};
use xdpmesh_routing::wire::ControlFrame;
use zerocopy::IntoBytes;

use crate::node::Node;

/// The form of a step of [`crate::node`] that makes an announcement frame.
const ANNOUNCEMENT: u8 = 5;

/// Reads its input as [`crate::node`] does, but a step's form makes a flood, an announcement, a routed message, or a frame on the LAN.
///
/// The node must not panic or spin, and must end its hellos and its requests.
pub fn groups(bytes: &[u8]) -> bool {
    let Some((&setup, mut steps)) = bytes.split_first() else { return false };
    let (mut node, mut settings) = (Node::new(setup), Settings::default());
    settings.max_unicasts = (setup & 1).into();
    let lan = Lan::new(Iface { ifindex: LAN_IFINDEX, mtu: 1500, mac: Mac([2; 6]) }, None);
    node.router.start_multicast(node.now, &mut node.host, settings, &[Some(lan)]);
    node.router.join_group([239, 0, 0, 1].into());
    while let [form, pause, len, rest @ ..] = steps {
        let (content, rest) = rest.split_at(rest.len().min((*len).into()));
        node.wait(Duration::from_millis(u64::from(*pause).pow(2) / 16));
        step(&mut node, *form, content);
        steps = rest;
    }
    let counts = |node: &Node| [Stat::HellosSent, Stat::RepairsRequested].map(|stat| node.router.stats().get(stat));
    node.wait(Duration::from_secs(10));
    let before = counts(&node);
    node.wait(Duration::from_secs(1000));
    assert_eq!((counts(&node), node.host.tables.multicast.pruned.len()), (before, 0));
    before != [0; 2]
}

fn step(node: &mut Node, form: u8, content: &[u8]) {
    let (host, id) = (2 + (form >> 3 & 3), form >> 5);
    let from = Mac([2, 0, 0, 0, 0, host]);
    let behind = |ethertype: u16, header: &[u8]| {
        [Ethernet::new(Mac::BROADCAST, from, ethertype).as_bytes(), header, content].concat()
    };
    let ipv4 = |protocol: u8| {
        let fixed =
            [0x45, 0, 0, 20u8.saturating_add(content.len() as u8), 0, id, 0x80, 0, 9, protocol, 0, 0, 10, 0, 0, host];
        behind(ETHERTYPE_IPV4, &[&fixed[..], &ALL_ROUTERS.0.to_be_bytes()].concat())
    };
    match form % 8 {
        0 | 1 => node.hear(ipv4(if form.is_multiple_of(2) { 4 } else { 41 })),
        2 => node.act(|node| node.hear_on_lan(0, ipv4(2))),
        3 => node.act(|node| {
            node.hear_on_lan(0, behind(if id.is_multiple_of(2) { ETHERTYPE_IPV4 } else { ETHERTYPE_IPV6 }, &[]))
        }),
        4 => {
            let sender = NodeAddr::new(10, 0, 0, host);
            let hello = ControlFrame {
                to: Mac::BROADCAST,
                from,
                kind: KIND_LAN_HELLO,
                sender,
                boot_id: BootId(1),
                body: content,
            };
            node.act(|node| node.hear_on_lan(0, hello.emit()));
        }
        5 => {
            let (sender, to) = (NodeAddr::new(10, 0, 0, host), NodeAddr::new(10, 0, 0, 1));
            let message = ControlFrame {
                to: Mac([2, 0, 10, 0, 0, 1]),
                from,
                kind: KIND_ROUTED,
                sender,
                boot_id: BootId(1),
                body: content,
            }
            .emit();
            let mut headers = Probe::before_message(
                &node_config(MeshAddr::new(sender, 8).expect("it is a host's address"), BootId(1), from),
                to,
                message.len(),
            )
            .as_bytes()
            .to_vec();
            headers[..6].copy_from_slice(&node.router.config().iface(0).mac.0);
            node.hear([headers, message].concat());
        }
        _ => node.step(form & !7 | ANNOUNCEMENT, content),
    }
}
