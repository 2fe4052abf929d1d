//! Routers that all start from one config file.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::process::Child;
use std::time::Instant;

use anyhow::Result;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use xdpmesh_lab::{Mesh, MeshOptions, Netns, Node, interrupt, output_of, unique_name};

use crate::hosts::{mesh_where, prefixes_of};
use crate::support::{PATIENCE, assert_fails_in_one_line, ping, topology, wait_for_log, wait_for_problems};

/// A process that is stopped when this is dropped.
pub struct Running(pub Child);

impl Drop for Running {
    fn drop(&mut self) {
        if let Ok(None) = self.0.try_wait() {
            let _ = kill_process(Pid::from_child(&self.0), Signal::TERM);
        }
        let _ = self.0.wait();
    }
}

pub fn start_from(node: &Node, config: &std::path::Path) -> Result<Running> {
    let log = File::options().create(true).append(true).open(node.state_dir().with_extension("log"))?;
    Ok(Running(node.command("xdpmesh")?.args(["run", "--config"]).arg(config).stderr(log).spawn()?))
}

struct Fleet {
    routers: Vec<Running>,
    hosts: Vec<Netns>,
    config: PathBuf,
    mesh: Mesh,
}

impl Fleet {
    /// Both prefixes are narrow, so that choices clash.
    fn wire(shape: &str) -> Result<Self> {
        let mesh = Mesh::wire(&unique_name("test"), topology(shape), &MeshOptions::default())?;
        let config = mesh.workdir().path().join("team.toml");
        fs::write(
            &config,
            "iface = 'radio*'\naddress = 'auto:10.42.0.0/26'\nlan = 'lan'\nlan-pool = '10.43.0.0/19'\n",
        )?;
        let mut hosts = Vec::new();
        for node in mesh.nodes() {
            hosts.push(Netns::create(mesh.workdir().netns_name(&format!("host{}", node.number())))?);
            node.netns.wire("lan", hosts.last().unwrap(), "eth0")?;
            node.netns.sysctl("net/ipv4/ip_forward", "1")?;
        }
        Ok(Self { routers: Vec::new(), hosts, config, mesh })
    }

    fn start(&mut self) -> Result<()> {
        self.routers = self.mesh.nodes().iter().map(|node| start_from(node, &self.config)).collect::<Result<_>>()?;
        Ok(())
    }

    /// Returns each router's address and its LAN's, once all have both.
    fn addresses(&self) -> Option<Vec<[String; 2]>> {
        let of = |node: &Node| {
            let own = prefixes_of(node).ok()?;
            let address = node.status().ok()?.address;
            let host = format!(" {}:announced", address.split('/').next()?.rsplit('.').next()?);
            let lan = own.iter().find(|line| line.ends_with(&host))?.split(' ').next()?.to_owned();
            Some([address, lan])
        };
        self.mesh.nodes().iter().map(of).collect()
    }

    fn wait_until_distinct(&self) -> Result<Vec<[String; 2]>> {
        let mut found = None;
        interrupt::wait_for("distinct addresses", PATIENCE, || {
            found = self.addresses().filter(|all| BTreeSet::from_iter(all.iter().flatten()).len() == 2 * all.len());
            Ok(found.is_some())
        })?;
        Ok(found.unwrap())
    }

    /// Runs the guide's dnsmasq on a router, and has its host take a lease. Returns the host's address.
    fn lease(&self, number: u8) -> Result<Ipv4Addr> {
        let (node, host) = (self.mesh.node(number)?, &self.hosts[usize::from(number) - 1]);
        let file = |extension: &str| node.state_dir().with_extension(extension);
        let ranges: String = (0..32).map(|n| format!("dhcp-range=10.43.{n}.10,10.43.{n}.250,2m\n")).collect();
        fs::write(file("conf"), format!("interface=lan\nbind-dynamic\ndhcp-authoritative\n{ranges}"))?;
        let mut dnsmasq = node.netns.command("dnsmasq");
        dnsmasq
            .args(["--no-daemon", "--port=0", "--no-ping", "--leasefile-ro", "--quiet-dhcp", "-C"])
            .arg(file("conf"));
        let _server = Running(dnsmasq.stderr(File::create(file("dnsmasq"))?).spawn()?);
        let script = "[ $1 != bound ] || { ip address add $ip/$mask dev eth0 && ip route add default via $router; }";
        fs::write(file("sh"), format!("#!/bin/sh\n{script}\n"))?;
        fs::set_permissions(file("sh"), std::os::unix::fs::PermissionsExt::from_mode(0o755))?;
        output_of(
            host.command("busybox").args("udhcpc -i eth0 -n -q -f -t 20 -T 1 -s".split(' ')).arg(file("sh")),
            "",
        )?;
        let shown: Value = serde_json::from_str(&host.run("ip -json -4 address show eth0")?)?;
        Ok(shown[0]["addr_info"][0]["local"].as_str().unwrap().parse()?)
    }

    fn moves(&self, words: &str) -> usize {
        self.mesh.nodes().iter().map(|node| node.log().matches(words).count()).sum()
    }
}

