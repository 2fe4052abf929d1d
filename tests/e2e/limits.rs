//! A router's size, and what it does at the bounds that its user sets.

use anyhow::Result;
use xdpmesh_lab::bench::Footprint;
use xdpmesh_lab::{Node, interrupt};

use crate::support::{PATIENCE, PROTOCOLS, mesh_of, mesh_with_flags, ping, side_by_side, udp_socket};

fn assert_counted_and_logged_once(node: &Node, counter: &str, way_out: &str) -> Result<()> {
    let line = format!("{way_out} (counted as {counter})");
    interrupt::wait_for(&line, PATIENCE, || Ok(node.log().contains(&line) && node.counter(counter)? > 0))?;
    assert_eq!(node.log().matches(&line).count(), 1, "{}", node.log());
    Ok(())
}

#[test]
fn with_default_limits_a_router_is_small() -> Result<()> {
    side_by_side(PROTOCOLS, |protocol| {
        let mesh = mesh_of(protocol, "line:3")?;
        ping(mesh.node(1)?, mesh.node(3)?, 3)?;
        for node in mesh.nodes() {
            let Footprint { resident_bytes, map_bytes, .. } = Footprint::of(node)?;
            assert!((1 << 20..10 << 20).contains(&resident_bytes), "{resident_bytes} bytes resident");
            assert!((1 << 20..8 << 20).contains(&map_bytes), "{map_bytes} bytes of maps");
        }
        Ok(())
    })
}

#[test]
fn a_full_route_table_is_counted_and_logged_and_its_routes_go_on() -> Result<()> {
    let mesh = mesh_with_flags("grid:6x3", "--max-routes 16")?;
    let (first, socket) = (mesh.node(1)?, udp_socket(mesh.node(1)?)?);
    ping(first, mesh.node(2)?, 1)?;
    mesh.nodes()[1..].iter().try_for_each(|node| socket.send_to(&[0], (node.address(), 9)).map(drop))?;
    assert_counted_and_logged_once(first, "full_routes", "raise --max-routes")?;
    assert_eq!(first.routes()?.routes.len(), 16);
    ping(first, mesh.node(2)?, 3)
}

#[test]
fn a_full_neighbour_table_is_counted_and_logged() -> Result<()> {
    let mesh = mesh_with_flags("line:3", "--max-neighbors 1")?;
    ping(mesh.node(1)?, mesh.node(2)?, 1)?;
    udp_socket(mesh.node(3)?)?.send_to(&[0], (mesh.node(2)?.address(), 9))?;
    assert_counted_and_logged_once(mesh.node(2)?, "full_neighbors", "raise --max-neighbors")?;
    ping(mesh.node(1)?, mesh.node(2)?, 3)
}

#[test]
fn too_many_streams_are_counted_and_logged() -> Result<()> {
    let mesh = mesh_with_flags("line:2", "--max-streams 16 --static 10.42.1.0-10.42.1.99,radio0,02:00:00:00:00:02")?;
    let socket = udp_socket(mesh.node(1)?)?;
    (0..100).try_for_each(|host| socket.send_to(&[0], format!("10.42.1.{host}:9")).map(drop))?;
    assert_counted_and_logged_once(mesh.node(1)?, "full_id_counters", "raise --max-streams")?;
    assert_counted_and_logged_once(mesh.node(2)?, "full_windows", "raise --max-streams")?;
    assert_eq!(mesh.node(1)?.counter("originated")?, 100);
    Ok(())
}
