//! Keys on real routers, and the log lines about neighbours that do not belong.

use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;
use rustix::process::Signal;
use xdpmesh_common::NodeAddr;
use xdpmesh_lab::{Flow, FlowReport, Mesh, MeshOptions, Node, Workdir, unique_name};

use crate::stranger::{STRANGER, Stranger, error, frame_of, mesh_with_stranger, request};
use crate::support::{PROTOCOLS, ping, sampled, side_by_side, time_to_flow, topology, wait_for_log};

const OLD: &str = "8f3c1a7e5b9d2046c8e1f0a3b5d79e24";
const NEW: &str = "kq0Zr8+Vx1mT4sYw7bN2cA==";

/// Writes a key file, and returns the flag that names it.
fn key_file(workdir: &Workdir, name: &str, text: &str) -> Result<String> {
    let path = workdir.path().join(name);
    std::fs::write(&path, text)?;
    Ok(format!("--key-file={}", path.display()))
}

/// Returns the routes and counters that a frame would change if a router accepted it.
fn beliefs(mesh: &Mesh) -> Result<String> {
    let relay = mesh.node(2)?.address();
    let of_node = |node: &Node| {
        // No flow keeps a route to the relay alive, so one may expire at any time.
        let hops = node
            .routes()?
            .routes
            .into_iter()
            .filter(|route| route.destination != relay)
            .flat_map(|route| route.next_hops.into_iter().map(move |hop| (route.destination, hop.mac)));
        let counters = ["control_frames_received", "neighbor_restarts", "link_failures", "discoveries"]
            .map(|name| node.counter(name).unwrap());
        Ok(format!("{:?} {counters:?}\n", hops.collect::<Vec<_>>()))
    };
    mesh.nodes()[..3].iter().map(of_node).collect()
}

/// Runs a flow while the stranger sends `frames`, and returns its report with the beliefs before and after. A run is
/// repeated if a source has refreshed its route, or if a daemon was kept from the CPU, since the dataplane then accepts
/// any new boot ID.
fn flow_beside(mesh: &Mesh, stranger: &Stranger, frames: &[Vec<u8>]) -> Result<(FlowReport, [String; 2])> {
    let total = |name| mesh.nodes()[..3].iter().map(|node| node.counter(name)).sum::<Result<u64>>();
    let upsets = || anyhow::Ok([total("drop_no_daemon")?, total("refreshes")?]);
    for _ in 0..5 {
        let earlier = upsets()?;
        // The frames of a refresh that is under way must arrive first.
        sleep(Duration::from_millis(200));
        let (before, flow) = (beliefs(mesh)?, Flow::start(mesh.node(1)?, mesh.node(3)?, 500)?);
        for frame in frames {
            assert!(stranger.send(frame));
            sleep(Duration::from_micros(100));
        }
        let (report, after) = (flow.finish()?, beliefs(mesh)?);
        if upsets()? == earlier {
            return Ok((report, [before, after]));
        }
    }
    anyhow::bail!("each run has met a refresh, or the dataplane has accepted a forged boot ID")
}

