//! The lab's links: loss, quality, delay, jitter and rate. A busy machine only makes frames later, so the tests check
//! the least time that frames take.

use std::net::{Ipv4Addr, UdpSocket};
use std::time::{Duration, Instant};

use anyhow::Result;
use xdpmesh_lab::input::{Network, Text};
use xdpmesh_lab::{LinkSettings, Mesh, MeshOptions, RADIO, unique_name};

use crate::support::{PATIENCE, mesh, tcp_echo};

const MS: Duration = Duration::from_millis(1);
const PORT: u16 = 4000;
const EVERYONE: Ipv4Addr = Ipv4Addr::new(10, 42, 255, 255);
const LINE: &str = r#"{"links": [{"source": 1, "target": 2}, {"source": 2, "target": 3}]}"#;

/// Nodes that talk to their neighbours with no routers, which would hide what a link loses.
struct Hosts {
    mesh: Mesh,
    sockets: Vec<UdpSocket>,
}

impl Hosts {
    fn new(topology: &str) -> Result<Self> {
        let network = Network::read(&Text::decode("topology", topology.as_bytes())?)?;
        let mesh = Mesh::wire_network(&unique_name("test"), &network, &MeshOptions::default())?;
        let mut sockets = Vec::new();
        for node in mesh.nodes() {
            node.netns.ip(&format!("address add {}/16 dev {RADIO}", node.address()))?;
            for other in mesh.topology().neighbors(node.number()) {
                node.netns.ip(&format!("neigh add 10.42.0.{other} lladdr 02:00:00:00:00:{other:02x} dev {RADIO}"))?;
            }
            let socket = node.netns.enter(|| Ok(UdpSocket::bind((Ipv4Addr::UNSPECIFIED, PORT))?))?;
            socket.set_broadcast(true)?;
            sockets.push(socket);
        }
        Ok(Self { mesh, sockets })
    }

    fn send(&self, from: u8, to: Ipv4Addr, count: u8) -> Result<()> {
        for number in 0..count {
            self.sockets[usize::from(from) - 1].send_to(&[number; 83], (to, PORT))?;
        }
        Ok(())
    }

    /// Returns the numbers of the packets that reach `node`, until none has come for `silence`.
    fn receive(&self, node: u8, most: usize, silence: Duration) -> Result<Vec<u8>> {
        let (socket, mut number) = (&self.sockets[usize::from(node) - 1], [0]);
        socket.set_read_timeout(Some(silence))?;
        Ok(std::iter::from_fn(|| socket.recv(&mut number).ok().map(|_| number[0])).take(most).collect())
    }

    /// Returns the shares of broadcasts and of unicasts that get over a link with no delay.
    fn delivery(&self, from: u8, to: u8) -> Result<[f64; 2]> {
        let share = |address| {
            let mut received = 0;
            for _ in 0..10 {
                self.send(from, address, 100)?;
                received += self.receive(to, 100, 10 * MS)?.len();
                // A sender gets its own broadcasts.
                self.receive(from, usize::MAX, MS)?;
            }
            anyhow::Ok(received as f64 / 1000.0)
        };
        Ok([share(EVERYONE)?, share(address(to))?])
    }

    fn delay_lines(&self) -> Result<usize> {
        Ok(self.mesh.air().ip("link show type tun")?.matches(": delay").count())
    }
}

fn address(node: u8) -> Ipv4Addr {
    Ipv4Addr::new(10, 42, 0, node)
}

/// The margin is five standard deviations.
#[track_caller]
fn assert_near(shares: [f64; 2], expected: [f64; 2]) {
    let is_near =
        |(share, expected): (&f64, f64)| (share - expected).abs() <= 5.0 * (expected * (1.0 - expected) / 1e3).sqrt();
    assert!(shares.iter().zip(expected).all(is_near), "{shares:?}, not {expected:?}");
}

