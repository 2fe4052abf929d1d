//! `xdpmesh reload`, under traffic.

use std::fs;
use std::net::UdpSocket;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, sleep};
use std::time::Duration;

use anyhow::{Context, Result};
use rustix::process::{Pid, Signal, kill_process};
use xdpmesh_lab::{Mesh, MeshOptions, Node, interrupt, output_of, unique_name};

use crate::fleet::{Running, start_from};
use crate::hosts::{lan_host, wait_for_prefix, wait_for_routes};
use crate::support::{
    ON_DEMAND, PATIENCE, assert_fails_in_one_line, ping, sampled, side_by_side, topology, udp_socket, wait_for_problems,
};

const KEYS: [&str; 2] = ["the-old-key-of-the-mesh", "the-new-key-of-the-mesh"];

struct Configured {
    routers: Vec<Running>,
    protocol: &'static str,
    mesh: Mesh,
}

impl Configured {
    fn start(protocol: &'static str, lines: &str) -> Result<Self> {
        let mesh = Mesh::wire(&unique_name("test"), topology("line:3"), &MeshOptions::default())?;
        let mut it = Self { routers: Vec::new(), protocol, mesh };
        for number in 1..=3 {
            fs::write(it.file(number, "key"), KEYS[0])?;
            it.write(number, lines)?;
            it.launch(number)?;
        }
        Ok(it)
    }

    fn launch(&mut self, number: u8) -> Result<()> {
        let node = self.mesh.node(number)?;
        self.routers.push(start_from(node, &self.file(number, "toml"))?);
        interrupt::wait_for("a router", PATIENCE, || Ok(node.status().is_ok()))
    }

    fn file(&self, number: u8, extension: &str) -> PathBuf {
        self.mesh.workdir().path().join(format!("{number}.{extension}"))
    }

    fn write(&self, number: u8, lines: &str) -> Result<()> {
        let fixed =
            format!("address = '10.42.0.{number}/16'\nprotocol = '{}'\nkey-file = '{number}.key'", self.protocol);
        Ok(fs::write(self.file(number, "toml"), format!("{fixed}\n{lines}"))?)
    }

    fn reload(&self, number: u8, lines: &str) -> Result<String> {
        self.write(number, lines)?;
        output_of(self.mesh.node(number)?.command("xdpmesh")?.arg("reload"), "")
    }
}

/// Runs `change` while 200 datagrams a second flow each way between the `ends`, and fails if one is lost. Returns how
/// many there were.
fn without_loss(ends: [UdpSocket; 2], change: impl FnOnce() -> Result<()>) -> Result<u64> {
    let is_done = AtomicBool::new(false);
    for end in &ends {
        rustix::net::sockopt::set_socket_recv_buffer_size_force(end, 32 << 20)?;
        end.set_read_timeout(Some(Duration::from_secs(1)))?;
    }
    let sent = thread::scope(|scope| {
        let sender = scope.spawn(|| {
            let send = |number: &u32| {
                (0..2)
                    .for_each(|end| _ = ends[end].send_to(&number.to_be_bytes(), ends[1 - end].local_addr().unwrap()));
                sleep(Duration::from_millis(5));
            };
            (0..12_000).take_while(|_| !is_done.load(Relaxed)).inspect(send).count()
        });
        sleep(Duration::from_millis(500));
        let result = change();
        sleep(Duration::from_millis(500));
        is_done.store(true, Relaxed);
        result.map(|()| sender.join().unwrap())
    })?;
    for end in &ends {
        let (mut missing, mut number) = (std::collections::BTreeSet::from_iter(0..sent as u32), [0; 4]);
        while !missing.is_empty() {
            end.recv(&mut number).with_context(|| format!("of {sent}, {end:?} lacks {missing:?}"))?;
            missing.remove(&u32::from_be_bytes(number));
        }
    }
    Ok(2 * sent as u64)
}

fn between(a: &Node, b: &Node) -> Result<[UdpSocket; 2]> {
    ping(a, b, 3)?;
    Ok([udp_socket(a)?, udp_socket(b)?])
}

