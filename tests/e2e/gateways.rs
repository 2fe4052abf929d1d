//! Two gateways that do NAT. On a ring of six, node 1 has a LAN, gateway 2 is its neighbour, and gateway 5 is
//! two hops off.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use rustix::process::Signal;
use xdpmesh_lab::{Mesh, MeshOptions, Netns, RADIO, interrupt, output_of};

use crate::hosts::*;
use crate::support::{PATIENCE, PROTOCOLS, one_by_one, running, wait_for_problems};

const CHECK_INTERVAL: Duration = Duration::from_secs(1);

struct Site {
    host: Netns,
    internet: Netns,
    mesh: Mesh,
}

fn flags(node: u8) -> String {
    match node {
        1 => lan_flags(1),
        2 | 5 => format!(
            "--announce=0.0.0.0/0,--announce=::/0,--uplink-interval=1,--uplink-check=ping -c1 -W9 -I wan {}",
            SERVER[0]
        ),
        _ => String::new(),
    }
}

impl Site {
    fn new(protocol: &str) -> Result<Self> {
        let mesh = mesh_where("ring:6", &running(protocol), flags)?;
        let site = Self { host: lan_host(&mesh, 1)?, internet: internet(&mesh, &[2, 5])?, mesh };
        site.wait_for("2:announced 5:announced")?;
        [1, 2, 5].iter().try_for_each(|&node| wait_for_routes(site.mesh.node(node)?, 2))?;
        Ok(site)
    }

    fn wait_for(&self, edges: &str) -> Result<()> {
        wait_for_prefix(self.mesh.node(1)?, &format!("0.0.0.0/0 {edges}"))
    }

    /// Opens a connection for each IP version, and checks that both use `gateway`.
    fn connect_by(&self, gateway: u8) -> Result<[Connection; 2]> {
        let connections =
            SERVER.map(|address| Connection::open(&self.host, &self.internet, address, PATIENCE).unwrap());
        assert_eq!(connections.each_ref().map(|it| it.source().unwrap().to_string()), outside_addresses(gateway));
        Ok(connections)
    }

    /// Tries a new connection every 50 ms until one uses `gateway`, and returns the time since `since`.
    fn time_until_connections_take(&self, gateway: u8, since: Instant) -> Result<Duration> {
        let source = || Connection::open(&self.host, &self.internet, SERVER[0], Duration::from_millis(50))?.source();
        while !source().is_ok_and(|source| source.to_string() == outside_addresses(gateway)[0]) {
            ensure!(since.elapsed() < PATIENCE, "no connection takes gateway {gateway}");
            sleep(Duration::from_millis(5));
        }
        Ok(since.elapsed())
    }
}

fn exchange(connections: &[Connection]) -> Result<()> {
    connections.iter().try_for_each(|connection| connection.exchange(20_000))
}

#[test]
fn a_change_of_distances_moves_new_connections_and_breaks_none() -> Result<()> {
    one_by_one(&PROTOCOLS, &["dir", "dsr"], |protocol| {
        let site = Site::new(protocol)?;
        let old = site.connect_by(2)?;
        exchange(&old)?;
        // After this cut, gateway 2 is five hops off, farther than gateway 5.
        site.mesh.cut(1, 2)?;
        let started = Instant::now();
        while !prefixes_of(site.mesh.node(1)?)?.contains(&"0.0.0.0/0 5:announced 2:announced".into()) {
            ensure!(started.elapsed() < PATIENCE, "{protocol}: {:?}", site.mesh.node(1)?.prefixes()?);
            exchange(&old)?;
            sleep(Duration::from_millis(50));
        }
        let new = site.connect_by(5)?;
        exchange(&old).and(exchange(&new))
    })
}

