//! A short tour of a live mesh: a route is found, carries traffic, is cut and is repaired.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use xdpmesh::status::routes_table;
use xdpmesh::terminal::{print, table};

use crate::{Flow, Mesh, MeshOptions, Shape, Topology, interrupt, unique_name};

const SOURCE: u8 = 1;
const DEST: u8 = 9;
const RATE: u32 = 200;
const PICTURE: &str = "  1 - 2 - 3\n  |   |   |\n  4 - 5 - 6\n  |   |   |\n  7 - 8 - 9";
const COUNTERS: [&str; 8] = [
    "originated",
    "forwarded_xdp",
    "delivered",
    "routes_refreshed",
    "requests_sent",
    "replies_sent",
    "errors_sent",
    "echoes_sent",
];

pub fn run() -> Result<()> {
    print(&format!("Starting nine routers, each in a namespace. Node N is 10.42.0.N.\n\n{PICTURE}\n"))?;
    let grid = Topology::new(Shape::Grid { width: 3, height: 3 }, 0);
    let mesh = Mesh::up(&unique_name("demo"), grid, &MeshOptions::default())?;
    let source = mesh.node(SOURCE)?;

    print(&format!(
        "Node {SOURCE} sends {RATE} packets/s to node {DEST}. The first one waits while a route is found:\n"
    ))?;
    let flow = Flow::start(source, mesh.node(DEST)?, RATE)?;
    interrupt::sleep(Duration::from_secs(1))?;
    print(&routes_table(&source.routes()?))?;
    let path = path_in_use(&mesh)?;
    print(&format!("\nThe relays' counters show the path: {}", arrows(&path)))?;

    let (a, b) = (path[1], path[2]);
    print(&format!("\nCutting the link {a} - {b}. Its carrier stays up, so only echoes can tell."))?;
    mesh.cut(a, b)?;
    interrupt::sleep(Duration::from_secs(1))?;
    print(&format!("The path is now: {}", arrows(&path_in_use(&mesh)?)))?;
    let report = flow.finish()?;
    print(&format!(
        "Repair time: {} ms. {} of {} packets arrived, {} of them twice.\n",
        report.longest_gap.as_millis(),
        report.received,
        report.sent,
        report.duplicates
    ))?;

    let numbers: Vec<_> = mesh.nodes().iter().map(|node| node.number().to_string()).collect();
    let header: Vec<_> = ["NODE"].into_iter().chain(numbers.iter().map(String::as_str)).collect();
    let row =
        |name: &str| Ok([name.to_owned()].into_iter().chain(mesh.counter(name)?.iter().map(u64::to_string)).collect());
    print(&table(&header, COUNTERS.into_iter().map(row).collect::<Result<Vec<_>>>()?))?;

    drop(mesh);
    print(&format!(
        "\nThe mesh is down again. For one to keep: sudo {} up grid:3x3",
        std::env::current_exe()?.display()
    ))
}

/// Finds the flow's path by following the relays whose counters are rising.
fn path_in_use(mesh: &Mesh) -> Result<Vec<u8>> {
    let before = mesh.counter("forwarded_xdp")?;
    interrupt::sleep(Duration::from_millis(500))?;
    let after = mesh.counter("forwarded_xdp")?;
    let relays = (1..).zip(before.iter().zip(&after)).filter(|(_, (before, after))| after > before);
    let mut unvisited: Vec<u8> = relays.map(|(number, _)| number).chain([DEST]).collect();

    let mut path = vec![SOURCE];
    while let Some(&here) = path.last().filter(|&&here| here != DEST) {
        let next = unvisited.iter().position(|&next| mesh.topology().has_link(here, next));
        path.push(unvisited.remove(next.with_context(|| format!("the traffic stops at node {here}"))?));
    }
    ensure!(path.len() > 2, "no relay forwards");
    Ok(path)
}

fn arrows(path: &[u8]) -> String {
    path.iter().map(u8::to_string).collect::<Vec<_>>().join(" > ")
}
