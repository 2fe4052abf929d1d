//! ECMF on real routers. `--nocapture` shows the figures.

use std::collections::BTreeSet;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::Result;

use xdpmesh_common::Mac;
use xdpmesh_common::packet::{ETHERTYPE_IPV4, PROTOCOL_UDP};
use xdpmesh_lab::{Flow, Mesh};

use crate::capture::Capture;
use crate::routing::pause_after_cut;
use crate::support::{mesh_with_flags, ping, total, udp_socket};

pub fn ecmf(shape: &str, flags: &str) -> Result<Mesh> {
    mesh_with_flags(shape, &format!("--protocol ecmf {flags}"))
}

#[test]
fn on_a_grid_each_node_relays_a_packet_once_and_only_the_first_is_flooded() -> Result<()> {
    // These times are short enough for dummies to refresh the routes several times.
    let mesh = ecmf("grid:4x4", "--route-lifetime 1.5 --activity-interval 0.5")?;
    let capture = Capture::start(&mesh)?;
    let flows = [(1, 16), (4, 13), (6, 7)].map(|(from, to)| Flow::start(mesh.node(from)?, mesh.node(to)?, 200));
    sleep(Duration::from_secs(3));
    let mut sent = 0;
    for flow in flows {
        let report = flow?.finish()?;
        assert_eq!((report.received, report.duplicates), (report.sent, 0));
        sent += report.sent;
    }

    let frames = capture.finish();
    let data: Vec<_> = frames.iter().filter(|frame| frame.eth.ethertype == ETHERTYPE_IPV4).collect();
    let relays: BTreeSet<_> = data.iter().map(|f| (f.eth.source, f.ip.source(), f.ip.dest(), f.ip.id())).collect();
    assert_eq!(relays.len(), data.len(), "a node sent a packet twice");
    let by_counters = total(&mesh, "originated")? + total(&mesh, "forwarded_xdp")?;
    assert!(data.len() > 4 * sent && by_counters >= data.len() as u64, "XDP relayed them");

    let floods = data.iter().filter(|frame| frame.eth.dest == Mac::BROADCAST && frame.ip.protocol() == PROTOCOL_UDP);
    let flooded: BTreeSet<_> = floods.map(|frame| (frame.ip.source(), frame.ip.id())).collect();
    assert_eq!(flooded.len(), 3, "one packet of each flow");
    assert!(total(&mesh, "drop_duplicate")? >= 30 && total(&mesh, "alternatives_learned")? >= 9);
    Ok(())
}

#[test]
fn a_silent_cut_of_the_first_link_pauses_an_ecmf_flow_at_most_300_ms() -> Result<()> {
    pause_after_cut(&ecmf("diamond", "")?, 1, Duration::from_secs(1))
}

#[test]
fn a_silent_cut_of_the_last_link_pauses_an_ecmf_flow_at_most_300_ms() -> Result<()> {
    pause_after_cut(&ecmf("diamond", "")?, 4, Duration::from_secs(1))
}

#[test]
fn without_the_link_monitor_there_is_no_control_frame_and_then_silence() -> Result<()> {
    let mesh = ecmf("line:3", "--link-monitor off --route-lifetime 0.5")?;
    let capture = Capture::start(&mesh)?;
    ping(mesh.node(1)?, mesh.node(3)?, 20)?;
    sleep(Duration::from_millis(1500));
    let frames = capture.finish();
    assert!(frames.len() >= 80 && frames.iter().all(|frame| frame.eth.ethertype == ETHERTYPE_IPV4));

    let capture = Capture::start(&mesh)?;
    sleep(Duration::from_secs(1));
    assert_eq!(capture.finish().len(), 0);
    assert_eq!(mesh.node(2)?.routes()?.routes.len(), 0);
    Ok(())
}

#[test]
fn a_restarted_source_is_heard_within_250_ms() -> Result<()> {
    let mut mesh = ecmf("line:3", "")?;
    ping(mesh.node(1)?, mesh.node(3)?, 20)?;
    mesh.crash_and_restart(1)?;
    // The relay may have given the link up meanwhile. The first frame of the new router makes it try again.
    sleep(Duration::from_millis(50));
    let (source, sink, started) = (udp_socket(mesh.node(1)?)?, udp_socket(mesh.node(3)?)?, Instant::now());
    (0..2).try_for_each(|number| source.send_to(&[number], sink.local_addr()?).map(drop))?;
    for number in 0..2 {
        let mut byte = [9];
        sink.recv(&mut byte)?;
        assert_eq!(byte, [number]);
    }
    println!("the first two packets had arrived after {:.1?}", started.elapsed());
    // The relay turned the flood into a unicast. Had that got no answer, the source would have asked again after 250
    // ms.
    assert_eq!((mesh.node(1)?.counter("dummies_sent")?, total(&mesh, "drop_duplicate")?), (0, 0));
    Ok(())
}
