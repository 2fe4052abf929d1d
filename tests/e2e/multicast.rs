//! Multicast between applications and LANs, on the real kernel.

use std::fs;
use std::io::{BufRead, BufReader};
use std::net::IpAddr;
use std::process::{Child, Stdio};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use rustix::process::Signal;
use serde_json::{Value, json};
use xdpmesh::cli::XdpChoice;
use xdpmesh::status::query_groups;
use xdpmesh_lab::{Mesh, MeshOptions, Netns, RADIO, interrupt, output_of};

use crate::capture::Capture;
use crate::hosts::{kernel_routes, lan_host, mesh_where, prefixes_of, start, wait_for_prefix};
use crate::members::{GROUPS, Member, Sender, wait_for_members};
use crate::support::{
    PATIENCE, PROTOCOLS, assert_fails_in_one_line, kernel_counter, running, sampled, side_by_side, wait_for_log,
    wait_for_problems,
};

const GAP: Duration = Duration::from_millis(10);
/// The last three need fragments: the wrapped packet's, the sender's own, or both.
const SIZES: [usize; 6] = [4, 512, 1300, 1452, 1472, 5000];
const WAYS: [&str; 2] = ["", "--multicast-unicasts=0"];

/// Starts a mesh in which the routers in `lans` each have a host behind `--lan`.
fn mesh_with_lans(shape: &str, options: &MeshOptions, lans: [u8; 2], flags: &str) -> Result<(Mesh, [Netns; 2])> {
    let mesh =
        mesh_where(shape, options, |node| format!("{flags},{}", if lans.contains(&node) { "--lan=lan" } else { "" }))?;
    let hosts = [lan_host(&mesh, lans[0])?, lan_host(&mesh, lans[1])?];
    lans.into_iter().try_for_each(|node| wait_for_forwarder(&mesh, node, node))?;
    Ok((mesh, hosts))
}

fn wait_for_forwarder(mesh: &Mesh, node: u8, forwarder: u8) -> Result<()> {
    let (state_dir, wanted) = (mesh.node(node)?.state_dir(), Some(mesh.node(forwarder)?.address()));
    interrupt::wait_for("the forwarder", PATIENCE, || Ok(query_groups(state_dir)?.lans[0].forwarder == wanted))
}

fn relayed(mesh: &Mesh, node: u8) -> Result<u64> {
    ["forwarded_xdp", "forwarded_tc", "multicast_relayed"].iter().map(|name| mesh.node(node)?.counter(name)).sum()
}

#[test]
fn from_lan_to_lan_over_three_hops_each_datagram_arrives_once() -> Result<()> {
    let native = MeshOptions { xdp: XdpChoice::Native, no_offloads: true, ..MeshOptions::default() };
    let setups = sampled(&PROTOCOLS, &["dos", "ecmf", "dsr"]).into_iter().map(running).chain([native]);
    for (options, way) in setups.flat_map(|options| WAYS.map(|way| (options.clone(), way))) {
        let (mesh, [near, far]) = mesh_with_lans("line:4", &options, [1, 4], way)?;
        for group in GROUPS {
            let members = [Member::join(&far, "eth0", group)?, Member::join(&mesh.node(3)?.netns, "mesh0", group)?];
            wait_for_members(mesh.node(1)?, group, &[3, 4])?;
            let mut sender = Sender::new(&near, "eth0", group)?;
            // The first datagram finds the routes.
            for sizes in [&SIZES[..1], &SIZES.repeat(3)] {
                let numbers = sender.send(sizes, GAP)?;
                let each_once = members.iter().try_for_each(|member| member.assert_each_once(numbers.clone()));
                each_once.with_context(|| format!("{:?} {way}", options.router_flags))?;
            }
        }
        assert!(relayed(&mesh, 2)? >= 38 && relayed(&mesh, 3)? >= 38);
        assert_eq!(mesh.node(2)?.counter("multicast_relayed")? > 0, !way.is_empty());
        assert_eq!(kernel_counter(mesh.node(2)?, "Ip", "ForwDatagrams")?, 0);
        for counter in ["unwrapped_by_daemon", "fragments_sent", "repairs_sent"] {
            assert_eq!(mesh.node(2)?.counter(counter)?, 0, "{counter}");
        }
        assert!(
            mesh.node(4)?.counter("multicast_delivered")? >= 14 && mesh.node(4)?.counter("unwrapped_by_daemon")? > 0
        );
    }
    Ok(())
}

