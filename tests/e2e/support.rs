//! Meshes and applications that several tests use.

use std::collections::BTreeSet;
use std::fmt::Debug;
use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::process::Command;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU16, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use etherparse::{IcmpEchoHeader, Icmpv4Header, Icmpv4Type};
use socket2::{Domain, Protocol, Socket, Type};
use xdpmesh_common::source_route::MAX_OVERHEAD;
use xdpmesh_lab::{FlowReport, Mesh, MeshOptions, Node, Topology, interrupt, unique_name};

pub const PATIENCE: Duration = Duration::from_secs(30);

pub fn topology(shape: &str) -> Topology {
    Topology::new(shape.parse().unwrap(), 1)
}

pub fn mesh_with(shape: &str, options: &MeshOptions) -> Result<Mesh> {
    // Dozens of routers in the verifier at once would starve those of other tests.
    static STARTING: Mutex<()> = Mutex::new(());
    let mut mesh = Mesh::wire(&unique_name("test"), topology(shape), options)?;
    let turn = STARTING.lock();
    mesh.start_routers()?;
    drop(turn);
    mesh.nodes().iter().try_for_each(Node::wait_out_hold_down)?;
    Ok(mesh)
}

pub fn mesh(shape: &str) -> Result<Mesh> {
    mesh_with(shape, &MeshOptions::default())
}

pub fn mesh_with_flags(shape: &str, flags: &str) -> Result<Mesh> {
    let router_flags = flags.split_whitespace().map(String::from).collect();
    mesh_with(shape, &MeshOptions { router_flags, ..MeshOptions::default() })
}

/// The protocols that find routes by asking, and so share their scenarios.
pub const ON_DEMAND: [&str; 5] = ["dos", "dir", "aodv", "mraodv", "dsr"];

pub const PROTOCOLS: [&str; 6] = ["dos", "dir", "ecmf", "aodv", "mraodv", "dsr"];

/// The environment variable that makes the costly scenarios run under every protocol too.
const EVERY_PROTOCOL: &str = "XDPMESH_TEST_EVERY_PROTOCOL";

/// Returns `sample`, or `all` if [`EVERY_PROTOCOL`] is set. Each router's start costs the verifier a tenth of a second
/// or more.
pub fn sampled(all: &[&'static str], sample: &[&'static str]) -> Vec<&'static str> {
    if std::env::var_os(EVERY_PROTOCOL).is_some() { all } else { sample }.to_vec()
}

/// Runs a scenario that keeps the CPUs busy, under one sampled protocol at a time.
pub fn one_by_one(all: &[&'static str], sample: &[&'static str], scenario: impl Fn(&str) -> Result<()>) -> Result<()> {
    sampled(all, sample).into_iter().try_for_each(|protocol| scenario(protocol).context(protocol))
}

/// Returns how far the mesh device's MTU is below that of the links.
pub fn overhead(protocol: &str) -> usize {
    if protocol == "dsr" { MAX_OVERHEAD } else { 0 }
}

/// Returns the options that select `protocol`. DOS gets no flag, so that the default is tested too.
pub fn running(protocol: &str) -> MeshOptions {
    let router_flags = if protocol == "dos" { Vec::new() } else { vec![format!("--protocol={protocol}")] };
    MeshOptions { router_flags, ..MeshOptions::default() }
}

pub fn mesh_of(protocol: &str, shape: &str) -> Result<Mesh> {
    let mesh = mesh_with(shape, &running(protocol))?;
    assert_eq!(mesh.node(1)?.status()?.protocol, protocol);
    Ok(mesh)
}

/// Runs `scenario` under each on-demand protocol, side by side. The scenario must leave the CPUs mostly idle.
pub fn with_each_protocol(scenario: impl Fn(&str) -> Result<()> + Sync) -> Result<()> {
    side_by_side(ON_DEMAND, scenario)
}

