//! A socket on every node: flows between changing pairs, and the roll call at the end.

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::Result;
use rand::RngExt;
use rand_chacha::ChaCha8Rng;

use crate::{Mesh, Node, interrupt};

const NODE_PORT: u16 = 9000;
const LAN_PORT: u16 = 9001;
const FLOWS: usize = 10;
/// The gap between a flow's packets.
const TICK: Duration = Duration::from_millis(50);
/// The ticks after which one flow moves to another pair of nodes.
const TICKS_PER_MOVE: u64 = 10;
/// The time that all nodes get to reach one destination.
const ROLL_CALL_PATIENCE: Duration = Duration::from_secs(8);
const FLOW: u8 = 0;
const ROLL_CALL: u8 = 1;

/// Returns the address that stands for a router's LAN.
pub fn lan_of(number: u8) -> Ipv4Addr {
    Ipv4Addr::new(192, 168, number, 1)
}

/// The address at which each socket is reached, and the socket.
pub struct Traffic(Vec<(SocketAddrV4, UdpSocket)>);

impl Traffic {
    pub fn between_nodes(mesh: &Mesh) -> Result<Self> {
        // Bind to no address, because the node's address goes and comes with its router.
        Self::open(mesh, NODE_PORT, |node| Ok([node.address(), Ipv4Addr::UNSPECIFIED]))
    }

    /// Gives each node its LAN address.
    pub fn between_lans(mesh: &Mesh) -> Result<Self> {
        Self::open(mesh, LAN_PORT, |node| {
            let lan = lan_of(node.number());
            node.netns.ip(&format!("address add {lan} dev lo")).map(|_| [lan; 2])
        })
    }

    /// `addresses` returns where a node's socket is reached, and what it binds to.
    fn open(mesh: &Mesh, port: u16, addresses: impl Fn(&Node) -> Result<[Ipv4Addr; 2]>) -> Result<Self> {
        let open = |node: &Node| {
            let [reached, bound] = addresses(node)?;
            let socket = node.netns.enter(|| Ok(UdpSocket::bind((bound, port))?))?;
            socket.set_nonblocking(true)?;
            Ok((SocketAddrV4::new(reached, port), socket))
        };
        mesh.nodes().iter().map(open).collect::<Result<_>>().map(Self)
    }

    /// Returns how many packets were sent, and how many arrived.
    pub fn flow_until(&self, stop: &AtomicBool, mut rng: ChaCha8Rng) -> (u64, u64) {
        let nodes = self.0.len();
        let mut pair = || {
            let from = rng.random_range(0..nodes);
            (from, (from + rng.random_range(1..nodes)) % nodes)
        };
        let mut flows: Vec<_> = (0..FLOWS).map(|_| pair()).collect();
        let (mut sent, mut arrived) = (0, 0);
        for tick in (1..).take_while(|_| !stop.load(Relaxed)) {
            if tick % TICKS_PER_MOVE == 0 {
                flows.rotate_left(1);
                flows[0] = pair();
            }
            sent += flows.iter().filter(|&&(from, to)| self.send(from, to, FLOW)).count() as u64;
            std::thread::sleep(TICK);
            arrived += (0..nodes).map(|node| self.senders_to(node, FLOW).len() as u64).sum::<u64>();
        }
        (sent, arrived)
    }

    /// The ordered pairs, by address, between which no packet gets through.
    pub fn roll_call(&self) -> Result<Vec<(Ipv4Addr, Ipv4Addr)>> {
        let mut unconnected = Vec::new();
        for (to, &(dest, _)) in self.0.iter().enumerate() {
            let mut missing: BTreeSet<usize> = (0..self.0.len()).filter(|&from| from != to).collect();
            let started = Instant::now();
            for tick in (0..).take_while(|_| started.elapsed() < ROLL_CALL_PATIENCE) {
                if tick % TICKS_PER_MOVE == 0 {
                    missing.iter().for_each(|&from| _ = self.send(from, to, ROLL_CALL));
                }
                interrupt::sleep(TICK)?;
                let heard = self.senders_to(to, ROLL_CALL);
                missing.retain(|&from| !heard.contains(&self.0[from].0.into()));
                if missing.is_empty() {
                    break;
                }
            }
            unconnected.extend(missing.into_iter().map(|from| (*self.0[from].0.ip(), *dest.ip())));
        }
        Ok(unconnected)
    }

    /// Returns `false` while the sender has no mesh device.
    fn send(&self, from: usize, to: usize, purpose: u8) -> bool {
        self.0[from].1.send_to(&[purpose], self.0[to].0).is_ok()
    }

    /// Empties a node's socket, and returns the sender of each packet that has this `purpose`.
    fn senders_to(&self, node: usize, purpose: u8) -> Vec<SocketAddr> {
        let next = || {
            let mut byte = [0];
            self.0[node].1.recv_from(&mut byte).ok().map(|(_, sender)| (byte, sender))
        };
        std::iter::from_fn(next).filter(|&(byte, _)| byte == [purpose]).map(|(_, sender)| sender).collect()
    }
}
