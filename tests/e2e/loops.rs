//! Planted loops among real routers. `--nocapture` shows the figures.

use anyhow::Result;
use xdpmesh_lab::loops::Report;
use xdpmesh_lab::{Mesh, MeshOptions, RADIO, Workdir, interrupt, output_of, unique_name};

use crate::lab::lab;
use crate::support::{PATIENCE, assert_fails_in_one_line, topology, total, udp_socket};

fn loops(flags: &str) -> Result<Report> {
    let report: Report = serde_json::from_str(&output_of(&mut lab(&format!("loops --json {flags}")), "")?)?;
    println!("{}\n", report.table());
    Ok(report)
}

/// Asserts that each loop ends with the route lifetime. The router's own clock measures that, so the margin only covers
/// a clock tick and a planting that had to wait for a CPU.
fn assert_ends_in_time(report: &Report) {
    for rule in &report.rules {
        let ends = report.route_lifetime_s - 0.1..=report.route_lifetime_s + 0.1;
        assert!(rule.lifetime_s.is_some_and(|time| ends.contains(&time)) && rule.repair_s.is_some(), "{rule:?}");
    }
}

#[test]
fn a_loop_of_2_to_8_nodes_carries_a_packet_round_at_most_once_at_100_000_a_second() -> Result<()> {
    for length in 2..=8 {
        let report =
            loops(&format!("--length {length} --rate 100000 --damping window --route-lifetime 0.6 --reorder 0"))?;
        let [rule] = &report.rules[..] else { panic!("{report:?}") };
        assert_eq!((rule.relayed.len(), rule.ttl_expired), (length, 0));
        assert!(rule.damped > 1000 && rule.relayed.iter().all(|count| (rule.damped..=rule.packets).contains(count)));
        assert_ends_in_time(&report);
    }
    Ok(())
}

#[test]
fn the_workbench_tells_the_rules_apart() -> Result<()> {
    let folder = Workdir::create(&unique_name("test"))?;
    let plot = folder.path().join("loops.svg");
    let flags = "--length 3 --rate 1000 --route-lifetime 0.6 --reorder 480,2,1024";
    let report = loops(&format!("{flags} --plot {}", plot.display()))?;
    assert_ends_in_time(&report);
    let [window, last_k, off, ..] = &report.rules[..] else { panic!("{report:?}") };
    for rule in [window, last_k] {
        assert_eq!((rule.transmissions_per_packet, rule.damped), (3.0, rule.packets), "{rule:?}");
    }
    assert_eq!((off.transmissions_per_packet, off.damped, off.ttl_expired), (63.0, 0, off.packets));

    let mistakes = |rule: &xdpmesh_lab::loops::Outcome| -> Vec<_> {
        rule.reordering.iter().map(|at| (at.depth, at.false_drops > 0, at.missed_duplicates > at.packets / 2)).collect()
    };
    assert_eq!(mistakes(window), [(2, false, false), (480, false, false), (1024, false, true)]);
    assert_eq!(mistakes(last_k), [(2, false, false), (480, true, false), (1024, true, false)]);
    assert_eq!(mistakes(off), [(2, false, true), (480, false, true), (1024, false, true)]);
    let svg = std::fs::read_to_string(plot)?;
    assert!(svg.starts_with("<svg") && svg.contains("last-k (k = 3)") && svg.contains("63.00"));
    Ok(())
}

#[test]
fn a_partial_loop_is_damped_too_and_ends_with_the_first_answer() -> Result<()> {
    let report = loops("--kind partial --length 5 --rate 1000 --damping window,off --route-lifetime 1 --reorder 0")?;
    for (rule, transmissions) in report.rules.iter().zip([5.0, 63.0]) {
        assert_eq!(rule.transmissions_per_packet, transmissions);
        assert!(rule.lifetime_s.is_some_and(|time| time < 0.5), "{rule:?}");
    }
    assert_eq!(report.rules.len(), 2);
    Ok(())
}

#[test]
fn the_workbench_names_a_bad_flag_before_it_starts() {
    for (flags, expected) in [
        ("--length 1", "2..=32"),
        ("--damping window,bloom", "window, last-k, off"),
        ("--plot loops.png", "must end in .svg"),
        ("--plot /no/such/loops.svg", "there is no folder /no/such"),
        ("--route-lifetime 0", "0.5 to 60 seconds"),
    ] {
        assert_fails_in_one_line(&mut lab(&format!("loops {flags}")), expected);
    }
}

#[test]
fn under_dos_the_rule_decides_how_far_a_static_loop_carries_a_packet() -> Result<()> {
    for (rule, relayed, ending) in [
        ("window", [0, 1, 1], "drop_duplicate"),
        ("last-k", [0, 1, 1], "drop_duplicate"),
        // The TTL ends at node 3, and node 2 also relays the ICMP error about that to the source.
        ("off", [0, 32 + 1, 31], "delivered"),
    ] {
        let mut mesh = Mesh::wire(&unique_name("test"), topology("line:3"), &MeshOptions::default())?;
        for (node, next) in [(1, 2), (2, 3), (3, 2)] {
            let route = format!("10.42.0.99,{RADIO},02:00:00:00:00:0{next}");
            mesh.start_router(node, &["--damping", rule, "--static", &route])?;
        }
        udp_socket(mesh.node(1)?)?.send_to(b"round", "10.42.0.99:9")?;
        interrupt::wait_for("the packet's end", PATIENCE, || Ok(total(&mesh, ending)? == 1))?;
        assert_eq!(mesh.counter("forwarded_xdp")?, relayed, "{rule}");
        assert_eq!(total(&mesh, "drop_ttl_expired")?, u64::from(rule == "off"));
        assert_eq!(mesh.node(2)?.status()?.damping, rule);
    }
    Ok(())
}
