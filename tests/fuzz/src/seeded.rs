//! The fuzz targets, on the same inputs in every run.

use std::cell::Cell;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use xdpmesh_common::event::Report;
use xdpmesh_common::trace::Trace;
use xdpmesh_common::{Mac, MeshAddr};
use xdpmesh_routing::Keys;
use zerocopy::FromBytes;

/// Fails unless at least one case in fifty gets past the parser.
fn check<T: std::fmt::Debug>(cases: u32, inputs: impl Strategy<Value = T>, target: impl Fn(T) -> bool) {
    let config = Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() };
    let accepted = Cell::new(0);
    let run = |input: T| {
        accepted.set(accepted.get() + u32::from(target(input)));
        Ok(())
    };
    TestRunner::new(config).run(&inputs, run).unwrap();
    assert!(accepted.get() >= cases / 50, "only {} of {cases} were accepted", accepted.get());
}

/// Generates four bytes, which are mostly an address in the mesh and sometimes an extreme.
fn word() -> impl Strategy<Value = [u8; 4]> {
    prop_oneof![6 => (1..6u8).prop_map(|host| [10, 0, 0, host]), 1 => Just([0; 4]), 1 => Just([255; 4]), 1 => any::<[u8; 4]>()]
}

fn fields(max_words: usize) -> impl Strategy<Value = Vec<u8>> {
    vec(word(), 0..max_words).prop_map(|words| words.concat())
}

/// Generates items, mostly of types that exist. Now and then a length is wrong.
fn items() -> impl Strategy<Value = Vec<u8>> {
    let kind = prop_oneof![8 => 1..5u8, 1 => 6..8u8, 1 => 240..242u8, 1 => any::<u8>()];
    let item = (kind, fields(14), 0..4usize, prop::option::weighted(0.05, any::<u8>())).prop_map(
        |(kind, mut value, cut, len)| {
            value.truncate(value.len().saturating_sub(cut));
            [vec![kind, len.unwrap_or(value.len() as u8)], value].concat()
        },
    );
    vec(item, 0..4).prop_map(|items| items.concat())
}

/// Generates a TTL and a UDP payload, often with MRAODV's extension.
fn aodv_message() -> impl Strategy<Value = Vec<u8>> {
    let branch = prop::option::of((1..5u8, [0..3u8, 0..3u8], fields(3)));
    (0..40u8, 1..4u8, any::<u8>(), prop_oneof![0..3u8, 254u8..], vec(word(), 7), branch).prop_map(
        |(ttl, kind, flags, count, words, branch)| {
            let words = &words[..[5, 4, 2 * usize::from(count % 3)][usize::from(kind - 1)]];
            let extension = branch.map(|(step, [level, depth], named)| {
                [
                    &[103, 11 + named.len() as u8, step, level, depth.wrapping_sub(1), 0, 0, 0, 0, 10, 0, 0, 1][..],
                    &named,
                ]
                .concat()
            });
            [vec![ttl, kind, flags, 0, count], words.concat(), extension.unwrap_or_default()].concat()
        },
    )
}

/// Generates a TTL, two addresses, and options.
fn dsr_message() -> impl Strategy<Value = Vec<u8>> {
    let option = (prop::sample::select(vec![1, 2, 3, 29, 96]), 0..3u8, fields(5)).prop_map(|(kind, small, nodes)| {
        let start: &[u8] = if kind == 2 { &[0] } else { &[u8::from(kind == 3), small] };
        [&[kind, (start.len() + nodes.len()) as u8], start, &nodes].concat()
    });
    (0..20u8, word(), word(), vec(option, 1..3))
        .prop_map(|(ttl, source, dest, options)| [&[ttl][..], &source, &dest, &options.concat()].concat())
}

/// Generates a packet with DSR's header, for this node or through it.
fn source_routed_packet() -> impl Strategy<Value = Vec<u8>> {
    (word(), word(), vec(word(), 0..5), any::<[u8; 2]>(), 0..5u8, 100..1500u16).prop_map(
        |(source, dest, listed, id, left, len)| {
            let (size, salvaged) = (4 * listed.len() as u8, id[0] & 0x40);
            let header = [17, 0, 0, 4 + size, 96, 2 + size, 0, salvaged | left];
            [
                &[0x45, 0][..],
                &len.to_be_bytes(),
                &id,
                &[0, 0, id[1] % 4, 48, 0, 0],
                &source,
                &dest,
                &header,
                &listed.concat(),
            ]
            .concat()
        },
    )
}

#[test]
fn aodv_messages() {
    check(3000, prop_oneof![aodv_message(), fields(12)], |message| crate::aodv(&message));
}

#[test]
fn dsr_messages() {
    check(3000, prop_oneof![dsr_message(), fields(12)], |message| crate::dsr(&message));
}

#[test]
fn envelopes() {
    let frames = (any::<[u8; 26]>(), items(), 0..3u8).prop_map(|(mut headers, body, extra)| {
        (headers[14], headers[16], headers[17]) = (1, 0, (body.len() as u8).wrapping_add(extra / 2));
        [&headers[..], &body].concat()
    });
    check(3000, frames, |bytes| crate::envelope(&bytes));
}

#[test]
fn dos_messages() {
    check(3000, items(), |body| crate::dos(&body));
}

#[test]
fn dir_messages() {
    check(3000, items(), |body| crate::dir(&body));
}

#[test]
fn announcements() {
    check(3000, items(), |body| crate::announce(&body));
}

