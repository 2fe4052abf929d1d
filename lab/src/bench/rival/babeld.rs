//! babeld on the nodes of a mesh, with its default timers for wireless links.

use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, bail};

use crate::{Mesh, Node, RADIO, interrupt};

/// Dropping it ends the daemon.
pub(super) struct Daemon(Child);

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

pub(super) fn check_installed() -> Result<()> {
    Command::new("babeld").arg("-V").output().map(drop).context("--topology needs babeld")
}

pub(super) fn start(mesh: &Mesh) -> Result<Vec<Daemon>> {
    mesh.nodes().iter().map(start_on).collect()
}

/// A daemon that has exited would pass for a router that delivers nothing.
pub(super) fn check_running(daemons: &mut [Daemon]) -> Result<()> {
    for (number, Daemon(child)) in (1..).zip(daemons) {
        if let Some(status) = child.try_wait()? {
            bail!("babeld on node {number} has ended with {status}");
        }
    }
    Ok(())
}

fn start_on(node: &Node) -> Result<Daemon> {
    interrupt::check()?;
    node.netns.sysctl(&format!("net/ipv6/conf/{RADIO}/accept_dad"), "0")?;
    node.netns.sysctl(&format!("net/ipv6/conf/{RADIO}/disable_ipv6"), "0")?;
    node.netns.ip(&format!("address add {}/32 dev {RADIO}", node.address()))?;
    let mut babeld = node.netns.command("babeld");
    babeld.args(["-c", "/dev/null", "-I", "", "-C", &format!("interface {RADIO} type wireless"), "-S"]);
    babeld.arg(node.state_dir().with_extension("babel")).stdin(Stdio::null()).stderr(Stdio::null());
    Ok(Daemon(babeld.spawn().context("cannot run babeld")?))
}
