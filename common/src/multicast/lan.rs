//! The frames that arrive on a LAN. They all go on to the kernel unchanged, so only copies are taken.

use super::send::is_membership_message;
use super::{DEVICE_PORT, MulticastTables, Replicate, dest_at, is_from_router};
use crate::config::NodeConfig;
use crate::control::ETHERTYPE_CONTROL;
use crate::copy::{self, FROM_LAN};
use crate::packet::{ETH_LEN, ETHERTYPE_IPV4, ETHERTYPE_IPV6, Ethernet};

/// One packet from another forwarder is enough to prompt a hello.
const STRANGER_INTERVAL_MS: u32 = 1000;

/// Looks at a frame from the interface with the kernel index `ifindex`. A copy of a group's packet goes to the mesh
/// device, where [`super::send()`] takes it. The daemon gets a copy of what concerns members or the forwarder.
#[inline(always)]
pub fn from_lan<F: Replicate + ?Sized>(
    config: &NodeConfig,
    tables: &mut impl MulticastTables,
    frame: &mut F,
    ifindex: u32,
) {
    let Some(&mut eth) = frame.view::<Ethernet>(0).filter(|eth| eth.dest.0[0] & 1 != 0) else { return };
    let absence = tables.cpu().clock.absence;
    let Some(multicast) = tables.multicast_config() else { return };
    let lan = multicast.port_of(ifindex);
    if lan >= DEVICE_PORT {
        return;
    }
    let is_forwarder = (multicast.forwards & !multicast.given_up(absence)) >> lan & 1 != 0;
    let is_ipv6 = eth.ethertype == ETHERTYPE_IPV6;
    if eth.ethertype != ETHERTYPE_CONTROL {
        let group = dest_at(frame, ETH_LEN, is_ipv6);
        if !(is_ipv6 || eth.ethertype == ETHERTYPE_IPV4) || !group.is_multicast() {
            return;
        }
        if !is_membership_message(frame, is_ipv6) {
            if !is_forwarder {
                return;
            }
            if !is_from_router(eth.source) {
                if tables.group(&group).is_some_and(|it| it.has_remote_members() || it.ports & !(1 << lan) != 0) {
                    frame.send_copy(config.mesh_device.ifindex);
                }
                return;
            }
            let now = tables.now();
            if !tables.multicast_state().is_some_and(|state| state.stranger.take_turn(STRANGER_INTERVAL_MS, now)) {
                return;
            }
        }
    }
    copy::pass_up(tables, frame, FROM_LAN | lan);
}
