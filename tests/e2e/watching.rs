//! What a router tells other tools: NetJSON, and Prometheus's metrics.

use std::io::{Read, Write};
use std::net::TcpStream;

use anyhow::Result;
use serde_json::{Value, json};
use xdpmesh_lab::{MeshOptions, Node, output_of};

use crate::hosts::{mesh_where, wait_for_routes};
use crate::support::{PATIENCE, assert_fails_in_one_line, ping};

fn ask(node: &Node, address: &str, request: &str) -> Result<String> {
    let (mut server, mut response) = (node.netns.enter(|| Ok(TcpStream::connect(address)?))?, String::new());
    server.set_read_timeout(Some(PATIENCE))?;
    write!(server, "{request} HTTP/1.1\r\nHost: router\r\n\r\n")?;
    server.read_to_string(&mut response)?;
    Ok(response)
}

#[test]
fn netjson_has_the_neighbours_and_the_routes() -> Result<()> {
    let mesh =
        mesh_where("line:3", &MeshOptions::default(), |node| if node == 3 { "--announce=::/0" } else { "" }.into())?;
    let node = mesh.node(1)?;
    ping(node, mesh.node(3)?, 3).and(wait_for_routes(node, 1))?;
    let all: Value = serde_json::from_str(&output_of(node.command("xdpmesh")?.args(["show", "--netjson"]), "")?)?;
    let [graph, routes] = [0, 1].map(|place| &all["collection"][place]);
    assert_eq!([&all["type"], &graph["type"], &routes["type"]], ["NetworkCollection", "NetworkGraph", "NetworkRoutes"]);
    assert!([graph, routes].iter().all(|it| ["protocol", "version", "metric"].iter().all(|key| it[key].is_string())));
    assert_eq!(graph["nodes"], json!([{ "id": "10.42.0.1" }, { "id": "10.42.0.2" }]));
    assert_eq!([&graph["links"][0]["source"], &graph["links"][0]["target"]], ["10.42.0.1", "10.42.0.2"]);
    let to_node = json!({ "destination": "10.42.0.3/32", "next": "10.42.0.2", "device": "radio0", "cost": 2 });
    let to_prefix = json!({ "destination": "::/0", "next": "10.42.0.3", "device": "mesh0", "cost": 2 });
    assert_eq!(routes["routes"], json!([to_node, to_prefix]));
    assert_fails_in_one_line(node.command("xdpmesh")?.args(["show", "counters", "--netjson"]), "use --json");
    Ok(())
}

#[test]
fn metrics_are_on_loopback_unless_an_address_is_given() -> Result<()> {
    let flags = |node| ["", "--metrics", "--metrics=10.42.0.3:9100"][usize::from(node) - 1].into();
    let mesh = mesh_where("line:3", &MeshOptions::default(), flags)?;
    let (first, relay) = (mesh.node(1)?, mesh.node(2)?);
    ping(first, mesh.node(3)?, 5)?;
    let _stalled = relay.netns.enter(|| Ok(TcpStream::connect("127.0.0.1:9942")?))?;
    let page = ask(relay, "127.0.0.1:9942", "GET /metrics")?;
    for part in [
        "HTTP/1.1 200 OK\r\n",
        "\nxdpmesh_dataplane_forwarded_xdp_total 10\n",
        "\nxdpmesh_interface_up{interface=\"radio0\"} 1\n",
    ] {
        assert!(page.contains(part), "{page}");
    }
    assert!(ask(relay, "127.0.0.1:9942", "GET /")?.starts_with("HTTP/1.1 404"));
    assert!(
        ask(first, "10.42.0.2:9942", "GET /metrics").is_err() && ask(first, "127.0.0.1:9942", "GET /metrics").is_err()
    );
    assert!(ask(first, "10.42.0.3:9100", "GET /metrics")?.contains("address=\"10.42.0.3/16\""));
    Ok(())
}