#[test]
fn a_cut_link_neither_loses_nor_doubles_a_datagram() -> Result<()> {
    // Unicasts survive by repairs, which are for slow groups.
    for (way, gap, count) in [(WAYS[0], 4 * GAP, 50), (WAYS[1], GAP, 150)] {
        let (mesh, [near, far]) = mesh_with_lans("ring:6", &MeshOptions::default(), [1, 4], way)?;
        for group in GROUPS {
            let (member, mut sender) = (Member::join(&far, "eth0", group)?, Sender::new(&near, "eth0", group)?);
            wait_for_members(mesh.node(1)?, group, &[4])?;
            let before = [relayed(&mesh, 2)?, relayed(&mesh, 6)?];
            sender.send(&vec![100; count / 2], gap)?;
            let is_first = relayed(&mesh, 2)? - before[0] >= relayed(&mesh, 6)? - before[1];
            let ((a, b), spare) = if is_first { ((2, 3), 5) } else { ((6, 5), 3) };
            mesh.cut(a, b)?;
            let at_cut = relayed(&mesh, spare)?;
            sender.send(&vec![100; count], gap)?;
            let counters = |name| format!("{name} {:?}", mesh.counter(name));
            let repairs =
                || ["repairs_requested", "repairs_sent", "packets_repaired", "drop_bad_control"].map(counters);
            member.assert_each_once(0..sender.sent).with_context(|| format!("{way} {:?}", repairs()))?;
            assert!(relayed(&mesh, spare)? - at_cut >= count as u64 / 2);
            mesh.heal(a, b)?;
        }
        assert!(!way.is_empty() || mesh.node(4)?.counter("packets_repaired")? > 0, "the cuts have lost nothing");
    }
    Ok(())
}

#[test]
fn a_relay_cuts_packets_to_fit_a_narrower_link_and_none_comes_twice() -> Result<()> {
    // In the last case, node 4 gets each flood both whole and in fragments.
    side_by_side([(WAYS[0], true), (WAYS[1], true), (WAYS[1], false)], |(way, is_only_link)| {
        cross_a_narrow_link(way, is_only_link)
    })
}

fn cross_a_narrow_link(way: &str, is_only_link: bool) -> Result<()> {
    let mesh =
        mesh_where("line:4", &MeshOptions::default(), |node| if node < 3 { way } else { "--iface=narrow" }.into())?;
    if is_only_link {
        mesh.cut(3, 4)?;
    }
    mesh.node(3)?.netns.wire("narrow", &mesh.node(4)?.netns, "narrow")?;
    for node in [mesh.node(3)?, mesh.node(4)?] {
        node.netns.ip("link set narrow mtu 1300")?;
        interrupt::wait_for("the MTU", PATIENCE, || Ok(node.status()?.interfaces.iter().any(|it| it.mtu == 1300)))?;
    }
    let member = Member::join(&mesh.node(4)?.netns, "mesh0", GROUPS[0])?;
    wait_for_members(mesh.node(1)?, GROUPS[0], &[4])?;
    member
        .assert_each_once(Sender::new(&mesh.node(1)?.netns, "mesh0", GROUPS[0])?.send(&[100, 1400, 1400, 100], GAP)?)?;
    assert_eq!(mesh.counter("sent_to_fragment")?[..3], [0, 0, 2]);
    assert!(!way.is_empty() || mesh.total("repairs_requested")? == 0);
    Ok(())
}