#[test]
fn no_forged_or_replayed_message_changes_a_route_across_restarts_too() -> Result<()> {
    side_by_side(PROTOCOLS, |protocol| {
        let keys = Workdir::create(&unique_name("keys"))?;
        let (mut mesh, stranger) =
            mesh_with_stranger(&[1, 2, 3], &format!("--protocol {protocol} {}", key_file(&keys, "key", OLD)?))?;
        let flows = [Flow::start(mesh.node(1)?, mesh.node(3)?, 200)?, Flow::start(mesh.node(3)?, mesh.node(1)?, 200)?];
        // Cut a link, so that the stranger has real errors to record.
        time_to_flow(mesh.node(1)?, mesh.node(3)?)?;
        mesh.cut(2, 3)?;
        wait_for_log(mesh.node(2)?, "dropped the routes")?;
        mesh.heal(2, 3)?;
        let mut frames = Vec::new();
        for restart in ["none", "warm", "cold"] {
            match restart {
                "warm" => mesh.stop_router(1, Signal::KILL).and_then(|()| mesh.start_router(1, &[]))?,
                "cold" => mesh.crash_and_restart(2)?,
                _ => {}
            }
            for (from, to) in [(1, 3), (3, 1)] {
                time_to_flow(mesh.node(from)?, mesh.node(to)?)?;
            }
            sleep(Duration::from_millis(1200));
            // The stranger hears frames that its victims missed, and those stay valid for a second, so wait that out.
            frames.extend(stranger.recorded());
            sleep(Duration::from_millis(1100));
            let (far, boot_id) =
                (NodeAddr::from(mesh.node(3)?.address()), u32::from_str_radix(&mesh.node(2)?.status()?.boot_id, 16)?);
            let forged = [
                frame_of(2, boot_id, protocol, &error(protocol, far)),
                frame_of(2, !boot_id, protocol, &[]),
                frame_of(STRANGER, 1, protocol, &request(protocol, far, NodeAddr::new(10, 42, 0, 1), 1)),
            ];
            let (report, [before, after]) = flow_beside(&mesh, &stranger, &[&frames[..], &forged, &frames].concat())?;
            assert_eq!(after, before, "{restart}");
            assert_eq!(report.received, report.sent, "{restart}");
            let near = mesh.node(1)?;
            assert!(near.counter("drop_unauthentic")? >= 3 && near.counter("drop_replayed")? > 0);
        }
        assert!(mesh.node(2)?.counter("echoes_answered")? > 0 && mesh.node(2)?.counter("forwarded_xdp")? > 100);
        flows.into_iter().try_for_each(|flow| flow.finish().map(drop))
    })
}

#[test]
fn keys_change_under_a_flow_with_no_loss() -> Result<()> {
    side_by_side(sampled(&PROTOCOLS, &["dos", "ecmf", "aodv"]), |protocol| {
        let keys = Workdir::create(&unique_name("keys"))?;
        let files = [key_file(&keys, "1", OLD)?, key_file(&keys, "2", OLD)?, key_file(&keys, "3", OLD)?];
        let mut mesh = Mesh::wire(&unique_name("test"), topology("line:3"), &crate::support::running(protocol))?;
        (1..).zip(&files).try_for_each(|(node, flag)| mesh.start_router(node, &[flag]))?;
        ping(mesh.node(1)?, mesh.node(3)?, 1)?;
        let flow = Flow::start(mesh.node(1)?, mesh.node(3)?, 500)?;
        for (text, count) in
            [(format!("\u{feff}{}\r\n{NEW} # from May\r\n", OLD.to_uppercase()), 2), (NEW.to_owned(), 1)]
        {
            for node in 1..=3 {
                let flag = key_file(&keys, &node.to_string(), &text)?;
                mesh.stop_router(node, Signal::USR1)?;
                mesh.start_router(node, &[&flag])?;
                sleep(Duration::from_millis(300));
                assert_eq!((mesh.node(node)?.status()?.keys, mesh.total("link_failures")?), (count, 0));
            }
        }
        let report = flow.finish()?;
        assert_eq!((report.received, mesh.total("drop_unauthentic")?), (report.sent, 0));
        Ok(())
    })
}

/// Asserts that each node logs its entry of `lines` once while both send. Node 1 has `flags[0]`, and its neighbour
/// `flags[1]`.
fn assert_named_once(flags: [&str; 2], lines: [&str; 2]) -> Result<()> {
    let mut mesh = Mesh::wire(&unique_name("test"), topology("line:2"), &MeshOptions::default())?;
    (1..)
        .zip(flags)
        .try_for_each(|(node, flags)| mesh.start_router(node, &Vec::from_iter(flags.split_whitespace())))?;
    let flows = [Flow::start(mesh.node(1)?, mesh.node(2)?, 20)?, Flow::start(mesh.node(2)?, mesh.node(1)?, 20)?];
    mesh.nodes().iter().zip(lines).try_for_each(|(node, line)| wait_for_log(node, line))?;
    sleep(Duration::from_millis(1500));
    for (node, line) in mesh.nodes().iter().zip(lines).filter(|(_, line)| !line.is_empty()) {
        assert_eq!(node.log().matches(line).count(), 1, "{}", node.log());
    }
    flows.into_iter().try_for_each(|flow| flow.finish().map(drop))
}