#[test]
fn an_interface_is_added_and_removed_and_no_packet_is_lost() -> Result<()> {
    side_by_side(sampled(&ON_DEMAND, &["dos", "dsr"]), |protocol| {
        let mut it = Configured::start(protocol, "iface = 'radio0'")?;
        let (first, relay, last) = (it.mesh.node(1)?, it.mesh.node(2)?, it.mesh.node(3)?);
        first.netns.wire("wire", &relay.netns, "wire")?;
        let sent = without_loss(between(first, last)?, || {
            for number in [1, 2] {
                assert!(it.reload(number, "iface = ['radio0', 'wire']")?.contains("Changed: iface."));
            }
            it.reload(1, "iface = 'wire'").map(drop)
        })?;
        assert_eq!(Vec::from_iter(first.status()?.interfaces.into_iter().map(|it| it.name)), ["wire"]);
        assert!(!first.netns.run("ip link show radio0")?.contains("prog/xdp"));
        // Generic XDP skips a frame that TC has redirected straight into a veth.
        assert!(relay.counter("forwarded_xdp")? + relay.counter("forwarded_tc")? >= sent);

        // The interfaces' indices now differ from their order in the file, which must not make the next start cold.
        let mut old = it.routers.remove(0);
        kill_process(Pid::from_child(&old.0), Signal::USR1)?;
        old.0.wait()?;
        it.launch(1)?;
        assert!(it.mesh.node(1)?.status()?.resumed);
        Ok(())
    })
}

#[test]
fn prefixes_lans_and_keys_change_and_no_packet_is_lost() -> Result<()> {
    let it = Configured::start("dos", "iface = 'radio0'")?;
    let (first, host) = (it.mesh.node(1)?, lan_host(&it.mesh, 3)?);
    it.reload(3, "iface = 'radio0'\nlan = 'lan'\nannounce = '172.16.0.0/16'")?;
    wait_for_routes(first, 3)?;
    first.netns.run("ping -c 1 -w 10 192.168.3.2")?;
    let changed = "iface = 'radio0'\nlan = 'lan'\nannounce = '0.0.0.0/0'\ngateway-priority = 7\nuplink-check = 'true'\nlink-rate = 'radio*=20mbit'\nname = 'ridge'";
    let sent = without_loss([udp_socket(first)?, host.enter(|| Ok(UdpSocket::bind("192.168.3.2:0")?))?], || {
        it.reload(3, changed)?;
        wait_for_prefix(first, "0.0.0.0/0 3:announced")?;
        for (keys, number) in
            [&KEYS[..], &KEYS[1..]].into_iter().flat_map(|keys| [1, 2, 3].map(|number| (keys, number)))
        {
            fs::write(it.file(number, "key"), keys.join("\n"))?;
            it.reload(number, if number == 3 { changed } else { "iface = 'radio0'" })?;
            assert_eq!(it.mesh.node(number)?.status()?.keys, keys.len());
            sleep(Duration::from_millis(200));
        }
        Ok(())
    })?;
    assert!(!first.netns.ip("route")?.contains("172.16.") && it.mesh.node(2)?.counter("forwarded_xdp")? >= sent);
    assert_eq!(it.mesh.total("drop_unauthentic")?, 0);
    assert_eq!(it.mesh.node(3)?.links()?.neighbors[0].rate_bps, Some(20_000_000));
    it.reload(3, &changed.replace("'true'", "'false'"))?;
    wait_for_routes(first, 2)
}

#[test]
fn a_bad_file_changes_nothing_and_what_needs_a_restart_is_named() -> Result<()> {
    let it = Configured::start("dos", "iface = 'radio0'")?;
    let node = it.mesh.node(1)?;
    let fails =
        |expected: &str| node.command("xdpmesh").map(|mut it| assert_fails_in_one_line(it.arg("reload"), expected));
    it.write(1, "iface = 'other'\nannounce = '10.0.0.1/8'")?;
    fails("1.toml: line 5")?;
    it.write(1, "iface = 'other'")?;
    fails("no interface named other")?;
    it.write(1, "iface = ['radio0', 'lo']")?;
    fails("lo is not an Ethernet or Wi-Fi interface: put a VXLAN on it")?;
    fs::write(it.file(1, "key"), "\nshort")?;
    fails("the key in line 2")?;
    ping(node, it.mesh.node(3)?, 3)?;

    fs::write(it.file(1, "key"), KEYS[0])?;
    let answer = it.reload(1, "iface = 'radio0'\nmax-routes = 100\nmax-neighbors = 9")?;
    assert!(answer.contains("Changed: max-neighbors.") && answer.contains("until a restart: max-routes."), "{answer}");
    wait_for_problems(node, &["restart_needed max-routes"])?;
    it.reload(1, "iface = 'radio0'")?;
    wait_for_problems(node, &[])
}
