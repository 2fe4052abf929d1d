//! What a router tells other tools: NetJSON, its problems, and Prometheus's metrics.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::net::UnixStream;

use anyhow::Result;
use serde_json::{Value, json};
use xdpmesh_common::control::{BootId, KIND_ANNOUNCE};
use xdpmesh_common::{Mac, NodeAddr};
use xdpmesh_lab::{MeshOptions, Node, interrupt, output_of};
use xdpmesh_routing::edge::wire::{Edition, Message};
use xdpmesh_routing::wire::ControlFrame;

use crate::hosts::{mesh_where, wait_for_routes};
use crate::lifecycle::lone_node;
use crate::stranger::{mac, mesh_with_stranger};
use crate::support::{PATIENCE, assert_fails_in_one_line, ping, wait_for_log, wait_for_problems};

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

#[test]
fn idle_clients_hold_up_no_other() -> Result<()> {
    let (_workdir, mut node) = lone_node()?;
    node.start(&["--iface=wlan0", "--metrics"])?;
    node.wait_until_up()?;
    let on_socket = (0..100).map(|_| Ok(UnixStream::connect(node.state_dir().join("status.sock"))?.into()));
    let on_port = (0..100).map(|_| node.netns.enter(|| Ok(TcpStream::connect("127.0.0.1:9942")?.into())));
    let idle: Vec<socket2::Socket> = on_socket.chain(on_port).collect::<Result<_>>()?;
    node.status()?;
    assert!(ask(&node, "127.0.0.1:9942", "GET /metrics")?.contains("\nxdpmesh_problems 0\n"));
    // The oldest have made room, and the newest still wait.
    let is_closed =
        |place: usize| idle[place].set_nonblocking(true).and_then(|()| (&idle[place]).read(&mut [0])).is_ok();
    assert_eq!([0, 99, 100, 199].map(is_closed), [true, false, true, false]);
    Ok(())
}

#[test]
fn a_problem_is_logged_once_and_listed_while_it_lasts() -> Result<()> {
    let (workdir, mut node) = lone_node()?;
    let (mended, runs) = (workdir.path().join("mended"), workdir.path().join("runs"));
    let check = format!("echo >> {}; printf 'no \\033[2Jroute\\n' >&2; test -e {}", runs.display(), mended.display());
    let flags = ["--iface=wlan0", "--iface=wlan7", "--metrics", "--announce=192.168.1.0/24", "--uplink-interval=0.5"];
    node.start(&[&flags[..], &["--uplink-check", &check]].concat())?;
    node.wait_until_up()?;
    wait_for_problems(&node, &["uplink", "interface_down wlan7", "prefix_unreachable 192.168.1.0/24"])?;
    let message = "the uplink is withdrawn: --uplink-check has ended with exit status: 1, and printed: no  [2Jroute";
    let table = output_of(node.command("xdpmesh")?.arg("show"), "")?;
    assert!(table.contains("routing, with 3 problems") && table.contains(message), "{table}");
    let page = ask(&node, "127.0.0.1:9942", "GET /metrics")?;
    assert!(page.contains("\nxdpmesh_problems 3\n"));
    assert!(page.contains("\nxdpmesh_problem{kind=\"interface_down\",subject=\"wlan7\"} 1\n"));
    interrupt::wait_for("more checks", PATIENCE, || Ok(std::fs::read(&runs)?.len() >= 3))?;
    assert_eq!(node.log().matches(message).count(), 1);

    std::fs::write(mended, "")?;
    node.netns.wire("wlan7", &node.netns, "lan")?;
    node.netns.ip("address add 192.168.1.1/24 dev lan")?;
    wait_for_problems(&node, &[])?;
    wait_for_log(&node, &format!("resolved: {message}"))
}

#[test]
fn another_prefix_length_and_an_announcer_beyond_the_hop_limit_are_named() -> Result<()> {
    let (mesh, stranger) = mesh_with_stranger(&[1], "")?;
    let (origin, prefixes) = (NodeAddr::new(10, 42, 0, 99), ["::/0".parse()?].into());
    let far = Message::Announcement { origin, hops: 30, edition: Edition { serial: 1, prefixes } };
    let (sender, body) = (NodeAddr::new(10, 42, 0, 77), &[far.emit(), vec![7, 1, 24]].concat());
    let frame =
        ControlFrame { to: Mac::BROADCAST, from: mac(77), kind: KIND_ANNOUNCE, sender, boot_id: BootId(1), body };
    assert!(stranger.send(&frame.emit()));
    let node = mesh.node(1)?;
    wait_for_problems(node, &["announcer_too_far 10.42.0.99", "neighbor_prefix_length 02:00:00:00:00:4d on radio0"])?;
    wait_for_log(node, "10.42.0.99 announces prefixes, but is 31 hops away, and dos finds routes of up to 30")?;
    wait_for_log(node, "has another prefix length, /24")
}
