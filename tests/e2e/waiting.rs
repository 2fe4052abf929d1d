//! Scenarios that mostly wait for a long timer. They run at the same time, whereas all other tests run one by one.

use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;
use rustix::process::Signal;
use xdpmesh::status::model::Route;
use xdpmesh_lab::{Flow, Mesh, MeshOptions};

use crate::ecmf::ecmf;
use crate::hosts::{Connection, SERVER, internet, lan_flags, lan_host, mesh_where};
use crate::routing::pause_after_cut;
use crate::support::{PATIENCE, mesh_of, ping, total, udp_socket, with_each_protocol};

/// Counts the frames of any kind that all radios have sent.
pub fn frames_on_air(mesh: &Mesh) -> Result<u64> {
    let links: Vec<serde_json::Value> = serde_json::from_str(&mesh.air().run("ip -json -stats link show master air")?)?;
    Ok(links.iter().map(|port| port["stats64"]["rx"]["packets"].as_u64().unwrap()).sum())
}

#[test]
fn from_15_s_after_the_last_packet_the_mesh_is_silent() -> Result<()> {
    with_each_protocol(|protocol| {
        let mesh = mesh_of(protocol, "grid:3x3")?;
        // Count the frames first, since more summaries may follow.
        let frames = frames_on_air(&mesh)?;
        let summaries = [
            total(&mesh, "announcements_sent")?,
            total(&mesh, "group_announcements_sent")?,
            total(&mesh, "claims_sent")?,
        ];
        assert!(frames <= summaries.iter().sum(), "each only asks who announces what: {frames}, {summaries:?}");
        assert!(summaries[..2].iter().all(|&count| count <= 9 * 6) && summaries[2] <= 9 * 30, "{summaries:?}");
        ping(mesh.node(1)?, mesh.node(9)?, 20)?;
        udp_socket(mesh.node(3)?)?.send_to(b"to nobody", "10.42.0.99:9")?;

        sleep(Duration::from_secs(15));
        let before = frames_on_air(&mesh)?;
        // Wait past the time at which labels are forgotten.
        sleep(Duration::from_secs(38));
        assert!(before > 160);
        assert_eq!(frames_on_air(&mesh)?, before);
        for node in mesh.nodes() {
            // DSR keeps its neighbours for a minute.
            let is_kept = |route: &Route| protocol == "dsr" && route.next_hops.iter().all(|hop| hop.hops == Some(1));
            assert!(node.routes()?.routes.iter().all(is_kept));
        }
        ping(mesh.node(9)?, mesh.node(1)?, 1)
    })
}

#[test]
fn a_mesh_with_lans_and_two_gateways_falls_silent_too() -> Result<()> {
    let flags = |node| if node == 1 { lan_flags(1) } else { "--announce=0.0.0.0/0,--announce=::/0".into() };
    let mesh = mesh_where("line:3", &MeshOptions::default(), flags)?;
    let (host, internet) = (lan_host(&mesh, 1)?, internet(&mesh, &[2, 3])?);
    Connection::open(&host, &internet, SERVER[1], PATIENCE)?.exchange(10_000)?;
    assert!(mesh.node(1)?.counter("probes_sent")? >= 2);
    sleep(Duration::from_secs(15));
    let before = frames_on_air(&mesh)?;
    sleep(Duration::from_secs(20));
    assert_eq!(frames_on_air(&mesh)?, before);
    Ok(())
}

#[test]
fn an_absent_node_is_reported_unreachable() -> Result<()> {
    with_each_protocol(|protocol| {
        let mesh = mesh_of(protocol, "line:2")?;
        let error = mesh.node(1)?.netns.run("ping -n -c 1 -W 10 10.42.0.99").unwrap_err();
        assert!(error.to_string().contains("From 10.42.0.1 icmp_seq=1 Destination Host Unreachable"), "{error}");
        Ok(())
    })
}

#[test]
fn a_silent_cut_after_the_spare_path_expired_pauses_a_flow_at_most_300_ms() -> Result<()> {
    with_each_protocol(|protocol| pause_after_cut(&mesh_of(protocol, "diamond")?, 4, Duration::from_secs(12)))
}

#[test]
fn a_one_way_flow_crosses_frozen_relays_for_12_s() -> Result<()> {
    let mut mesh = ecmf("line:5", "")?;
    (2..=4).try_for_each(|relay| mesh.signal(relay, Signal::STOP))?;
    let flow = Flow::start(mesh.node(1)?, mesh.node(5)?, 200)?;
    sleep(Duration::from_millis(12_500));
    let report = flow.finish()?;
    println!("{report:?}");
    (2..=4).try_for_each(|relay| mesh.signal(relay, Signal::CONT))?;

    assert!(report.sent >= 2400 && report.in_order);
    assert_eq!((report.received, report.duplicates), (report.sent, 0));
    let dummies = mesh.node(5)?.counter("dummies_sent")?;
    assert_eq!(dummies, 4, "one at once, and one every 4 s");
    let relayed = report.sent as u64 + dummies;
    assert_eq!(mesh.counter("forwarded_xdp")?, [0, relayed, relayed, relayed, 0]);
    assert_eq!(mesh.counter("flooded")?, [1, 1, 1, 1, 0]);
    assert_eq!(total(&mesh, "control_frames_sent")? + total(&mesh, "link_failures")?, 0);
    Ok(())
}

#[test]
fn an_absent_node_is_reported_unreachable_by_ecmf() -> Result<()> {
    let mesh = ecmf("line:3", "")?;
    let error = mesh.node(1)?.netns.run("ping -n -c 1 -W 10 10.42.0.99").unwrap_err();
    assert!(error.to_string().contains("From 10.42.0.1 icmp_seq=1 Destination Host Unreachable"), "{error}");
    assert_eq!(mesh.counter("flooded")?, [5, 5, 5]);
    Ok(())
}
