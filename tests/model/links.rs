//! Links with a quality or a rate, in `sim` and in `radio`.

use std::io::Write;

use tempfile::NamedTempFile;
use xdpmesh_lab::sim::Report;

use crate::support::{assert_refused, json};

/// Writes a topology of one link from node 1 to node 2, with further `keys`.
fn topology(keys: &str) -> NamedTempFile {
    let mut file = NamedTempFile::new().unwrap();
    write!(file, r#"{{"links": [{{"source": 1, "target": 2, {keys}}}]}}"#).unwrap();
    file
}

#[track_caller]
fn run(command: &str, keys: &str, script: &str) -> Report {
    let file = topology(keys);
    let line = format!("{command} --duration 30 --topology {} --script /dev/stdin", file.path().display());
    serde_json::from_slice(&json(&line, script, 0)).unwrap()
}

const PLAIN: &str = r#""type": "wifi""#;
const FLOW: &str = "1 send 1 2 25\n";

#[test]
fn retries_hide_a_poor_quality_at_a_cost_in_time_but_do_not_hide_loss() {
    let plain = run("sim", PLAIN, FLOW);
    assert!(!plain.counters.contains_key("mac_retries"));
    assert_eq!(run("sim", r#""source_tq": 1, "target_tq": 1"#, FLOW), plain);

    let poor = run("sim", r#""source_tq": 0.6"#, FLOW);
    assert!(poor.counters["mac_retries"] > 40, "{:?}", poor.counters);
    assert!(poor.packets_received >= 98 && poor.latency_s > plain.latency_s, "{}", poor.table());
    assert_eq!(run("sim", PLAIN, &format!("0 link 1 2 one-way quality=60%\n{FLOW}")), poor);

    let lossy = run("sim --no-salvage", r#""source_tq": 0.99"#, &format!("0 link 1 2 one-way loss=40%\n{FLOW}"));
    assert!((30..75).contains(&lossy.packets_received), "{}", lossy.table());
}

#[test]
fn a_rate_gives_each_frame_its_transmission_time_until_heal() {
    let latency = |keys, steps| run("sim", keys, &format!("{steps}\n{FLOW}")).latency_s.unwrap();
    let (plain, slow) = (latency(PLAIN, ""), latency(r#""rate": "100kbit""#, ""));
    // A packet's frame has 106 bytes, which take 8.48 ms.
    assert!((0.00848..0.012).contains(&(slow - plain)), "{plain} {slow}");
    assert_eq!(latency(PLAIN, "0 link 1 2 rate=100kbit"), slow);
    assert_eq!(latency(r#""bandwidth_mbit": 0.1"#, "0.5 heal 1 2\n0 link 1 2 rate=1gbit"), slow);
}

#[test]
fn an_overloaded_link_fills_its_queue_and_drops_the_rest() {
    // Each flow offers 4.4 Mbit/s, and a frame takes 4.4 ms.
    let report = run("sim --flows 1 --rate 1000", r#""rate": "1mbit""#, "0 link 1 2");
    assert!(report.counters["queue_drops"] > 1000, "{:?}", report.counters);
    assert!((1000..=6770).contains(&report.packets_received), "{}", report.table());
}

#[test]
fn a_crash_or_a_cut_loses_the_frames_that_wait() {
    // The second packet takes 0.85 s.
    let received = |fault| {
        let script = format!("1 send 1 2\n1.1 link 1 2 rate=1kbit\n1.1 send 1 2\n{fault}");
        run("sim", PLAIN, &script).packets_received
    };
    assert_eq!(["", "1.2 crash 1", "1.2 cut 1 2"].map(received), [2, 1, 1]);
}

#[test]
fn the_radio_sends_to_each_station_at_its_links_rate() {
    let latency =
        |flags, keys, steps| run(&format!("radio {flags}"), keys, &format!("{steps}\n1 send 1 2 5")).latency_s.unwrap();
    let (usual, fast) = (latency("", PLAIN, ""), latency("--bit-rate 11", PLAIN, ""));
    assert!(fast < usual);
    assert_eq!(latency("", r#""rate": "11mbit""#, ""), fast);
    assert_eq!(latency("", PLAIN, "0 link 1 2 rate=11mbit"), fast);
    assert_eq!(latency("", PLAIN, "0 link 1 2 rate=11mbit\n0.5 heal 1 2"), usual);
    let [forth, back] = [r#""source_rate": "11mbit""#, r#""target_rate": "11mbit""#].map(|keys| latency("", keys, ""));
    assert!(forth < back, "only the sender's rate speeds the data up");
}

#[test]
fn a_bad_quality_or_rate_is_refused_in_one_line() {
    let scripted = "--topology line:2 --script /dev/stdin";
    for (command, step, expected) in [
        ("sim", "rate=11", "/dev/stdin:1: `rate=11`: expected a rate in kbit, mbit or gbit"),
        ("sim", "quality=2", "/dev/stdin:1: `quality=2`: expected 0 to 1"),
        ("radio", "rate=54mbit", "the link from 1 to 2 has 54 Mbit/s, but 802.11b has only 1, 2, 5.5 and 11"),
        ("radio", "quality=0.5", "the radio decides a link's quality"),
    ] {
        assert_refused(&format!("{command} {scripted}"), &format!("0 link 1 2 {step}"), expected);
    }
    let file = topology(r#""target_rate": "6mbit""#);
    assert_refused(&format!("radio --topology {}", file.path().display()), "", "from 2 to 1 has 6 Mbit/s");
}
