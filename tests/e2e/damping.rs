//! Damping on real routers: it stops loops, and nothing else. `--nocapture` shows the figures.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use socket2::{Domain, Socket, Type};
use xdpmesh_lab::loops::Report;
use xdpmesh_lab::{Mesh, MeshOptions, Node, RADIO, Topology, Workdir, interrupt, output_of, unique_name};

use crate::lab::lab;
use crate::support::{
    PATIENCE, assert_fails_in_one_line, cpus, kernel_counter, pin_to, ping, topology, total, udp_socket,
};

fn loops(flags: &str) -> Result<Report> {
    let report: Report = serde_json::from_str(&output_of(&mut lab(&format!("loops --json {flags}")), "")?)?;
    println!("{}\n", report.table());
    Ok(report)
}

/// The time is the router's own, give or take its clock's tick and a planting that had to wait for a CPU.
fn assert_ends_in_time(report: &Report) {
    for rule in &report.rules {
        let ends = report.route_lifetime_s - 0.1..=report.route_lifetime_s + 0.1;
        assert!(rule.lifetime_s.is_some_and(|time| ends.contains(&time)) && rule.repair_s.is_some(), "{rule:?}");
    }
}

#[test]
fn a_loop_of_2_to_8_nodes_carries_a_packet_round_at_most_once_at_100_000_a_second() -> Result<()> {
    for length in 2..=8 {
        let report =
            loops(&format!("--length {length} --rate 100000 --damping window --route-lifetime 0.6 --reorder 0"))?;
        let [rule] = &report.rules[..] else { panic!("{report:?}") };
        assert_eq!((rule.relayed.len(), rule.ttl_expired), (length, 0));
        assert!(rule.damped > 1000 && rule.relayed.iter().all(|count| (rule.damped..=rule.packets).contains(count)));
        assert_ends_in_time(&report);
    }
    Ok(())
}

#[test]
fn the_workbench_tells_the_rules_apart() -> Result<()> {
    let folder = Workdir::create(&unique_name("test"))?;
    let plot = folder.path().join("loops.svg");
    let flags = "--length 3 --rate 1000 --route-lifetime 0.6 --reorder 480,2,1024";
    let report = loops(&format!("{flags} --plot {}", plot.display()))?;
    assert_ends_in_time(&report);
    let [window, last_k, off, ..] = &report.rules[..] else { panic!("{report:?}") };
    for rule in [window, last_k] {
        assert_eq!((rule.transmissions_per_packet, rule.damped), (3.0, rule.packets), "{rule:?}");
    }
    assert_eq!((off.transmissions_per_packet, off.damped, off.ttl_expired), (63.0, 0, off.packets));

    let mistakes = |rule: &xdpmesh_lab::loops::Outcome| -> Vec<_> {
        rule.reordering.iter().map(|at| (at.depth, at.false_drops > 0, at.missed_duplicates > at.packets / 2)).collect()
    };
    assert_eq!(mistakes(window), [(2, false, false), (480, false, false), (1024, false, true)]);
    assert_eq!(mistakes(last_k), [(2, false, false), (480, true, false), (1024, true, false)]);
    assert_eq!(mistakes(off), [(2, false, true), (480, false, true), (1024, false, true)]);
    let svg = std::fs::read_to_string(plot)?;
    assert!(svg.starts_with("<svg") && svg.contains("last-k (k = 3)") && svg.contains("63.00"));
    Ok(())
}

#[test]
fn a_partial_loop_is_damped_too_and_ends_with_the_first_answer() -> Result<()> {
    let report = loops("--kind partial --length 5 --rate 1000 --damping window,off --route-lifetime 1 --reorder 0")?;
    for (rule, transmissions) in report.rules.iter().zip([5.0, 63.0]) {
        assert_eq!(rule.transmissions_per_packet, transmissions);
        assert!(rule.lifetime_s.is_some_and(|time| time < 0.5), "{rule:?}");
    }
    assert_eq!(report.rules.len(), 2);
    Ok(())
}

#[test]
fn the_workbench_names_a_bad_flag_before_it_starts() {
    for (flags, expected) in [
        ("--length 1", "2..=32"),
        ("--damping window,bloom", "window, last-k, off"),
        ("--plot loops.png", "must end in .svg"),
        ("--plot /no/such/loops.svg", "there is no folder /no/such"),
        ("--route-lifetime 0", "0.5 to 60 seconds"),
    ] {
        assert_fails_in_one_line(&mut lab(&format!("loops {flags}")), expected);
    }
}

#[test]
fn under_dos_the_rule_decides_how_far_a_static_loop_carries_a_packet() -> Result<()> {
    for (rule, relayed, ending) in [
        ("window", [0, 1, 1], "drop_duplicate"),
        ("last-k", [0, 1, 1], "drop_duplicate"),
        ("off", [0, 32, 31], "drop_ttl_expired"),
    ] {
        let mut mesh = Mesh::wire(&unique_name("test"), topology("line:3"), &MeshOptions::default())?;
        for (node, next) in [(1, 2), (2, 3), (3, 2)] {
            let route = format!("10.42.0.99,{RADIO},02:00:00:00:00:0{next}");
            mesh.start_router(node, &["--damping", rule, "--static", &route])?;
        }
        udp_socket(mesh.node(1)?)?.send_to(b"round", "10.42.0.99:9")?;
        interrupt::wait_for("the packet's end", PATIENCE, || Ok(total(&mesh, ending)? == 1))?;
        assert_eq!(mesh.counter("forwarded_xdp")?, relayed, "{rule}");
        assert_eq!(mesh.node(2)?.status()?.damping, rule);
    }
    Ok(())
}

