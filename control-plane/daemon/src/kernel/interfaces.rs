//! The mesh interfaces, followed by name as they come, change and go.

use anyhow::Result;
use tracing::{info, warn};
use xdpmesh_common::config::Iface;
use xdpmesh_routing::Input;

use crate::cli::XdpChoice;
use crate::dataplane::Programs;
use crate::kernel::device::MeshDevice;
use crate::kernel::hooks;
use crate::kernel::netlink::{Interface, Netlink};
use crate::kernel::preflight;

/// Returns a placeholder for an interface that does not exist.
pub fn missing(name: &str) -> Interface {
    Interface { name: name.to_owned(), iface: Iface { mtu: 1500, ..Iface::default() }, ..Interface::default() }
}

fn exists(interface: &Interface) -> bool {
    interface.iface.ifindex != 0
}

#[derive(Clone, Default)]
struct Refusal {
    /// The last reason that was logged.
    reason: String,
    /// The interface that refused the programs. It is not retried, since each attempt causes another change event.
    ifindex: u32,
}

pub struct Interfaces {
    /// The mesh interfaces, by interface index.
    pub all: Vec<Interface>,
    pub mode: XdpChoice,
    names: Vec<String>,
    refusals: Vec<Refusal>,
    choice: XdpChoice,
    programs: Programs,
}

impl Interfaces {
    pub async fn attach(
        all: Vec<Interface>,
        programs: Programs,
        choice: XdpChoice,
        netlink: &Netlink,
        device: &mut MeshDevice,
    ) -> Result<Self> {
        let (names, refusals) = all.iter().map(|interface| (interface.name.clone(), Refusal::default())).unzip();
        let mut interfaces = Self { all, mode: choice, names, refusals, choice, programs };
        interfaces.reattach(netlink, device).await.map(|()| interfaces)
    }

    pub fn any_exists(&self) -> bool {
        self.all.iter().any(exists)
    }

    pub fn log_unusable(&self) {
        for interface in self.all.iter().filter(|interface| !interface.carrier) {
            if exists(interface) {
                warn!("{} is down or has no carrier; it is used once it is up", interface.name);
            } else {
                warn!("there is no interface named {}; it is used once there is", interface.name);
            }
        }
    }

    /// Attaches the programs to the interfaces in `all`, and detaches them from any others.
    async fn reattach(&mut self, netlink: &Netlink, device: &mut MeshDevice) -> Result<()> {
        let is_used = |one: &Interface| self.all.iter().any(|interface| interface.iface.ifindex == one.iface.ifindex);
        let (existing, others): (Vec<_>, Vec<_>) = netlink.interfaces().await?.into_iter().partition(is_used);
        for interface in &others {
            if let Some(&changes) = device.installed.interfaces.get(&interface.iface.ifindex) {
                hooks::detach(netlink, interface, changes).await?;
            }
        }
        device
            .installed
            .interfaces
            .retain(|&ifindex, _| existing.iter().any(|interface| interface.iface.ifindex == ifindex));
        self.mode = self.programs.attach(netlink, device, &existing, self.choice).await?;
        Ok(())
    }

    /// Catches up with the kernel's interfaces, and returns the changes as inputs for the router.
    pub async fn follow(
        &mut self,
        netlink: &Netlink,
        device: &mut MeshDevice,
        deleted: &[u32],
    ) -> Result<Vec<Input<'static>>> {
        device.installed.interfaces.retain(|ifindex, _| !deleted.contains(ifindex));
        self.refusals
            .iter_mut()
            .filter(|refusal| deleted.contains(&refusal.ifindex))
            .for_each(|refusal| refusal.ifindex = 0);
        let mut present = netlink.interfaces().await?;
        // The mesh device is left out, because its alias may lag behind `device.installed`.
        present.retain(|interface| interface.iface.ifindex != device.iface.ifindex);
        let found: Vec<_> = (0..self.all.len()).map(|index| self.find(index, &present)).collect();
        let (mut inputs, mut has_lost) = (Vec::new(), false);
        for (index, found) in found.iter().enumerate() {
            let known = self.all[index].clone();
            let is_same = |found: &&Interface| {
                found.iface.ifindex == known.iface.ifindex && !deleted.contains(&known.iface.ifindex)
            };
            if let Some(current) = found.filter(is_same) {
                if current.carrier != known.carrier {
                    info!("{} is {}", current.name, if current.carrier { "up" } else { "down" });
                }
                self.set(index, current.clone(), &mut inputs);
            } else if exists(&known) {
                info!("{} is gone; it is used again once it is back", known.name);
                self.set(index, missing(&self.names[index]), &mut inputs);
                has_lost = true;
            }
        }
        if has_lost {
            self.reattach_or_warn(netlink, device).await;
        }
        // New interfaces are attached last, so that none is blamed for a failure caused by another that has gone.
        for (index, new) in found.into_iter().enumerate() {
            if let Some(new) =
                new.filter(|new| !exists(&self.all[index]) && new.iface.ifindex != self.refusals[index].ifindex)
            {
                self.take(index, new, &present, netlink, device).await;
                inputs.push(self.input(index));
            }
        }
        Ok(inputs)
    }

    /// Finds the interface for `index`. A renamed interface stays in use until another takes its old name, or until it
    /// takes the name of another mesh interface.
    fn find<'a>(&self, index: usize, present: &'a [Interface]) -> Option<&'a Interface> {
        let is_renamed =
            |one: &&Interface| one.iface.ifindex == self.all[index].iface.ifindex && !self.names.contains(&one.name);
        present.iter().find(|one| one.name == self.names[index]).or_else(|| present.iter().find(is_renamed))
    }

    fn set(&mut self, index: usize, interface: Interface, inputs: &mut Vec<Input<'static>>) {
        let old = std::mem::replace(&mut self.all[index], interface);
        if (old.iface, old.carrier) != (self.all[index].iface, self.all[index].carrier) {
            inputs.push(self.input(index));
        }
    }

    fn input(&self, index: usize) -> Input<'static> {
        Input::IfaceChanged { position: index as u8, iface: self.all[index].iface, carrier: self.all[index].carrier }
    }

    async fn take(
        &mut self,
        index: usize,
        new: &Interface,
        present: &[Interface],
        netlink: &Netlink,
        device: &mut MeshDevice,
    ) {
        let mut result = preflight::interface(new, present, &[device]);
        if result.is_ok() {
            self.all[index] = new.clone();
            // The first attempt may fail because another interface is disappearing.
            if self.reattach(netlink, device).await.is_err() {
                result = self.reattach(netlink, device).await;
            }
            if result.is_err() {
                (self.all[index], self.refusals[index].ifindex) = (missing(&self.names[index]), new.iface.ifindex);
                self.reattach_or_warn(netlink, device).await;
            }
        }
        let reason = result.map_or_else(|error| format!("{error:#}"), |()| String::new());
        if reason.is_empty() {
            info!("{} is there, and {}", new.name, if new.carrier { "up" } else { "down" });
        } else if reason != self.refusals[index].reason {
            warn!("cannot use {}: {reason}", new.name);
        }
        self.refusals[index].reason = reason;
    }

    /// Only logs a failure: another interface may be disappearing right now, and the next change event handles that.
    async fn reattach_or_warn(&mut self, netlink: &Netlink, device: &mut MeshDevice) {
        if let Err(error) = self.reattach(netlink, device).await {
            warn!("{error:#}");
        }
    }
}
