//! Discovery, repair and silence, on real routers of each on-demand protocol. The limits here follow from
//! the protocol's timers, not from the machine's speed. `--nocapture` shows the figures.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::Result;
use xdpmesh_lab::{Flow, Mesh, MeshOptions, unique_name};

use crate::support::{
    ON_DEMAND, PROTOCOLS, mesh_of, mesh_with, mesh_with_flags, one_by_one, pattern, ping, running, sampled,
    side_by_side, tcp_echo, time_to_flow, topology, total, udp_socket, with_each_protocol,
};

#[test]
fn the_packets_that_start_a_discovery_arrive_in_order() -> Result<()> {
    with_each_protocol(|protocol| {
        let mesh = mesh_of(protocol, "line:5")?;
        let (source, sink) = (udp_socket(mesh.node(1)?)?, udp_socket(mesh.node(5)?)?);
        let sizes = || [4000].into_iter().chain(1..50);
        for size in sizes() {
            source.send_to(&pattern(size, size), sink.local_addr()?)?;
        }
        let mut buffer = [0; 5000];
        for size in sizes() {
            let len = sink.recv(&mut buffer)?;
            assert_eq!(buffer[..len], pattern(size, size));
        }
        assert_eq!(mesh.counter("forwarded_xdp")?, [0, 52, 52, 52, 0]);
        assert!(mesh.node(1)?.counter("sent_to_daemon")? >= 1);
        Ok(())
    })
}

#[test]
fn the_first_ping_crosses_a_cold_grid_within_a_second() -> Result<()> {
    one_by_one(&ON_DEMAND, &["dos", "mraodv"], |protocol| {
        let mut mesh = Mesh::wire(&unique_name("test"), topology("grid:5x5"), &running(protocol))?;
        let launched = Instant::now();
        mesh.start_routers()?;
        let running = launched.elapsed();
        ping(mesh.node(1)?, mesh.node(25)?, 1)?;
        let answered = launched.elapsed();
        println!("{protocol}: all 25 were running after {running:.2?}, and the ping was answered after {answered:.2?}");
        // Leave out the time that 25 processes take to load, which depends on the machine's speed.
        assert!(answered - running < Duration::from_secs(1));
        assert!(total(&mesh, "forwarded_xdp")? >= 14);
        Ok(())
    })
}

/// Cuts the link in use at node `end` of a diamond, and asserts that the flow pauses for at most 300 ms.
pub fn pause_after_cut(mesh: &Mesh, end: u8, warm_up: Duration) -> Result<()> {
    let flow = Flow::start(mesh.node(1)?, mesh.node(4)?, 200)?;
    sleep(warm_up);
    let before = mesh.counter("forwarded_xdp")?;
    let (used, spare) = if before[1] > before[2] { (2, 3) } else { (3, 2) };
    mesh.cut(used, end)?;
    sleep(Duration::from_secs(1));
    let report = flow.finish()?;
    println!("{}: {report:?}", mesh.node(1)?.status()?.protocol);

    assert!(mesh.node(end)?.status()?.interfaces[0].carrier);
    assert!(mesh.node(spare)?.counter("forwarded_xdp")? > 100);
    assert_eq!(report.duplicates, 0);
    assert!(report.received < report.sent, "the cut hit the flow");
    assert!(report.longest_gap <= Duration::from_millis(300));
    Ok(())
}

#[test]
fn a_silent_cut_of_the_first_link_pauses_a_flow_at_most_300_ms() -> Result<()> {
    with_each_protocol(|protocol| pause_after_cut(&mesh_of(protocol, "diamond")?, 1, Duration::from_secs(1)))
}

#[test]
fn a_silent_cut_of_the_last_link_pauses_a_flow_at_most_300_ms() -> Result<()> {
    with_each_protocol(|protocol| pause_after_cut(&mesh_of(protocol, "diamond")?, 4, Duration::from_secs(1)))
}

