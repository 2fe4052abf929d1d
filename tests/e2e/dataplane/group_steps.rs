//! Steps for the agreement test that send, relay and deliver multicast.

use std::net::IpAddr;

use etherparse::PacketBuilder;
use proptest::prelude::*;
use proptest::sample::select;
use xdpmesh_common::config::Iface;
use xdpmesh_common::multicast::{ALL_ROUTERS, DEVICE_PORT, Group, MulticastConfig};
use xdpmesh_common::packet::{ETH_LEN, PROTOCOL_IPV4, PROTOCOL_IPV6};
use xdpmesh_common::{Mac, NodeAddr};

use super::rig::{DEVICE, FAR, ME, PREVIOUS, Packet, Program, SOURCE, TRANSIT};
use super::twin::{ClockMoved, Twins};
use crate::members::GROUPS;

#[derive(Clone, Debug)]
pub enum GroupStep {
    Configure { floods: bool, unicasts: usize, ports: u32, pruned: u8, kbits: u32 },
    Out { group: IpAddr, len: usize },
    In { group: IpAddr, is_flood: bool, origin: NodeAddr, id: u16, ttl: u8, fragment: (u16, bool), is_kept: bool },
}

pub fn group_step() -> impl Strategy<Value = GroupStep> {
    let (group, ports) = (|| select(&GROUPS[..]), select(vec![0, 1, 1 << DEVICE_PORT, 3 | 1 << DEVICE_PORT]));
    let outer = (
        select(vec![SOURCE, FAR, ME]),
        0..8u16,
        select(vec![1, 64]),
        select(vec![(0, false), (0, false), (0, true), (9, false)]),
    );
    prop_oneof![
        2 => (any::<bool>(), 0..3usize, ports, select(vec![0, 1, u8::MAX]), select(vec![0, 1, 1000]))
            .prop_map(|(floods, unicasts, ports, pruned, kbits)| GroupStep::Configure { floods, unicasts, ports, pruned, kbits }),
        3 => (group(), select(vec![10, 1350])).prop_map(|(group, len)| GroupStep::Out { group, len }),
        5 => (group(), any::<[bool; 2]>(), outer).prop_map(|(group, [is_flood, is_kept], (origin, id, ttl, fragment))| {
            GroupStep::In { group, is_flood, origin, id, ttl, fragment, is_kept }
        }),
    ]
}

fn datagram(group: IpAddr, len: usize) -> Vec<u8> {
    let (ethernet, mut frame) = (PacketBuilder::ethernet2(DEVICE.0, DEVICE.0), Vec::new());
    let ip = match group {
        IpAddr::V4(group) => ethernet.ipv4([192, 168, 5, 1], group.octets(), 1),
        IpAddr::V6(group) => ethernet.ipv6([0xfd; 16], group.octets(), 1),
    };
    ip.udp(1, 2).write(&mut frame, &vec![7; len]).unwrap();
    frame
}

impl GroupStep {
    pub fn play(self, twins: &mut Twins) -> Result<(), ClockMoved> {
        match self {
            Self::Configure { floods, unicasts, ports, pruned, kbits } => twins.write(|maps| {
                let (maps, mut config, mut entry) =
                    (maps.multicast().unwrap(), MulticastConfig::default(), Group::default());
                config.lans[..2].copy_from_slice(&[(950, 1500), (951, 1280)].map(|(ifindex, mtu)| Iface {
                    ifindex,
                    mtu,
                    mac: Mac([2; 6]),
                }));
                (config.group_kbits, config.total_kbits, config.has_members) = (kbits, 2 * kbits, (ports != 0).into());
                (entry.floods, entry.ports) = (floods.into(), ports);
                entry.unicasts[..unicasts].copy_from_slice(&[SOURCE, FAR][..unicasts]);
                maps.set_config(config);
                GROUPS.into_iter().for_each(|group| maps.set_group(group, Some(entry)));
                maps.set_pruned(PREVIOUS, pruned);
            }),
            Self::Out { group, len } => _ = twins.run(Program::TcOut, &datagram(group, len), 0)?,
            Self::In { group, is_flood, origin, id, ttl, fragment, is_kept } => {
                let (to, dest) = if is_flood { (Mac::BROADCAST, ALL_ROUTERS) } else { (TRANSIT.to, ME) };
                let wrap = |outer: Packet, inner: &[u8]| {
                    let outer = Packet { len: inner.len() + 20 - ETH_LEN, ..outer }.bytes();
                    [&outer[..ETH_LEN + 20], &inner[ETH_LEN..]].concat()
                };
                let protocol = if group.is_ipv6() { PROTOCOL_IPV6 } else { PROTOCOL_IPV4 };
                let outer =
                    Packet { to, source: origin, dest, id, ttl, fragment, protocol, wants_answer: is_kept, ..TRANSIT };
                let mut frame =
                    wrap(Packet { dest: if is_kept { ALL_ROUTERS } else { dest }, ..outer }, &datagram(group, 100));
                if is_kept && !is_flood {
                    frame = wrap(
                        Packet { protocol: PROTOCOL_IPV4, wants_answer: false, id: u16::from(ttl) + id, ..outer },
                        &frame,
                    );
                }
                twins.run(Program::TcIn, &frame, 0)?;
            }
        }
        Ok(())
    }
}
