//! The kernel's notifications. They only say when to look at the machine again.

use std::collections::BTreeSet;
use std::io::Read;
use std::os::fd::{AsFd, BorrowedFd};

use anyhow::{Context, Result};
use socket2::Socket;

use super::{MAX_DATAGRAM, messages, open};
use crate::kernel::sys;

/// How many datagrams are read at once, so that a storm cannot keep the reader from its work.
const BATCH: usize = 1024;

/// Links have a socket of their own, so that a storm of routes cannot push out the deletion of an interface.
pub struct Events {
    links: Socket,
    others: Socket,
}

#[derive(Default)]
pub struct News {
    pub has_links: bool,
    pub has_others: bool,
    /// The interfaces that were deleted. A new interface may have the same ifindex by now.
    pub deleted: BTreeSet<u32>,
}

fn listen(groups: &[u32]) -> Result<Socket> {
    let socket = open(libc::NETLINK_ROUTE)?;
    socket.set_nonblocking(true)?;
    socket.bind(&sys::netlink_address())?;
    for &group in groups {
        sys::join_netlink_group(&socket, group).context("cannot follow the kernel's changes")?;
    }
    Ok(socket)
}

/// Passes each waiting datagram to `take`. Returns whether there was one, or one was lost.
fn drain(mut socket: &Socket, mut take: impl FnMut(&[u8])) -> bool {
    let mut buffer = vec![0; MAX_DATAGRAM];
    for count in 0..BATCH {
        match socket.read(&mut buffer) {
            Ok(len) => take(&buffer[..len]),
            Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => {}
            Err(_) => return count > 0,
        }
    }
    true
}

impl Events {
    pub fn listen() -> Result<Self> {
        use libc::{
            RTNLGRP_IPV4_IFADDR, RTNLGRP_IPV4_NETCONF, RTNLGRP_IPV4_ROUTE, RTNLGRP_IPV4_RULE, RTNLGRP_IPV6_NETCONF,
            RTNLGRP_IPV6_ROUTE, RTNLGRP_IPV6_RULE, RTNLGRP_LINK, RTNLGRP_TC,
        };
        let ipv4 = [RTNLGRP_IPV4_IFADDR, RTNLGRP_IPV4_ROUTE, RTNLGRP_IPV4_RULE, RTNLGRP_IPV4_NETCONF];
        let rest = [RTNLGRP_IPV6_ROUTE, RTNLGRP_IPV6_RULE, RTNLGRP_IPV6_NETCONF, RTNLGRP_TC];
        Ok(Self { links: listen(&[RTNLGRP_LINK])?, others: listen(&[ipv4, rest].concat())? })
    }

    pub fn links(&self) -> BorrowedFd<'_> {
        self.links.as_fd()
    }

    pub fn others(&self) -> BorrowedFd<'_> {
        self.others.as_fd()
    }

    pub fn take(&self) -> News {
        let mut deleted = BTreeSet::new();
        let has_links = drain(&self.links, |datagram| {
            for message in messages(datagram).filter(|message| message.message_type() == libc::RTM_DELLINK) {
                // A bridge also sends this, in its own address family, when a port leaves it.
                if let &[0, _, _, _, a, b, c, d, ..] = message.payload() {
                    deleted.insert(u32::from_ne_bytes([a, b, c, d]));
                }
            }
        });
        News { has_links, has_others: drain(&self.others, |_| ()), deleted }
    }
}