#[test]
fn twenty_routers_from_one_file_get_their_own_addresses_and_keep_them() -> Result<()> {
    let mut fleet = Fleet::wire("grid:5x4")?;
    let started = Instant::now();
    fleet.start()?;
    let chosen = fleet.wait_until_distinct()?;
    println!(
        "20 routers had distinct addresses and LANs after {:?}, and {} moves",
        started.elapsed(),
        fleet.moves("moves to")
    );
    let (_, far) = (fleet.lease(1)?, fleet.lease(20)?);
    fleet.hosts[0].run(&format!("ping -c 3 -i 0.2 -w 20 {far}"))?;
    assert!(fleet.mesh.total("forwarded_xdp")? >= 6 * 6 && fleet.mesh.total("forwarded_bytes")? >= 6 * 6 * 104);

    fleet.routers.iter().for_each(|router| _ = kill_process(Pid::from_child(&router.0), Signal::TERM));
    fleet.routers.clear();
    for node in fleet.mesh.nodes() {
        assert_eq!(node.netns.run("ip -4 address show lan")?, "");
    }
    fleet.start()?;
    assert_eq!(fleet.wait_until_distinct()?, chosen);
    Ok(())
}

#[test]
fn two_meshes_with_clashes_settle_after_their_first_traffic() -> Result<()> {
    let mut fleet = Fleet::wire("line:6")?;
    fleet.mesh.cut(3, 4)?;
    for (node, number) in fleet.mesh.nodes().iter().zip([1, 2, 3, 4, 2, 1]) {
        let shown: Value = serde_json::from_str(&node.netns.run("ip -json link show radio0")?)?;
        let (address, lan) = (format!("10.42.0.{number}/26"), format!("10.43.{}.0/24", node.number() % 3));
        let kept = serde_json::json!({ "format_version": 1, "macs": [shown[0]["address"]], "address": address, "subnets": { "lan": [lan] } });
        fs::create_dir_all(node.state_dir())?;
        fs::write(node.state_dir().join("addresses.json"), kept.to_string())?;
    }
    fleet.start()?;
    interrupt::wait_for("the routers", PATIENCE, || Ok(fleet.addresses().is_some()))?;
    std::thread::sleep(std::time::Duration::from_secs(8));
    assert_eq!(fleet.moves("moves to") + fleet.moves("gives up"), 0);
    // A router that moves must not depend on the file.
    let config = fs::read_to_string(&fleet.config)?;
    fs::write(&fleet.config, "half written")?;
    fleet.mesh.heal(3, 4)?;
    let started = Instant::now();
    fleet.mesh.node(3)?.netns.run("ping -c 1 -w 5 10.42.0.4")?;
    fleet.wait_until_distinct()?;
    println!("two meshes settled after {:?}", started.elapsed());
    assert_eq!(fleet.moves("moves to"), 2);
    fs::write(&fleet.config, config + "name = 'new'")?;
    for node in fleet.mesh.nodes() {
        assert_eq!(output_of(node.command("xdpmesh")?.arg("reload"), "")?.trim(), "Reloaded. Changed: name.");
    }
    let (_, far) = (fleet.lease(1)?, fleet.lease(6)?);
    fleet.hosts[0].run(&format!("ping -c 3 -i 0.2 -w 20 {far}")).map(drop)
}

#[test]
fn a_fixed_address_that_two_routers_have_is_named_by_both_until_one_stops() -> Result<()> {
    let mut mesh = mesh_where("line:4", &MeshOptions::default(), |_| String::new())?;
    mesh.stop_router(4, Signal::TERM)?;
    let config = mesh.workdir().path().join("twin.toml");
    fs::write(&config, "iface = 'radio0'\naddress = '10.42.0.1/16'\n")?;
    let twin = start_from(mesh.node(4)?, &config)?;
    for node in [mesh.node(1)?, mesh.node(4)?] {
        wait_for_log(node, "another router has this router's address, 10.42.0.1")?;
        wait_for_problems(node, &["duplicate_address 10.42.0.1"])?;
    }
    drop(twin);
    wait_for_problems(mesh.node(1)?, &[])?;
    ping(mesh.node(3)?, mesh.node(1)?, 3)
}

#[test]
fn a_pattern_follows_the_interfaces_that_come_and_go() -> Result<()> {
    let mesh = mesh_where("line:2", &MeshOptions::default(), |_| "--iface=wire?".into())?;
    let (first, second) = (mesh.node(1)?, mesh.node(2)?);
    mesh.cut(1, 2)?;
    for name in ["wire0", "wire1"] {
        wait_for_problems(first, &["interface_down wire?"])?;
        first.netns.wire(name, &second.netns, name)?;
        [first, second].into_iter().try_for_each(|node| wait_for_log(node, &format!("{name} is there")))?;
        crate::support::time_to_flow(first, second)?;
        first.netns.ip(&format!("link delete {name}"))?;
    }
    let mut run = first.command("xdpmesh")?;
    run.args("run --iface none* --address auto:10.44.0.0/16 --wait 0.1 --state-dir".split(' '));
    assert_fails_in_one_line(run.arg(mesh.workdir().path().join("other")), "no interface matches none*");
    Ok(())
}