/// Runs all cases at once. Each has a thread with its name, which a failure shows.
pub fn side_by_side<T: Copy + Debug + Send>(
    cases: impl IntoIterator<Item = T>,
    scenario: impl Fn(T) -> Result<()> + Sync,
) -> Result<()> {
    let scenario = &scenario;
    thread::scope(|scope| {
        let start = |case: T| {
            let name = format!("{} {case:?}", thread::current().name().unwrap_or_default());
            thread::Builder::new()
                .name(name)
                .spawn_scoped(scope, move || scenario(case).with_context(|| format!("{case:?}")))
                .unwrap()
        };
        Vec::from_iter(cases.into_iter().map(start)).into_iter().try_for_each(|thread| thread.join().unwrap())
    })
}

pub fn total(mesh: &Mesh, counter: &str) -> Result<u64> {
    mesh.total(counter)
}

/// Fails unless every one of `count` pings is answered. The program `ping` would wait only 10 ms for the last.
pub fn ping(from: &Node, to: &Node, count: u16) -> Result<()> {
    static NEXT_ID: AtomicU16 = AtomicU16::new(1);
    let socket = from.netns.enter(|| Ok(Socket::new(Domain::IPV4, Type::RAW, Some(Protocol::ICMPV4))?))?;
    socket.set_read_timeout(Some(Duration::from_secs(10)))?;
    let (id, payload) = (NEXT_ID.fetch_add(1, Ordering::Relaxed), [0; 56]);
    for seq in 0..count {
        thread::sleep(Duration::from_millis(if seq == 0 { 0 } else { 10 }));
        let header = Icmpv4Header::with_checksum(Icmpv4Type::EchoRequest(IcmpEchoHeader { id, seq }), &payload);
        socket.send_to(&[&header.to_bytes()[..], &payload].concat(), &SocketAddr::from((to.address(), 0)).into())?;
    }
    let (mut missing, mut packet) = (BTreeSet::from_iter(0..count), [0; 1500]);
    while !missing.is_empty() {
        let len = (&socket).read(&mut packet).with_context(|| format!("no answer to pings {missing:?} of {count}"))?;
        if let Ok((Icmpv4Header { icmp_type: Icmpv4Type::EchoReply(echo), .. }, _)) =
            Icmpv4Header::from_slice(&packet[20..len])
            && echo.id == id
        {
            ensure!(missing.remove(&echo.seq), "ping {} was answered twice", echo.seq);
        }
    }
    Ok(())
}

/// Sends a packet every 20 ms, and returns how long it takes until one arrives.
pub fn time_to_flow(from: &Node, to: &Node) -> Result<Duration> {
    let (started, source, sink) = (Instant::now(), udp_socket(from)?, udp_socket(to)?);
    sink.set_read_timeout(Some(Duration::from_millis(20)))?;
    loop {
        source.send_to(&[0], sink.local_addr()?)?;
        if sink.recv(&mut [0]).is_ok() {
            return Ok(started.elapsed());
        }
        ensure!(started.elapsed() < PATIENCE, "nothing flows");
    }
}

pub fn loss_of(report: FlowReport) -> f64 {
    1.0 - report.received as f64 / report.sent as f64
}

pub fn wait_for_log(node: &Node, words: &str) -> Result<()> {
    interrupt::wait_for(words, PATIENCE, || Ok(node.log().contains(words))).with_context(|| node.log())
}

/// Waits until the router lists just these problems, each as its kind and its subject.
pub fn wait_for_problems(node: &Node, wanted: &[&str]) -> Result<()> {
    let listed = || {
        let problems = node.problems()?.into_iter().map(|it| format!("{} {}", it.kind, it.subject).trim().to_owned());
        anyhow::Ok(BTreeSet::from_iter(problems))
    };
    let wanted = BTreeSet::from_iter(wanted.iter().map(|&problem| problem.to_owned()));
    interrupt::wait_for("problems", PATIENCE, || Ok(listed()? == wanted))
        .with_context(|| format!("{wanted:?} is not {:?}: {}", listed(), node.log()))
}

