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

/// Passes each waiting message to `matters`. Returns whether one does, or one was lost.
fn drain(mut socket: &Socket, mut matters: impl FnMut(u16, &[u8]) -> bool) -> bool {
    let (mut buffer, mut has_news) = (vec![0; MAX_DATAGRAM], false);
    for _ in 0..BATCH {
        match socket.read(&mut buffer) {
            Ok(len) => messages(&buffer[..len]).for_each(|it| has_news |= matters(it.message_type(), it.payload())),
            Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => has_news = true,
            Err(_) => break,
        }
    }
    has_news
}

/// Of all neighbours, only those in a VXLAN interface's own forwarding table matter.
fn is_no_mere_neighbor(kind: u16, payload: &[u8]) -> bool {
    const FLAGS: usize = 10;
    let is_own_entry = payload.get(FLAGS).is_some_and(|flags| flags & libc::NTF_SELF != 0);
    !(libc::RTM_NEWNEIGH..=libc::RTM_GETNEIGH).contains(&kind) || is_own_entry
}

impl Events {
    pub fn listen() -> Result<Self> {
        use libc::{
            RTNLGRP_IPV4_IFADDR, RTNLGRP_IPV4_NETCONF, RTNLGRP_IPV4_ROUTE, RTNLGRP_IPV4_RULE, RTNLGRP_IPV6_NETCONF,
            RTNLGRP_IPV6_ROUTE, RTNLGRP_IPV6_RULE, RTNLGRP_LINK, RTNLGRP_TC,
        };
        let ipv4 = [RTNLGRP_IPV4_IFADDR, RTNLGRP_IPV4_ROUTE, RTNLGRP_IPV4_RULE, RTNLGRP_IPV4_NETCONF];
        let rest = [RTNLGRP_IPV6_ROUTE, RTNLGRP_IPV6_RULE, RTNLGRP_IPV6_NETCONF, RTNLGRP_TC];
        Ok(Self {
            links: listen(&[RTNLGRP_LINK])?,
            others: listen(&[&ipv4[..], &rest, &[libc::RTNLGRP_NEIGH]].concat())?,
        })
    }

    pub fn links(&self) -> BorrowedFd<'_> {
        self.links.as_fd()
    }

    pub fn others(&self) -> BorrowedFd<'_> {
        self.others.as_fd()
    }

    pub fn take(&self) -> News {
        let mut deleted = BTreeSet::new();
        let has_links = drain(&self.links, |kind, payload| {
            // A bridge also sends this, in its own address family, when a port leaves it.
            if let (libc::RTM_DELLINK, &[0, _, _, _, a, b, c, d, ..]) = (kind, payload) {
                deleted.insert(u32::from_ne_bytes([a, b, c, d]));
            }
            true
        });
        News { has_links, has_others: drain(&self.others, is_no_mere_neighbor), deleted }
    }
}
