//! Someone changes the machine under a running router.

use std::fs;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use rustix::process::{Pid, Signal, kill_process};
use xdpmesh_lab::{Flow, Mesh, MeshOptions, Node, Workdir, interrupt, output_of, unique_name};

use crate::foreign::take_xdp_hook;
use crate::hosts::{kernel_routes, lan_flags, mesh_where, wait_for_routes};
use crate::lifecycle::{lone_node, machine_state, run};
use crate::support::{
    PATIENCE, assert_fails_in_one_line, mesh, ping, side_by_side, time_to_flow, wait_for_log, wait_for_problems,
};

/// Describes what the router has set up, in an order that does not depend on how it got there.
fn set_up_of(node: &Node) -> Result<Vec<String>> {
    let script = "ip -o address show dev mesh0; ip route show table all; ip -d link show mesh0; ip link show radio0
        tc filter show dev radio0 ingress; tc filter show dev mesh0 egress; ethtool -k radio0
        cd /proc/sys/net/ipv6/conf/mesh0; grep . disable_ipv6 mtu";
    let mut lines =
        Vec::from_iter(output_of(node.netns.command("sh").args(["-c", script]), "")?.lines().map(String::from));
    lines.sort();
    Ok(lines)
}

fn line_with_a_lan() -> Result<Mesh> {
    let mesh =
        mesh_where("line:3", &MeshOptions::default(), |node| if node == 3 { lan_flags(3) } else { String::new() })?;
    wait_for_routes(mesh.node(2)?, 2).map(|()| mesh)
}

#[test]
fn what_is_removed_or_changed_is_put_back() -> Result<()> {
    let of_device = [
        ("ip route flush proto 120", "IPv4 routes of mesh0"),
        ("ip -6 route flush proto 120", "IPv6 routes of mesh0"),
        ("ip address flush dev mesh0", "address of mesh0"),
        ("ip route flush table local dev mesh0", "address of mesh0"),
        ("ip link set mesh0 down", "settings of mesh0"),
        ("ip link set mesh0 mtu 1000 arp on", "settings of mesh0"),
    ];
    let of_hooks = [
        ("ip link set mesh0 alias mine", "alias of mesh0"),
        ("tc qdisc del dev mesh0 clsact", "TC filter of mesh0"),
        ("tc qdisc del dev radio0 clsact", "TC filter of radio0"),
        ("tc filter del dev radio0 ingress", "TC filter of radio0"),
        ("ip link set radio0 xdpgeneric off", "XDP program of radio0"),
        ("ethtool -K radio0 rxvlan on", "offload settings of radio0"),
    ];
    side_by_side([0, 1], |half| {
        let mesh = line_with_a_lan()?;
        let (first, relay, last) = (mesh.node(1)?, mesh.node(2)?, mesh.node(3)?);
        ping(first, last, 1)?;
        let sound = set_up_of(relay)?;
        for (fault, part) in [of_device, of_hooks][half] {
            let (logged, began) = (relay.log().len(), Instant::now());
            relay.netns.run(fault)?;
            let is_logged = || Ok(relay.log()[logged..].contains(&format!("put back the {part}")));
            interrupt::wait_for(fault, PATIENCE, is_logged).with_context(|| relay.log())?;
            // A flush that is still running may undo the first repair.
            let _ = interrupt::wait_for(fault, PATIENCE, || Ok(set_up_of(relay)? == sound));
            println!("{fault}: {:.1?}", began.elapsed());
            assert_eq!(set_up_of(relay)?, sound, "{fault}");
            // Echoes that found no program may have ended a route.
            time_to_flow(first, relay).and(time_to_flow(relay, last))?;
            let before = relay.counter("forwarded_xdp")?;
            interrupt::wait_for("the fast path", PATIENCE, || {
                time_to_flow(first, last).and(Ok(relay.counter("forwarded_xdp")? > before))
            })?;
        }
        wait_for_problems(relay, &[])
    })
}

