//! Small runs in ns-3 and ns-2.

use xdpmesh_lab::radio::Report;

use crate::support::{assert_refused, json, keys};

const OURS: [&str; 7] = ["dos", "dir", "ecmf", "aodv", "mraodv", "mnh", "dsr"];
const THEIRS: [&str; 5] = ["ns3-aodv", "ns3-dsr", "ns3-olsr", "ns2-aodv", "ns2-dsr"];
const MOVING: &str = "--movement relay-leaves.ns";

#[track_caller]
fn radio(flags: &str, input: &str) -> Report {
    serde_json::from_slice(&json(&format!("radio {flags}"), input, 0)).unwrap()
}

#[track_caller]
fn scripted(flags: &str, script: &str) -> Report {
    radio(&format!("{flags} --duration 30 --script /dev/stdin"), script)
}

fn flow(from: usize, to: usize, interval: f64, start: f64) -> String {
    format!(
        "set a{from} [new Agent/CBR]\nset a{to} [new Agent/Null]\n$ns_ attach-agent $node_({from}) $a{from}\n\
         $ns_ attach-agent $node_({to}) $a{to}\n$ns_ connect $a{from} $a{to}\n$a{from} set packetSize_ 512\n\
         $a{from} set interval_ {interval}\n$ns_ at {start} \"$a{from} start\"\n"
    )
}

#[test]
fn dos_delivers_as_much_as_ns2s_aodv_with_fewer_control_frames() {
    let run = |protocol: &str| {
        radio(&format!("--protocol {protocol} --nodes 20 --area 800x300 --flows 5 --duration 60"), "").run
    };
    let [dos, aodv] = ["dos", "ns2-aodv"].map(run);
    println!("{}\n{}", dos.table(), aodv.table());
    assert_eq!((dos.packets_sent, dos.table_loops, dos.probe_load), (aodv.packets_sent, 0, Some(0.0)));
    assert!(
        dos.delivery_ratio >= Some(0.98) && aodv.delivery_ratio >= Some(0.95) && dos.network_load < aodv.network_load
    );
    assert!(dos.counters["forwarded_xdp"] > 100 && dos.counters["mac_failures"] > 0, "it relayed, and links broke");
}

#[test]
fn both_kinds_of_detection_find_the_relay_gone() {
    for protocol in OURS {
        let [mac, echo] = ["mac", "echo"]
            .map(|kind| scripted(&format!("{MOVING} --protocol {protocol} --detection {kind}"), "1 send 0 2 25").run);
        assert!(mac.packets_received >= 99 && mac.probe_load == Some(0.0), "{}", mac.table());
        assert!(echo.packets_received >= 97 && (1.0..2.0).contains(&echo.probe_load.unwrap()), "{}", echo.table());
        for run in [mac, echo] {
            assert!(run.counters["link_failures"] > 0 && run.counters["forwarded_xdp"] >= 95, "{:?}", run.counters);
        }
    }
}

#[test]
fn every_contender_takes_two_hops_of_the_same_length_of_time() {
    for protocol in THEIRS.into_iter().chain(["dos"]) {
        let run = scripted(&format!("{MOVING} --protocol {protocol}"), "7 send 0 2 4").run;
        assert_eq!((run.packets_sent, run.packets_received, run.data_hops), (16, 16, Some(2.0)), "{}", run.table());
        assert!((0.003..0.03).contains(&run.latency_s.unwrap()) && run.network_load > Some(0.0), "{}", run.table());
    }
}

/// Neither simulator's AODV gets its MAC's failure reports unless the lab connects them.
#[test]
fn the_baselines_find_the_relay_gone_too() {
    for protocol in ["ns2-aodv", "ns2-dsr", "ns3-dsr", "ns3-aodv --detection echo"] {
        let run = scripted(&format!("{MOVING} --protocol {protocol}"), "1 send 0 2 25").run;
        assert!(run.packets_received >= 90, "{}", run.table());
    }
    // Without hellos, ns-3's AODV acts on the MAC's reports only at a relay.
    let run = scripted("--topology ring:5 --protocol ns3-aodv", "1 send 1 3 25\n10 cut 2 3").run;
    assert!(run.packets_received >= 90, "{}", run.table());
}

