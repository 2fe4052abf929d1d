use std::fmt::Debug;

use super::*;
use crate::sim::{Action, Cbr, Ends, Path, Point, Step};

const MOVEMENT: &str = r#"$node_(0) set X_ 10.0
$node_(0) set Y_ 20.0
$node_(0) set Z_ 0.0
$node_(1) set X_ 0
$node_(1) set Y_ 0
$ns_ at 1.0 "$node_(0) setdest 40.0 60.0 5.0"
$ns_ at 6.0 "$node_(0) setdest 25.0 0.0 10.0"
$ns_ at 2.0 "$node_(1) set X_ 7e2"
"#;

const TRAFFIC: &str = r#"set udp_(0) [new Agent/UDP]
$ns_ attach-agent $node_(1) $udp_(0)
set null_(0) [new Agent/Null]
$ns_ attach-agent $node_(0) $null_(0)
set cbr_(0) [new Application/Traffic/CBR]
$cbr_(0) set packetSize_ 512
$cbr_(0) set interval_ 0.25
$cbr_(0) set random_ 1
$cbr_(0) set maxpkts_ 10000
$cbr_(0) attach-agent $udp_(0)
$ns_ connect $udp_(0) $null_(0)
$ns_ at 2.5 "$cbr_(0) start"
"#;

const GRAPH: &str = r#"{"links": [
  {"source": 2, "target": 10},
  {"source": 2, "target": 1}
]}
"#;

const SCRIPT: &str = "version 1
0.500 send 0 1 2.5
1.000 link 1 0 one-way delay=2ms jitter=30ms loss=0.1 duplication=0.05
2.000 cut 0 1
3.000 heal 0 1 one-way
4.000 crash 1
5.000 reboot 1
";

fn text(content: impl AsRef<[u8]>) -> Text {
    Text::decode("in.txt", content.as_ref()).unwrap()
}

fn two() -> Names {
    Names::numbered(0, 2).unwrap()
}

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// Returns variants of `clean`, as other people and programs might save it.
fn untidy(clean: &str, comment: &str) -> Vec<Vec<u8>> {
    let utf16 = |bytes: fn(u16) -> [u8; 2]| format!("\u{feff}{clean}").encode_utf16().flat_map(bytes).collect();
    let texts = [
        clean.replace('\n', "\r\n"),
        clean.replace('\n', "\r"),
        format!("\u{feff}{}\u{1a}", clean.trim_end()),
        format!("{comment} a \"title\n\n{}", clean.replace('\n', &format!(" {comment} why\n\n"))),
        clean.replace(' ', " \t").replace('\n', " \n  "),
    ];
    let latin_1 = [comment.as_bytes(), b" caf\xe9\n", clean.as_bytes()].concat();
    texts
        .into_iter()
        .map(String::into_bytes)
        .chain([utf16(u16::to_le_bytes), utf16(u16::to_be_bytes), latin_1])
        .collect()
}

#[track_caller]
fn assert_read_alike<T: Debug + PartialEq>(
    clean: &str,
    others: impl IntoIterator<Item = Vec<u8>>,
    read: impl Fn(&Text) -> Result<T>,
) {
    for other in others {
        assert_eq!(read(&text(&other)).unwrap(), read(&text(clean)).unwrap(), "{}", String::from_utf8_lossy(&other));
    }
}

#[track_caller]
fn assert_faults<T: Debug>(clean: &str, cases: &[(&str, &str, &str)], read: impl Fn(&Text) -> Result<T>) {
    for &(old, new, fault) in cases {
        assert!(clean.contains(old), "{old}");
        for ending in ["\n", "\r\n"] {
            let error = format!("{:#}", read(&text(clean.replacen(old, new, 1).replace('\n', ending))).unwrap_err());
            assert!(error.starts_with(fault), "{new}: {error}");
        }
    }
}

#[test]
fn a_node_moves_as_in_ns_2() {
    let (_, tracks) = read_movement(&text(MOVEMENT)).unwrap();
    let places = [(0, 1000), (0, 6000), (0, 8000), (0, 99_000), (1, 1999), (1, 2000)];
    let places = places.map(|(node, at)| tracks[node].position(ms(at))).map(|Point { x, y }| (x, y));
    assert_eq!(places, [(10.0, 20.0), (25.0, 40.0), (25.0, 20.0), (25.0, 0.0), (0.0, 0.0), (700.0, 0.0)]);
}

