//! tshark, with our dissector, on what real routers send.

use std::collections::BTreeSet;
use std::fs;
use std::process::{Command, Stdio};

use anyhow::Result;
use xdpmesh_common::control::{BootId, KIND_ANNOUNCE, KIND_ROUTED};
use xdpmesh_common::edge::probe::Probe;
use xdpmesh_common::{Mac, NodeAddr};
use xdpmesh_lab::{Mesh, MeshOptions, RADIO, interrupt, output_of, unique_name};
use xdpmesh_routing::testing::node_config;
use xdpmesh_routing::wire::ControlFrame;
use zerocopy::IntoBytes;

use crate::capture::{Capture, write_pcap};
use crate::hosts::start;
use crate::members::{GROUPS, Member};
use crate::support::{PATIENCE, ping, running, topology};

const FIELDS: [&str; 16] = [
    "kind",
    "sender",
    "item",
    "destination",
    "origin",
    "hop_limit",
    "path",
    "prefix",
    "prefix6",
    "prefix_length",
    "group",
    "group6",
    "neighbor",
    "lan_flags",
    "packet",
    "cut_short",
];

/// Returns a line of `FIELDS` for each different frame.
fn decode(mesh: &Mesh, frames: &[Vec<u8>]) -> Result<BTreeSet<String>> {
    let file = write_pcap(mesh, frames)?;
    let mut tshark = Command::new("tshark");
    tshark
        .args(["-n", "-X", concat!("lua_script:", env!("CARGO_MANIFEST_DIR"), "/../packaging/xdpmesh.lua"), "-r"])
        .arg(file);
    tshark
        .args(["-Y", "xdpmesh", "-T", "fields", "-e", "_ws.lua.error"])
        .args(FIELDS.map(|name| format!("-exdpmesh.{name}")));
    let output = output_of(&mut tshark, "")?;
    assert!(output.lines().all(|line| line.starts_with('\t')), "the dissector has failed: {output}");
    Ok(output
        .lines()
        .map(|line| line.split('\t').filter(|cell| !cell.is_empty()).collect::<Vec<_>>().join("|"))
        .collect())
}

fn traffic_of(options: &MeshOptions, has_key: bool) -> Result<(Mesh, Vec<Vec<u8>>)> {
    let mut mesh = Mesh::wire(&unique_name("test"), topology("line:3"), options)?;
    let (capture, key) = (Capture::start(&mesh)?, mesh.workdir().path().join("key"));
    fs::write(&key, "a-key-that-is-not-guessed")?;
    let key = if has_key { format!("--key-file={}", key.display()) } else { String::new() };
    [(1, ""), (2, ""), (3, "--announce=192.168.3.0/24,--announce=fd00:3::/48")]
        .iter()
        .try_for_each(|(node, flags)| start(&mut mesh, *node, &format!("{flags},{key}")))?;
    mesh.node(3)?.wait_out_hold_down()?;
    ping(mesh.node(1)?, mesh.node(3)?, 20)?;
    mesh.node(1)?.netns.run("ping -n -c 1 -W 0.5 10.42.0.99").unwrap_err();
    Ok((mesh, capture.finish_whole()))
}

#[track_caller]
fn assert_has(lines: &BTreeSet<String>, wanted: &[&str]) {
    assert!(wanted.iter().all(|line| lines.contains(*line)), "{lines:#?}");
    assert!(
        lines.iter().all(|line| !line.contains("Unknown") && !line.ends_with("|1") || line.contains("Request")),
        "{lines:#?}"
    );
}

#[test]
fn dos_announcements_and_echoes_are_decoded_and_a_cut_frame_is_flagged() -> Result<()> {
    let (mesh, frames) = traffic_of(&running("dos"), false)?;
    // A summary that is due at the same moment shares the announcement's frame.
    let alone = |line: &String| line.replace("prefix,Summary,Mesh prefix|", "prefix|").replace("|24,48,16", "|24,48");
    let lines = decode(&mesh, &frames)?.iter().map(alone).collect();
    assert_has(
        &lines,
        &[
            "16|10.42.0.1|Request,Advert for the origin,Search,Sender,Links|10.42.0.3|10.42.0.1|2",
            "16|10.42.0.2|Reply,Cost,Sender,Links|10.42.0.3",
            "6|10.42.0.3|Origin,IPv4 prefix,IPv6 prefix|10.42.0.3|192.168.3.0|fd00:3::|24,48",
            "6|10.42.0.1|Summary,Mesh prefix|16",
            "1|10.42.0.1|Echo,MTU,Exchange",
            "2|10.42.0.2|Echo,MTU,Exchange",
        ],
    );
    let request = frames.iter().find(|frame| frame[12..16] == [0x88, 0xb5, 1, 16]).unwrap();
    let cuts: Vec<_> = (15..request.len()).map(|len| request[..len].to_vec()).collect();
    let lines = decode(&mesh, &cuts)?;
    assert!(lines.len() > 1 && lines.iter().all(|line| line.ends_with('1')), "{lines:#?}");
    Ok(())
}

