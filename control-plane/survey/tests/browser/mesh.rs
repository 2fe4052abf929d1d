//! Generates the survey of a town's mesh.

use std::net::Ipv4Addr;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use xdpmesh_survey::{Direction, Link, Router, Survey};

const PLACES: [&str; 12] =
    ["mill", "school", "harbour", "chapel", "farm", "tower", "clinic", "bridge", "library", "market", "depot", "hill"];

pub fn address(index: usize) -> Ipv4Addr {
    Ipv4Addr::from_bits(0x0a00_0001 + index as u32)
}

/// Scatters `count` routers, and links each to its four nearest. The last router of a large mesh has no link.
pub fn town(count: usize) -> Survey {
    let mut random = ChaCha8Rng::seed_from_u64(1);
    let side = (count as f64).sqrt();
    let sites: Vec<[f64; 2]> = (0..count).map(|_| [1.25, 0.8].map(|k| k * side * random.random::<f64>())).collect();
    let distance = |a: usize, b: usize| (sites[a][0] - sites[b][0]).hypot(sites[a][1] - sites[b][1]);
    let linked = if count > 100 { count - 1 } else { count };
    let mut pairs = Vec::new();
    for a in 0..linked {
        let mut others: Vec<_> = (0..linked).filter(|&b| b != a).collect();
        others.sort_by(|&b, &c| distance(a, b).total_cmp(&distance(a, c)));
        pairs.extend(others.into_iter().take(4).map(|b| (a.min(b), a.max(b))));
    }
    pairs.sort_unstable();
    pairs.dedup();

    let mut survey = Survey::default();
    (survey.origin, survey.protocol, survey.duration_s) = (address(0), "dos".into(), 2.4);
    survey.routers = (0..count).map(router).collect();
    for (a, b) in pairs {
        let kinds = match distance(a, b) {
            ..0.3 => &[("wlan0", 54e6), ("eth0", 1e9)][..],
            ..1.2 => &[("wlan0", 54e6)],
            ..1.6 => &[("wlan0", 18e6)],
            _ => &[("wlan0", 6e6)],
        };
        for &(interface, rate) in kinds {
            let mut link = Link::default();
            (link.source, link.target) = (address(a), address(b));
            if survey.routers[a].answered && survey.routers[b].answered {
                [link.forward, link.backward] =
                    [(); 2].map(|()| direction(interface, rate, random.random_range(0.0..0.2)));
            }
            survey.links.push(link);
        }
    }
    survey
}

fn router(index: usize) -> Router {
    let mut router = Router::default();
    (router.address, router.answered) = (address(index), index % 41 != 40);
    if router.answered {
        router.name = Some(format!("{}-{index}", PLACES[index % PLACES.len()]));
        router.version = Some("0.1.0".into());
    }
    router.prefixes.extend((index % 60 == 3).then(|| "0.0.0.0/0".into()));
    router.warnings.extend((router.answered && index % 50 == 13).then(|| "The interface eth1 has no carrier.".into()));
    router
}

fn direction(interface: &str, rate: f64, loss: f64) -> Direction {
    let mut direction = Direction::default();
    (direction.interface, direction.loss, direction.rate_bps) = (Some(interface.into()), Some(loss), Some(rate as u64));
    direction.signal_dbm = (interface == "wlan0").then_some((rate / 2e6 - 88.0) as i8);
    direction.cost_us = Some(12e9 / rate / (1.0 - loss));
    direction
}
