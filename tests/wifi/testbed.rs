//! Five nodes on radios or on veth: three hops from the first to the last, by either of two relays.

use std::net::UdpSocket;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use xdpmesh_lab::{Mesh, MeshOptions, Node, RADIO, Topology, unique_name};

pub const NODES: u8 = 5;
pub const LINKS: [(u8, u8); 5] = [(1, 2), (1, 3), (2, 4), (3, 4), (4, 5)];
const PATIENCE: Duration = Duration::from_secs(120);
const PACKET_GAP: Duration = Duration::from_millis(10);

pub trait Testbed {
    fn nodes(&self) -> &[Node];
    fn start_routers(&mut self, flags: impl Fn(u8) -> Vec<String>) -> Result<()>;
    /// Cuts a node off without telling any router.
    fn silence(&self, node: u8) -> Result<()>;

    fn node(&self, number: u8) -> &Node {
        &self.nodes()[usize::from(number) - 1]
    }
}

pub struct Wires(Mesh);

impl Wires {
    pub fn new() -> Result<Self> {
        Mesh::wire(&unique_name("rivals"), Topology { nodes: NODES, links: LINKS.into() }, &MeshOptions::default())
            .map(Self)
    }
}

impl Testbed for Wires {
    fn nodes(&self) -> &[Node] {
        self.0.nodes()
    }

    fn start_routers(&mut self, flags: impl Fn(u8) -> Vec<String>) -> Result<()> {
        (1..=NODES)
            .try_for_each(|node| self.0.start_router(node, &flags(node).iter().map(String::as_str).collect::<Vec<_>>()))
    }

    fn silence(&self, node: u8) -> Result<()> {
        self.0.topology().neighbors(node).try_for_each(|other| self.0.cut(node, other))
    }
}

/// The bytes and frames that a node's radio has sent. Wi-Fi's own beacons are not among them.
pub fn sent_by(node: &Node) -> Result<(u64, u64)> {
    let table = node.netns.enter(|| Ok(std::fs::read_to_string("/proc/thread-self/net/dev")?))?;
    let row = table.lines().find_map(|line| line.trim().strip_prefix(&format!("{RADIO}:"))).context("no radio")?;
    let numbers: Vec<u64> = row.split_whitespace().map(str::parse).collect::<Result<_, _>>()?;
    Ok((numbers[8], numbers[9]))
}

/// A hundred numbered packets a second, from the first node to the last.
pub struct Stream {
    source: UdpSocket,
    sink: UdpSocket,
    sent: u32,
}

impl Stream {
    pub fn new(testbed: &impl Testbed) -> Result<Self> {
        let bind = |node: &Node| node.netns.enter(|| Ok(UdpSocket::bind((node.address(), 0))?));
        let (source, sink) = (bind(testbed.node(1))?, bind(testbed.node(NODES))?);
        sink.set_nonblocking(true)?;
        Ok(Self { source, sink, sent: 0 })
    }

    /// Sends until `count` of the packets sent from now on have arrived. Returns how long that took.
    pub fn deliver(&mut self, count: usize) -> Result<Duration> {
        let (started, first, mut arrived, mut number) = (Instant::now(), self.sent, 0, [0; 4]);
        while arrived < count {
            ensure!(started.elapsed() < PATIENCE, "only {arrived} of {} packets have arrived", self.sent - first);
            // With no route the send fails, which shows as a loss.
            let _ = self.source.send_to(&self.sent.to_be_bytes(), self.sink.local_addr()?);
            self.sent += 1;
            std::thread::sleep(PACKET_GAP);
            while self.sink.recv(&mut number).is_ok() {
                arrived += usize::from(u32::from_be_bytes(number) >= first);
            }
        }
        Ok(started.elapsed())
    }

    /// Silences the relay that the stream uses. Returns that relay, and how long it was until a packet arrived again.
    pub fn lose_relay(&mut self, testbed: &impl Testbed) -> Result<(u8, Duration)> {
        let frames = || Ok::<_, anyhow::Error>([sent_by(testbed.node(2))?.1, sent_by(testbed.node(3))?.1]);
        self.deliver(180)?;
        // Count only the last few packets, since some routers swap between equal relays.
        let before = frames()?;
        self.deliver(20)?;
        let after = frames()?;
        let relay = if after[0] - before[0] > after[1] - before[1] { 2 } else { 3 };
        let carried = (after[0] - before[0]).max(after[1] - before[1]);
        ensure!(carried >= 10, "relay {relay} has sent only {carried} frames while 20 packets arrived");
        testbed.silence(relay)?;
        Ok((relay, self.deliver(1)?))
    }
}