#[test]
fn dir_and_signatures_are_decoded() -> Result<()> {
    let (mesh, frames) = traffic_of(&running("dir"), true)?;
    assert_has(
        &decode(&mesh, &frames)?,
        &[
            "17|10.42.0.2|Path,Request,Search,Sender,Links,Signature|10.42.0.3|1|10.42.0.1,10.42.0.2",
            "17|10.42.0.3|Path,Reply,Sender,Links,Signature|10.42.0.3|10.42.0.1,10.42.0.2,10.42.0.3",
            "4|10.42.0.1|Nonce,Signature",
            "5|10.42.0.2|Nonce,Signature",
            "1|10.42.0.1|Echo,MTU,Proof,Exchange",
        ],
    );
    Ok(())
}

#[test]
fn members_hellos_and_a_lans_hellos_are_decoded() -> Result<()> {
    let mut mesh = Mesh::wire(&unique_name("test"), topology("line:3"), &MeshOptions::default())?;
    let capture = Capture::start(&mesh)?;
    // Node 3's radio stands in for a LAN, so that the capture has its frames too.
    mesh.node(3)?.netns.wire("other", &mesh.node(3)?.netns, "peer")?;
    (1..=2).try_for_each(|node| start(&mut mesh, node, "--multicast-unicasts=0"))?;
    let mut on_lan = mesh.node(3)?.command("xdpmesh")?;
    let mut on_lan = on_lan
        .args(["run", "--iface=other", "--address=10.42.0.3/16", "--lan", RADIO])
        .stderr(Stdio::null())
        .spawn()?;
    let _members = GROUPS.map(|group| Member::join(&mesh.node(2).unwrap().netns, "mesh0", group).unwrap());
    let has_sent = interrupt::wait_for("hellos", PATIENCE, || {
        Ok(mesh.node(2)?.counter("hellos_sent")? >= 3
            && mesh.node(3)?.counter("queries_sent").is_ok_and(|count| count > 0))
    });
    on_lan.kill().and_then(|()| on_lan.wait())?;
    has_sent?;
    let mut frames = capture.finish_whole();
    let request = [14, 12, 10, 42, 0, 9, 0, 7, 2, 0, 0, 0, 0, 2];
    let (from, sender) = (Mac([2; 6]), NodeAddr::new(10, 42, 0, 1));
    let envelope = |kind: u8| ControlFrame { to: from, from, kind, sender, boot_id: BootId(1), body: &request }.emit();
    let config = node_config("10.42.0.1/16".parse()?, BootId(1), from);
    let routed = Probe::before_message(&config, NodeAddr::new(10, 42, 0, 9), envelope(KIND_ROUTED).len());
    frames.extend([envelope(KIND_ANNOUNCE), [routed.as_bytes(), &envelope(KIND_ROUTED)].concat()]);
    let lines = decode(&mesh, &frames)?;
    assert_has(
        &lines,
        &[
            "6|10.42.0.2|Hello,Neighbours,Group summary|10.42.0.1",
            "7|10.42.0.3|Role|0x07",
            "6|10.42.0.1|Lost packet|10.42.0.9",
            "8|10.42.0.1|Lost packet|10.42.0.9",
        ],
    );
    let has_groups =
        |line: &String| line.contains("|Member,IPv4 group,IPv6 group") && line.ends_with("|239.2.3.1|ff05::2:31");
    assert!(lines.iter().any(has_groups), "{lines:#?}");
    Ok(())
}

#[test]
fn claims_and_surveys_are_decoded() -> Result<()> {
    let mut mesh = Mesh::wire(&unique_name("test"), topology("line:2"), &MeshOptions::default())?;
    let capture = Capture::start(&mesh)?;
    (1..=2).try_for_each(|node| start(&mut mesh, node, ""))?;
    xdpmesh_lab::output_of(mesh.node(1)?.command("xdpmesh")?.arg("survey"), "")?;
    let lines = decode(&mesh, &capture.finish_whole())?;
    assert_has(
        &lines,
        &[
            "6|10.42.0.2|Beacon|10.42.0.1",
            "6|10.42.0.2|Report,Name,Version,Link|10.42.0.1|10.42.0.1",
            "6|10.42.0.1|Acknowledgement|10.42.0.1",
            "6|10.42.0.1|Claim summary",
        ],
    );
    assert!(lines.iter().any(|line| line.contains("|Claim,Stamp or IPv6 subnet")), "{lines:#?}");
    Ok(())
}

#[test]
fn ecmfs_dummies_are_decoded() -> Result<()> {
    let (mesh, frames) = traffic_of(&running("ecmf"), false)?;
    assert_has(&decode(&mesh, &frames)?, &["Dummy that asks"]);
    Ok(())
}