#[test]
fn a_hook_that_another_program_holds_is_named_and_left_to_it() -> Result<()> {
    let mut mesh = mesh("line:3")?;
    let (first, relay, last) = (mesh.node(1)?, mesh.node(2)?, mesh.node(3)?);
    take_xdp_hook(relay, "radio0")?;
    wait_for_problems(relay, &["xdp_hook radio0"])?;
    assert!(relay.log().contains("the program foreign (ID "), "{}", relay.log());
    ping(first, last, 20)?;
    assert!(relay.counter("forwarded_xdp")? == 0 && relay.counter("forwarded_tc")? >= 20);

    // The daemon would put clsact back between the two commands.
    mesh.signal(2, Signal::STOP)?;
    mesh.node(2)?.netns.run("tc qdisc del dev mesh0 clsact")?;
    mesh.node(2)?.netns.run("tc qdisc add dev mesh0 ingress")?;
    mesh.signal(2, Signal::CONT)?;
    wait_for_problems(mesh.node(2)?, &["tc_hook mesh0", "xdp_hook radio0"])?;
    mesh.node(2)?.netns.run("tc qdisc del dev mesh0 ingress")?;
    wait_for_problems(mesh.node(2)?, &["xdp_hook radio0"])?;
    time_to_flow(mesh.node(2)?, mesh.node(3)?)?;
    assert_eq!(mesh.node(2)?.log().matches("holds the XDP hook").count(), 1);

    mesh.stop_router(2, Signal::TERM)?;
    assert!(mesh.node(2)?.netns.ip("link show radio0")?.contains("name foreign"));
    let mut start = run(mesh.node(2)?, "", "--iface radio0 --address 10.42.0.2/16")?;
    assert_fails_in_one_line(&mut start, "radio0 is in use: the program foreign (ID ");
    Ok(())
}

#[test]
fn a_fight_is_named_and_slows_down() -> Result<()> {
    let (_workdir, mut node) = lone_node()?;
    node.start(&["--iface=wlan0"])?;
    node.wait_until_up()?;
    let remove = || node.netns.run("tc qdisc del dev wlan0 clsact").is_ok();
    interrupt::wait_for("the fight", PATIENCE, || {
        remove();
        Ok(node.problems()?.iter().any(|it| (&*it.kind, &*it.subject) == ("contested", "the TC filter of wlan0")))
    })?;
    // From now on the router tries at most once a second. The unit tests have the growing waits.
    let (began, mut removals) = (Instant::now(), 0);
    while began.elapsed() < Duration::from_secs(2) {
        removals += u64::from(remove());
        std::thread::sleep(Duration::from_millis(20));
    }
    assert!(removals <= began.elapsed().as_secs() + 2, "{removals}");
    wait_for_problems(&node, &[])?;
    assert!(node.netns.run("tc filter show dev wlan0 ingress")?.contains("xdpmesh_in"));
    Ok(())
}

#[test]
fn the_checks_of_the_start_hold_later_too() -> Result<()> {
    let mut mesh = mesh("line:2")?;
    let (first, second) = (mesh.node(1)?, mesh.node(2)?);
    second
        .netns
        .ip("link add name br0 up type bridge\nlink set radio0 master br0\naddress add 10.42.9.9/24 dev br0")?;
    wait_for_problems(second, &["interface_unusable radio0", "address_overlap 10.42.9.9"])?;
    wait_for_log(second, "radio0 is a port of the bridge or bond br0: give that to --iface instead")?;
    assert!(!second.netns.ip("link show radio0")?.contains("prog/xdp"));
    second.netns.ip("link set radio0 nomaster\naddress flush dev br0")?;
    wait_for_problems(second, &[])?;
    time_to_flow(first, second)?;

    mesh.stop_router(2, Signal::TERM)?;
    mesh.node(2)?.netns.ip("link set radio0 master br0")?;
    let mut start = run(mesh.node(2)?, "", "--iface radio0 --address 10.42.0.2/16")?;
    assert_fails_in_one_line(&mut start, "radio0 is a port of the bridge or bond br0");
    Ok(())
}

/// A small file system on a router's state directory.
struct Disk(std::path::PathBuf);

impl Disk {
    fn mount(&self, options: &str) -> Result<()> {
        output_of(Command::new("mount").args(["-t", "tmpfs", "-o", options, "tmpfs"]).arg(&self.0), "").map(drop)
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        let _ = output_of(Command::new("umount").arg("--lazy").arg(&self.0), "");
    }
}

