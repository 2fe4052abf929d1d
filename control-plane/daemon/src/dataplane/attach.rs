//! Putting the programs on interfaces, and leaving those as they were.

use anyhow::{Context, Result};
use aya::programs::XdpMode;
use aya::programs::tc::{self, TcAttachType};
use aya::util::KernelVersion;
use tracing::{debug, info, warn};

use super::{INBOUND, Programs};
use crate::cli::XdpChoice;
use crate::netlink::{Interface, Netlink};
use crate::sys;

/// From Linux 6.6 a TC program needs no qdisc, and ends with its process.
fn has_tcx() -> bool {
    KernelVersion::current().is_ok_and(|running| running >= KernelVersion::new(6, 6, 0))
}

/// Without TCX, a killed router's filter stays behind and goes on answering echoes.
pub fn remove_stale_filter(interface: &Interface) {
    let remove = |name: &&str| tc::qdisc_detach_program(&interface.name, TcAttachType::Ingress, name).is_ok();
    if !has_tcx() && INBOUND.iter().any(remove) {
        info!("removed the filter that an earlier router left on {}", interface.name);
    }
}

/// The programs, and what was changed for them. [`Self::detach`] undoes it, also after a failure.
pub struct Attached {
    programs: Programs,
    offload_disabled: Vec<String>,
    clsact_added: Vec<u32>,
}

impl Attached {
    pub fn new(programs: Programs) -> Self {
        Self { programs, offload_disabled: Vec::new(), clsact_added: Vec::new() }
    }

    /// Returns the XDP mode that it took.
    pub fn attach(&mut self, mesh_device: &str, interfaces: &[Interface], choice: XdpChoice) -> Result<XdpChoice> {
        // One mode for all: a native program cannot redirect to a driver without XDP.
        let mode = match choice {
            // What native XDP sends on veth is lost without a word, unless the peer is prepared.
            XdpChoice::Auto if interfaces.iter().any(|interface| interface.is_veth) => {
                self.attach_generic(interfaces)?
            }
            XdpChoice::Auto => self.attach_native(interfaces).or_else(|error| {
                debug!("{error:#}");
                self.attach_generic(interfaces)
            })?,
            XdpChoice::Native => self.attach_native(interfaces)?,
            XdpChoice::Generic => self.attach_generic(interfaces)?,
            XdpChoice::Tc => XdpChoice::Tc,
        };
        for Interface { name, iface, .. } in interfaces {
            // If it fails because there is one already, that one serves.
            if !has_tcx() && tc::qdisc_add_clsact(name).is_ok() {
                self.clsact_added.push(iface.ifindex);
            }
            let attached = self.programs.inbound()?.attach(name, TcAttachType::Ingress);
            attached.with_context(|| format!("cannot attach the TC program to {name}"))?;
        }
        if !has_tcx() {
            tc::qdisc_add_clsact(mesh_device).context("unsupported kernel: it has no clsact qdisc")?;
        }
        let attached = self.programs.outbound()?.attach(mesh_device, TcAttachType::Egress);
        attached.with_context(|| format!("cannot attach the TC program to {mesh_device}"))?;
        Ok(mode)
    }

    fn attach_generic(&mut self, interfaces: &[Interface]) -> Result<XdpChoice> {
        self.attach_xdp(interfaces, XdpMode::Skb, "cannot attach generic XDP")?;
        Ok(XdpChoice::Generic)
    }

    fn attach_native(&mut self, interfaces: &[Interface]) -> Result<XdpChoice> {
        self.attach_xdp(interfaces, XdpMode::Driver, "the driver refuses native XDP (try --xdp generic)")?;
        for Interface { name, .. } in interfaces.iter().filter(|interface| interface.is_veth) {
            info!("{name} is a veth: native XDP gets through only if its peer has GRO on or an XDP program");
            // veth leaves checksums unfinished, and a neighbour's native XDP loses the note that says so.
            if sys::set_checksum_offload(name, false)
                .with_context(|| format!("{name}: cannot turn off checksum offload"))?
            {
                self.offload_disabled.push(name.clone());
            }
        }
        Ok(XdpChoice::Native)
    }

    /// To all of `interfaces`, or to none.
    fn attach_xdp(&mut self, interfaces: &[Interface], mode: XdpMode, failure: &str) -> Result<()> {
        let relay = self.programs.relay()?;
        let mut links = Vec::new();
        for interface in interfaces {
            match relay.attach_to_if_index(interface.iface.ifindex, mode) {
                Ok(link) => links.push(link),
                Err(error) => {
                    links.into_iter().try_for_each(|link| relay.detach(link))?;
                    return Err(error).with_context(|| format!("{}: {failure}", interface.name));
                }
            }
        }
        Ok(())
    }

    pub async fn detach(self, netlink: &Netlink) {
        drop(self.programs);
        for name in self.offload_disabled {
            if let Err(error) = sys::set_checksum_offload(&name, true) {
                warn!("cannot turn checksum offload on {name} back on: {error}");
            }
        }
        for ifindex in self.clsact_added {
            if let Err(error) = netlink.remove_clsact(ifindex).await {
                warn!("cannot remove the clsact qdisc of interface {ifindex}: {error}");
            }
        }
    }
}