/// A source (1), a relay (2) and three destinations, whose routes are learned and will last.
fn fan(flags: &str) -> Result<Mesh> {
    let flags = format!("--protocol ecmf --link-monitor off --route-lifetime 600 {flags}");
    let router_flags = flags.split_whitespace().map(String::from).collect();
    let topology = Topology { nodes: 5, links: [(1, 2), (2, 3), (2, 4), (2, 5)].into() };
    let options = MeshOptions { no_offloads: true, router_flags, ..MeshOptions::default() };
    let mesh = Mesh::up(&unique_name("test"), topology, &options)?;
    // Offering each frame to every node would double the test's time.
    for node in 1..=5 {
        mesh.air().run(&format!("bridge fdb replace 02:00:00:00:00:0{node} dev {} master static", mesh.port(node)))?;
    }
    mesh.nodes()[2..].iter().try_for_each(|dest| ping(mesh.node(1)?, dest, 1))?;
    Ok(mesh)
}

/// A connection whose segments are so small that each aggregate has many.
fn connection(from: &Node, to: &Node) -> Result<(TcpStream, TcpStream)> {
    let listener = to.netns.enter(|| Ok(TcpListener::bind((to.address(), 0))?))?;
    let client = from.netns.enter(|| Ok(Socket::new(Domain::IPV4, Type::STREAM, None)?))?;
    client.set_tcp_mss(100)?;
    client.set_tcp_congestion(b"reno")?;
    client.connect_timeout(&listener.local_addr()?.into(), PATIENCE)?;
    let (client, (server, _)) = (TcpStream::from(client), listener.accept()?);
    [&client, &server].iter().try_for_each(|stream| stream.set_nonblocking(true))?;
    Ok((client, server))
}

/// On one CPU, sends to every destination by TCP, and by UDP both whole and in fragments.
fn load(mesh: &Mesh, cpu: usize, done: &AtomicBool) -> Result<()> {
    pin_to(cpu)?;
    let mut flows = Vec::new();
    for dest in mesh.nodes()[2..].iter().cycle().take(24) {
        flows.push((connection(mesh.node(1)?, dest)?, udp_socket(mesh.node(1)?)?, udp_socket(dest)?));
    }
    let mut bytes = vec![0; 1 << 16];
    while !done.load(Relaxed) {
        for ((client, server), source, sink) in &mut flows {
            // A full or an empty buffer is no fault.
            let _ = (client.write(&bytes[..20_000]), server.read(&mut bytes));
            for len in [10, 10, 10, 20_000] {
                let _ = source.send_to(&bytes[..len], sink.local_addr()?);
            }
        }
    }
    Ok(())
}

/// Loads the mesh from two CPUs until `is_done`. Returns how many packets it dropped as duplicates.
fn false_drops(mesh: &Mesh, is_done: impl Fn() -> Result<bool>) -> Result<u64> {
    let (cpus, done, before) = (cpus()?, &AtomicBool::new(false), total(mesh, "drop_duplicate")?);
    assert!(cpus.len() >= 2, "this test needs two CPUs");
    thread::scope(|scope| {
        let senders = [cpus[0], cpus[1]].map(|cpu| scope.spawn(move || load(mesh, cpu, done)));
        let waited = interrupt::wait_for("enough packets", Duration::from_secs(300), || {
            thread::sleep(Duration::from_millis(200));
            Ok(senders.iter().any(|sender| sender.is_finished()) || is_done()?)
        });
        done.store(true, Relaxed);
        senders.into_iter().try_for_each(|sender| sender.join().unwrap()).and(waited)
    })?;
    Ok(total(mesh, "drop_duplicate")? - before)
}

#[test]
fn no_false_drop_in_ten_million_packets() -> Result<()> {
    // A rule that stands no reordering shows that this load has some.
    let strict = fan("--damping last-k --damping-k 1")?;
    assert!(false_drops(&strict, || Ok(total(&strict, "drop_duplicate")? > 1000))? > 900);
    drop(strict);

    let (mesh, started) = (fan("")?, Instant::now());
    let (source, relay) = (mesh.node(1)?, mesh.node(2)?);
    let mut dropped = false_drops(&mesh, || Ok(relay.counter("forwarded_xdp")? >= 10_000_000))?;
    let (relayed, stamped) = (relay.counter("forwarded_xdp")?, total(&mesh, "originated")?);
    assert!(relayed >= 10_000_000 && relayed > stamped + 1_000_000, "aggregates were cut up after their stamping");
    assert!(kernel_counter(source, "Ip", "FragCreates")? > 100_000);
    for dest in &mesh.nodes()[2..] {
        assert!(dest.counter("delivered")? > 10 << 16, "the IDs wrapped many times");
    }

    // And with the aggregates left whole.
    source.netns.run(&format!("ethtool -K {RADIO} tx on sg on tso on gso on"))?;
    dropped += false_drops(&mesh, || Ok(relay.counter("forwarded_tc")? >= 20_000))?;
    let relayed = relay.counter("forwarded_xdp")? + relay.counter("forwarded_tc")?;
    println!("{dropped} false drops in {relayed} packets, in {:.0?}", started.elapsed());
    assert_eq!(dropped, 0);
    Ok(())
}