#[test]
fn a_wrong_key_is_named_once() -> Result<()> {
    let keys = Workdir::create(&unique_name("keys"))?;
    let (old, new) = (key_file(&keys, "old", OLD)?, key_file(&keys, "new", NEW)?);
    side_by_side(sampled(&PROTOCOLS, &["dir", "ecmf", "dsr"]), |protocol| {
        let [old, new, none] = [&old, &new, ""].map(|key| format!("--protocol={protocol} {key}"));
        assert_named_once(
            [&old, &new],
            ["10.42.0.2 (02:00:00:00:00:02 on radio0) has a wrong key", "has a wrong key"],
        )?;
        assert_named_once([&old, &none], ["has no key", "has a key"])
    })
}

#[test]
fn another_protocol_is_named_once() -> Result<()> {
    side_by_side(
        [["dos", "dir"], ["dir", "ecmf"], ["ecmf", "dos"], ["aodv", "mraodv"], ["dsr", "dos"], ["aodv", "dsr"]],
        |[here, there]| {
            let [flags, lines] = ["--protocol=", "runs another protocol, "]
                .map(|start| [here, there].map(|name| format!("{start}{name}")));
            assert_named_once([&flags[0], &flags[1]], [&lines[1], &lines[0]])
        },
    )
}

#[test]
fn a_duplicate_address_is_named_once() -> Result<()> {
    side_by_side(sampled(&PROTOCOLS, &["dos", "ecmf", "mraodv"]), |protocol| {
        // Nodes 2 and 4 both have the address of node 1, so node 3 hears that address from both sides.
        let mesh = Mesh::wire(&unique_name("test"), topology("line:4"), &MeshOptions::default())?;
        let mut twins = Vec::new();
        for (node, host) in mesh.nodes().iter().zip([1, 1, 3, 1]) {
            let log = std::fs::File::create(node.state_dir().with_extension("log"))?;
            let line = format!("20 xdpmesh run --iface radio0 --address 10.42.0.{host}/16 --protocol {protocol}");
            twins.push(node.command("timeout")?.args(line.split(' ')).stderr(log).spawn()?);
        }
        let check = || {
            mesh.nodes().iter().try_for_each(|node| wait_for_log(node, "routing 10.42"))?;
            let sockets = mesh
                .nodes()
                .iter()
                .map(|node| node.netns.enter(|| Ok(std::net::UdpSocket::bind("0.0.0.0:0")?)))
                .collect::<Result<Vec<_>>>()?;
            // The twins search for an absent node too, so that 3 hears them in turns.
            for (socket, host) in [(0, 9), (1, 3), (3, 3), (1, 8), (3, 7)].into_iter().cycle().take(30) {
                sockets[socket].send_to(&[0], format!("10.42.0.{host}:9"))?;
                sleep(Duration::from_millis(100));
            }
            for (node, line) in [
                (2, "10.42.0.1 (02:00:00:00:00:01 on radio0) has a duplicate address, this router's own"),
                (3, "that of another neighbour"),
            ] {
                wait_for_log(mesh.node(node)?, line)?;
                let log = mesh.node(node)?.log();
                anyhow::ensure!(log.matches(line).count() == 1, "{log}");
            }
            Ok(())
        };
        let result = check();
        for mut twin in twins {
            rustix::process::kill_process(rustix::process::Pid::from_child(&twin), Signal::TERM)?;
            twin.wait()?;
        }
        result
    })
}
