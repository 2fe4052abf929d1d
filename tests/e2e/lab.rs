//! The `xdpmesh-lab` command.

use std::process::{Command, Stdio};

use anyhow::Result;
use rustix::process::{Pid, Signal, kill_process};
use xdpmesh_lab::{interrupt, output_of, router_binary, unique_name};

use crate::support::{PATIENCE, assert_fails_in_one_line};

pub fn lab(line: &str) -> Command {
    let mut command = Command::new(router_binary().unwrap().with_file_name("xdpmesh-lab"));
    command.args(line.split(' '));
    command
}

/// A mesh that the test takes down even if it fails.
struct Named(String);

impl Named {
    fn command(&self, line: &str) -> Command {
        let (verb, rest) = line.split_once(' ').unwrap_or((line, ""));
        lab(format!("{verb} --name {} {rest}", self.0).trim_end())
    }

    fn run(&self, line: &str) -> Result<String> {
        output_of(&mut self.command(line), "")
    }
}

impl Drop for Named {
    fn drop(&mut self) {
        let _ = self.run("down");
    }
}

/// Returns the namespaces, folders and processes whose names contain `name`.
fn traces_of(name: &str) -> Vec<String> {
    let entries = |dir| std::fs::read_dir(dir).into_iter().flatten().flatten().map(|entry| entry.path());
    let files = entries("/run/netns").chain(entries("/run/xdpmesh-lab")).map(|path| path.display().to_string());
    let processes = entries("/proc").filter_map(|process| std::fs::read_to_string(process.join("cmdline")).ok());
    files.chain(processes).filter(|trace| trace.contains(name)).collect()
}

#[test]
fn a_mesh_stays_up_between_commands_and_leaves_no_trace() -> Result<()> {
    let mesh = Named(unique_name("test"));
    let relayed_by = |node: u8| -> Result<u64> {
        let counters = mesh.run(&format!("exec {node} xdpmesh show counters --json"))?;
        Ok(serde_json::from_str::<serde_json::Value>(&counters)?["dataplane"]["forwarded_xdp"].as_u64().unwrap())
    };
    assert!(mesh.run("up ring:4")?.contains("10.42.0.4"));
    assert_fails_in_one_line(&mut mesh.command("up line:2"), "is up already");
    assert_fails_in_one_line(&mut mesh.command("cut 1 3"), "1 and 3 have no link");
    assert_fails_in_one_line(&mut mesh.command("exec 5 true"), "there is no node 5");
    assert_eq!(mesh.command("exec 1 sh -c").arg("exit 7").status()?.code(), Some(7));

    mesh.run("cut 1 2")?;
    mesh.run("cut 2 1")?;
    mesh.run("exec 1 ping -c 1 -W 5 10.42.0.2")?;
    assert_eq!((relayed_by(3)?, relayed_by(4)?), (2, 2));
    mesh.run("cut 4 1 --one-way")?;
    assert!(mesh.run("exec 1 ping -c 1 -W 0.2 10.42.0.4").is_err());
    mesh.run("heal 1 2")?;
    mesh.run("heal")?;
    // Routes may be out of date for the moment that repair takes.
    interrupt::wait_for("a ping", PATIENCE, || Ok(mesh.run("exec 1 ping -c 1 -W 1 10.42.0.4").is_ok()))?;

    assert_eq!(traces_of(&mesh.0).len(), 5 + 1 + 4);
    mesh.run("down")?;
    assert_eq!(traces_of(&mesh.0), [""; 0]);
    assert_fails_in_one_line(&mut mesh.command("down"), "no mesh named");
    Ok(())
}