#[test]
fn the_mesh_is_silent_without_a_remote_member_and_while_members_are_idle() -> Result<()> {
    let mesh = mesh_where("line:4", &MeshOptions::default(), |_| String::new())?;
    let (first, last) = (mesh.node(1)?, mesh.node(4)?);
    let own = GROUPS.map(|group| Member::join(&first.netns, "mesh0", group).unwrap());
    let mut senders = GROUPS.map(|group| Sender::new(&first.netns, "mesh0", group).unwrap());
    GROUPS.into_iter().try_for_each(|group| wait_for_members(last, group, &[1]))?;
    sleep(Duration::from_secs(4));
    let capture = Capture::start(&mesh)?;
    for (sender, member) in senders.iter_mut().zip(&own) {
        member.assert_each_once(sender.send(&[100; 50], GAP)?)?;
    }
    assert_eq!(capture.finish_whole(), Vec::<Vec<u8>>::new());
    assert!(first.counter("multicast_unwanted")? >= 100);

    for (sender, group) in senders.iter_mut().zip(GROUPS) {
        let (first_sent, started) = (sender.sent, Instant::now());
        let member = Member::join(&last.netns, "mesh0", group)?;
        let numbers = sender.send(&[100; 100], GAP)?;
        let gap = started.elapsed() / 100;
        let got = member.collect(numbers.end - 1..numbers.end)?;
        println!(
            "a new member of {group} got what was sent after {:?}",
            gap * (got.keys().min().unwrap() - first_sent)
        );
        drop(member);
        wait_for_members(first, group, &[])?;
    }
    Ok(())
}

#[test]
fn only_listed_groups_cross_and_a_rate_limit_thins_out_a_fast_one() -> Result<()> {
    let flags = "--multicast=239.2.0.0/16,--multicast=224.0.0.251,--max-group-rate=100kbit";
    let mesh = mesh_where("line:2", &MeshOptions::default(), |_| flags.into())?;
    let (first, last) = (mesh.node(1)?, mesh.node(2)?);
    let groups: [IpAddr; 4] = ["239.3.0.1", "224.0.0.252", "224.0.0.251", "239.2.0.1"].map(|it| it.parse().unwrap());
    let members = groups.map(|group| Member::join(&last.netns, "mesh0", group).unwrap());
    groups[2..].iter().try_for_each(|&group| wait_for_members(first, group, &[2]))?;
    for ((group, member), expected) in groups.into_iter().zip(&members).zip([0, 0, 5, 5]) {
        Sender::new(&first.netns, "mesh0", group)?.send(&[100; 5], GAP)?;
        assert_eq!(member.collect(0..expected as u32)?.len(), expected, "{group}");
    }

    let started = Instant::now();
    Sender::new(&first.netns, "mesh0", groups[3])?.send(&[1000; 200], GAP / 2)?;
    let (most, got) = ((started.elapsed().as_secs_f64() + 0.6) * 12.5, members[3].collect(0..1)?.len());
    assert!((12..=most as usize).contains(&got), "{got} of at most {most}");
    wait_for_log(first, "multicast from 10.42.0.1 exceeds a limit")?;
    let shown: Value =
        serde_json::from_str(&output_of(first.command("xdpmesh")?.args(["show", "Groups", "--json"]), "")?)?;
    let entry = json!({
        "group": "239.2.0.1", "interfaces": [], "routers": ["10.42.0.2"], "flooded": false,
        "sent": 5 + got, "received": 0, "limited": 200 - got,
    });
    assert_eq!((&shown["groups"][1], first.counter("drop_multicast_rate")?), (&entry, 200 - got as u64));
    let table = output_of(last.command("xdpmesh")?.args(["show", "groups"]), "")?;
    assert!(table.lines().any(|line| line.split_whitespace().eq("224.0.0.251 mesh0 - - 0 5 0".split(' '))), "{table}");
    Ok(())
}