#[test]
fn whole_nodes() {
    let packet = (0x45..0x48u8, 0..1500u16, any::<[u8; 8]>(), fields(6))
        .prop_map(|(version, len, middle, rest)| [&[version, 0][..], &len.to_be_bytes(), &middle, &rest].concat());
    let carried = prop_oneof![aodv_message(), dsr_message()].prop_map(|message| crate::as_item(&message));
    let content =
        prop_oneof![3 => items(), 4 => carried, 2 => packet, 2 => source_routed_packet(), 1 => vec(any::<u8>(), 0..80)];
    let step = (any::<u8>(), 0..60u8, content)
        .prop_map(|(form, pause, content)| [vec![form, pause, content.len() as u8], content].concat());
    check(600, (any::<u8>(), vec(step, 1..40)), |(setup, steps)| crate::node(&[vec![setup], steps.concat()].concat()));
}

#[test]
fn nodes_with_groups() {
    let group = || select(vec![[239, 0, 0, 1], [239, 0, 0, 2], [10, 0, 0, 1]]);
    let member = (word(), any::<u8>(), group()).prop_map(|(origin, serial, group)| {
        [&[9, 13][..], &origin, &[0, 0, 0, 0, 0, 0, 0, serial, 1, 10, 5], &group, &[32]].concat()
    });
    let hello = (any::<[u8; 4]>(), vec((word(), any::<u8>()), 0..6)).prop_map(|(head, heard)| {
        let list = Vec::from_iter(heard.into_iter().flat_map(|(addr, share)| [&addr[..], &[share]].concat()));
        [&[12, 4][..], &head, &[13, list.len() as u8], &list].concat()
    });
    let request =
        (word(), 0..8u8).prop_map(|(origin, id)| [&[14, 12][..], &origin, &[0, id, 2, 0, 0, 0, 0, 1]].concat());
    let packet =
        (word(), group()).prop_map(|(from, to)| [&[0x45, 0, 0, 20, 0, 0, 0, 0, 1, 17, 0, 0][..], &from, &to].concat());
    let content = prop_oneof![member, hello, request, packet, items(), vec(any::<u8>(), 0..80)];
    let step = (any::<u8>(), 0..60u8, content)
        .prop_map(|(form, pause, content)| [vec![form, pause, content.len() as u8], content].concat());
    check(300, (any::<u8>(), vec(step, 1..60)), |(setup, steps)| {
        crate::groups(&[vec![setup], steps.concat()].concat())
    });
}

#[test]
fn the_dataplanes_records() {
    check(2000, (0..12u8, vec(0..9u8, 0..200)), |(first, mut bytes)| {
        bytes.insert(0, first);
        let is_report = Report::read_from_prefix(&bytes).is_ok_and(|(report, _)| report.event().is_some());
        Trace::parse(&bytes).is_some() | is_report
    });
}

#[test]
fn addresses_are_written_as_they_are_read() {
    check(3000, "([0-9]{1,3}\\.){3}[0-9]{1,2}/[0-9]{1,2}|\\PC{0,20}", |text| {
        text.parse::<MeshAddr>().inspect(|addr| assert_eq!(addr.to_string().parse().ok(), Some(*addr))).is_ok()
    });
    check(3000, "([0-9a-gA-F]{2}:){4,6}[0-9a-fé]{1,2}|\\PC{0,20}", |text| {
        text.parse::<Mac>().inspect(|mac| assert_eq!(mac.to_string().parse().ok(), Some(*mac))).is_ok()
    });
}

#[test]
fn a_key_file_means_the_same_with_any_line_ending() {
    check(1000, vec("[ \t]?([!-~]{10,30}|\\PC{0,20})?( #\\PC{0,9})?", 0..4), |lines| {
        let keys = lines.join("\n").parse::<Keys>();
        assert_eq!(format!("\u{feff}{}\r\n", lines.join("\r\n")).parse(), keys);
        keys.is_ok()
    });
}

#[test]
fn nodes_under_claims_and_surveys() {
    let host = || (1..6u8).prop_map(|host| [10, 0, 0, host]);
    let item = |kind: u8, value: Vec<u8>| [vec![kind, value.len() as u8], value].concat();
    let claim = (host(), any::<[u8; 5]>(), any::<[u8; 16]>()).prop_map(move |(origin, serial, stamp)| {
        let subnet = item(17, vec![192, 168, serial[0] % 4, 0, 24]);
        [item(16, [&origin[..], &[0; 3], &serial, &[1]].concat()), subnet, item(18, [&stamp[..], &[128]].concat())]
            .concat()
    });
    let content = vec((22..28u8, fields(9)).prop_map(move |(kind, value)| item(kind, value)), 0..4);
    let survey = (19..22u8, host(), host(), [0..3u8, 0..3u8, 0..3u8], content).prop_map(
        move |(kind, origin, by, [a, b, c], rest)| {
            [item(kind, [&origin[..], &[0, a], &by, &[0; 4], &[b, c]].concat()), rest.concat()].concat()
        },
    );
    let step = (any::<u8>(), 0..60u8, prop_oneof![claim, survey])
        .prop_map(|(form, pause, content)| [vec![form & !7 | 5, pause, content.len() as u8], content].concat());
    check(300, (any::<u8>(), vec(step, 1..30)), |(setup, steps)| {
        crate::node(&[vec![setup], steps.concat()].concat());
        steps.len() > 1
    });
}