#[test]
fn a_full_or_read_only_state_directory_stops_no_router() -> Result<()> {
    let mut mesh = mesh("line:3")?;
    mesh.stop_router(2, Signal::TERM)?;
    let disk = Disk(mesh.node(2)?.state_dir().to_owned());
    fs::create_dir(&disk.0)?;
    disk.mount("size=16k")?;
    let fill = || {
        assert_eq!(fs::write(disk.0.join("fill"), [0; 1 << 16]).unwrap_err().kind(), std::io::ErrorKind::StorageFull)
    };
    fill();
    mesh.start_router(2, &[])?;
    wait_for_problems(mesh.node(2)?, &["state_dir record"])?;
    fs::remove_file(disk.0.join("fill"))?;
    wait_for_problems(mesh.node(2)?, &[])?;

    fill();
    time_to_flow(mesh.node(1)?, mesh.node(3)?)?;
    let flow = Flow::start(mesh.node(1)?, mesh.node(3)?, 100)?;
    std::thread::sleep(Duration::from_millis(500));
    mesh.stop_router(2, Signal::USR1)?;
    mesh.start_router(2, &[])?;
    assert!(mesh.node(2)?.status()?.resumed);
    mesh.stop_router(2, Signal::USR1)?;
    disk.mount("remount,ro")?;
    let log = disk.0.with_extension("log");
    std::thread::scope(|scope| {
        let mend = scope.spawn(|| {
            let is_named = || Ok(fs::read_to_string(&log)?.contains("cannot open the status socket"));
            interrupt::wait_for("the warning", PATIENCE, is_named)?;
            // The router has its own copy of the mount.
            let pid = fs::read_to_string(disk.0.with_extension("pid"))?;
            output_of(Command::new("nsenter").args(["-m", "-t", &pid, "mount", "-o", "remount,rw"]).arg(&disk.0), "")
                .map(drop)
        });
        mesh.start_router(2, &[]).and(mend.join().unwrap())
    })?;
    assert!(mesh.node(2)?.status()?.resumed);
    let report = flow.finish()?;
    assert_eq!(report.received, report.sent);
    assert!(mesh.node(2)?.counter("forwarded_xdp")? >= report.sent as u64);
    Ok(())
}

#[test]
fn a_warm_start_that_fails_leaves_the_dataplane_forwarding() -> Result<()> {
    let (_workdir, mut node) = lone_node()?;
    node.netns.ip("link add name br0 type bridge")?;
    let before = machine_state(&node)?;
    node.start(&["--iface=wlan0", "--iface=br0"])?;
    node.wait_until_up()?;
    node.stop(Signal::USR1);
    let failed = run(&node, "", "--iface wlan0 --iface br0 --address 10.42.0.1/16 --xdp native")?.output()?;
    assert!(!failed.status.success() && String::from_utf8(failed.stderr)?.contains("refuses native XDP"));
    assert!(node.netns.run("tc filter show dev br0 ingress")?.contains("xdpmesh_in"));
    node.start(&["--iface=wlan0", "--iface=br0"])?;
    node.wait_until_up()?;
    assert!(node.status()?.resumed);
    node.stop(Signal::TERM);
    assert_eq!(machine_state(&node)?, before);
    Ok(())
}

