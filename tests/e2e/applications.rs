//! Unmodified applications, from corner to corner of a 5x5 grid.

use anyhow::Result;
use xdpmesh::cli::XdpChoice;
use xdpmesh_lab::{Mesh, MeshOptions};

use crate::support::{
    ON_DEMAND, kernel_counter, mesh_with, one_by_one, overhead, ping, running, tcp_echo, total, udp_echo,
};

const RELAYS: u64 = 7;

fn cross_the_grid(protocol: &str, xdp: XdpChoice, no_offloads: bool) -> Result<()> {
    let mesh = mesh_with("grid:5x5", &MeshOptions { xdp, no_offloads, ..running(protocol) })?;
    println!("{protocol}");
    let (near, far) = (mesh.node(1)?, mesh.node(25)?);
    assert_eq!(near.status()?.xdp, if xdp == XdpChoice::Native { "native" } else { "generic" });

    ping(near, far, 10)?;
    // ECMF floods the first packet.
    let copies = |mesh: &Mesh| Ok::<_, anyhow::Error>(total(mesh, "drop_duplicate")? + total(mesh, "drop_own_packet")?);
    let of_the_flood = if protocol == "ecmf" { copies(&mesh)? } else { 0 };
    // These sizes include the largest that fits, the smallest that does not, and the largest of all.
    udp_echo(near, far, &[0, 1, 1472 - overhead(protocol), 1473 - overhead(protocol), 9000, 65_507])?;
    assert!(total(&mesh, "forwarded_xdp")? >= RELAYS * total(&mesh, "delivered")?);
    assert_eq!(total(&mesh, "forwarded_tc")?, 0);

    traceroute(&mesh)?;
    // This ping carries an IP option.
    near.netns.run("ping -n -c 1 -W 5 -R 10.42.0.25")?;

    assert_eq!(total(&mesh, "packets_salvaged")?, 0, "a packet was sent twice over sound links");

    let before = total(&mesh, "forwarded_xdp")? + total(&mesh, "forwarded_tc")?;
    let delivered_before = total(&mesh, "delivered")?;
    tcp_echo(near, far, 40, 200_000)?;
    let delivered = total(&mesh, "delivered")? - delivered_before;
    let (in_xdp, in_tc) = (total(&mesh, "forwarded_xdp")?, total(&mesh, "forwarded_tc")?);
    assert!(delivered > 400 && in_xdp + in_tc - before >= RELAYS * delivered);
    // Only GSO aggregates are left to TC, and DSR has none.
    assert_eq!(in_tc > 0, xdp != XdpChoice::Native && !no_offloads && protocol != "dsr");

    // So many connections can overflow the veths' queues. A link that loses its echoes there is rightly salvaged.
    let salvaged = total(&mesh, "packets_salvaged")?;
    assert!(salvaged == 0 || total(&mesh, "echoes_lost")? > 0, "a packet was sent twice over sound links");
    assert!(copies(&mesh)? <= of_the_flood + salvaged, "damping dropped a sound packet");
    for drops in ["drop_malformed", "drop_too_big"] {
        assert_eq!(total(&mesh, drops)?, 0, "{drops}");
    }
    for node in mesh.nodes() {
        assert_eq!(kernel_counter(node, "Ip", "Forwarding")?, 2, "ip_forward is off");
        for (group, name) in
            [("Ip", "ForwDatagrams"), ("Ip", "InHdrErrors"), ("Tcp", "InCsumErrors"), ("Udp", "InCsumErrors")]
        {
            assert_eq!(kernel_counter(node, group, name)?, 0, "{name}");
        }
    }
    Ok(())
}

/// Checks the path that traceroute finds. With fixed ports, all probes are one flow and trace one path.
fn traceroute(mesh: &Mesh) -> Result<()> {
    let output = mesh.node(1)?.netns.run("traceroute -n -U --sport=4000 -q 1 -w 5,0,0 -m 16 10.42.0.25")?;
    let hops =
        output.lines().skip(1).map(|line| line.split_whitespace().nth(1)?.strip_prefix("10.42.0.")?.parse().ok());
    let path: Vec<u8> = [Some(1)].into_iter().chain(hops).collect::<Option<_>>().expect(&output);
    assert_eq!(path.last(), Some(&25), "{output}");
    assert!(path.windows(2).all(|pair| mesh.topology().has_link(pair[0], pair[1])), "{output}");
    Ok(())
}

#[test]
fn default_flags_with_offloads() -> Result<()> {
    one_by_one(&ON_DEMAND, &ON_DEMAND, |protocol| cross_the_grid(protocol, XdpChoice::Auto, false))
}

#[test]
fn default_flags_without_offloads() -> Result<()> {
    one_by_one(&ON_DEMAND, &["dir"], |protocol| cross_the_grid(protocol, XdpChoice::Auto, true))
}

#[test]
fn generic_xdp() -> Result<()> {
    one_by_one(&ON_DEMAND, &["dos"], |protocol| cross_the_grid(protocol, XdpChoice::Generic, false))
}

#[test]
fn native_xdp_with_offloads() -> Result<()> {
    one_by_one(&ON_DEMAND, &["dsr"], |protocol| cross_the_grid(protocol, XdpChoice::Native, false))
}

#[test]
fn native_xdp_without_offloads() -> Result<()> {
    one_by_one(&ON_DEMAND, &["dos"], |protocol| cross_the_grid(protocol, XdpChoice::Native, true))
}

#[test]
fn ecmf_with_default_flags() -> Result<()> {
    cross_the_grid("ecmf", XdpChoice::Auto, false)
}

#[test]
fn ecmf_with_native_xdp() -> Result<()> {
    cross_the_grid("ecmf", XdpChoice::Native, false)
}
