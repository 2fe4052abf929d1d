//! What the first release wrote, or users wrote for it, opens whole. The files in fixtures/v1 never change.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;
use std::time::Duration;

use clap::ValueEnum;
use xdpmesh::cli::{ProtocolName, name_of};
use xdpmesh::protocols::Recipe;
use xdpmesh_common::control::{BootId, ETHERTYPE_CONTROL, KIND_ANNOUNCE, KIND_ECHO_REPLY, KIND_ECHO_REQUEST};
use xdpmesh_common::{Mac, MeshAddr, NodeAddr};
use xdpmesh_lab::{output_of, router_binary};
use xdpmesh_routing::edge::Policy;
use xdpmesh_routing::testing::{Effect, Host, Node, node_config};
use xdpmesh_routing::wire::ControlFrame;
use xdpmesh_routing::{Input, Instant, Output, Router, Stat, aodv, dir, dos, dsr, encapsulation};

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/v1");

fn stored(name: &str) -> String {
    fs::read_to_string(format!("{FIXTURES}/{name}")).unwrap()
}

fn output(program: &str, line: &str) -> String {
    let mut command = Command::new(router_binary().unwrap().with_file_name(program));
    output_of(command.args(line.split(' ')).current_dir(FIXTURES), "").unwrap()
}

#[test]
fn a_config_and_its_key_file_stand_for_the_same_flags() {
    for name in ["dos", "ecmf"] {
        let flags = output("xdpmesh", &format!("check-config {name}.toml"));
        assert_eq!(flags.trim(), stored(&format!("{name}.flags")).trim());
    }
}

#[test]
fn a_sweep_has_the_same_runs_and_finds_its_results() {
    let runs = |folder: &str| output("xdpmesh-lab", &format!("sweep sweep.toml --out {folder} --list"));
    let flags =
        |list: String| Vec::from_iter(list.lines().map(|line| line.split_once(" radio ").unwrap().1.to_owned()));
    let empty = tempfile::tempdir().unwrap();
    let folder = empty.path().to_str().unwrap();
    assert_eq!(flags(runs(folder).replace(folder, "results")), flags(stored("sweep.runs")));
    assert_eq!(runs("results").trim(), "");
}

#[test]
fn results_give_the_same_figures() {
    let folder = tempfile::tempdir().unwrap();
    let csv = folder.path().join("out.csv");
    output("xdpmesh-lab", &format!("report results --csv {}", csv.display()));
    // A later release may add columns.
    let cells = |text: &str| {
        let rows: Vec<Vec<&str>> = text.lines().map(|line| line.split(',').collect()).collect();
        let row = |at: usize| rows[0].iter().zip(&rows[at]).map(move |(title, cell)| format!("{at} {title} {cell}"));
        BTreeSet::from_iter((1..rows.len()).flat_map(row))
    };
    let (then, now) = (cells(&stored("results.csv")), cells(&fs::read_to_string(csv).unwrap()));
    assert!(then.len() > 40 && then.is_subset(&now), "{:?}", then.difference(&now));
}

/// The frames of a little-endian pcap file.
fn captured(name: &str) -> Vec<Vec<u8>> {
    let file = fs::read(format!("{FIXTURES}/frames/{name}.pcap")).unwrap();
    let (mut rest, mut frames) = (&file[24..], Vec::new());
    while let Some((header, after)) = rest.split_first_chunk::<16>() {
        let (frame, after) = after.split_at(u32::from_le_bytes(header[8..12].try_into().unwrap()) as usize);
        frames.push(frame.to_vec());
        rest = after;
    }
    frames
}

/// The messages of a body, written again.
fn rewritten(protocol: ProtocolName, body: &[u8]) -> Vec<Vec<u8>> {
    match protocol {
        ProtocolName::Dos => dos::wire::Message::parse_all(body).unwrap().iter().map(|one| one.emit()).collect(),
        ProtocolName::Dir => dir::wire::Message::parse_all(body).unwrap().iter().map(|one| one.emit()).collect(),
        ProtocolName::Dsr => dsr::wire::Packet::parse(body).unwrap().iter().map(|one| one.emit()).collect(),
        _ => aodv::wire::Message::parse(body).unwrap().iter().map(|one| one.emit()).collect(),
    }
}