#[test]
fn a_tunnel_that_carries_a_mesh_link_never_enters_the_mesh() -> Result<()> {
    let workdir = Workdir::create(&unique_name("test"))?;
    let mut nodes = [Node::create(&workdir, 1)?, Node::create(&workdir, 2)?];
    nodes[0].netns.wire("wan", &nodes[1].netns, "wan")?;
    nodes[0].netns.ip("address add 100.64.0.1/24 dev wan\nroute add default via 100.64.0.2")?;
    nodes[1]
        .netns
        .ip("address add 100.64.0.2/24 dev wan\naddress add 203.0.113.2 dev lo\naddress add 203.0.113.3 dev lo")?;
    for (node, remote) in nodes.iter().zip(["203.0.113.2", "100.64.0.1"]) {
        node.netns
            .ip(&format!("link add name tunnel up mtu 1400 type vxlan id 7 dstport 4789 nolearning remote {remote}"))?;
    }
    nodes[0].start(&["--iface=tunnel", "--tunnel-peer=203.0.113.4"])?;
    nodes[1].start(&["--iface=tunnel", "--announce=0.0.0.0/0"])?;
    nodes.iter_mut().try_for_each(Node::wait_until_up)?;
    let [near, gateway] = &nodes;
    near.netns.run("bridge fdb append 00:00:00:00:00:00 dev tunnel dst 203.0.113.3")?;
    wait_for_routes(near, 1)?;
    time_to_flow(near, gateway)?;
    interrupt::wait_for("the new peer", PATIENCE, || {
        Ok(near.netns.run("ping -c1 -W0.2 -I mesh0 203.0.113.3").is_err() && near.counter("drop_not_mesh")? > 0)
    })?;
    let before = [near.counter("wrapped")?, near.counter("drop_not_mesh")?];

    near.netns.ip("route del default via 100.64.0.2")?;
    let flow = Flow::start(near, gateway, 100)?;
    wait_for_problems(near, &["tunnel_route 203.0.113.2", "tunnel_route 203.0.113.3", "tunnel_route 203.0.113.4"])?;
    interrupt::wait_for("the tunnel's packets", PATIENCE, || Ok(near.counter("drop_not_mesh")? >= before[1] + 5))?;
    assert_eq!(near.counter("wrapped")?, before[0]);
    near.netns.ip("route add default via 100.64.0.2")?;
    wait_for_problems(near, &[])?;
    time_to_flow(near, gateway).and(flow.finish()).map(drop)
}

/// strace holds back every message that the daemon sends on one of its netlink sockets.
#[test]
fn a_netlink_call_that_hangs_delays_no_probe_and_no_route() -> Result<()> {
    let flags = |node: u8| if node == 4 { lan_flags(4) } else { String::new() };
    let mesh = mesh_where("diamond", &MeshOptions::default(), flags)?;
    let (source, sink) = (mesh.node(1)?, mesh.node(4)?);
    wait_for_routes(source, 2)?;
    let (pid, trace) = (source.pid().unwrap(), mesh.workdir().path().join("trace"));
    let sockets = fs::read_to_string(format!("/proc/{pid}/net/netlink"))?;
    let inodes = sockets.lines().skip(1).filter_map(|line| line.split_whitespace().last());
    let mut strace = Command::new("strace");
    strace.args(inodes.map(|inode| format!("--trace-path=socket:[{inode}]"))).arg("-fqqo").arg(&trace);
    strace.args(["--trace=sendto,sendmsg", "--inject=sendto,sendmsg:delay_enter=120s", &format!("--attach={pid}")]);
    let mut strace = strace.stderr(Stdio::null()).spawn()?;
    let result = (|| {
        let is_traced = |task: fs::DirEntry| {
            fs::read_to_string(task.path().join("status")).is_ok_and(|it| !it.contains("TracerPid:\t0"))
        };
        interrupt::wait_for("strace", PATIENCE, || {
            Ok(fs::read_dir(format!("/proc/{pid}/task"))?.flatten().all(is_traced))
        })?;
        source.netns.run("ip route flush proto 120")?;
        interrupt::wait_for("a call to hang", PATIENCE, || Ok(fs::read_to_string(&trace)?.contains("sendto(")))?;

        let flow = Flow::start(source, sink, 100)?;
        interrupt::wait_for("probes", PATIENCE, || Ok(source.counter("echoes_sent")? >= 5))?;
        let relayed = mesh.counter("forwarded_xdp")?;
        let (used, spare) = if relayed[1] > relayed[2] { (2, 3) } else { (3, 2) };
        mesh.cut(1, used)?;
        let is_repaired = || Ok(mesh.node(spare)?.counter("forwarded_xdp")? > relayed[usize::from(spare) - 1] + 50);
        interrupt::wait_for("the repair", PATIENCE, is_repaired)?;
        assert_eq!(kernel_routes(source)?.len(), 1, "the call no longer hangs");
        flow.finish().map(drop)
    })();
    kill_process(Pid::from_child(&strace), Signal::KILL)?;
    strace.wait()?;
    result.and_then(|()| wait_for_routes(source, 2))
}