#[test]
fn untidy_movement_reads_like_clean() {
    let god = "set god_ [God instance]\n$god_ set-dist 0 1 16777215\n$ns_ at 3.5 \"$god_ set-dist 0 1 1\"\n";
    let shuffled: String = MOVEMENT.lines().rev().flat_map(|line| [line, "\n"]).collect();
    let named = MOVEMENT.replace("(0)", "(car9)").replace("(1)", "(car10)");
    let others = [format!("{god}{MOVEMENT}{god}"), shuffled, named].map(String::into_bytes);
    assert_read_alike(MOVEMENT, untidy(MOVEMENT, "#").into_iter().chain(others), |text| Ok(read_movement(text)?.1));
}

#[test]
fn bad_movement_is_named_by_line() {
    let cases = [
        ("20.0", "20,0", "in.txt:2: `20,0` is not a number"),
        ("20.0", "NaN", "in.txt:2: `NaN` is not a number"),
        ("20.0", "1e300", "in.txt:2: `1e300` is too large"),
        ("at 1.0", "at -1", "in.txt:6: `-1` is not a time"),
        ("60.0 5.0", "60.0 -5", "in.txt:6: the speed -5 is negative"),
        ("60.0 5.0", "60.0", "in.txt:6: expected `$node_(N) set X_ x`"),
        ("$node_(1) set X_ 0", "node1 set X_ 0", "in.txt:4: `node1` is not of the form"),
        ("$node_(1) set Y_ 0", "", "in.txt:4: node `1` has no X_ and Y_"),
        (MOVEMENT, "# empty", "in.txt: a mesh has 2 to 65534 nodes, not 0"),
    ];
    assert_faults(MOVEMENT, &cases, read_movement);
    assert!(
        Text::decode("in.gz", b"\x1f\x8b\x08\0").is_err_and(|error| error.to_string().contains("in.gz is not text"))
    );
}

#[test]
fn traffic_has_its_values() {
    let read = |content: &str| read_traffic(&text(content), &two()).unwrap();
    let (start, stop, interval) = (ms(2500), Duration::MAX, ms(250));
    let flow = Cbr { from: 1, to: 0, start, stop, interval, size: 512, dithered: true, max_packets: 10_000 };
    assert_eq!(read(TRAFFIC), [flow]);
    assert_eq!(read(&TRAFFIC.replace("interval_ 0.25", "rate_ 16.384Kb")), [flow]);
    let twice = format!("{TRAFFIC}$ns_ at 9 \"$cbr_(0) start\"\n$ns_ at 4 \"$cbr_(0) stop\"");
    assert_eq!(read(&twice), [Cbr { stop: ms(4000), ..flow }, Cbr { start: ms(9000), max_packets: 9994, ..flow }]);
}

#[test]
fn untidy_traffic_reads_like_clean_and_finds_named_nodes() {
    assert_read_alike(TRAFFIC, untidy(TRAFFIC, "#"), |text| read_traffic(text, &two()));
    let by_name = TRAFFIC.replace("node_(0)", "node_(barn)").replace("node_(1)", "node_(roof)");
    assert_read_alike(TRAFFIC, [by_name.into_bytes()], |text| read_traffic(text, &Names::new(["roof", "barn"])?));
    for ids in [["1", "2"], ["0000", "0001"]] {
        assert_eq!(
            read_traffic(&text(TRAFFIC), &Names::new(ids).unwrap()).unwrap(),
            read_traffic(&text(TRAFFIC), &two()).unwrap()
        );
    }
}

#[test]
fn bad_traffic_is_named_by_line() {
    let cases = [
        ("$node_(1)", "$node_(50)", "in.txt:2: there is no node `50`: the mesh has `0` to `1`"),
        ("$node_(1)", "$node_(0)", "in.txt:5: `cbr_(0)`: it sends to its own node"),
        (
            "[new Agent/UDP]",
            "[$ns_ create-connection TCP $node_(1) TCPSink $node_(0) 0]",
            "in.txt:1: the simulator has no TCP",
        ),
        ("set null_(0)", "set udp_(0)", "in.txt:3: `udp_(0)` is made a second time"),
        ("512", "1473", "in.txt:6: `1473` is not a size from 4 to 1472"),
        ("0.25", "0", "in.txt:5: `cbr_(0)`: its packets are less than"),
        ("interval_ 0.25", "rate_ 0", "in.txt:7: `0` is not a rate"),
        ("interval_", "intervall_", "in.txt:7: `intervall_` is not a setting"),
        ("\"$cbr_(0) start", "\"$cbr_(1) start", "in.txt:12: no line above makes `$cbr_(1)`"),
        ("start", "stop", "in.txt:5: `cbr_(0)`: it is never started"),
        ("$ns_ connect $udp_(0) $null_(0)", "", "in.txt:5: `cbr_(0)`: it is connected to no node"),
        (TRAFFIC, "", "in.txt has no CBR flow"),
    ];
    assert_faults(TRAFFIC, &cases, |text| read_traffic(text, &two()));
}

