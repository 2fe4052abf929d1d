//! tshark, with our dissector, on what real routers send.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;

use anyhow::Result;
use xdpmesh_lab::{Mesh, MeshOptions, output_of, unique_name};

use crate::capture::{Capture, write_pcap};
use crate::hosts::start;
use crate::support::{ping, running, topology};

const FIELDS: [&str; 12] = [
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
fn ecmfs_dummies_are_decoded() -> Result<()> {
    let (mesh, frames) = traffic_of(&running("ecmf"), false)?;
    assert_has(&decode(&mesh, &frames)?, &["Dummy that asks"]);
    Ok(())
}