#[test]
fn when_a_gateway_dies_new_connections_take_the_other_within_2_s() -> Result<()> {
    one_by_one(&PROTOCOLS, &["dos", "ecmf"], |protocol| {
        let mut site = Site::new(protocol)?;
        exchange(&site.connect_by(2)?)?;
        let died = Instant::now();
        site.mesh.node(2)?.netns.ip(&format!("link set dev {RADIO} down"))?;
        site.mesh.stop_router(2, Signal::KILL)?;
        let pause = site.time_until_connections_take(5, died)?;
        println!("{protocol}: {pause:.2?}");
        assert!(pause < Duration::from_secs(2));
        let by_the_other = site.connect_by(5)?;

        site.mesh.node(2)?.lose_state()?;
        site.mesh.node(2)?.netns.ip(&format!("link set dev {RADIO} up"))?;
        start(&mut site.mesh, 2, &flags(2))?;
        site.time_until_connections_take(2, Instant::now())?;
        exchange(&by_the_other)
    })
}

#[test]
fn when_an_uplink_dies_they_do_within_one_check_interval_more() -> Result<()> {
    let site = Site::new("dos")?;
    let idle = site.connect_by(2)?;
    let died = Instant::now();
    // The uplink keeps its carrier, and the check hangs.
    let rules = "table inet dead { chain in { type filter hook prerouting priority 0; iifname to2 drop; }; }";
    output_of(site.internet.command("nft").args(["-f", "-"]), rules)?;
    let pause = site.time_until_connections_take(5, died)?;
    println!("{pause:.2?}");
    assert!(pause < Duration::from_secs(2) + CHECK_INTERVAL);
    site.wait_for("5:announced 2:withdrawn")?;
    assert!(site.mesh.node(2)?.log().contains("the uplink is withdrawn: --uplink-check has not ended within 1.5s"));

    site.internet.run("nft delete table inet dead")?;
    site.wait_for("2:announced 5:announced")?;
    exchange(&idle)
}

#[test]
fn a_connection_that_comes_in_by_the_farther_gateway_is_answered_by_it() -> Result<()> {
    let site = Site::new("dos")?;
    site.internet.ip(&format!("route add 192.168.1.0/24 via {} src {}", outside_addresses(5)[0], SERVER[0]))?;
    Connection::open(&site.internet, &site.host, &lan_host_addresses(1)[0], PATIENCE)?.exchange(20_000)?;
    assert_eq!(site.mesh.node(2)?.counter("unwrapped")?, 0);
    Ok(())
}

#[test]
fn a_gateway_whose_uplink_fails_sends_its_lan_to_the_other_and_still_checks_its_own() -> Result<()> {
    // The check is not bound to an interface, so only the router's rules keep it out of the mesh.
    let gateway =
        format!("--announce=0.0.0.0/0,--announce=::/0,--uplink-interval=0.5,--uplink-check=ping -c1 -W1 {}", SERVER[0]);
    let flags = |node: u8| if node == 2 { String::new() } else { format!("{gateway},{}", lan_flags(node)) };
    let mut mesh = mesh_where("line:3", &MeshOptions::default(), flags)?;
    let (host, _other, internet) = (lan_host(&mesh, 1)?, lan_host(&mesh, 3)?, internet(&mesh, &[1, 3])?);
    let (near, far) = (mesh.node(1)?, mesh.node(3)?);
    let rules =
        |node: &xdpmesh_lab::Node| Ok::<_, anyhow::Error>(node.netns.run("ip rule")? + &node.netns.run("ip -6 rule")?);
    let wait_for_rules =
        |node, count| interrupt::wait_for("the rules", PATIENCE, || Ok(rules(node)?.lines().count() == count));
    let assert_leaves_by = |gateway: u8| {
        for (address, outside) in SERVER.into_iter().zip(outside_addresses(gateway)) {
            let connection = Connection::open(&host, &internet, address, PATIENCE)?;
            assert_eq!(connection.source()?.to_string(), outside);
            connection.exchange(20_000)?;
        }
        anyhow::Ok(())
    };
    let cut = |gateway: u8| {
        let rules = format!(
            "table inet dead{gateway} {{ chain in {{ type filter hook prerouting priority 0; iifname to{gateway} drop; }}; }}"
        );
        output_of(internet.command("nft").args(["-f", "-"]), &rules)
    };
    [near, far].into_iter().try_for_each(|node| wait_for_problems(node, &[]).and(wait_for_rules(node, 5)))?;
    assert_leaves_by(1)?;

    cut(1)?;
    wait_for_rules(near, 12)?;
    assert_leaves_by(3)?;
    assert!(near.counter("wrapped")? > 0 && mesh.node(2)?.counter("forwarded_xdp")? > 0);
    assert!(near.netns.ip(&format!("route get {}", SERVER[0]))?.contains("dev wan"));
    assert!(near.netns.ip(&format!("route get {} from 10.42.0.1", SERVER[0]))?.contains("dev mesh0"));
    // What another router sends here, not knowing of the failure, does not go back.
    assert!(near.netns.ip(&format!("route get {} from 192.168.3.2 iif mesh0", SERVER[0]))?.contains("dev wan"));
    wait_for_problems(near, &["uplink"])?;

    cut(3)?;
    wait_for_problems(far, &["uplink"])?;
    [near, far].into_iter().try_for_each(|node| wait_for_rules(node, 5))?;
    internet.run("nft delete table inet dead3")?;
    wait_for_rules(near, 12)?;
    internet.run("nft delete table inet dead1")?;
    wait_for_rules(near, 5)?;
    assert_leaves_by(1)?;

    cut(1)?;
    wait_for_rules(near, 12)?;
    mesh.stop_router(1, Signal::KILL)?;
    output_of(mesh.node(1)?.command("xdpmesh")?.arg("down"), "")?;
    assert_eq!(rules(mesh.node(1)?)?.lines().count(), 5);
    Ok(())
}

