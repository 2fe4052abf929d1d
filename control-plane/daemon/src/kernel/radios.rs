//! Station events from Wi-Fi drivers, through nl80211.

use std::io::{self, Read};
use std::os::fd::OwnedFd;

use rtnetlink::packet_core::{NLM_F_REQUEST, NetlinkBuffer, NlasIterator};
use socket2::{Domain, Socket};
use tokio::io::unix::AsyncFd;
use tracing::debug;
use xdpmesh_common::Mac;
use xdpmesh_routing::StationEvent;

use crate::kernel::sockets::raw;
use crate::kernel::sys;

// From linux/genetlink.h and linux/nl80211.h.
const CONTROLLER: u16 = 0x10;
const CTRL_CMD_NEWFAMILY: u8 = 1;
const CTRL_CMD_GETFAMILY: u8 = 3;
const CTRL_ATTR_FAMILY_NAME: u16 = 2;
const CTRL_ATTR_MCAST_GROUPS: u16 = 7;
const CTRL_ATTR_MCAST_GRP_NAME: u16 = 1;
const CTRL_ATTR_MCAST_GRP_ID: u16 = 2;
const CMD_NEW_STATION: u8 = 19;
const CMD_DEL_STATION: u8 = 20;
const CMD_NOTIFY_CQM: u8 = 64;
const ATTR_IFINDEX: u16 = 3;
const ATTR_MAC: u16 = 6;
const ATTR_CQM: u16 = 94;
const ATTR_CQM_PKT_LOSS_EVENT: u16 = 4;

const FAMILY: &[u8; 8] = b"nl80211\0";
const BATCH: usize = 64;

/// The listener for station events. On a kernel without generic netlink it never yields one.
pub struct Radios(Option<(Socket, AsyncFd<OwnedFd>)>);

impl Radios {
    pub fn listen() -> Self {
        let open = || -> io::Result<(Socket, AsyncFd<OwnedFd>)> {
            let socket = raw(Domain::from(libc::AF_NETLINK), Some(libc::NETLINK_GENERIC.into()))?;
            // The controller's multicast group announces nl80211 if its module is loaded later.
            sys::join_netlink_group(&socket, CONTROLLER.into())?;
            socket.send(&family_request())?;
            sys::watch(&socket).map(|ready| (socket, ready))
        };
        Self(open().inspect_err(|error| debug!("no word from Wi-Fi drivers: {error}")).ok())
    }

    /// Waits for station events, each with the kernel's ifindex of its interface. The list may be empty.
    pub async fn next(&self) -> Vec<(u32, Mac, StationEvent)> {
        let Some((socket, ready)) = &self.0 else { return std::future::pending().await };
        let Ok(mut ready) = ready.readable().await else { return std::future::pending().await };
        let (mut buffer, mut events) = (vec![0; 16 * 1024], Vec::new());
        for _ in 0..BATCH {
            let message = match (&*socket).read(&mut buffer) {
                Ok(len) => Message::parse(&buffer[..len]),
                // An overrun loses events, but echoes detect the same failures.
                Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => continue,
                Err(_) => {
                    ready.clear_ready();
                    break;
                }
            };
            if let Some(group) = message.and_then(Message::station_group) {
                sys::join_netlink_group(socket, group).unwrap_or_else(|error| debug!("cannot follow nl80211: {error}"));
            }
            events.extend(message.and_then(Message::station_event));
        }
        events
    }
}

fn family_request() -> Vec<u8> {
    let name = [&(4 + FAMILY.len() as u16).to_ne_bytes()[..], &CTRL_ATTR_FAMILY_NAME.to_ne_bytes(), FAMILY].concat();
    let payload = [&[CTRL_CMD_GETFAMILY, 1, 0, 0][..], &name].concat();
    let len = (16 + payload.len() as u32).to_ne_bytes();
    [&len[..], &CONTROLLER.to_ne_bytes(), &NLM_F_REQUEST.to_ne_bytes(), &[0; 8], &payload].concat()
}

#[derive(Clone, Copy)]
struct Message<'a> {
    family: u16,
    command: u8,
    attributes: &'a [u8],
}

impl<'a> Message<'a> {
    fn parse(bytes: &'a [u8]) -> Option<Self> {
        let message = NetlinkBuffer::new_checked(bytes).ok()?;
        let ([command, ..], attributes) = message.payload().split_first_chunk::<4>()?;
        let family = message.message_type();
        (family >= CONTROLLER).then_some(Self { family, command: *command, attributes })
    }

    fn station_group(self) -> Option<u32> {
        let is_wifi = attribute(self.attributes, CTRL_ATTR_FAMILY_NAME) == Some(FAMILY);
        let groups = attribute(self.attributes, CTRL_ATTR_MCAST_GROUPS)
            .filter(|_| is_wifi && (self.family, self.command) == (CONTROLLER, CTRL_CMD_NEWFAMILY))?;
        let (_, group) =
            attributes(groups).find(|(_, group)| attribute(group, CTRL_ATTR_MCAST_GRP_NAME) == Some(b"mlme\0"))?;
        attribute(group, CTRL_ATTR_MCAST_GRP_ID)?.first_chunk().copied().map(u32::from_ne_bytes)
    }

    fn station_event(self) -> Option<(u32, Mac, StationEvent)> {
        let find = |kind: u16| attribute(self.attributes, kind);
        let event = match self.command {
            _ if self.family == CONTROLLER => return None,
            CMD_NEW_STATION => StationEvent::Joined,
            CMD_DEL_STATION => StationEvent::Left,
            CMD_NOTIFY_CQM => {
                attribute(find(ATTR_CQM)?, ATTR_CQM_PKT_LOSS_EVENT).map(|_| StationEvent::Unacknowledged)?
            }
            _ => return None,
        };
        Some((u32::from_ne_bytes(*find(ATTR_IFINDEX)?.first_chunk()?), Mac(*find(ATTR_MAC)?.first_chunk()?), event))
    }
}

fn attributes(bytes: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    NlasIterator::new(bytes).map_while(Result::ok).filter_map(|attribute| {
        let (kind, len) = (attribute.kind(), attribute.length());
        Some((kind, attribute.into_inner().get(4..len.into())?))
    })
}

fn attribute(bytes: &[u8], kind: u16) -> Option<&[u8]> {
    attributes(bytes).find(|&(other, _)| other == kind).map(|(_, value)| value)
}
