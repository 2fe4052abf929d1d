//! A neighbour that requests routes to one router on behalf of many origins, as fast as the router answers.

use std::io::Read;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use socket2::{Domain, Protocol, SockAddr, Socket, Type};
use xdpmesh::cli::ProtocolName;
use xdpmesh_common::control::{BootId, ETHERTYPE_CONTROL, KIND_DIR, KIND_DOS, KIND_ECHO_REPLY, KIND_ECHO_REQUEST};
use xdpmesh_common::{Mac, NodeAddr};
use xdpmesh_routing::wire::{self, ControlFrame};
use xdpmesh_routing::{dir, dos};

use super::figure::{Experiment, boxed};
use super::{Case, Forwarder, Part, Quantity, Setting};
use crate::{Netns, Node, RADIO, Workdir, netns, unique_name};

const NEIGHBOR: NodeAddr = NodeAddr::new(10, 42, 0, 2);
const NEIGHBOR_MAC: Mac = Mac([2, 0, 0, 0, 0, 2]);
const FIRST_ORIGIN: NodeAddr = NodeAddr::new(10, 42, 1, 0);
const ORIGINS: u32 = 1000;
/// How many requests may be unanswered at once.
const WINDOW: u32 = 64;

pub fn experiments() -> Result<Vec<Box<dyn Experiment>>> {
    let case = |protocol: ProtocolName| Case::new(Part::Requests, Forwarder::Auto, Setting::default()).under(protocol);
    boxed([ProtocolName::Dos, ProtocolName::Dir].map(case), Requester::new)
}

struct Requester {
    case: Case,
    socket: Socket,
    address: SockAddr,
    /// The requests sent in all runs so far.
    asked: u32,
    router: Node,
    _tester: Netns,
    _workdir: Workdir,
}

impl Requester {
    fn new(case: Case) -> Result<Self> {
        let workdir = Workdir::create(&unique_name("bench"))?;
        let mut router = Node::create(&workdir, 1)?;
        let tester = Netns::create(workdir.netns_name("tester"))?;
        tester.wire(RADIO, &router.netns, RADIO)?;
        let flags = case.router_flags().unwrap_or_default();
        router.start(
            &format!("--iface {RADIO} --max-request-rate 10000000 {flags}").split_whitespace().collect::<Vec<_>>(),
        )?;
        router.wait_until_up()?;
        let (socket, ifindex) = tester.enter(|| {
            let control = Protocol::from(i32::from(ETHERTYPE_CONTROL.to_be()));
            Ok((Socket::new(Domain::PACKET, Type::RAW, Some(control))?, netns::ifindex(RADIO)?))
        })?;
        socket.set_read_timeout(Some(Duration::from_secs(10)))?;
        let address = xdpmesh::link_address(ifindex, ETHERTYPE_CONTROL);
        Ok(Self { case, socket, address, asked: 0, router, _tester: tester, _workdir: workdir })
    }

    fn send(&self, to: Mac, kind: u8, body: &[u8]) -> Result<()> {
        let frame = ControlFrame { to, from: NEIGHBOR_MAC, kind, sender: NEIGHBOR, boot_id: BootId(1), body };
        self.socket.send_to(&frame.emit(), &self.address)?;
        Ok(())
    }

    /// Sends one request in a frame of its own. Under DOS the request also offers a route to its origin, which the
    /// router installs.
    fn ask(&mut self) -> Result<()> {
        self.asked += 1;
        let (id, dest) = (self.asked, self.router.address().into());
        let origin = NodeAddr(FIRST_ORIGIN.0 + id % ORIGINS);
        if self.case.runs(ProtocolName::Dir) {
            let path = [origin, NEIGHBOR].map(|node| dir::wire::PathHop { node, max_fd: dir::Fd::INFINITY }).into();
            let request = dir::wire::Request { dest, id, hop_limit: 5, path, route: None };
            return self.send(Mac::BROADCAST, KIND_DIR, &dir::wire::Message::Request(request).emit());
        }
        let label = dos::Label(u128::MAX - u128::from(id));
        let origin_advert = Some(dos::wire::Advert { label, distance: 1, lifetime: Duration::from_secs(3) });
        let request = dos::wire::Request { dest, origin, id, hop_limit: 5, hops: 1, label, origin_advert };
        self.send(Mac::BROADCAST, KIND_DOS, &dos::wire::Message::Request(request).emit())
    }

    /// Waits for a frame, and returns how many replies it had.
    fn listen(&self) -> Result<u32> {
        let mut buffer = [0; 2048];
        let len = (&self.socket).read(&mut buffer).context("a request was not answered")?;
        let frame = ControlFrame::parse(&buffer[..len])?;
        if frame.kind == KIND_ECHO_REQUEST {
            return self.send(frame.from, KIND_ECHO_REPLY, frame.body).map(|()| 0);
        }
        Ok(wire::items(frame.body)?.len() as u32)
    }
}

impl Experiment for Requester {
    fn case(&self) -> &Case {
        &self.case
    }

    fn measure(&mut self, span: Duration) -> Result<Vec<(Quantity, f64)>> {
        self.router.wait_out_hold_down()?;
        let (before, mut answered, started) = (self.asked, self.asked, Instant::now());
        while started.elapsed() < span {
            while self.asked - answered < WINDOW {
                self.ask()?;
            }
            answered += self.listen()?;
        }
        while answered < self.asked {
            answered += self.listen()?;
        }
        let rate = f64::from(answered - before) / started.elapsed().as_secs_f64();
        let others = self.router.counter("requests_sent")? + self.router.counter("errors_sent")?;
        ensure!(others == 0, "the router sent something other than replies");
        Ok(vec![(Quantity::RequestsPerS, rate)])
    }
}