#[test]
fn two_routers_on_a_snooping_switch_neither_loop_nor_double_and_one_replaces_the_other() -> Result<()> {
    let mut mesh =
        mesh_where("ring:3", &MeshOptions::default(), |node| if node > 1 { "--lan=lan" } else { "" }.into())?;
    let [switch, host] = ["switch", "host"].map(|name| Netns::create(mesh.workdir().netns_name(name)).unwrap());
    switch.sysctl("net/ipv6/conf/default/disable_ipv6", "0")?;
    switch.ip("link add br0 type bridge mcast_snooping 1\nlink set br0 up")?;
    for (number, netns) in [(2, &mesh.node(2)?.netns), (3, &mesh.node(3)?.netns), (9, &host)] {
        netns.wire("lan", &switch, &format!("port{number}"))?;
        switch.ip(&format!("link set port{number} master br0"))?;
        netns.sysctl("net/ipv6/conf/lan/accept_dad", "0")?;
        netns.sysctl("net/ipv6/conf/lan/disable_ipv6", "0")?;
        netns.ip(&format!("address add 192.168.7.{number}/24 dev lan"))?;
    }
    host.ip("route add default via 192.168.7.2")?;
    let state_dir = mesh.node(2)?.state_dir().to_owned();
    let chosen = || anyhow::Ok(query_groups(&state_dir)?.lans[0].forwarder.map(|router| router.octets()[3]));
    interrupt::wait_for("one forwarder", PATIENCE, || {
        let other = query_groups(mesh.node(3)?.state_dir())?.lans[0].forwarder.map(|router| router.octets()[3]);
        Ok(other.is_some() && chosen()? == other)
    })?;
    let first = chosen()?.unwrap();
    let ends = |netns: &Netns, device: &str| {
        GROUPS.map(|group| (Member::join(netns, device, group).unwrap(), Sender::new(netns, device, group).unwrap()))
    };
    let (mut on_lan, mut in_mesh) = (ends(&host, "lan"), ends(&mesh.node(1)?.netns, "mesh0"));
    for forwarder in [first, 5 - first] {
        for ((group, on_lan), in_mesh) in GROUPS.into_iter().zip(&mut on_lan).zip(&mut in_mesh) {
            wait_for_members(mesh.node(1)?, group, &[forwarder])?;
            wait_for_members(mesh.node(forwarder)?, group, &[1])?;
            // Each sender's own member gets its datagrams too, from the kernel.
            for is_from_lan in [true, false] {
                let numbers = if is_from_lan { &mut on_lan.1 } else { &mut in_mesh.1 }.send(&[100; 20], GAP)?;
                [&on_lan.0, &in_mesh.0].iter().try_for_each(|member| member.assert_each_once(numbers.clone()))?;
            }
        }
        assert_eq!(mesh.node(forwarder)?.counter("multicast_delivered")?, 40);
        let snooped = switch.run("bridge -d mdb show")?;
        assert!(snooped.contains("port9 grp 239.2.3.1") && snooped.contains("router ports"), "{snooped}");
        mesh.stop_router(forwarder, Signal::TERM)?;
    }
    Ok(())
}

