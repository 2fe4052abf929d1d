//! Surveys, and watching the links.

use std::collections::BTreeSet;

use xdpmesh_routing::Stat;
use xdpmesh_routing::edge::Policy;
use xdpmesh_routing::survey::{Description, Findings};

use crate::net::{ALL, DOS, Net, Path, SOUND, Setup, addr, grid, line, ms};

/// The `released` routers only relay prefixes.
fn mesh(
    edges: &[(usize, usize)],
    setup: Setup,
    seed: u64,
    released: &[usize],
    key_of: fn(usize) -> Option<&'static str>,
) -> Net {
    let mut net = Net::start(edges, setup, seed);
    for node in 0..net.nodes.len() {
        net.keys.extend(key_of(node).map(|key| (node, key.into())));
        net.reboot(node);
        let now = net.now;
        net.step(node, |it| {
            it.drive(|router, maps| {
                router.start_edge(now, maps, Policy::new(router.config().addr, &[], None).unwrap(), true);
                if !released.contains(&node) {
                    router.start_claims(now, maps, Default::default());
                    router.allow_surveys();
                }
            });
        });
    }
    net.run(ms(20_000));
    net
}

fn survey(net: &mut Net) -> Findings {
    net.nodes[0].router.request_survey(net.now);
    for _ in 0..2000 {
        net.run(ms(10));
        for (number, node) in net.nodes.iter_mut().enumerate() {
            node.router.describe_for_survey(|| {
                let mut it = Description::default();
                (it.name, it.warnings) = (format!("r{number}"), vec!["w".repeat(200); number % 4]);
                it
            });
        }
        if let Some(found) = net.nodes[0].router.poll_findings() {
            return found;
        }
    }
    panic!("the survey does not end");
}

fn silent(found: &Findings) -> Vec<usize> {
    found.silent.iter().map(|(router, _)| (router.0 - addr(0).0) as usize).collect()
}

fn total(net: &Net, stat: Stat) -> u64 {
    net.nodes.iter().map(|node| node.router.stats().get(stat)).sum()
}

#[test]
fn a_hundred_routers_on_links_that_lose_a_tenth_answer_within_5_s_and_fall_silent() {
    for seed in 0..4 {
        let mut net = mesh(
            &grid(10),
            DOS(),
            seed,
            &[],
            if seed % 2 == 0 { |_| None } else { |_| Some("one-key-for-all-of-them") },
        );
        grid(10).into_iter().for_each(|(a, b)| net.join(a, b, Path { loss: 0.1, ..SOUND }));
        let before = net.air.len();
        let found = survey(&mut net);
        println!("{:?}, {} frames", found.duration, net.air.len() - before);
        assert!(found.duration < ms(5000) && found.silent.is_empty() && found.reports.len() == 100);
        for (number, report) in found.reports.iter().enumerate() {
            assert_eq!((&report.name, report.warnings.len()), (&format!("r{number}"), number % 4));
        }
        let shares = Vec::from_iter(found.reports.iter().flat_map(|it| &it.links).map(|link| link.heard.unwrap()));
        let mean = shares.iter().sum::<f64>() / shares.len() as f64;
        assert!(shares.len() == 360 && (0.87..0.93).contains(&mean), "{} links, {mean}", shares.len());
        net.run(ms(2000));
        let frames = net.air.len();
        net.run(ms(60_000));
        assert_eq!((net.air.len(), total(&net, Stat::Discoveries)), (frames, 0));
        assert!(net.nodes.iter().all(|node| node.router.deadline().is_none()));
    }
}

#[test]
fn a_dead_router_and_one_with_another_key_are_left_out_and_only_the_first_is_named() {
    let key_of = |node| Some(if node == 8 { "the-key-of-another-mesh" } else { "one-key-for-all-of-them" });
    let mut net = mesh(&grid(3), DOS(), 1, &[], key_of);
    [1, 3, 5, 7].into_iter().for_each(|node| net.cut(node, 4));
    let found = survey(&mut net);
    assert_eq!((found.reports.len(), silent(&found)), (7, vec![4]));
    assert!(
        net.nodes[8].router.stats().get(Stat::DropUnauthentic) > 16
            && net.nodes[8].router.stats().get(Stat::Surveys) == 0
    );
}

#[test]
fn a_released_router_appears_as_a_neighbor_and_those_behind_it_answer() {
    for setup in ALL {
        let mut net = mesh(&line(5), setup(), 1, &[2], |_| None);
        let found = survey(&mut net);
        assert_eq!((found.reports.len(), silent(&found)), (4, vec![2]), "{:?}", setup());
        let beside = found
            .reports
            .iter()
            .filter(|it| it.links.iter().any(|link| link.neighbor == addr(2) && link.heard.is_none()));
        assert!(beside.count() == 2 && found.duration < ms(5000));
        assert!(net.nodes.iter().all(|node| node.router.prefixes().unwrap().is_empty()));
    }
}

#[test]
fn a_report_goes_round_a_link_that_works_only_one_way() {
    let mut net = mesh(&[(0, 1), (1, 2), (2, 3), (0, 3)], DOS(), 1, &[], |_| None);
    net.paths.remove(&(3, 0));
    let found = survey(&mut net);
    let heard_by = |node: usize| BTreeSet::from_iter(found.reports[node].links.iter().map(|link| link.neighbor));
    assert_eq!((silent(&found), heard_by(0), heard_by(3)), (vec![], [addr(1)].into(), [addr(0), addr(2)].into()));
}

#[test]
fn surveys_are_limited_at_their_origin_and_at_every_router() {
    let mut net = mesh(&grid(4), DOS(), 1, &[], |_| None);
    for _ in 0..1200 {
        net.nodes[0].router.request_survey(net.now);
        net.run(ms(10));
    }
    assert_eq!(net.nodes[15].router.stats().get(Stat::Surveys), 3);
    (1..15).for_each(|node| net.nodes[node].router.request_survey(net.now));
    net.run(ms(3000));
    assert!(net.nodes[15].router.stats().get(Stat::Surveys) <= 8 && total(&net, Stat::SurveysLimited) > 0);
}

#[test]
fn watching_finds_idle_links_follows_their_loss_and_ends() {
    let mut net = mesh(&line(3), DOS(), 1, &[2], |_| None);
    let loss_after = |net: &mut Net, loss: f64| {
        net.join(0, 1, Path { loss, ..SOUND });
        for _ in 0..10 {
            net.nodes[1].router.watch_links(net.now);
            net.run(ms(500));
        }
        Vec::from_iter(net.nodes[1].router.links().map(|link| link.echo_loss))
    };
    assert_eq!(loss_after(&mut net, 0.0), [0.0, 0.0]);
    assert!(matches!(loss_after(&mut net, 0.3)[..], [0.3..0.75, 0.0]));
    assert!(matches!(loss_after(&mut net, 0.0)[..], [..0.1, 0.0]));
    net.run(ms(3000));
    let frames = net.air.len();
    net.run(ms(60_000));
    assert_eq!(net.air.len(), frames);
}
