//! What Wi-Fi drivers tell of their stations, through nl80211.

mod message;

use std::io::{self, Read};
use std::os::fd::OwnedFd;
use std::sync::Arc;

use crossbeam_channel::{Sender, bounded};
use socket2::{Domain, Socket};
use tokio::io::unix::AsyncFd;
use tracing::debug;
use xdpmesh_common::Mac;

pub use self::message::News;
use crate::kernel::netlink::generic::CONTROLLER;
use crate::kernel::sockets::raw;
use crate::kernel::sys;

const BATCH: usize = 64;
/// The most requests that wait for a slow driver. Further ones are dropped, and echoes then do their work.
const MAX_REQUESTS: usize = 256;

/// Without generic netlink, it never has news.
pub struct Radios {
    socket: Option<(Arc<Socket>, AsyncFd<OwnedFd>)>,
    family: Option<u16>,
    /// The kernel answers a request within the call that sends it, which may wait for the driver's firmware.
    /// So a thread sends them, from the first one on.
    requests: Option<Sender<Vec<u8>>>,
}

impl Radios {
    pub fn listen() -> Self {
        let open = || -> io::Result<(Arc<Socket>, AsyncFd<OwnedFd>)> {
            let socket = raw(Domain::from(libc::AF_NETLINK), Some(libc::NETLINK_GENERIC.into()))?;
            // The controller's own group tells of the family if its module is loaded later.
            sys::join_netlink_group(&socket, CONTROLLER.into())?;
            socket.send(&message::family_request())?;
            sys::watch(&socket).map(|ready| (Arc::new(socket), ready))
        };
        let socket = open().inspect_err(|error| debug!("no word from Wi-Fi drivers: {error}")).ok();
        Self { socket, family: None, requests: None }
    }

    /// Asks whether an interface is a radio. If so, [`News::Radio`] follows.
    pub fn ask_about_interface(&mut self, ifindex: u32) {
        self.ask(|family| message::interface_request(family, ifindex));
    }

    /// Asks for a station's counters. If the radio knows the station, [`News::Counters`] follows.
    pub fn ask_about_station(&mut self, ifindex: u32, mac: Mac) {
        self.ask(|family| message::station_request(family, ifindex, mac));
    }

    fn ask(&mut self, request: impl FnOnce(u16) -> Vec<u8>) {
        let (Some((socket, _)), Some(family)) = (&self.socket, self.family) else { return };
        let requests = self.requests.get_or_insert_with(|| {
            let ((sender, receiver), socket) = (bounded::<Vec<u8>>(MAX_REQUESTS), Arc::clone(socket));
            let send_all = move || receiver.iter().for_each(|request| _ = socket.send(&request));
            if let Err(error) = std::thread::Builder::new().name("radios".into()).spawn(send_all) {
                debug!("cannot ask Wi-Fi drivers: {error}");
            }
            sender
        });
        let _ = requests.try_send(request(family));
    }

    /// Waits for messages from the kernel. The result may be empty.
    pub async fn next(&mut self) -> Vec<News> {
        let Some((socket, ready)) = &self.socket else { return std::future::pending().await };
        let Ok(mut ready) = ready.readable().await else { return std::future::pending().await };
        let (mut buffer, mut all) = (vec![0; 16 * 1024], Vec::new());
        for _ in 0..BATCH {
            let news = match (&**socket).read(&mut buffer) {
                Ok(len) => message::parse(&buffer[..len]),
                // Echoes find what an overrun has lost.
                Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => continue,
                Err(_) => {
                    ready.clear_ready();
                    break;
                }
            };
            if let Some(News::Family { id, group }) = news {
                self.family = Some(id);
                sys::join_netlink_group(socket, group).unwrap_or_else(|error| debug!("cannot follow nl80211: {error}"));
            }
            all.extend(news);
        }
        all
    }
}