#[test]
fn a_lans_prefixes_are_followed_and_its_interface_is_left_as_it_was() -> Result<()> {
    let mut mesh =
        mesh_where("line:2", &MeshOptions::default(), |node| if node == 2 { "--lan=br-lan" } else { "" }.into())?;
    let (first, router) = (mesh.node(1)?, mesh.node(2)?);
    wait_for_problems(router, &["lan_down br-lan"])?;
    let host = lan_host(&mesh, 2)?;
    router
        .netns
        .ip("address flush dev lan\nlink add br-lan type bridge\nlink set lan master br-lan\nlink set br-lan up")?;
    router.netns.sysctl("net/ipv6/conf/br-lan/disable_ipv6", "0")?;
    router.netns.ip("address add 192.168.2.1/24 dev br-lan\naddress add 2001:db8:2::1/64 dev br-lan nodad")?;
    ["192.168.2.0/24 2:announced", "2001:db8:2::/64 2:announced"]
        .iter()
        .try_for_each(|it| wait_for_prefix(first, it))?;
    wait_for_problems(router, &[])?;
    interrupt::wait_for("routes", PATIENCE, || Ok(kernel_routes(first)?.len() == 2))?;
    first.netns.run("ping -n -c 1 -W 10 192.168.2.2")?;

    // A bridge that snoops passes a group up only if it knows of a router there.
    for group in GROUPS {
        let member = Member::join(&first.netns, "mesh0", group)?;
        wait_for_members(router, group, &[1]).and(wait_for_forwarder(&mesh, 2, 2))?;
        member.assert_each_once(Sender::new(&host, "eth0", group)?.send(&[100; 5], GAP)?)?;
    }
    router.netns.ip("address del 192.168.2.1/24 dev br-lan\naddress add 192.168.9.1/24 dev br-lan")?;
    interrupt::wait_for("the new prefix", PATIENCE, || Ok(prefixes_of(first)?[0] == "192.168.9.0/24 2:announced"))?;
    host.ip("link set eth0 down")?;
    interrupt::wait_for("the withdrawal", PATIENCE, || Ok(prefixes_of(first)?.is_empty()))?;
    host.ip("link set eth0 up")?;
    wait_for_prefix(first, "192.168.9.0/24 2:announced")?;

    let state = |mesh: &Mesh| {
        let netns = &mesh.node(2)?.netns;
        anyhow::Ok([
            netns.run("tc qdisc show dev br-lan")?.contains("clsact"),
            !netns.run("ip -d link show br-lan")?.contains("allmulti 0"),
        ])
    };
    assert_eq!(state(&mesh)?, [true; 2]);
    mesh.stop_router(2, Signal::TERM)?;
    assert_eq!(state(&mesh)?, [false; 2]);
    for (lan, fault) in [("lan", "give that to --lan instead"), ("lo", "not an Ethernet")] {
        let flags = ["run", "--iface", RADIO, "--address=10.42.0.2/16", "--lan", lan];
        assert_fails_in_one_line(mesh.node(2)?.command("xdpmesh")?.args(flags), fault);
    }
    Ok(())
}

#[test]
fn a_default_route_keeps_the_groups_of_applications_that_name_no_interface() -> Result<()> {
    let mesh =
        mesh_where("line:2", &MeshOptions::default(), |node| if node == 2 { "--multicast=none" } else { "" }.into())?;
    let leads_into_mesh = |node: u8| anyhow::Ok(mesh.node(node)?.netns.ip("route show 224.0.0.0/4")?.contains("mesh0"));
    assert_eq!([leads_into_mesh(1)?, leads_into_mesh(2)?], [true, false]);
    let _host = lan_host(&mesh, 1)?;
    mesh.node(1)?.netns.ip("route add default via 192.168.1.2")?;
    interrupt::wait_for("the route's removal", PATIENCE, || Ok(!leads_into_mesh(1)?))?;
    mesh.node(1)?.netns.ip("route del default")?;
    interrupt::wait_for("the route's return", PATIENCE, || leads_into_mesh(1))
}

#[test]
fn warm_restarts_lose_no_datagram() -> Result<()> {
    for way in WAYS {
        let (mut mesh, [near, far]) = mesh_with_lans("line:3", &MeshOptions::default(), [1, 3], way)?;
        let (member, mut sender) = (Member::join(&far, "eth0", GROUPS[0])?, Sender::new(&near, "eth0", GROUPS[0])?);
        wait_for_members(mesh.node(1)?, GROUPS[0], &[3])?;
        member.assert_each_once(sender.send(&[100], GAP)?)?;
        thread::scope(|scope| {
            let restarts = scope.spawn(|| {
                for (node, lan) in [(1, "--lan=lan"), (2, ""), (3, "--lan=lan")] {
                    mesh.stop_router(node, Signal::USR1)?;
                    start(&mut mesh, node, &format!("{way},{lan}"))?;
                    assert!(mesh.node(node)?.status()?.resumed);
                }
                // By then the last router has dropped what its hosts have not confirmed.
                sleep(Duration::from_millis(4500));
                anyhow::Ok(())
            });
            while !restarts.is_finished() {
                sender.send(&[100], GAP)?;
            }
            restarts.join().unwrap()
        })?;
        member.assert_each_once(1..sender.sent).context(way)?;
    }
    Ok(())
}

