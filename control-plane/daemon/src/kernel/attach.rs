//! Putting the programs on interfaces, where they stay when the daemon ends.

use std::os::fd::{AsFd, AsRawFd};

use anyhow::{Context, Result};
use aya::programs::tc::{self, TcAttachType};
use tracing::{debug, info, warn};
use xdpmesh_common::config::Forwarding;

use super::hooks::set_filter;
use crate::cli::XdpChoice;
use crate::dataplane::{INBOUND, Programs};
use crate::kernel::device::MeshDevice;
use crate::kernel::installed::Changes;
use crate::kernel::netlink::{Interface, Netlink, XdpHook};
use crate::kernel::sys;

impl Programs {
    /// Attaches to the mesh device and to `interfaces`, replacing any earlier program atomically. Returns the XDP mode
    /// in use. Even after a failure, `device.installed` records all that was changed.
    pub(crate) async fn attach(
        &mut self,
        netlink: &Netlink,
        device: &mut MeshDevice,
        interfaces: &[Interface],
        choice: XdpChoice,
    ) -> Result<XdpChoice> {
        for Interface { name, iface, .. } in interfaces {
            device.installed.interfaces.entry(iface.ifindex).or_insert_with(|| {
                // Before Linux 6.6, a release that did not record what it installed left its filter behind if killed.
                INBOUND.iter().for_each(|program| _ = tc::qdisc_detach_program(name, TcAttachType::Ingress, program));
                Changes::default()
            });
        }
        device.save_installed(netlink).await?;
        let result = self.attach_recorded(netlink, device, interfaces, choice).await;
        device.save_installed(netlink).await.and(result)
    }

    async fn attach_recorded(
        &mut self,
        netlink: &Netlink,
        device: &mut MeshDevice,
        interfaces: &[Interface],
        choice: XdpChoice,
    ) -> Result<XdpChoice> {
        // TC is attached first, so that it relays while XDP changes its mode. An existing qdisc is reused.
        for Interface { name, iface, .. } in interfaces {
            device.installed.interfaces.entry(iface.ifindex).or_default().clsact_added |=
                tc::qdisc_add_clsact(name).is_ok();
            set_filter(self.inbound()?, name, TcAttachType::Ingress)?;
        }
        // A card that locates the checksum by itself cannot find it behind DSR's header. A veth needs no checksum.
        let hides_checksums = self.forwarding == Forwarding::SourceRouted;
        for Interface { name, iface, .. } in interfaces.iter().filter(|interface| hides_checksums && !interface.is_veth)
        {
            match sys::set_checksum_offload(name, false) {
                Ok(was_on) => device.installed.interfaces.entry(iface.ifindex).or_default().offload_disabled |= was_on,
                Err(error) => warn!("{name}: cannot turn off checksum offload, which may spoil DSR's packets: {error}"),
            }
        }
        let _ = tc::qdisc_add_clsact(&device.name);
        set_filter(self.outbound()?, &device.name, TcAttachType::Egress)?;

        // All interfaces use one mode, because a native program cannot redirect to a driver without XDP.
        // What native XDP sends on a veth is silently lost, unless the peer is prepared for it.
        let needs_generic = |interface: &Interface| interface.is_veth || interface.xdp == Some(XdpHook::Generic);
        let mode = match choice {
            XdpChoice::Auto if interfaces.iter().any(needs_generic) => XdpChoice::Generic,
            XdpChoice::Auto => match self.set_xdp(netlink, interfaces, XdpChoice::Native).await {
                Ok(()) => return Ok(XdpChoice::Native),
                Err(error) => {
                    debug!("{error:#}");
                    XdpChoice::Generic
                }
            },
            chosen => chosen,
        };
        self.set_xdp(netlink, interfaces, mode).await?;
        for Interface { name, iface, .. } in
            interfaces.iter().filter(|interface| interface.is_veth && mode == XdpChoice::Native)
        {
            info!("{name} is a veth: native XDP gets through only if its peer has GRO on or an XDP program");
            // veth leaves checksums unfinished, and a neighbour's native XDP loses the flag that marks them as
            // unfinished.
            let was_on = sys::set_checksum_offload(name, false)
                .with_context(|| format!("{name}: cannot turn off checksum offload"))?;
            device.installed.interfaces.entry(iface.ifindex).or_default().offload_disabled |= was_on;
        }
        Ok(mode)
    }

    async fn set_xdp(&mut self, netlink: &Netlink, interfaces: &[Interface], mode: XdpChoice) -> Result<()> {
        let wanted = match mode {
            XdpChoice::Native => Some((XdpHook::Native, "the driver refuses native XDP (try --xdp generic)")),
            XdpChoice::Generic | XdpChoice::Auto => Some((XdpHook::Generic, "cannot attach generic XDP")),
            XdpChoice::Tc => None,
        };
        let program = self.relay()?.fd()?.as_fd().as_raw_fd();
        // The interfaces are listed again, because an attempt at native XDP may have got halfway.
        let present = netlink.interfaces().await?;
        for Interface { name, iface, xdp, .. } in &present {
            if interfaces.iter().all(|interface| interface.iface.ifindex != iface.ifindex) {
                continue;
            }
            if let Some(other) = xdp.filter(|&hook| wanted.is_none_or(|(wanted, _)| hook != wanted)) {
                netlink
                    .set_xdp(iface.ifindex, other, None)
                    .await
                    .with_context(|| format!("{name}: cannot change the XDP mode"))?;
            }
            if let Some((hook, failure)) = wanted {
                netlink
                    .set_xdp(iface.ifindex, hook, Some(program))
                    .await
                    .with_context(|| format!("{name}: {failure}"))?;
            }
        }
        Ok(())
    }
}