#[test]
fn every_spelling_of_a_topology_reads_alike() {
    assert_eq!(Graph::read(&text(GRAPH)).unwrap().links, [(0, 1), (1, 2)].into());
    let netjson = r#"{"type": "NetworkGraph", "protocol": "olsr", "version": null, "metric": "etx", "label": "a // b # c",
        "nodes": [{"id": "10.0.0.10"}, {"id": "10.0.0.1", "label": "x"}, {"id": "10.0.0.2"}],
        "links": [{"source": "10.0.0.1", "target": "10.0.0.2", "cost": 1.0}, {"source": "10.0.0.2", "target": "10.0.0.1", "cost": 1.2},
                  {"source": "10.0.0.10", "target": "10.0.0.2", "cost": 1.0}, {"source": "10.0.0.2", "target": "10.0.0.2", "cost": 0}]}"#;
    let others = [
        netjson.to_owned(),
        GRAPH.replacen('2', "\"2\"", 1).replace("10", "10.0"),
        GRAPH.replace("10", "\"c\"").replace('2', "\"b\"").replace('1', "\"a\""),
        format!("/* two\nlines */{GRAPH}"),
    ];
    let others = untidy(GRAPH, "//").into_iter().chain(untidy(GRAPH, "#")).chain(others.map(String::into_bytes));
    assert_read_alike(GRAPH, others, |text| Ok(Graph::read(text)?.links));
}

#[test]
fn a_bad_topology_is_named_by_line() {
    let cases = [
        ("\"target\": 1}", "\"to\": 1}", "in.txt:3: missing field `target`"),
        ("10", "null", "in.txt:2: a node's ID is a number or a name, not `null`"),
        ("10},", "10} /* a\nb\n */", "in.txt:5: expected `,` or `]`"),
        ("10", "/ 10", "in.txt:2: expected value"),
        ("links", "edges", "in.txt:4: missing field `links`"),
        ("]}", "", "in.txt:5: EOF"),
    ];
    assert_faults(GRAPH, &cases, Graph::read);
}