#[test]
fn the_gateway_with_the_higher_priority_is_taken_although_it_is_farther() -> Result<()> {
    let flags = |node: u8| flags(node) + if node == 5 { ",--gateway-priority=10" } else { "" };
    let mesh = mesh_where("ring:6", &MeshOptions::default(), flags)?;
    let site = Site { host: lan_host(&mesh, 1)?, internet: internet(&mesh, &[2, 5])?, mesh };
    site.wait_for("5:announced 2:announced")?;
    [1, 2, 5].iter().try_for_each(|&node| wait_for_routes(site.mesh.node(node)?, 2))?;
    exchange(&site.connect_by(5)?)?;
    let table = output_of(site.mesh.node(1)?.command("xdpmesh")?.args(["show", "prefixes"]), "")?;
    assert!(
        Vec::from_iter(table.split_whitespace()).join(" ").contains("PRIORITY 0.0.0.0/0 10.42.0.5 2 announced 10 ")
    );
    site.internet.ip("link set dev to5 down")?;
    site.time_until_connections_take(2, Instant::now()).map(drop)
}

#[test]
fn a_lan_that_is_down_is_unreachable_and_its_packets_stay_out_of_the_mesh() -> Result<()> {
    let flags = |node: u8| {
        [lan_flags(1), String::new(), "--announce=0.0.0.0/0,--announce=::/0".into()][usize::from(node) - 1].clone()
    };
    let mesh = mesh_where("line:3", &MeshOptions::default(), flags)?;
    let (_host, _internet, router, gateway) =
        (lan_host(&mesh, 1)?, internet(&mesh, &[3])?, mesh.node(1)?, mesh.node(3)?);
    wait_for_routes(router, 2).and(wait_for_routes(gateway, 2))?;
    wait_for_problems(router, &[])?;
    router.netns.ip("link set dev lan down")?;
    wait_for_problems(router, &["prefix_unreachable 192.168.1.0/24", "prefix_unreachable 2001:db8:1::/64"])?;
    for address in lan_host_addresses(1) {
        let error = gateway.netns.enter(|| {
            Ok(std::net::TcpStream::connect_timeout(&(address.parse::<std::net::IpAddr>()?, 80).into(), PATIENCE))
        })?;
        assert_eq!(error.unwrap_err().kind(), std::io::ErrorKind::HostUnreachable, "{address}");
    }
    assert!(router.counter("drop_not_mesh")? >= 2 && mesh.node(2)?.counter("forwarded_xdp")? >= 2);
    Ok(())
}
