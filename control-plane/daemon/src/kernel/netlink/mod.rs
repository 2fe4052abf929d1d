//! Requests to the kernel through netlink. Each call blocks until the kernel has answered, which can take seconds.

mod events;
pub mod generic;
mod links;
mod routes;
mod rules;
mod subnets;
mod tc;

use std::cell::Cell;
use std::io::{self, ErrorKind, Read};

use anyhow::{Context, Result};
use netlink_packet_core::{
    NLM_F_ACK, NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR, NetlinkBuffer, NetlinkMessage,
    NetlinkPayload,
};
use netlink_packet_route::RouteNetlinkMessage;
use socket2::{Domain, Socket, Type};

pub use self::events::Events;
pub use self::links::{Address, Interface, Kind, XdpHook};
pub use self::routes::{Route, Routes};
pub use self::rules::Rule;
pub use self::tc::{Qdisc, Side};

/// The kernel puts no more than this into one datagram.
const MAX_DATAGRAM: usize = 32 * 1024;
/// How often a dump is tried while the kernel changes what it lists.
const DUMP_TRIES: usize = 8;
/// The protocol number of our routes and rules, which `ip route show proto 120` lists.
const PROTOCOL: u8 = 120;

/// Returns the metric of a mesh device's routes, which is also the number of its routing table. It is above any metric
/// that people or DHCP clients use, so every other route to the same prefix wins. It includes the ifindex, so that two
/// routers in one namespace leave each other alone.
pub fn number_of(device: u32) -> u32 {
    device.saturating_add(2_000_000_000)
}

pub struct Netlink {
    socket: Socket,
    sequence: Cell<u32>,
}

fn open(protocol: libc::c_int) -> Result<Socket> {
    Socket::new(Domain::from(libc::AF_NETLINK), Type::RAW, Some(protocol.into()))
        .context("cannot open a netlink socket")
}

/// Splits a datagram into its messages.
fn messages(mut bytes: &[u8]) -> impl Iterator<Item = NetlinkBuffer<&[u8]>> {
    std::iter::from_fn(move || {
        let len = NetlinkBuffer::new_checked(bytes).ok()?.length() as usize;
        let message = NetlinkBuffer::new(&bytes[..len]);
        bytes = bytes.get(len.next_multiple_of(4)..).unwrap_or_default();
        Some(message)
    })
}

fn parse(message: &[u8]) -> Option<RouteNetlinkMessage> {
    match NetlinkMessage::deserialize(message).ok()?.payload {
        NetlinkPayload::InnerMessage(inner) => Some(inner),
        _ => None,
    }
}

impl Netlink {
    pub fn connect() -> Result<Self> {
        Self::speaking(libc::NETLINK_ROUTE)
    }

    fn speaking(protocol: libc::c_int) -> Result<Self> {
        Ok(Self { socket: open(protocol)?, sequence: Cell::new(0) })
    }

    /// Sends `request` with `flags`, and passes each answer to `take`. Returns whether a dump was consistent.
    fn exchange(&self, mut request: Vec<u8>, flags: u16, mut take: impl FnMut(&[u8])) -> io::Result<bool> {
        let sequence = self.sequence.get().wrapping_add(1);
        self.sequence.set(sequence);
        let mut header = NetlinkBuffer::new(&mut request[..]);
        header.set_sequence_number(sequence);
        header.set_flags(NLM_F_REQUEST | NLM_F_ACK | flags);
        self.socket.send(&request)?;
        let (mut buffer, mut is_consistent) = (vec![0; MAX_DATAGRAM], true);
        loop {
            let len = match (&self.socket).read(&mut buffer) {
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                result => result?,
            };
            for message in messages(&buffer[..len]).filter(|message| message.sequence_number() == sequence) {
                is_consistent &= message.flags() & NLM_F_DUMP_INTR == 0;
                if matches!(message.message_type(), NLMSG_DONE | NLMSG_ERROR) {
                    let code = message.payload().first_chunk().map_or(0, |&code| i32::from_ne_bytes(code));
                    return if code < 0 { Err(io::Error::from_raw_os_error(-code)) } else { Ok(is_consistent) };
                }
                take(message.into_inner());
            }
        }
    }

    fn ask(
        &self,
        request: RouteNetlinkMessage,
        flags: u16,
        mut take: impl FnMut(RouteNetlinkMessage),
    ) -> io::Result<bool> {
        let mut request = NetlinkMessage::from(request);
        request.finalize();
        let mut bytes = vec![0; request.buffer_len()];
        request.serialize(&mut bytes);
        self.exchange(bytes, flags, |answer| parse(answer).into_iter().for_each(&mut take))
    }

    fn change(&self, request: RouteNetlinkMessage, flags: u16) -> io::Result<()> {
        self.ask(request, flags, drop).map(drop)
    }

    /// Folds a dump into a `T`. Only one message is in memory at a time, however large the kernel's table is.
    fn dump<T: Default>(
        &self,
        request: RouteNetlinkMessage,
        fold: impl Fn(&mut T, RouteNetlinkMessage),
    ) -> io::Result<T> {
        for _ in 0..DUMP_TRIES {
            let mut all = T::default();
            if self.ask(request.clone(), NLM_F_DUMP, |message| fold(&mut all, message))? {
                return Ok(all);
            }
        }
        Err(io::Error::other("they change too quickly"))
    }
}
