//! Paths chosen by cost, among real routers.

use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;
use xdpmesh::cli::Topic;
use xdpmesh::status::model::{Path, Paths};
use xdpmesh::status::query;
use xdpmesh_lab::bench::Comparison;
use xdpmesh_lab::{Flow, LinkSettings, Mesh, MeshOptions, Node, RADIO, interrupt, output_of, unique_name};

use crate::lab::lab;
use crate::support::{mesh, ping, topology};

const PATIENCE: Duration = Duration::from_secs(20);

fn route(from: &Node, to: &Node) -> Result<Option<Path>> {
    let Paths { routes, .. } = query(from.state_dir(), Topic::Routes)?;
    Ok(routes.into_iter().find(|path| path.route.destination == to.address()))
}

/// Waits until the dataplane of `relay` carries the flow.
fn wait_for_flow_through(relay: &Node) -> Result<()> {
    let before = relay.counter("forwarded_xdp")?;
    interrupt::wait_for("the flow to move", PATIENCE, || Ok(relay.counter("forwarded_xdp")? > before + 50))
}

#[test]
fn a_flow_moves_to_a_healed_path_without_losing_a_packet() -> Result<()> {
    let mesh = mesh("ring:6")?;
    let (source, dest) = (mesh.node(1)?, mesh.node(3)?);
    mesh.cut(1, 2)?;
    ping(source, dest, 1)?;
    let flow = Flow::start(source, dest, 200)?;
    wait_for_flow_through(mesh.node(5)?)?;
    let detour = route(source, dest)?.and_then(|path| path.cost_us);
    mesh.heal(1, 2)?;
    wait_for_flow_through(mesh.node(2)?)?;
    let report = flow.finish()?;
    assert_eq!((report.received, report.duplicates), (report.sent, 0));
    assert_eq!((detour, route(source, dest)?.and_then(|path| path.cost_us)), (Some(800), Some(400)));
    assert_eq!((source.counter("discoveries")?, source.counter("routes_improved")?), (1, 1));
    Ok(())
}

#[test]
fn a_configured_rate_moves_a_flow_unless_the_metric_is_hops() -> Result<()> {
    for (metric, relay) in [("airtime", 5), ("hops", 2)] {
        let mut mesh = Mesh::wire(&unique_name("test"), topology("ring:5"), &MeshOptions::default())?;
        for node in 1..=5 {
            let rate = format!("--link-rate={RADIO}={}", if node == 2 { "1mbit" } else { "100mbit" });
            mesh.start_router(node, &["--metric", metric, &rate])?;
        }
        let flow = Flow::start(mesh.node(1)?, mesh.node(3)?, 200)?;
        // The first ring finds only the slow path, and the first refresh has come by then.
        sleep(Duration::from_millis(2500));
        wait_for_flow_through(mesh.node(relay)?)?;
        flow.finish()?;
        assert_eq!(mesh.node(2)?.links()?.neighbors[0].rate_bps, Some(1_000_000));
        assert_eq!(mesh.node(5)?.counter("forwarded_xdp")? > 0, metric == "airtime");
    }
    Ok(())
}

#[test]
fn a_slow_link_is_measured_under_load_and_left() -> Result<()> {
    let mesh = mesh("ring:3")?;
    mesh.set_link(1, 3, &LinkSettings::default().rate("64kbit".parse().unwrap()))?;
    let flow = Flow::start(mesh.node(1)?, mesh.node(3)?, 200)?;
    wait_for_flow_through(mesh.node(2)?)?;
    flow.finish()?;
    let links = mesh.node(1)?.links()?.neighbors;
    let slow = links.iter().find(|link| link.neighbor.address == mesh.nodes()[2].address()).unwrap();
    // The packets are small, and the router takes them to be of full size.
    assert!(slow.rate_bps.is_some_and(|rate| rate < 10_000_000), "{slow:?}");
    Ok(())
}

#[test]
fn the_benchmark_runs_both_routers_on_a_topology() -> Result<()> {
    let json = output_of(&mut lab("bench --topology line:3 --settle 15 --packets 2 --json"), "")?;
    let report: Comparison = serde_json::from_str(&json)?;
    assert_eq!((report.nodes, report.packets, report.best_paths_deliver), (3, 80, 80.0));
    let shares = Vec::from_iter(report.routers.iter().map(|it| (it.router.as_str(), it.second_round)));
    assert_eq!(shares, [("xdpmesh", 1.0), ("babeld", 1.0)]);
    assert!(report.table().contains("100.0%"));
    Ok(())
}