#[test]
fn captured_messages_are_read_whole_and_written_alike() {
    for &protocol in ProtocolName::value_variants() {
        let (built, mut kinds, mut messages) = (Recipe::new(protocol).protocol(), BTreeSet::new(), 0);
        for mut frame in captured(&name_of(protocol)) {
            if frame[12..14] != ETHERTYPE_CONTROL.to_be_bytes() {
                frame = encapsulation::unpack(built.codec().unwrap(), built.kind(), &frame).unwrap();
            }
            let envelope = ControlFrame::parse(&frame).unwrap();
            kinds.insert(envelope.kind);
            if envelope.kind == built.kind() {
                let again = rewritten(protocol, envelope.body);
                assert_eq!(again.concat(), envelope.body, "{protocol:?}");
                messages += again.len();
            }
        }
        assert!(kinds.is_superset(&[KIND_ECHO_REQUEST, KIND_ECHO_REPLY, KIND_ANNOUNCE].into()), "{protocol:?}");
        assert!(messages >= 6 || protocol == ProtocolName::Ecmf, "{protocol:?}");
    }
}

/// Plays a capture to a router in the place of node 2. Returns the router, and how many echoes it has answered.
fn replay(protocol: ProtocolName, name: &str, key_file: Option<&str>) -> (Router, usize) {
    let (mac, addr) = (Mac([2, 0, 0, 0, 0, 2]), MeshAddr::new(NodeAddr::new(10, 42, 0, 2), 16).unwrap());
    let (mut config, recipe, mut now) = (node_config(addr, BootId(1), mac), Recipe::new(protocol), Instant::default());
    recipe.configure(&mut config);
    let (mut router, mut host, mut answers) = (Router::new(config, recipe.protocol(), 1, now), Host::new(1), 0);
    if let Some(text) = key_file {
        router = router.with_keys(text.parse().unwrap(), now);
    }
    router.start_edge(now, &mut host, Policy::new(addr, &[], None).unwrap(), true);
    now = now + Duration::from_secs(5);
    for frame in captured(name).into_iter().filter(|frame| frame[6..12] != mac.0) {
        Node::new(&mut router, &mut host, now).hear(frame);
        for effect in host.take_effects() {
            match effect {
                Effect::Other(Output::BadFrame { error, .. }) => panic!("{name}: {error}"),
                Effect::Transmit(sent) if ControlFrame::parse(&sent).is_ok_and(|sent| sent.kind == KIND_ECHO_REPLY) => {
                    answers += 1
                }
                _ => {}
            }
        }
    }
    Node::new(&mut router, &mut host, now).handle(Input::Timer);
    (router, answers)
}

#[test]
fn a_router_accepts_captured_frames_and_their_signatures() {
    for &protocol in ProtocolName::value_variants() {
        let (name, keys) = (name_of(protocol), stored("mesh.key"));
        let (router, answers) = replay(protocol, &name, None);
        let has_messages = router.stats().get(Stat::ControlFramesReceived) > 0;
        assert!(answers > 0 && has_messages == (protocol != ProtocolName::Ecmf), "{name}");
        assert!(router.prefixes().is_some_and(|prefixes| !prefixes.is_empty()), "{name}");

        // Each of the file's two keys is enough.
        let name = format!("{name}-signed");
        for key in keys.lines().filter(|line| !line.starts_with('#')).chain([&*keys]) {
            let (router, answers) = replay(protocol, &name, Some(key));
            assert!(answers > 0 && router.stats().get(Stat::ChallengesSent) > 0, "{name}");
            assert_eq!(router.stats().get(Stat::DropUnauthentic), 0, "{name}");
        }
        let (router, answers) = replay(protocol, &name, Some("not-the-key-of-that-mesh"));
        assert!(answers == 0 && router.stats().get(Stat::DropUnauthentic) > 0, "{name}");
    }
}
