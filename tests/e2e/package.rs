//! The packages that `cargo xtask` makes from the release binary, in the way that `dist` makes them from the static
//! one.

use std::fs;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result};
use rustix::process::{Pid, Signal, kill_process};
use xdpmesh_lab::{Mesh, MeshOptions, Node, interrupt, output_of, router_binary, unique_name};

use crate::hosts::wait_for_routes;
use crate::support::{PATIENCE, ping, topology};

/// A folder to unpack into. It is outside the checkout, and not under /run, where nothing may be executed.
struct Root(std::path::PathBuf);

impl Root {
    fn new() -> Result<Self> {
        let root = Self(std::env::temp_dir().join(unique_name("xdpmesh")));
        fs::create_dir(&root.0)?;
        Ok(root)
    }
}

impl Drop for Root {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.0);
    }
}

struct Service(Child);

impl Drop for Service {
    fn drop(&mut self) {
        let _ = kill_process(Pid::from_child(&self.0), Signal::TERM);
        let _ = self.0.wait();
    }
}

/// Starts a router with the systemd unit's command and capabilities, and no environment.
fn start_as_the_unit_does(root: &Path, node: &Node) -> Result<Service> {
    let unit = fs::read_to_string(root.join("lib/systemd/system/xdpmesh.service"))?;
    let setting =
        |name: &str| unit.lines().find_map(|line| line.strip_prefix(name)).context("the unit lacks a setting");
    let config = fs::read_to_string(root.join("etc/xdpmesh/xdpmesh.toml"))?;
    let config = config
        .replace("#iface = [\"wlan0", "iface = [\"radio0")
        .replace("#address = \"10.42.0.7", &format!("address = \"{}", node.address()));
    let config = if node.number() == 3 { config.replace("#announce", "announce") } else { config };
    let file = root.join(format!("{}.toml", node.number()));
    fs::write(&file, format!("{config}state-dir = {:?}\n", node.state_dir()))?;

    let capabilities = setting("CapabilityBoundingSet=")?.to_lowercase().replace("cap_", ",+").replace(' ', "");
    let line = setting("ExecStart=/")?.replace("/etc/xdpmesh/xdpmesh.toml", &file.to_string_lossy());
    let mut command = node.netns.command("setpriv");
    command.args(["--no-new-privs", &format!("--bounding-set=-all{capabilities}"), "env", "-i"]);
    let service = Service(command.args(format!("{}/{line}", root.display()).split(' ')).stderr(Stdio::null()).spawn()?);
    interrupt::wait_for("a router to start", PATIENCE, || Ok(node.status().is_ok()))?;
    Ok(service)
}

#[test]
fn the_deb_runs_a_mesh_with_only_its_units_capabilities() -> Result<()> {
    let (root, deb) = (Root::new()?, router_binary()?.with_extension("deb"));
    output_of(Command::new("dpkg-deb").arg("--extract").arg(&deb).arg(&root.0), "")?;
    assert_eq!(
        output_of(Command::new("dpkg-deb").arg("--info").arg(&deb).arg("conffiles"), "")?,
        "/etc/xdpmesh/xdpmesh.toml\n"
    );
    let extras = ["man/man8/xdpmesh.8", "bash-completion/completions/xdpmesh", "doc/xdpmesh/docs/guide/deployment.md"];
    assert!(extras.iter().all(|file| root.0.join("usr/share").join(file).is_file()));

    let mesh = Mesh::wire(&unique_name("test"), topology("line:3"), &MeshOptions::default())?;
    let services = mesh.nodes().iter().map(|node| start_as_the_unit_does(&root.0, node)).collect::<Result<Vec<_>>>()?;
    ping(mesh.node(1)?, mesh.node(3)?, 5)?;
    assert_eq!(mesh.node(2)?.counter("forwarded_xdp")?, 10);
    wait_for_routes(mesh.node(1)?, 2)?;
    drop(services);
    assert!(
        mesh.nodes().iter().all(|node| node
            .netns
            .ip("link show")
            .is_ok_and(|links| !links.contains("mesh0") && !links.contains("xdp ")))
    );
    Ok(())
}

#[test]
fn the_tarballs_init_script_hands_procd_the_router_only_with_a_valid_config() -> Result<()> {
    let root = Root::new()?;
    output_of(Command::new("tar").arg("-xzf").arg(router_binary()?.with_extension("tgz")).arg("-C").arg(&root.0), "")?;
    let start = || {
        let procd = "procd_open_instance() { :; }; procd_close_instance() { :; }; procd_set_param() { echo \"$@\"; }";
        let script = format!("{procd}; . etc/init.d/xdpmesh; PROGRAM=.$PROGRAM; CONFIG=.$CONFIG; start_service");
        output_of(Command::new("sh").args(["-c", &script]).current_dir(&root.0), "")
    };
    let config = root.0.join("etc/xdpmesh/xdpmesh.toml");
    let example = fs::read_to_string(config.with_added_extension("example"))?;
    fs::write(&config, &example)?;
    assert!(start().unwrap_err().to_string().contains("it must set iface and address"));
    fs::write(&config, example.replace("#iface", "iface").replace("#address", "address"))?;
    assert!(start()?.starts_with("command ./usr/sbin/xdpmesh run --config ./etc/xdpmesh/xdpmesh.toml"));
    Ok(())
}
