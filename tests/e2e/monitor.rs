//! `xdpmesh monitor`.

use std::io::{BufRead, BufReader, Lines};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::Result;
use rustix::process::Signal;
use serde_json::{Value, json};
use xdpmesh::monitor::Subscription;
use xdpmesh::monitor::model::Event;
use xdpmesh_lab::{Flow, Node, interrupt, router_binary};

use crate::support::{
    PATIENCE, assert_fails_in_one_line, mesh_of, mesh_with_flags, ping, udp_socket, with_each_protocol,
};

/// A running `xdpmesh monitor`, which ends with its router or after a minute.
struct Monitor(Child, Lines<BufReader<ChildStdout>>);

impl Monitor {
    /// Starts the monitor, waits for its first line, and returns both.
    fn start(node: &Node, flags: &[&str]) -> Result<(Self, String)> {
        let mut command = node.command("timeout")?;
        command.args(["60", "xdpmesh", "monitor"]).args(flags).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn()?;
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
        let first = lines.next().unwrap()?;
        Ok((Self(child, lines), first))
    }

    fn next_with(&mut self, part: &str) -> String {
        self.1.by_ref().map(Result::unwrap).find(|line| line.contains(part)).expect(part)
    }

    fn next_json_with(&mut self, part: &str) -> Value {
        serde_json::from_str(&self.next_with(part)).unwrap()
    }
}

#[test]
fn it_shows_a_learned_route_from_its_start_to_its_end() -> Result<()> {
    let mesh = mesh_with_flags("diamond", "--protocol ecmf --route-lifetime 2")?;
    let (mut monitor, first) = Monitor::start(mesh.node(4)?, &["--json"])?;
    let first: Value = serde_json::from_str(&first)?;
    assert_eq!(
        [&first["event"], &first["format_version"], &first["protocol"]],
        [&json!("start"), &json!(1), &json!("ecmf")]
    );
    let flow = Flow::start(mesh.node(1)?, mesh.node(4)?, 100)?;

    let learned = monitor.next_json_with("\"route\"");
    assert_eq!([&learned["reason"], &learned["destination"]], ["learned", "10.42.0.1"]);
    let alternative = monitor.next_json_with("\"route\"");
    assert_eq!([&alternative["reason"], &alternative["next_hops"][1]["weight"]], [&json!("alternative"), &json!(0)]);
    let drop = monitor.next_json_with("\"drop\"");
    assert_eq!([&drop["reason"], &drop["total"]], [&json!("drop_duplicate"), &json!(1)]);
    let (packet, spare) = (&drop["packet"], &alternative["next_hops"][1]["mac"]);
    assert_eq!([&packet["source"], &packet["ttl"], &packet["from"]], [&json!("10.42.0.1"), &json!(63), spare]);

    mesh.cut(if spare == "02:00:00:00:00:02" { 3 } else { 2 }, 4)?;
    assert_eq!(&monitor.next_json_with("\"relearned\"")["next_hops"][0]["mac"], spare);
    flow.finish()?;
    assert_eq!(monitor.next_json_with("\"expired\"")["next_hops"], json!([]));
    Ok(())
}

#[test]
fn it_shows_written_routes_and_the_daemons_drops_as_text_until_the_router_stops() -> Result<()> {
    with_each_protocol(|protocol| {
        let mut mesh = mesh_of(protocol, "line:3")?;
        ping(mesh.node(1)?, mesh.node(2)?, 1)?;
        let (mut routes, first) = Monitor::start(mesh.node(1)?, &["--only", "routes"])?;
        let (mut drops, _) = Monitor::start(mesh.node(1)?, &["--only", "drops"])?;
        assert!(first.ends_with(&format!("start  watching 10.42.0.1/16, which runs {protocol}")), "{first}");
        assert!(routes.next_with("").ends_with("route  10.42.0.2 present: via 10.42.0.2 on radio0"));

        let socket = udp_socket(mesh.node(1)?)?;
        socket.set_broadcast(true)?;
        socket.send_to(b"to all", "10.42.255.255:9")?;
        let drop = drops.next_with("");
        assert!(
            drop.contains("drop_not_mesh (1 in all): 10.42.0.1 > 10.42.255.255 proto 17") && drop.ends_with("on mesh0")
        );
        ping(mesh.node(1)?, mesh.node(3)?, 1)?;
        assert!(routes.next_with("").ends_with("route  10.42.0.3 protocol: via 10.42.0.2 on radio0"));
        mesh.cut(1, 2)?;
        routes.next_with("10.42.0.3 protocol: no next hop");
        (0..300).try_for_each(|_| socket.send_to(b"to nobody", "10.42.0.99:9").map(std::mem::drop))?;
        assert!(drops.next_with("").contains("drop   drop_buffer_full ("));

        mesh.signal(1, Signal::TERM)?;
        for Monitor(child, _lines) in [routes, drops] {
            let output = child.wait_with_output()?;
            assert_eq!(
                (output.status.code(), &output.stderr[..]),
                (Some(1), &b"xdpmesh: the router has stopped\n"[..])
            );
        }
        Ok(())
    })
}

#[test]
fn drops_are_sampled_and_nothing_runs_once_the_listeners_have_gone() -> Result<()> {
    let mesh = mesh_with_flags("line:2", "--protocol ecmf")?;
    let node = mesh.node(1)?;
    let mut listeners = (0..8).map(|_| Subscription::open(node.state_dir())).collect::<Result<Vec<_>>>()?;
    assert_fails_in_one_line(node.command("xdpmesh")?.arg("monitor"), "8 monitors already");

    let (socket, started) = (udp_socket(node)?, Instant::now());
    socket.set_broadcast(true)?;
    let drop_many = || (0..50_000).for_each(|_| drop(socket.send_to(b"to all", "10.42.255.255:9")));
    drop_many();
    let most = (started.elapsed().as_millis() as usize / 100 + 2) * aya::util::nr_cpus().unwrap();
    let events = std::iter::from_fn(|| listeners[7].next_event(Duration::from_millis(500)).unwrap());
    let samples = events.filter(|line| matches!(line.event, Event::Drop { .. })).count();
    assert!((1..=most).contains(&samples) && node.counter("drop_not_mesh")? == 50_000, "{samples}");

    listeners.clear();
    let wake_ups = || monitor_thread_switches(node);
    interrupt::wait_for("the monitor thread to rest", PATIENCE, || {
        let before = wake_ups()?;
        drop_many();
        std::thread::sleep(Duration::from_millis(200));
        Ok(wake_ups()? == before)
    })
}

fn monitor_thread_switches(node: &Node) -> Result<String> {
    let pid = std::fs::read_to_string(node.state_dir().with_extension("pid"))?;
    let threads = std::fs::read_dir(format!("/proc/{pid}/task"))?;
    let mut states = threads.map(|thread| std::fs::read_to_string(thread.unwrap().path().join("status")).unwrap());
    let state = states.find(|state| state.starts_with("Name:\tmonitor\n")).unwrap();
    Ok(state.lines().filter(|line| line.contains("ctxt_switches")).collect())
}

#[test]
fn without_a_router_it_says_so() -> Result<()> {
    let mut monitor = Command::new(router_binary()?);
    assert_fails_in_one_line(monitor.args(["monitor", "--state-dir", "/run/no such router"]), "no router is running");
    Ok(())
}