#[test]
fn tcp_is_as_fast_over_our_routers_as_in_either_simulator() {
    for protocol in ["dos", "ecmf", "dsr", "ns3-aodv", "ns3-olsr", "ns2-aodv"] {
        let report = radio(&format!("{MOVING} --protocol {protocol} --traffic tcp-1-flow.tcl --duration 10"), "");
        // The transfer runs for 3 s of the 10. Two hops with RTS and CTS carry about 350 kbit/s.
        assert!((85e3..125e3).contains(&report.goodput_bps.unwrap()), "{}", report.table());
        assert!(report.run.delivery_ratio > Some(0.85), "{}", report.table());
    }
}

/// Node 0 sends to 1, and 2 to 3, as fast as they can.
#[test]
fn range_carrier_sense_and_capture_are_the_same_in_both_simulators() {
    let delivered = |protocol: &str, places: [i32; 4], flags: &str| {
        let folder = tempfile::tempdir().unwrap();
        let (movement, traffic) = (folder.path().join("places"), folder.path().join("flows"));
        let place = |(node, x)| format!("$node_({node}) set X_ {x}\n$node_({node}) set Y_ 0\n");
        std::fs::write(&movement, places.into_iter().enumerate().map(place).collect::<String>()).unwrap();
        std::fs::write(&traffic, flow(0, 1, 0.002, 0.0) + &flow(2, 3, 0.002, 0.2)).unwrap();
        let files = format!("--movement {} --traffic {}", movement.display(), traffic.display());
        radio(&format!("--protocol {protocol} {files} --duration 2 {flags}"), "").run.packets_received
    };
    // One link carries about 265 packets a second.
    for (places, flags, expected) in [
        ([0, -251, 5000, 5251], "", 0..1),
        ([0, -250, 551, 801], "", 950..1100),
        ([0, -250, 549, 799], "", 480..600),
        ([0, -250, 549, 799], "--carrier-sense 500", 950..1100),
    ] {
        for protocol in ["aodv", "ns2-aodv"] {
            let count = delivered(protocol, places, flags);
            assert!(expected.contains(&count), "{protocol} {places:?} {flags}: {count}");
        }
    }
    // Node 2 is hidden from 0, and 12 dB weaker at 1.
    for protocol in ["aodv", "ns2-aodv"] {
        let [survives, collides] =
            [10, 14].map(|db| delivered(protocol, [0, 200, 600, 800], &format!("--capture {db}")));
        assert!(survives > collides, "{protocol}: {survives} and {collides}");
    }
}

/// Nodes 2 and 3 hear each flood at the same instant, and only their backoffs set them apart.
#[test]
fn the_relays_of_a_flood_do_not_send_at_once() {
    let links = "nodes 4\n0 link 1 2\n0 link 1 3\n0 link 2 3\n0 link 2 4\n0 link 3 4";
    let run = scripted("--protocol ecmf", &format!("{links}\n1 send 1 4 10")).run;
    assert_eq!((run.packets_received, run.counters["discoveries"]), (40, 1), "{}", run.table());
}

#[test]
fn ecmf_does_not_flood_the_queue_behind_a_broken_link() {
    let report = radio(&format!("{MOVING} --protocol ecmf --traffic /dev/stdin --duration 20"), &flow(0, 2, 0.01, 1.0));
    let count = |name: &str| report.run.counters[name];
    assert!(count("link_failures") > 0 && count("queue_drops") > 10 && count("flooded") < 10, "{}", report.table());
    assert!(report.run.delivery_ratio > Some(0.95), "{}", report.table());
}

