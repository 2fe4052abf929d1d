//! `xdpmesh down`: leaves the machine as it was, whether or not the daemon still runs.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use aya::maps::MapInfo;
use rustix::net::sockopt::socket_peercred;
use rustix::process::{Signal, kill_process};

use crate::cli::DownArgs;
use crate::kernel::device::{MeshDevice, remove_rules};
use crate::kernel::hooks::{Holder, detach, xdp_holder};
use crate::kernel::installed::{Changes, Installed};
use crate::kernel::netlink::Netlink;
use crate::kernel::preflight;
use crate::restart::record::Record;
use crate::restart::state_dir::StateDir;
use crate::status;

const PATIENCE: Duration = Duration::from_secs(10);

/// Stops the router and removes what it has installed. It is not an error if there is no router.
///
/// # Errors
/// If something cannot be removed.
pub fn down(args: &DownArgs) -> Result<()> {
    crate::log::start(false);
    preflight::privileges()?;
    let mut state_dir = stop_daemon(&args.state_dir)?;
    let record = Record::read(&args.state_dir).ok();
    let netlink = Netlink::connect()?;
    let orphans = MeshDevice::orphans(&netlink.interfaces()?, |_, installed| installed.owner == state_dir.owner);
    ensure!(
        !orphans.is_empty() || !record.as_ref().is_some_and(is_loaded),
        "the router's mesh device is not here: run this in the router's network namespace"
    );
    for orphan in orphans {
        ensure!(orphan.remove(&netlink), "not all could be removed");
    }
    remove_strays(&netlink, record.as_ref().map_or(&[], |record| &record.shape.interfaces))?;
    state_dir.inherit_folders(record.map_or(0, |record| record.folders_made));
    state_dir.remove_old_socket().context("cannot remove the status socket")?;
    Record::remove(&args.state_dir)
}

/// Removes the programs and rules that no mesh device records, because someone has deleted the device.
fn remove_strays(netlink: &Netlink, names: &[String]) -> Result<()> {
    let present = netlink.interfaces()?;
    for interface in present.iter().filter(|interface| names.contains(&interface.name)) {
        if !Installed::covers(interface, &present) && !matches!(xdp_holder(interface, None), Some(Holder::Other(_))) {
            detach(netlink, interface, Changes::default(), None)?;
        }
    }
    remove_rules(netlink, present.iter())
}

/// Whether the recorded dataplane is still loaded. Only the mesh device's program keeps the restart state map alive.
fn is_loaded(record: &Record) -> bool {
    record.maps.ids.get("NOTES").and_then(|&id| MapInfo::from_id(id).ok()).is_some_and(|map| map.name() == b"NOTES")
}

fn stop_daemon(state_dir: &Path) -> Result<StateDir> {
    if let Ok(socket) = status::connect(state_dir) {
        let daemon = socket_peercred(&socket).context("cannot tell which process the router is")?.pid;
        // SIGCONT wakes a suspended daemon, so that it can act on SIGTERM.
        kill_process(daemon, Signal::TERM).context("cannot stop the router")?;
        let _ = kill_process(daemon, Signal::CONT);
        let deadline = Instant::now() + PATIENCE;
        while StateDir::is_claimed(state_dir) {
            ensure!(Instant::now() < deadline, "the router, process {}, does not stop", daemon.as_raw_nonzero());
            std::thread::sleep(Duration::from_millis(10));
        }
    }
    ensure!(
        !StateDir::is_claimed(state_dir),
        "the router in {} has no status socket: send it SIGTERM",
        state_dir.display()
    );
    StateDir::claim(state_dir)
}
