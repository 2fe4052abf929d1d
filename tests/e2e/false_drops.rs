//! Damping leaves real traffic alone. `--nocapture` shows the figures.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use socket2::{Domain, Socket, Type};
use xdpmesh_lab::{Mesh, MeshOptions, Node, RADIO, Topology, cpu, interrupt, unique_name};

use crate::support::{PATIENCE, kernel_counter, ping, total, udp_socket};

/// A source (1), a relay (2) and three destinations, whose routes are learned and will last.
fn fan(flags: &str) -> Result<Mesh> {
    let flags = format!("--protocol ecmf --link-monitor off --route-lifetime 600 {flags}");
    let router_flags = flags.split_whitespace().map(String::from).collect();
    let topology = Topology { nodes: 5, links: [(1, 2), (2, 3), (2, 4), (2, 5)].into() };
    let options = MeshOptions { no_offloads: true, router_flags, ..MeshOptions::default() };
    let mesh = Mesh::up(&unique_name("test"), topology, &options)?;
    // Offering each frame to every node would double the test's time.
    mesh.stop_overhearing()?;
    mesh.nodes()[2..].iter().try_for_each(|dest| ping(mesh.node(1)?, dest, 1))?;
    Ok(mesh)
}

/// Opens a connection whose segments are so small that each aggregate has many.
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
    cpu::pin_to(cpu)?;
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
    let (cpus, done, before) = (cpu::allowed()?, &AtomicBool::new(false), total(mesh, "drop_duplicate")?);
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
fn long_no_false_drop_in_ten_million_packets() -> Result<()> {
    // First prove that this load reorders packets, with a rule that tolerates no reordering.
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

    // Repeat the load with the aggregates left whole.
    source.netns.run(&format!("ethtool -K {RADIO} tx on sg on tso on gso on"))?;
    dropped += false_drops(&mesh, || Ok(relay.counter("forwarded_tc")? >= 20_000))?;
    let relayed = relay.counter("forwarded_xdp")? + relay.counter("forwarded_tc")?;
    println!("{dropped} false drops in {relayed} packets, in {:.0?}", started.elapsed());
    assert_eq!(dropped, 0);
    Ok(())
}
