//! The short form of the soak, and a step of the clock.

use std::process::Command;
use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;
use serde_json::{Value, json};
use xdpmesh_lab::{Flow, Node, Workdir, output_of, router_binary, unique_name};

use crate::support::{PROTOCOLS, ping, sampled, side_by_side};

#[test]
fn a_short_soak_ends_with_all_pairs_connected() -> Result<()> {
    side_by_side(sampled(&PROTOCOLS, &["dos", "ecmf", "mraodv"]), |protocol| {
        let mut soak = Command::new(router_binary()?.with_file_name("xdpmesh-lab"));
        soak.args(["soak", "random:10", "--duration=10", "--json", "--protocol", protocol]);
        let report: Value = serde_json::from_str(&output_of(&mut soak, "")?)?;
        assert_eq!([&report["pairs"], &report["unconnected"]], [&json!(90), &json!([])]);
        assert_eq!([&report["lan_pairs"], &report["unconnected_lans"]], [&json!(90), &json!([])]);
        assert_eq!(report["left_behind"], json!([]));
        assert!(
            report["faults"].as_object().unwrap().len() >= 8 && report["packets_arrived"].as_u64() > Some(100),
            "{report}"
        );
        Ok(())
    })
}

/// The kernel has one wall clock for all namespaces, so libfaketime steps only the daemon's view of it.
#[test]
fn a_step_of_the_clock_changes_nothing() -> Result<()> {
    let library = output_of(Command::new("faketime").args(["-m", "-f", "+0", "printenv", "LD_PRELOAD"]), "")?;
    side_by_side(PROTOCOLS, |protocol| {
        let workdir = Workdir::create(&unique_name("test"))?;
        let (offset, key) = (workdir.path().join("offset"), workdir.path().join("key"));
        std::fs::write(&offset, "+0").and(std::fs::write(&key, "a-key-for-this-test"))?;
        let mut nodes = [Node::create(&workdir, 1)?, Node::create(&workdir, 2)?];
        nodes[0].netns.wire("radio0", &nodes[1].netns, "radio0")?;
        let flags = ["--iface=radio0", "--protocol", protocol, "--key-file", key.to_str().unwrap()];
        let faked = [
            ("LD_PRELOAD", library.trim()),
            ("FAKETIME_TIMESTAMP_FILE", offset.to_str().unwrap()),
            ("FAKETIME_NO_CACHE", "1"),
            ("FAKETIME_DONT_FAKE_MONOTONIC", "1"),
        ];
        nodes[0].start_in(&faked, &flags).and(nodes[1].start(&flags))?;
        nodes.iter_mut().try_for_each(Node::wait_until_up)?;
        ping(&nodes[0], &nodes[1], 1)?;
        let flow = Flow::start(&nodes[0], &nodes[1], 200)?;
        for step in ["+20y", "-20y"] {
            std::fs::write(offset.with_extension("new"), step)
                .and(std::fs::rename(offset.with_extension("new"), &offset))?;
            let echoes = nodes[0].counter("echoes_sent")?;
            sleep(Duration::from_millis(1200));
            assert!(nodes[0].counter("echoes_sent")? > echoes + 5);
        }
        let report = flow.finish()?;
        assert_eq!(report.received, report.sent);
        assert_eq!([nodes[0].counter("link_failures")?, nodes[0].counter("discoveries")?], [0, 1]);
        assert!(nodes[0].status()?.uptime_s < 600.0);

        nodes[0].stop(rustix::process::Signal::TERM);
        let years: Vec<u32> = nodes[0].log().lines().filter_map(|line| line.get(..4)?.parse().ok()).collect();
        assert!(years[0] - years[years.len() - 1] >= 19, "the daemon saw the step: {years:?}");
        Ok(())
    })
}