/// Returns the qualities from node `a` to node `b` and back, in a file with this metric and these links.
fn qualities(metric: &str, links: &[&str]) -> [Option<f64>; 2] {
    let links: Vec<_> = links.iter().map(|link| link.split_once(' ').unwrap()).collect();
    let link =
        |&(ends, keys): &(&str, &str)| format!(r#"{{"source": "{}", "target": "{}", {keys}}}"#, &ends[..1], &ends[1..]);
    let links: Vec<_> = links.iter().map(link).collect();
    let network = Network::read(&text(format!(r#"{{"metric": {metric}, "links": [{}]}}"#, links.join(",")))).unwrap();
    [(0, 1), (1, 0)].map(|direction| network.phys.get(&direction)?.quality)
}

#[test]
fn each_direction_has_its_tq() {
    assert_eq!(qualities("null", &[r#"ab "source_tq": 0.9, "target_tq": "40%""#]), [Some(0.9), Some(0.4)]);
    assert_eq!(qualities("null", &[r#"ba "source_tq": 0.9, "target_tq": null"#]), [None, Some(0.9)]);
    assert_eq!(qualities("null", &[r#"ab "properties": {"tq": 0.5, "target_tq": 0}"#]), [Some(0.5), Some(0.0)]);
    assert_eq!(qualities("null", &[r#"ab "tq": 0.5"#, r#"ab "tq": 1"#, r#"ab "tq": 0.7"#]), [None, None]);
}

#[test]
fn a_cost_is_a_quality_only_under_etx_or_tq() {
    assert_eq!(qualities(r#""ETX""#, &[r#"ab "cost": 4"#]), [Some(0.5); 2]);
    assert_eq!(qualities(r#""etx_ff""#, &[r#"ab "cost": 16"#, r#"ba "cost": 4"#]), [Some(0.25), Some(0.5)]);
    assert_eq!(qualities(r#""etx""#, &[r#"ab "cost": 0.1"#]), [None; 2]);
    assert_eq!(qualities(r#""hops""#, &[r#"ab "cost": "any""#]), [None; 2]);
    for [poor, perfect] in [["0.2", "1"], ["51", "255"], ["5.000", "1.000"]] {
        let links = [format!(r#"ab "cost": {poor}"#), format!(r#"ba "cost": {perfect}"#)];
        assert_eq!(qualities(r#""TQ""#, &[&links[0], &links[1]]), [Some(0.2), None], "{poor}");
    }
}

#[test]
fn a_bad_quality_or_rate_is_named_by_line() {
    let clean = r#"{"metric": "tq", "links": [
        {"source": 1, "target": 2, "source_tq": 0.9, "rate": "2mbit", "cost": 0.5},
        {"source": 2, "target": 3, "bandwidth_mbit": 11, "cost": 0.25}]}"#;
    assert_read_alike(clean, untidy(clean, "//"), Network::read);
    let cases = [
        ("0.9", "230", "in.txt:2: the link quality `230`: expected 0 to 1"),
        ("\"2mbit\"", "2", "in.txt:2: the rate `2`: expected a rate in kbit"),
        ("11", "0", "in.txt:3: the bandwidth `0`: expected a rate from 1kbit"),
        ("0.25", "-1", "in.txt:3: the cost `-1`: expected a number from 0 up"),
        ("0.25", "200", "in.txt: the TQs mix scales"),
    ];
    assert_faults(clean, &cases, Network::read);
}

#[test]
fn a_version_1_script_reads_and_prints_back() {
    let read = |text: &Text| read_script(text, &two(), Path::SOUND);
    let steps = read(&text(SCRIPT)).unwrap();
    let path = Path { delay: ms(2), jitter: ms(30), loss: 0.1, duplication: 0.05 };
    assert_eq!(steps[1], Step { at: ms(1000), action: Action::Link(Ends { from: 1, to: 0, one_way: true }, path) });
    assert!(steps.iter().map(|step| step.line(&two())).eq(SCRIPT.lines().skip(1)));
    let others =
        [SCRIPT.to_uppercase(), SCRIPT.replace("0.1", "10%").replace("0.500", "500ms")].map(String::into_bytes);
    assert_read_alike(SCRIPT, untidy(SCRIPT, "#").into_iter().chain(others), read);
}

#[test]
fn a_bad_script_is_named_by_line() {
    let cases = [
        ("version 1", "version 2", "in.txt:1: this xdpmesh-lab reads version 1, not `2`"),
        (SCRIPT, "", "in.txt has no action"),
        ("version 1", "nodes 3", "in.txt:1: the mesh has 2 nodes"),
        ("0.500", "soon", "in.txt:2: `soon`: expected 0 to"),
        ("loss=0.1", "loss=10", "in.txt:3: `loss=10`: expected 0 to 1"),
        ("loss=0.1", "los=0.1", "in.txt:3: `los=0.1`: expected delay="),
        ("cut 0 1", "cut 1 1", "in.txt:4: it names node `1` twice"),
        ("cut 0 1", "cut 0 1 2", "in.txt:4: expected `send"),
        ("crash 1", "crash \x1b[2J", "in.txt:6: there is no node ` [2J`"),
    ];
    assert_faults(SCRIPT, &cases, |text| read_script(text, &two(), Path::SOUND));
}

/// Each case replaces a few words of a sound file with other words from it, or with extreme values.
#[test]
fn a_mangled_file_is_read_or_named_in_one_line() {
    use rand::seq::IndexedRandom;
    use rand::{RngExt, SeedableRng};

    const EXTREMES: [&str; 10] =
        ["", "-0 ", "1e308 ", "18446744073709551616 ", "nan ", "\"", "(", "é\n", "{[", "0.0000000001 "];
    type Reader = fn(&Text) -> Result<()>;
    let readers: [(&str, Reader); 4] = [
        (MOVEMENT, |text| read_movement(text).map(drop)),
        (TRAFFIC, |text| read_traffic(text, &two()).map(drop)),
        (GRAPH, |text| Network::read(text).map(drop)),
        (SCRIPT, |text| read_script(text, &two(), Path::SOUND).map(drop)),
    ];
    let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(1);
    for (clean, read) in readers {
        let words: Vec<&str> = clean.split_inclusive([' ', '\n', '=', '(']).collect();
        let mut refused = 0;
        for _ in 0..2000 {
            let mut mangled = words.clone();
            for _ in 0..rng.random_range(1..3) {
                let pool = if rng.random() { &words[..] } else { &EXTREMES };
                mangled[rng.random_range(0..words.len())] = pool.choose(&mut rng).unwrap();
            }
            if let Err(error) = read(&text(mangled.concat())).map_err(|error| format!("{error:#}")) {
                assert!(error.starts_with("in.txt") && !error.contains('\n'), "{error}");
                refused += 1;
            }
        }
        assert!((1..2000).contains(&refused));
    }
}
