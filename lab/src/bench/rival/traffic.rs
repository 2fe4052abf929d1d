//! Two rounds of slow flows over a mesh, whichever router it runs.

use std::collections::BTreeMap;
use std::fs;
use std::net::UdpSocket;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use crate::{Mesh, Node, RADIO, interrupt};

const PACKET_GAP: Duration = Duration::from_secs(1);
/// The flows of a round start within this time.
const SPREAD: Duration = Duration::from_secs(5);
/// A round waits this long for its last packets.
const TAIL: Duration = Duration::from_secs(3);
/// Arrivals are looked for this often, which is the resolution of the delays.
const LOOK_EVERY: Duration = Duration::from_millis(1);
const PACKET_LEN: usize = 64;

pub(super) struct Run {
    /// For each round, the delay of each packet that arrived, sorted.
    pub delays: [Vec<Duration>; 2],
    pub bytes_per_node_s: f64,
}

/// Has each of `pairs` send `packets` in each round.
pub(super) fn run(mesh: &Mesh, pairs: &[(usize, usize)], packets: usize) -> Result<Run> {
    let bytes = || mesh.nodes().iter().map(bytes_sent).sum::<Result<u64>>();
    let (before, started) = (bytes()?, Instant::now());
    let delays = [round(mesh, pairs, packets)?, round(mesh, pairs, packets)?];
    let node_seconds = started.elapsed().as_secs_f64() * mesh.nodes().len() as f64;
    Ok(Run { delays, bytes_per_node_s: (bytes()? - before) as f64 / node_seconds })
}

fn round(mesh: &Mesh, pairs: &[(usize, usize)], packets: usize) -> Result<Vec<Duration>> {
    let open = |index: usize| -> Result<UdpSocket> {
        let node = &mesh.nodes()[index];
        let socket = node.netns.enter(|| Ok(UdpSocket::bind((node.address(), 0))?))?;
        socket.set_nonblocking(true)?;
        Ok(socket)
    };
    let sockets = pairs.iter().map(|&(from, to)| Ok((open(from)?, open(to)?))).collect::<Result<Vec<_>>>()?;
    let due = |flow: usize, number: usize| SPREAD * flow as u32 / pairs.len() as u32 + PACKET_GAP * number as u32;
    let mut plan =
        Vec::from_iter((0..pairs.len()).flat_map(|flow| (0..packets).map(move |number| (due(flow, number), flow))));
    plan.sort_unstable();
    let (start, end) = (Instant::now(), plan.last().map_or(TAIL, |&(last, _)| last + TAIL));
    let (mut plan, mut on_the_way, mut delays) = ((0_u32..).zip(plan).peekable(), BTreeMap::new(), Vec::new());
    while start.elapsed() < end {
        while let Some((id, (_, flow))) = plan.next_if(|&(_, (due, _))| due <= start.elapsed()) {
            let ((source, sink), mut packet) = (&sockets[flow], [0; PACKET_LEN]);
            packet[..4].copy_from_slice(&id.to_be_bytes());
            on_the_way.insert(id, Instant::now());
            // With no route the send fails, which shows as a loss.
            let _ = source.send_to(&packet, sink.local_addr()?);
        }
        interrupt::sleep(LOOK_EVERY)?;
        for (_, sink) in &sockets {
            let mut id = [0; 4];
            while sink.recv(&mut id).is_ok() {
                delays.extend(on_the_way.remove(&u32::from_be_bytes(id)).map(|sent| sent.elapsed()));
            }
        }
    }
    delays.sort_unstable();
    Ok(delays)
}

fn bytes_sent(node: &Node) -> Result<u64> {
    const SENT_BYTES_COLUMN: usize = 8;
    let table = node.netns.enter(|| Ok(fs::read_to_string("/proc/thread-self/net/dev")?))?;
    let row = table.lines().find_map(|line| line.trim().strip_prefix(&format!("{RADIO}:")));
    row.and_then(|row| row.split_whitespace().nth(SENT_BYTES_COLUMN)?.parse().ok()).context("a node has no radio")
}