struct Avahi(Child);

impl Avahi {
    /// Runs avahi-daemon with one service, and a browser whose findings go to the child's output. They get a bus, an /etc
    /// and a /run of their own.
    fn start(mesh: &Mesh, host: &Netns, name: &str) -> Result<Self> {
        let programs = std::env::var("XDPMESH_AVAHI").context("XDPMESH_AVAHI is not set: run `cargo xtask test`")?;
        let etc = mesh.workdir().path().join(name);
        fs::create_dir_all(etc.join("avahi/services"))?;
        let service = format!("<name>{name}</name><service><type>_http._tcp</type><port>80</port></service>");
        let bus = r#"<busconfig><listen>unix:path=/run/bus</listen><policy context="default"><allow user="*"/>
            <allow own="*"/><allow send_destination="*"/><allow receive_sender="*"/></policy></busconfig>"#;
        for (file, text) in [
            ("passwd", "root:x:0:0::/:/bin/sh\navahi:x:0:0::/:/bin/sh\n"),
            ("group", "root:x:0:\navahi:x:0:\n"),
            ("bus.conf", bus),
            ("avahi/avahi-daemon.conf", &format!("[server]\nhost-name={name}\n")),
            ("avahi/services/web.service", &format!("<service-group>{service}</service-group>")),
        ] {
            fs::write(etc.join(file), text)?;
        }
        let script = r#"mount --bind "$0" /etc && mount -t tmpfs run /run && dbus-daemon --config-file=/etc/bus.conf --fork || exit
            avahi-daemon --no-drop-root --no-chroot --no-rlimits &
            exec avahi-browse --no-fail --no-db-lookup --resolve --parsable _http._tcp"#;
        let mut command = host.command("unshare");
        command.args(["--mount", "--pid", "--kill-child", "timeout", "60", "sh", "-c", script]).arg(etc);
        command
            .env("PATH", format!("{programs}:/usr/sbin:/usr/bin"))
            .env("DBUS_SYSTEM_BUS_ADDRESS", "unix:path=/run/bus");
        Ok(Self(command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn()?))
    }

    /// Waits until the browser has resolved the service `name` over both families.
    fn wait_for(&mut self, name: &str) -> Result<()> {
        let (mut missing, mut lines) = (vec!["IPv4", "IPv6"], BufReader::new(self.0.stdout.as_mut().unwrap()).lines());
        while !missing.is_empty() {
            let line = lines.next().with_context(|| format!("{name} was not found over {missing:?}"))??;
            missing
                .retain(|family| !line.starts_with(&format!("=;eth0;{family};{name};_http._tcp;local;{name}.local;")));
        }
        Ok(())
    }
}

impl Drop for Avahi {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

#[test]
fn avahi_daemons_three_hops_apart_find_each_others_services() -> Result<()> {
    let flags = "--multicast=224.0.0.251,--multicast=ff02::fb";
    let (mesh, [near, far]) = mesh_with_lans("line:4", &MeshOptions::default(), [1, 4], flags)?;
    let (mut near, mut far) = (Avahi::start(&mesh, &near, "near")?, Avahi::start(&mesh, &far, "far")?);
    near.wait_for("far").and(far.wait_for("near"))?;
    assert!(mesh.node(2)?.counter("forwarded_xdp")? >= 4);
    Ok(())
}