/// Returns bytes in which any moved, lost or foreign piece shows.
pub fn pattern(seed: usize, len: usize) -> Vec<u8> {
    (0..len).map(|at| (((at + (seed << 24)) as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40) as u8).collect()
}

pub fn udp_socket(node: &Node) -> Result<UdpSocket> {
    let socket = node.netns.enter(|| Ok(UdpSocket::bind((node.address(), 0))?))?;
    socket.set_read_timeout(Some(PATIENCE))?;
    Ok(socket)
}

/// Sends one datagram of each size there and back, and checks every byte.
pub fn udp_echo(from: &Node, to: &Node, sizes: &[usize]) -> Result<()> {
    let (near, far) = (udp_socket(from)?, udp_socket(to)?);
    let mut buffer = vec![0; 1 << 16];
    for &size in sizes {
        for (sender, receiver) in [(&near, &far), (&far, &near)] {
            sender.send_to(&pattern(size, size), receiver.local_addr()?)?;
            let len = receiver.recv(&mut buffer)?;
            assert!(buffer[..len] == pattern(size, size), "a datagram of {size} bytes was damaged");
        }
    }
    Ok(())
}

/// Opens all connections, then sends `len` bytes up and down each at once, and checks every byte.
pub fn tcp_echo(from: &Node, to: &Node, connections: usize, len: usize) -> Result<()> {
    let listener = to.netns.enter(|| Ok(TcpListener::bind((to.address(), 0))?))?;
    let server = listener.local_addr()?;
    let clients = from.netns.enter(|| (0..connections).map(|_| connect(server)).collect::<Result<Vec<_>>>())?;
    thread::scope(|scope| {
        for (seed, mut client) in clients.into_iter().enumerate() {
            let (mut accepted, _) = listener.accept()?;
            accepted.set_read_timeout(Some(PATIENCE))?;
            scope.spawn(move || {
                let mut bytes = Vec::new();
                accepted.read_to_end(&mut bytes).unwrap();
                accepted.write_all(&bytes).unwrap();
            });
            scope.spawn(move || {
                let (sent, mut echoed) = (pattern(seed, len), Vec::new());
                client.write_all(&sent).unwrap();
                client.shutdown(Shutdown::Write).unwrap();
                client.read_to_end(&mut echoed).unwrap();
                assert!(echoed == sent, "connection {seed} was damaged");
            });
        }
        Ok(())
    })
}

fn connect(server: SocketAddr) -> Result<TcpStream> {
    let stream = TcpStream::connect_timeout(&server, PATIENCE)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.set_write_timeout(Some(PATIENCE))?;
    Ok(stream)
}

/// One of the kernel's own counters in /proc/net/snmp, such as `("Ip", "ForwDatagrams")`.
pub fn kernel_counter(node: &Node, group: &str, name: &str) -> Result<u64> {
    let text = node.netns.enter(|| Ok(std::fs::read_to_string("/proc/thread-self/net/snmp")?))?;
    let mut lines = text.lines().filter(|line| line.starts_with(&format!("{group}:"))).map(str::split_whitespace);
    let (names, values) = (lines.next().unwrap(), lines.next().unwrap());
    Ok(names.zip(values).find(|&(key, _)| key == name).unwrap().1.parse()?)
}

#[track_caller]
pub fn assert_fails_in_one_line(command: &mut Command, expected: &str) {
    let output = command.output().unwrap();
    let error = String::from_utf8_lossy(&output.stderr);
    assert!(matches!(output.status.code(), Some(1 | 2)), "{command:?}: {}: {error}", output.status);
    assert!(error.lines().count() == 1 && error.contains(expected), "{command:?}: {error}");
    assert_eq!(output.stdout, b"");
}
