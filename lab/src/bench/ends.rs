//! Measures what xdpmesh adds at a packet's origin and at its destination. At most one of the two nodes runs it.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use super::chain::connected_sockets;
use super::figure::{Experiment, boxed};
use super::{Case, End, Forwarder, Part, Quantity, Setting};
use crate::{Node, RADIO, Workdir, cpu, medium, unique_name};

/// The datagrams in one burst, which must fit the smallest receive buffer.
const BURST: u64 = 32;
/// The payload that makes a frame of 64 bytes.
const PAYLOAD_BYTES: usize = 22;

pub fn experiments(cpu: usize) -> Result<Vec<Box<dyn Experiment>>> {
    let case =
        |forwarder: Forwarder, end: Option<End>| Case { end, ..Case::new(Part::Ends, forwarder, Setting::default()) };
    let at = |end: End| case(Forwarder::Auto, Some(end));
    boxed([case(Forwarder::Kernel, None), at(End::Origin), at(End::Destination)], |case| Pair::new(case, cpu))
}

struct Pair {
    case: Case,
    cpu: usize,
    /// The datagrams sent in all runs so far.
    sent: u64,
    nodes: [Node; 2],
    _workdir: Workdir,
}

impl Pair {
    fn new(case: Case, cpu: usize) -> Result<Self> {
        let workdir = Workdir::create(&unique_name("bench"))?;
        let mut nodes = [Node::create(&workdir, 1)?, Node::create(&workdir, 2)?];
        nodes[0].netns.wire(RADIO, &nodes[1].netns, RADIO)?;
        let others = [1, 0].map(|place| (nodes[place].address(), medium::mac(nodes[place].number())));
        for ((node, end), (other, mac)) in nodes.iter_mut().zip([End::Origin, End::Destination]).zip(others) {
            node.netns.ip(&format!("link set dev {RADIO} address {}", medium::mac(node.number())))?;
            if case.end == Some(end) {
                node.start(&["--iface", RADIO, "--static", &format!("{other},{RADIO},{mac}")])?;
                node.wait_until_up()?;
            } else {
                node.netns.ip(&format!("address add {}/16 dev {RADIO}", node.address()))?;
                node.netns.ip(&format!("neighbour add {other} lladdr {mac} dev {RADIO}"))?;
            }
        }
        Ok(Self { case, cpu, sent: 0, nodes, _workdir: workdir })
    }
}

impl Experiment for Pair {
    fn case(&self) -> &Case {
        &self.case
    }

    fn measure(&mut self, span: Duration) -> Result<Vec<(Quantity, f64)>> {
        let [sender, receiver] = connected_sockets(self.nodes.each_ref())?;
        let (sent, elapsed) = cpu::run_on(self.cpu, || {
            let (mut payload, mut sent, started) = ([0; PAYLOAD_BYTES], 0, Instant::now());
            while started.elapsed() < span {
                (0..BURST).try_for_each(|_| sender.send(&payload).map(drop))?;
                (0..BURST).try_for_each(|_| receiver.recv(&mut payload).map(drop)).context("a datagram was lost")?;
                sent += BURST;
            }
            Ok((sent, started.elapsed()))
        })?;
        self.sent += sent;
        if let Some(end) = self.case.end {
            let (place, counter) = if end == End::Origin { (0, "originated") } else { (1, "delivered") };
            ensure!(self.nodes[place].counter(counter)? == self.sent, "{counter} is not the receiver's count");
        }
        Ok(vec![(Quantity::NsPerPacket, elapsed.as_secs_f64() * 1e9 / sent as f64)])
    }
}
