//! Floods of bad frames, of requests and of local packets, beside a flow that must not notice.

use std::net::Ipv4Addr;
use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;
use etherparse::PacketBuilder;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use xdpmesh_common::{Mac, NodeAddr};
use xdpmesh_lab::bench::Footprint;
use xdpmesh_lab::{Flow, Mesh, interrupt};

use crate::stranger::{STRANGER, Stranger, frame_of, mac, mesh_with_stranger, request};
use crate::support::{PATIENCE, PROTOCOLS, kernel_counter, loss_of, one_by_one, ping, udp_socket};

/// Sends truncated messages in the name of a real neighbour, data with a bad header, and noise.
fn send_malformed(stranger: &Stranger, protocol: &str, count: usize) {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    let message = request(protocol, NodeAddr::new(10, 42, 9, 9), NodeAddr::new(10, 42, 9, 8), 1);
    let (is_carried, mut data) = (["aodv", "mraodv", "dsr"].contains(&protocol), Vec::new());
    let builder =
        PacketBuilder::ethernet2(mac(STRANGER).0, mac(2).0).ipv4([10, 42, 0, 1], [10, 42, 0, 3], 64).udp(9, 9);
    builder.write(&mut data, &[0; 20]).unwrap();
    let mut next = || {
        let mut frame = frame_of(3, rng.random(), protocol, &message[..rng.random_range(1..8)]);
        match rng.random_range(0..8) {
            // This truncated message is encapsulated as its protocol's standard says.
            4 if is_carried => frame = frame_of(3, rng.random(), protocol, &[&[1, 10], &message[2..12]].concat()),
            0 => frame.truncate(rng.random_range(14..frame.len())),
            1 => {
                frame = data.clone();
                frame[16] = rng.random_range(1..=255);
            }
            2 | 3 => {
                frame.resize(rng.random_range(20..200), 0);
                rng.fill(&mut frame[15..]);
                frame[10..12].copy_from_slice(&[rng.random_range(1..=255), rng.random()]);
            }
            _ => {}
        }
        frame
    };
    assert_eq!((0..2 * count).filter(|_| stranger.send(&next())).take(count).count(), count);
}

/// Sends requests, each for another destination and origin. Under ECMF a request is a flood.
fn send_requests(stranger: &Stranger, protocol: &str) {
    for id in 0..50_000u32 {
        let [origin, dest] = [id, id + 7].map(|number| NodeAddr(NodeAddr::new(10, 42, 1, 0).0 + number));
        let mut flood = Vec::new();
        let builder = PacketBuilder::ethernet2(mac(STRANGER).0, Mac::BROADCAST.0).ipv4(
            origin.0.to_be_bytes(),
            dest.0.to_be_bytes(),
            64,
        );
        builder.udp(9, 9).write(&mut flood, &[]).unwrap();
        stranger.send(&if protocol == "ecmf" {
            flood
        } else {
            frame_of(STRANGER, 1, protocol, &request(protocol, origin, dest, id))
        });
    }
}

fn scan(mesh: &Mesh) -> Result<()> {
    let socket = udp_socket(mesh.node(1)?)?;
    // Some sends fail, with an earlier packet's error or a full queue.
    (5..u16::MAX).for_each(|host| _ = socket.send_to(&[0; 1000], (Ipv4Addr::from(0x0a2a_0000 + u32::from(host)), 9)));
    interrupt::wait_for("host unreachable", PATIENCE, || {
        Ok(kernel_counter(mesh.node(1)?, "Icmp", "InDestUnreachs")? > 100)
    })
}

#[test]
fn a_million_malformed_frames_a_request_flood_and_a_scan_leave_a_flow_and_the_memory_bound_intact() -> Result<()> {
    one_by_one(&PROTOCOLS, &["dos", "ecmf"], |protocol| {
        let (mesh, stranger) = mesh_with_stranger(&[2], &format!("--protocol {protocol}"))?;
        let (near, relay, far) = (mesh.node(1)?, mesh.node(2)?, mesh.node(3)?);
        ping(near, far, 3)?;
        let flow = Flow::start(near, far, 1000)?;
        send_malformed(&stranger, protocol, 1_000_000);
        assert!(relay.counter("drop_bad_control")? > 50_000 && relay.counter("drop_malformed")? > 50_000);
        send_requests(&stranger, protocol);
        scan(&mesh)?;
        sleep(Duration::from_millis(200));
        let report = flow.finish()?;

        let resident =
            [near, relay, far].map(|node| Footprint::of(node).unwrap().resident_bytes as f64 / f64::from(1 << 20));
        println!("{protocol}: {report:?}, at most {resident:.1?} MiB resident");
        assert!(loss_of(report) < 0.001 && relay.counter("forwarded_xdp")? >= report.received as u64);
        assert!(resident.iter().all(|&mib| mib < 12.0));
        assert!(
            near.counter("discoveries")? < 400
                && near.counter("searches_limited")? + near.counter("drop_buffer_full")? > 100
        );
        assert!(protocol == "ecmf" || relay.counter("requests_limited")? > 1000);
        assert!(relay.counter("neighbor_restarts")? == 0 && relay.log().lines().count() < 30, "{}", relay.log());
        Ok(())
    })
}
