//! tshark's own dissectors for RFC 3561 and RFC 4728, on what real routers send.

use std::collections::BTreeSet;
use std::process::Command;

use anyhow::Result;
use xdpmesh_lab::{Flow, Mesh, MeshOptions, interrupt, output_of, unique_name};

use crate::capture::{Capture, write_pcap};
use crate::hosts::start;
use crate::support::{PATIENCE, ping, running, side_by_side, topology, udp_echo};

/// Node 1 reaches node 4 of a line, whole and in fragments, until the last link is cut.
/// Returns a line for each different packet that `filter` picks, with the fields that it has.
fn decode(protocol: &str, has_key: bool, filter: &str, fields: &str) -> Result<BTreeSet<String>> {
    let options = MeshOptions { no_offloads: true, ..running(protocol) };
    let mut mesh = Mesh::wire(&unique_name("test"), topology("line:4"), &options)?;
    let key = mesh.workdir().path().join("key");
    std::fs::write(&key, "a-key-that-is-not-guessed")?;
    let flags = if has_key { format!("--key-file={}", key.display()) } else { String::new() };
    (1..=4).try_for_each(|node| start(&mut mesh, node, &flags))?;
    mesh.node(4)?.wait_out_hold_down()?;
    let (capture, near, far) = (Capture::start(&mesh)?, mesh.node(1)?, mesh.node(4)?);
    ping(near, far, 3)?;
    udp_echo(near, far, &[3000])?;
    let (flow, searches) = (Flow::start(near, far, 100)?, near.counter("discoveries")?);
    mesh.cut(3, 4)?;
    interrupt::wait_for("the error", PATIENCE, || Ok(near.counter("discoveries")? > searches))?;
    flow.finish()?;

    let file = write_pcap(&mesh, &capture.finish_whole())?;
    let mut tshark = Command::new("tshark");
    tshark.args(["-n", "-oip.check_checksum:TRUE", "-oudp.check_checksum:TRUE", "-r"]).arg(file);
    tshark.args(["-Y", &format!("_ws.malformed || _ws.expert.severity >= warning || {filter}"), "-T", "fields"]);
    tshark.args(["-e_ws.malformed", "-e_ws.expert.severity"]).args(fields.split(' ').map(|name| format!("-e{name}")));
    let output = output_of(&mut tshark, "")?.replace("10.42.0.", "");
    let line = |line: &str| {
        let cells: Vec<&str> = line.split('\t').collect();
        // 0x600000 is a warning. A note, as of a low TTL, is less.
        let is_sound = cells[0].is_empty() && cells[1].split(',').all(|level| level.parse().unwrap_or(0) < 0x60_0000);
        assert!(is_sound, "{line}");
        cells[2..].iter().copied().filter(|cell| !cell.is_empty()).collect::<Vec<_>>().join(" ")
    };
    Ok(output.lines().map(line).collect())
}

#[track_caller]
fn assert_has(lines: &BTreeSet<String>, wanted: &[&str]) {
    let missing: Vec<_> = wanted.iter().filter(|line| !lines.contains(**line)).collect();
    assert!(missing.is_empty(), "{missing:?} are not among {lines:#?}");
}

const AODV_FIELDS: &str = "ip.src ip.dst ip.ttl udp.dstport aodv.type aodv.flags aodv.hopcount aodv.dest_ip aodv.unreach_dest_ip aodv.dest_seqno aodv.orig_ip aodv.orig_seqno aodv.ext_type";

#[test]
fn aodv_is_decoded_with_the_right_values() -> Result<()> {
    side_by_side([false, true], |has_key| {
        let wanted = [
            // These are the two rings of the expanding search, with the flags G and U.
            "1 255.255.255.255 2 654 1 10240 0 4 0 1 1 100",
            "3 255.255.255.255 4 654 1 10240 2 4 0 1 2 100",
            "4 3 1 654 2 0 0 4 0 1 100",
            "2 1 1 654 2 0 2 4 0 1 100",
            // The error has the next sequence number.
            "3 255.255.255.255 1 654 3 0 4 1",
            "2 255.255.255.255 1 654 3 0 4 1",
        ];
        assert_has(&decode("aodv", has_key, "aodv", AODV_FIELDS)?, &wanted);
        Ok(())
    })
}

#[test]
fn so_is_mraodv() -> Result<()> {
    let wanted = [
        "3 255.255.255.255 28 654 1 6144 2 4 0 1 1 102,100",
        "4 255.255.255.255 1 654 2 0 0 4 1 1 103,100",
        "2 255.255.255.255 1 654 2 0 2 4 1 1 103,100",
    ];
    assert_has(&decode("mraodv", false, "aodv", AODV_FIELDS)?, &wanted);
    Ok(())
}

#[test]
fn dsr_is_decoded_with_the_right_values_and_its_fragments_are_joined() -> Result<()> {
    // tshark shows the source route's addresses in the field for an acknowledgement's address.
    let options = "type rreq.targetaddress rreq.address rrep.address err.src err.dest err.unreachablenode srcrt.segsleft ack.address";
    let options: Vec<String> = options.split(' ').map(|name| format!("dsr.option.{name}")).collect();
    let fields = format!("ip.src ip.dst ip.ttl dsr.nexthdr {} icmp.type ip.reassembled.length", options.join(" "));
    side_by_side([false, true], |has_key| {
        let wanted = [
            "1 255.255.255.255 1 0x3b 1 4",
            "1 255.255.255.255 13 0x3b 1 4 2,3",
            "4 1 15 0x3b 2,96 2,3,4 2 3,2",
            "4 1 13 0x3b 2,96 2,3,4 0 3,2",
            // A ping on its first and its last link, and the answer.
            "1 4 64 0x01 96 2 2,3 8",
            "1 4 62 0x01 96 0 2,3 8",
            "4 1 64 0x01 96 2 3,2 0",
            "1,1 4,4 64,64 0x04 96 2 2,3 3008",
            "3 1 15 0x3b 3,96 3 1 4 1 2",
            // The next request carries the error.
            "1 255.255.255.255 1 0x3b 1,3 4 3 1 4",
        ];
        assert_has(&decode("dsr", has_key, "dsr", &fields)?, &wanted);
        Ok(())
    })
}