#[test]
fn a_topology_and_a_script_decide_who_hears_whom() {
    let script = "1 send 1 3 25\n5 cut 2 3\n10 heal 2 3\n15 crash 2\n20 reboot 2";
    let run = scripted("--topology line:3 --detection echo", script).run;
    // 60 packets are sent while the path works. A search that outlasts an outage adds the few that it has held.
    assert!((55..=75).contains(&run.packets_received) && run.counters["discoveries_failed"] >= 2, "{}", run.table());
    let lossy = scripted("--topology line:2 --loss 20%", "1 send 1 2 25").run;
    assert!(lossy.packets_received >= 98 && lossy.latency_s > Some(0.003), "the MAC tries again: {}", lossy.table());
}

#[test]
fn the_same_seed_gives_the_same_bytes_and_the_report_keeps_its_fields() {
    let run = |seed: u8| {
        json(&format!("radio --nodes 8 --area 500x300 --flows 3 --flow-length 3 --duration 10 --seed {seed}"), "", 0)
    };
    let first = run(1);
    assert!(first == run(1) && first != run(2));
    let report: serde_json::Value = serde_json::from_slice(&first).unwrap();
    assert!(report["flows"].as_u64() > Some(3), "a flow that ends is followed by another");
    assert_eq!(
        keys(&report),
        "control_bytes counters data_hops delivery_ratio duplicates_received duration_s first_loop flows format_version \
         goodput_bps latency_s loop_ratio model network_load nodes packets_received packets_sent probe_load protocol \
         search_lasts_s seed settings table_changes table_loops without"
    );
}

#[test]
fn bad_input_gets_one_line_that_names_its_cause() {
    let script = "--topology line:3 --script /dev/stdin";
    let tcp = format!("{MOVING} --traffic /dev/stdin");
    let connection = include_str!("data/tcp-1-flow.tcl");
    for (flags, input, expected) in [
        ("--bit-rate 54", "", "802.11b has 1, 2, 5.5 and 11"),
        ("--capture loud", "", "or sinr"),
        ("--carrier-sense 100", "", "less than the range of 250 m"),
        ("--nodes 2001", "", "takes 2000 nodes"),
        ("--tcp --size 1400", "", "a TCP segment has room for 1332 bytes"),
        ("--protocol ns3-olsr --detection echo", "", "ns3-olsr has no --detection echo"),
        ("--protocol ns2-dsr --topology line:3", "", "ns2-dsr has no fixed links"),
        ("--protocol dos --no-reply-suppression", "", "only --protocol dsr"),
        ("--output relay-leaves.ns", "", "would overwrite relay-leaves.ns"),
        ("--output nowhere/result.json", "", "cannot write nowhere/result.json"),
        (script, "1 reboot 2", "add --detection echo"),
        (script, "1 link 1 3 delay=5ms", "the radio decides"),
        (&tcp, &connection.replace("window_ 32", "window_ 0"), "/dev/stdin:2: `0` is not a count"),
        (&tcp, &connection.replace("window_", "interval_"), "/dev/stdin:2: TCP has no `interval_`"),
        (&tcp, &connection.replace("$node_(2)", "$node_(0)"), "it sends to its own node"),
    ] {
        assert_refused(&format!("radio {flags}"), input, expected);
    }
}

#[test]
fn a_group_reaches_moving_members_for_fewer_frames_than_plain_flooding_takes() {
    let run = |flags: &str| {
        let common = "--nodes 20 --area 700x300 --senders 4 --rate 2 --size 64 --duration 30 --detection radio";
        let run = radio(&format!("{common} {flags}"), "").run;
        let frames = run.counters["data_frames"] + run.counters["other_frames"];
        assert!(run.counters["multicast_relayed"] > 100, "{}", run.table());
        (run.delivery_ratio.unwrap(), frames, run.counters["multicast_pruned"])
    };
    let [ours, plain] = ["", "--plain-flooding"].map(run);
    assert!(ours.0 >= 0.95 && 2 * ours.1 <= plain.1 && ours.2 > 0 && plain.2 == 0, "{ours:?}, {plain:?}");
}