#[test]
fn saturating_a_slow_link_is_no_link_failure() -> Result<()> {
    side_by_side(sampled(&ON_DEMAND, &["dos", "dir"]), |protocol| {
        // One queue overflows all the time, and the other is bloated.
        side_by_side([(20, true), (1000, false)], |(queue, no_offloads)| {
            let mesh = mesh_with("line:3", &MeshOptions { no_offloads, ..running(protocol) })?;
            // With overhearing, a sender's ACKs would queue behind its own overheard data, which no radio does.
            mesh.stop_overhearing()?;
            for (end, other) in [(1, 3), (3, 1)] {
                let port = mesh.port(end);
                mesh.air()
                    .run(&format!("tc qdisc add dev {port} root handle 1: tbf rate 10mbit burst 5kb latency 1s"))?;
                mesh.air().run(&format!("tc qdisc add dev {port} parent 1:1 pfifo limit {queue}"))?;
                // Reno fills any queue. The machine's default may not.
                mesh.node(end)?.netns.ip(&format!("route add 10.42.0.{other} dev mesh0 congctl reno"))?;
            }
            let started = Instant::now();
            tcp_echo(mesh.node(1)?, mesh.node(3)?, 1, 8_000_000)?;
            let rate = 2.0 * 8.0 * 8.0 / started.elapsed().as_secs_f64();
            println!(
                "{protocol}, queue of {queue} packets: {rate:.1} Mbit/s, {} of {} echoes lost",
                total(&mesh, "echoes_lost")?,
                total(&mesh, "echoes_sent")?
            );

            assert!(
                !mesh.air().run("tc -s qdisc show dev port3 root")?.contains("overlimits 0 "),
                "the link was saturated"
            );
            assert!(total(&mesh, "forwarded_xdp")? > 1000 && total(&mesh, "echoes_sent")? > 400);
            assert_eq!(total(&mesh, "link_failures")?, 0);
            Ok(())
        })
    })
}

#[test]
fn one_flow_takes_both_paths_only_if_asked_to() -> Result<()> {
    with_each_protocol(|protocol| {
        let known_paths = if ["aodv", "dsr"].contains(&protocol) { 1 } else { 2 };
        for (multipath, paths) in [("flow", 1), ("packet", known_paths)] {
            let mesh = mesh_with_flags("diamond", &format!("--protocol {protocol} --multipath {multipath}"))?;
            let flow = Flow::start(mesh.node(1)?, mesh.node(4)?, 1000)?;
            sleep(Duration::from_secs(1));
            let report = flow.finish()?;
            let relayed = mesh.counter("forwarded_xdp")?;
            assert_eq!(relayed.iter().filter(|&&count| count > 300).count(), paths, "{relayed:?}");
            assert_eq!((report.received, report.duplicates), (report.sent, 0));
        }
        Ok(())
    })
}

/// The measured time includes the verifier's, so no other test may run beside this one.
#[test]
fn a_node_that_reboots_anywhere_is_back_within_three_seconds() -> Result<()> {
    side_by_side(PROTOCOLS, |protocol| {
        let mut mesh = mesh_of(protocol, "line:4")?;
        let flow = Flow::start(mesh.node(1)?, mesh.node(4)?, 200)?;
        for number in [2, 4, 3, 1] {
            time_to_flow(mesh.node(1)?, mesh.node(4)?)?;
            mesh.crash_and_restart(number)?;
            let uptime = Duration::from_secs_f64(mesh.node(number)?.status()?.uptime_s);
            // Time both directions, because the old route reaches a rebooted end only until its neighbour notices and
            // drops it.
            let (near, far) = (mesh.node(1)?, mesh.node(4)?);
            let steps = [uptime, time_to_flow(far, near)?, time_to_flow(near, far)?];
            let back: Duration = steps.iter().sum();
            println!("{protocol}: node {number} was back after {back:.2?}: {steps:.2?}");
            assert!(back < Duration::from_secs(3) && !mesh.node(number)?.status()?.resumed);
            ping(mesh.node(1)?, mesh.node(4)?, 3)?;
            assert!(mesh.counter("forwarded_xdp")?[1..3].iter().all(|&count| count >= 6));
            // Under ECMF, the copies of floods are duplicates.
            assert_eq!(mesh.total(if protocol == "ecmf" { "hops_looped" } else { "drop_duplicate" })?, 0);
            assert_eq!(mesh.total("drop_ttl_expired")?, 0);
        }
        flow.finish().map(drop)
    })
}
