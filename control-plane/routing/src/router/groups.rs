//! The router's methods for multicast. They do nothing before [`Router::start_multicast`].

use std::net::IpAddr;
use std::sync::Arc;

use xdpmesh_common::copy::Copied;

use super::Router;
use crate::multicast::{Groups, Lan, LanRole, Multicast, Settings};
use crate::protocol::Context;
use crate::{Instant, Maps, routed};

impl Router {
    /// Starts to learn members, and to carry their groups. `lans` has an entry for each LAN, which is `None` while that
    /// LAN is down.
    pub fn start_multicast(&mut self, now: Instant, maps: &mut dyn Maps, settings: Settings, lans: &[Option<Lan>]) {
        self.multicast = Some(Multicast::start(&mut Context { now, maps, node: &mut self.node }, settings, lans));
    }

    pub(super) fn at_multicast<T>(
        &mut self,
        now: Instant,
        maps: &mut dyn Maps,
        act: impl FnOnce(&mut Multicast, &mut Context<'_>) -> T,
    ) -> Option<T> {
        Some(act(self.multicast.as_mut()?, &mut Context { now, maps, node: &mut self.node }))
    }

    /// Records that the LAN with this `index` has changed. `None` means that it is down.
    pub fn set_lan(&mut self, now: Instant, maps: &mut dyn Maps, index: u8, lan: Option<Lan>) {
        self.at_multicast(now, maps, |multicast, cx| multicast.set_lan(cx, index, lan));
    }

    /// Handles a copy whose link [`Copied::of`] knows. Other copies go to [`Self::handle_copy`].
    pub fn handle_marked_copy(&mut self, now: Instant, maps: &mut dyn Maps, copied: Copied, frame: Vec<u8>) {
        if copied != Copied::Message {
            self.at_multicast(now, maps, |multicast, cx| multicast.handle_copy(cx, copied, frame));
            return;
        }
        let cx = &mut Context { now, maps, node: &mut self.node };
        let Some((sender, body)) = routed::open(cx, &frame) else { return };
        if let Some(multicast) = &mut self.multicast {
            multicast.handle_routed(cx, sender, body);
        }
        if let Some(survey) = &mut self.survey {
            survey.handle_routed(cx, sender, body);
        }
    }

    /// Handles a report that [`xdpmesh_common::event::Report::is_of_floods`].
    pub fn note_floods(&mut self, now: Instant, maps: &mut dyn Maps) {
        self.at_multicast(now, maps, Multicast::note_floods);
    }

    /// Makes the applications members of `group` for good. This is for simulated hosts, which speak no IGMP.
    pub fn join_group(&mut self, group: IpAddr) {
        if let Some(multicast) = &mut self.multicast {
            multicast.join_for_good(group);
        }
    }

    /// Returns the next frame to send on a LAN, with the LAN's index. A frame for
    /// [`xdpmesh_common::multicast::DEVICE_PORT`] is for the mesh device to receive.
    pub fn poll_port_frame(&mut self) -> Option<(u8, Vec<u8>)> {
        self.multicast.as_mut()?.poll_port_frame()
    }

    /// Returns the groups that have members, which are a new `Arc` after each change.
    pub fn groups(&self) -> Option<&Arc<Groups>> {
        self.multicast.as_ref().map(Multicast::groups)
    }

    /// Returns what this router does on the LAN with this `index`, unless that is down.
    pub fn lan_role(&self, index: u8, now: Instant) -> Option<LanRole> {
        self.multicast.as_ref()?.lan_role(index, now)
    }
}
