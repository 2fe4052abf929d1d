//! One interface's XDP and TC hooks: setting the filter, recognising our program, and taking both off.

use anyhow::{Context, Result};
use aya::programs::tc::{NlOptions, SchedClassifierLink, TcAttachOptions, TcAttachType, TcHandle};
use aya::programs::{Link, SchedClassifier};

use super::installed::Changes;
use super::netlink::{Interface, Netlink};
use super::sys;
use crate::dataplane::RELAY;

// Every release gives its filter this priority and handle, so that the next can replace it. The priorities that `tc`
// picks by itself count down from 0xc000.
const PRIORITY: u16 = 0xc001;
const HANDLE: TcHandle = TcHandle::new(0, 1);

fn filter_on(interface: &str, side: TcAttachType) -> Result<SchedClassifierLink> {
    Ok(SchedClassifierLink::attached(interface, side, PRIORITY, HANDLE, None)?)
}

/// Attaches `program` as a filter of the clsact qdisc, because a TCX link would end with this process.
pub(super) fn set_filter(program: &mut SchedClassifier, interface: &str, side: TcAttachType) -> Result<()> {
    let options = TcAttachOptions::Netlink(NlOptions { priority: PRIORITY, handle: HANDLE, classid: None });
    let link = program
        .attach_with_options(interface, side, options)
        .or_else(|error| filter_on(interface, side).ok().and_then(|old| program.attach_to_link(old).ok()).ok_or(error))
        .with_context(|| {
            format!("cannot attach the TC program to {interface}, which takes a kernel with clsact and cls_bpf")
        })?;
    // Dropping the link would detach the filter. Forgetting it leaks no memory and no file descriptor.
    std::mem::forget(program.take_link(link)?);
    Ok(())
}

/// Returns whether the XDP program on `interface` is xdpmesh's, or `None` if there is no program or no privilege to
/// look.
pub(crate) fn has_our_xdp(interface: &Interface) -> Option<bool> {
    interface.xdp?;
    let program = aya::programs::loaded_programs().flatten().find(|program| program.id() == interface.xdp_program)?;
    Some(RELAY.iter().any(|name| name.as_bytes() == program.name()))
}

/// Undoes what the router has installed on `interface`, and keeps what others have changed since.
pub(crate) async fn detach(netlink: &Netlink, interface: &Interface, changes: Changes) -> Result<()> {
    let Interface { name, iface, xdp, .. } = interface;
    let mut results = Vec::new();
    if let Some(hook) = xdp.filter(|_| has_our_xdp(interface) != Some(false)) {
        results.push(netlink.set_xdp(iface.ifindex, hook, None).await.context("its XDP program"));
    }
    // These steps may fail harmlessly, if set-up did not get this far or someone else has already undone it.
    let _ = filter_on(name, TcAttachType::Ingress).map(Link::detach);
    if changes.clsact_added {
        let _ = netlink.remove_clsact(iface.ifindex).await;
    }
    if changes.offload_disabled {
        results.push(sys::set_checksum_offload(name, true).map(drop).context("its checksum offload"));
    }
    let Some(error) = results.into_iter().find_map(Result::err) else { return Ok(()) };
    let is_gone = netlink.interfaces().await?.iter().all(|other| other.iface.ifindex != iface.ifindex);
    if is_gone { Ok(()) } else { Err(error.context(format!("cannot restore {name}"))) }
}