#[test]
fn loss_comes_after_the_retries_and_quality_before_them() -> Result<()> {
    let hosts = Hosts::new(r#"{"links": [{"source": 1, "target": 2, "source_tq": 0.2, "target_tq": 1}]}"#)?;
    let retried = 1.0 - 0.8f64.powi(7);
    assert_near(hosts.delivery(1, 2)?, [0.2, retried]);
    assert_near(hosts.delivery(2, 1)?, [1.0, 1.0]);

    hosts.mesh.set_link(1, 2, &LinkSettings::default().quality(1.0).loss(0.4))?;
    assert_near(hosts.delivery(1, 2)?, [0.6, 0.6]);
    assert_near(hosts.delivery(2, 1)?, [0.6, 0.6]);
    assert_eq!(hosts.delay_lines()?, 0, "loss stays on the bridge");

    hosts.mesh.heal_all()?;
    assert_near(hosts.delivery(1, 2)?, [0.2, retried]);
    hosts.mesh.set_link_one_way(2, 1, &LinkSettings::default().loss(1.0))?;
    assert_near(hosts.delivery(2, 1)?, [0.0, 0.0]);
    Ok(())
}

#[test]
fn a_delay_with_jitter_keeps_frames_in_order_and_obeys_a_cut() -> Result<()> {
    let hosts = Hosts::new(LINE)?;
    hosts.mesh.set_link_one_way(1, 2, &LinkSettings::default().delay(100 * MS).jitter(100 * MS))?;
    let started = Instant::now();
    hosts.send(1, address(2), 100)?;
    assert_eq!(hosts.receive(2, 1, PATIENCE)?, [0]);
    assert!(started.elapsed() >= 100 * MS);
    assert!(hosts.receive(2, 99, PATIENCE)?.into_iter().eq(1..100));
    assert!(started.elapsed() >= 180 * MS, "some frame met most of the jitter");

    hosts.mesh.cut(1, 2)?;
    hosts.send(1, address(2), 10)?;
    assert_eq!(hosts.receive(2, 1, 400 * MS)?, [0u8; 0]);
    Ok(())
}

#[test]
fn a_long_delay_holds_only_its_own_direction_and_heal_releases_it() -> Result<()> {
    let hosts = Hosts::new(LINE)?;
    hosts.mesh.set_link_one_way(1, 2, &LinkSettings::default().delay(10_000 * MS))?;
    hosts.send(1, address(2), 50)?;
    assert_eq!((hosts.receive(2, 1, 200 * MS)?, hosts.delay_lines()?), (Vec::<u8>::new(), 1));
    for (from, to) in [(2, 1), (3, 2)] {
        hosts.send(from, address(to), 1)?;
        assert_eq!(hosts.receive(to, 1, 2000 * MS)?, [0]);
    }

    hosts.mesh.heal(1, 2)?;
    hosts.send(1, address(2), 1)?;
    assert!(hosts.receive(2, 51, 2000 * MS)?.into_iter().eq((0..50).chain([0])));
    assert_eq!(hosts.delay_lines()?, 0);

    let error = hosts.mesh.set_link(1, 2, &LinkSettings::default().delay(10_001 * MS)).unwrap_err();
    assert_eq!(error.to_string(), "a link's delay is at most 10 s, not 10.001s");
    Ok(())
}

#[test]
fn a_rate_paces_a_burst_and_drops_what_the_queue_cannot_hold() -> Result<()> {
    let hosts = Hosts::new(LINE)?;
    // A frame has 1,000 bits, so it takes 10 ms.
    hosts.mesh.set_link(1, 2, &LinkSettings::default().rate("100kbit".parse().unwrap()))?;
    let started = Instant::now();
    hosts.send(1, address(2), 250)?;
    assert!(hosts.receive(2, 100, PATIENCE)?.into_iter().eq(0..100));
    assert!(started.elapsed() >= 1000 * MS);
    assert!(hosts.receive(2, 150, 200 * MS)?.len() < 100, "the queue overflowed");
    Ok(())
}

#[test]
fn tcp_with_offloads_crosses_routers_on_slow_links_intact() -> Result<()> {
    const LEN: usize = 1 << 20;
    let mesh = mesh("line:3")?;
    assert!(mesh.node(1)?.netns.run(&format!("ethtool -k {RADIO}"))?.contains("tcp-segmentation-offload: on"));
    mesh.set_link(1, 2, &LinkSettings::default().delay(2 * MS).jitter(MS))?;
    mesh.set_link(2, 3, &LinkSettings::default().rate("50mbit".parse().unwrap()))?;
    tcp_echo(mesh.node(1)?, mesh.node(3)?, 1, LEN)?;
    for device in ["delay1-2", "delay2-3", "delay3-2", "delay2-1"] {
        let bytes = mesh.air().run(&format!("cat /sys/class/net/{device}/statistics/tx_bytes"))?;
        assert!(bytes.trim().parse::<usize>()? > LEN, "{device} carried {bytes}");
    }
    Ok(())
}
