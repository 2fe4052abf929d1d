//! ECMF: Garepalli, Gopalan and Yang, "Control message reduction techniques in
//! backward learning ad hoc routing protocols". The dataplane learns and
//! forwards. This is the rest: the end points, and telling it of failed links.
//! docs/design/ecmf.md lists where both add to the paper or depart from it.

mod error;
mod reply;
mod wire;

use std::time::Duration;

use xdpmesh_common::control::KIND_NONE;
use xdpmesh_common::event::Event;
use xdpmesh_common::packet::Ipv4;
use xdpmesh_common::tables::RestartState;
use xdpmesh_common::{Link, NodeAddr};

use self::error::Links;
use self::reply::Receiver;
pub use self::wire::Dummy;
use crate::Instant;
use crate::protocol::{Attempt, Context, Protocol, RouteDetail};
use crate::time::earliest;
use crate::wire::WireError;

/// The attempts of a search. There is no expanding ring, since the first flood is the application's packet and must
/// arrive. The third attempt only opens distrusted links for the fourth, which therefore follows soon.
const ATTEMPTS: [Attempt; 5] =
    [(wire::TTL, 250), (wire::TTL, 500), (wire::TTL, 100), (wire::TTL, 900), (wire::TTL, 1000)];
/// The longest packet that serves as a first attempt, since floods are not fragmented. This is IPv6's smallest MTU.
const MAX_FLOOD_LEN: usize = 1280;
/// A packet with a lower TTL, such as traceroute's, may not reach its destination.
const MIN_FLOOD_TTL: u8 = 32;

/// ECMF's control plane. The node's configuration must have [`xdpmesh_common::config::Learning`] set.
#[derive(Clone, Debug, Default)]
pub struct Ecmf {
    receiver: Receiver,
    links: Links,
}

impl Protocol for Ecmf {
    fn name(&self) -> &'static str {
        "ecmf"
    }

    fn kind(&self) -> u8 {
        KIND_NONE
    }

    /// ECMF needs no hold-down, because it has no labels to forget.
    fn hold_down(&self) -> Duration {
        Duration::ZERO
    }

    fn attempts(&self) -> &'static [Attempt] {
        &ATTEMPTS
    }

    fn handle_frame(&mut self, _: &mut Context<'_>, _: Link, _: bool, _: &[u8]) -> Result<(), WireError> {
        Ok(())
    }

    /// The answer goes to the packet's source, so that must be this node.
    fn searches_with(&mut self, cx: &mut Context<'_>, packet: &Ipv4) -> bool {
        hold_local_packets(cx, packet.dest());
        packet.source() == cx.addr().node && packet.ttl() >= MIN_FLOOD_TTL && packet.total_len() <= MAX_FLOOD_LEN
    }

    fn request_route(&mut self, cx: &mut Context<'_>, dest: NodeAddr, _: u8) {
        hold_local_packets(cx, dest);
        if cx.is_last_resort(dest) {
            self.links.tolerate_distrusted(cx);
            Dummy::LastResort.send(cx, dest);
        } else {
            Dummy::Question.send(cx, dest);
        }
    }

    fn first_last_resort(&self) -> usize {
        2
    }

    /// Assumes that `source` is owed an answer, because the dataplane will not report a debt again for a while.
    fn resume(&mut self, cx: &mut Context<'_>, source: NodeAddr, _: Option<&RestartState>) -> bool {
        if cx.maps.learned(source).is_some() {
            self.receiver.note_debt(cx, source);
        }
        false
    }

    fn handle_search_ended(&mut self, cx: &mut Context<'_>, dest: NodeAddr) {
        cx.uninstall(dest);
    }

    fn handle_miss(&mut self, _: &mut Context<'_>, _: NodeAddr, _: bool) {}

    fn handle_event(&mut self, cx: &mut Context<'_>, event: Event<'_>) {
        match event {
            Event::InDebt(source) => self.receiver.note_debt(cx, source),
            Event::LinkInUse(link) => self.links.note_use(cx, link),
            Event::LastResort => {
                self.links.tolerate_distrusted(cx);
                self.receiver.note_last_resort(cx.now);
            }
            _ => {}
        }
    }

    fn handle_link_lost(&mut self, cx: &mut Context<'_>, link: Link) {
        self.links.note_failure(cx, link);
    }

    /// Has searches ask again if `link` had failed, because the dataplane ignored the answers that came over it.
    fn handle_link_answered(&mut self, cx: &mut Context<'_>, link: Link) -> bool {
        self.links.clear_failure(cx, link)
    }

    fn handle_timer(&mut self, cx: &mut Context<'_>) {
        self.receiver.handle_timer(cx);
        self.links.handle_timer(cx);
    }

    fn deadline(&self) -> Option<Instant> {
        earliest([self.receiver.deadline(), self.links.deadline()])
    }

    fn describe(&self, _: NodeAddr) -> Option<RouteDetail> {
        None
    }
}

/// An entry with no hops carries the flag that keeps new packets behind the held ones.
fn hold_local_packets(cx: &mut Context<'_>, dest: NodeAddr) {
    cx.install(dest, &[]);
}