#[test]
fn a_mesh_comes_up_from_a_topology_file() -> Result<()> {
    let mesh = Named(unique_name("test"));
    let up = |json: &str| output_of(&mut mesh.command("up /dev/stdin"), json);
    let error = up("{\"links\": [\n{\"source\": 1}]}").unwrap_err().to_string();
    assert!(error.contains("/dev/stdin:2: missing field `target`"), "{error}");
    let links: Vec<_> = (0..250).map(|node| serde_json::json!({"source": node, "target": node + 1})).collect();
    let error = up(&serde_json::json!({"links": links}).to_string()).unwrap_err().to_string();
    assert!(error.contains("at most 250 nodes, not 251"), "{error}");
    assert_eq!(traces_of(&mesh.0), [""; 0]);

    let table = up(r#"{"links": [{"source": "roof", "target": "barn"}, {"source": "roof", "target": "yard"}]}"#)?;
    assert!(
        table.split_whitespace().collect::<Vec<_>>().join(" ").contains("ID 1 10.42.0.1 2 barn 2 10.42.0.2 1 3 roof")
    );
    mesh.run("exec 1 ping -c 1 -W 5 10.42.0.3").map(drop)
}

#[test]
fn a_link_keeps_its_settings_between_commands_and_down_ends_its_processes() -> Result<()> {
    let mesh = Named(unique_name("test"));
    let topology = r#"{"links": [{"source": 1, "target": 2}, {"source": 2, "target": 3, "source_tq": 0}]}"#;
    output_of(&mut mesh.command("up /dev/stdin"), topology)?;
    for (line, expected) in [
        ("link 1 2", "--loss"),
        ("link 1 3 --loss 5%", "1 and 3 have no link"),
        ("link 1 2 --loss 5", "expected 0 to 1, or 0% to 100%"),
        ("link 1 2 --delay 20", "expected 0 to 10 seconds"),
        ("link 1 2 --rate 11", "such as 5.5mbit"),
    ] {
        assert_fails_in_one_line(&mut mesh.command(line), expected);
    }
    let delay_lines = || traces_of(&mesh.0).iter().filter(|trace| trace.contains("delay-line")).count();

    mesh.run("link 1 2 --delay 1ms --one-way")?;
    assert_eq!(delay_lines(), 1);
    mesh.run("link 1 2 --delay 10ms --jitter 1ms --rate 10mbit")?;
    let pings = mesh.run("exec 1 ping -c 3 -i 0.1 -w 10 10.42.0.2")?;
    let fastest = pings.rsplit(" = ").next().and_then(|times| times.split('/').next()).unwrap();
    assert!(fastest.parse::<f64>()? >= 20.0 && delay_lines() == 2, "{pings}");

    mesh.run("heal")?;
    assert_eq!(delay_lines(), 0);
    assert!(mesh.run("exec 2 ping -c 1 -W 0.3 10.42.0.3").is_err(), "the file's quality outlasts `heal`");
    mesh.run("link 2 3 --quality 1 --delay 1ms")?;
    interrupt::wait_for("a ping", PATIENCE, || Ok(mesh.run("exec 2 ping -c 1 -W 1 10.42.0.3").is_ok()))?;
    assert_eq!(delay_lines(), 2);
    mesh.run("down")?;
    assert_eq!(traces_of(&mesh.0), [""; 0]);
    Ok(())
}

#[test]
fn a_random_mesh_is_connected() -> Result<()> {
    let mesh = Named(unique_name("test"));
    mesh.run("up random:12 --seed 3")?;
    for node in 2..=12 {
        assert!(mesh.run(&format!("exec 1 ping -c 1 -W 5 10.42.0.{node}"))?.contains("1 received"));
    }
    Ok(())
}

#[test]
fn a_mesh_that_cannot_start_leaves_no_trace() {
    let mesh = Named(unique_name("test"));
    assert_fails_in_one_line(&mut mesh.command("up line:3 -- --protocol ospf"), "router 1 did not start");
    assert_eq!(traces_of(&mesh.0), [""; 0]);
    assert_fails_in_one_line(&mut lab("up line:2 --name ../etc"), "letters, digits and underscores");
    assert_fails_in_one_line(&mut lab("up star:5"), "expected line:N");
}

#[test]
fn the_demo_shows_a_repair() -> Result<()> {
    let shown = output_of(&mut lab("demo"), "")?;
    for part in ["1 - 2 - 3", "10.42.0.9  ", "the path: 1 > ", "Cutting the link", "Repair time: ", "forwarded_xdp"] {
        assert!(shown.contains(part), "{shown}");
    }
    Ok(())
}

#[test]
fn an_interrupted_demo_cleans_up() -> Result<()> {
    let mut demo = lab("demo").stdout(Stdio::null()).stderr(Stdio::null()).spawn()?;
    let name = format!("demo_{}_", demo.id());
    interrupt::wait_for("its routers", PATIENCE, || Ok(traces_of(&name).len() >= 20))?;
    kill_process(Pid::from_child(&demo), Signal::INT)?;
    assert_eq!(demo.wait()?.code(), Some(1));
    assert_eq!(traces_of(&name), [""; 0]);
    Ok(())
}
