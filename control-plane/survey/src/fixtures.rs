//! Surveys for the unit tests.

use std::net::Ipv4Addr;

use crate::{Direction, Link, Router, Survey};

pub const HOSTILE: [&str; 8] = [
    "<script>alert(1)</script>",
    "</script><!--",
    "a\"]; \"b' &lt;",
    "back\\N\\",
    "two\n10.6.6.6 bank\r# lines",
    "\u{1b}[2J\u{9b}31m\u{7f}\0",
    "\u{202e}gpj\u{2066}\u{2028}",
    "{{script}} {{data}}",
];

pub fn address(host: u8) -> Ipv4Addr {
    Ipv4Addr::new(10, 0, 0, host)
}

pub fn router(host: u8, name: &str) -> Router {
    let (name, version) = (Some(name.into()), Some("0.1.0".into()));
    Router { address: address(host), answered: true, name, version, ..Router::default() }
}

pub fn link(source: u8, target: u8) -> Link {
    Link { source: address(source), target: address(target), ..Link::default() }
}

pub fn survey(routers: Vec<Router>, links: Vec<Link>) -> Survey {
    Survey { origin: address(1), protocol: "dos".into(), routers, links, ..Survey::default() }
}

/// Returns a gateway, a router with a warning, and one that did not answer. The first two have two links.
pub fn village() -> Survey {
    let radio = |loss, cost_us| Direction {
        interface: Some("wlan0".into()),
        loss: Some(loss),
        rate_bps: Some(54_000_000),
        signal_dbm: Some(-61),
        cost_us: Some(cost_us),
    };
    let cable = Direction { interface: Some("eth0".into()), cost_us: Some(20.0), ..Direction::default() };
    let routers = vec![
        Router { prefixes: vec!["0.0.0.0/0".into()], ..router(1, "hall") },
        Router { warnings: vec!["eth1 is down".into()], ..router(2, "Mill Roof") },
        Router { address: address(3), ..Router::default() },
    ];
    let links = vec![
        Link { forward: radio(0.0, 220.0), backward: radio(0.5, 440.0), ..link(1, 2) },
        Link { forward: cable.clone(), backward: cable, ..link(1, 2) },
        link(2, 3),
    ];
    survey(routers, links)
}

/// Returns a survey with a hostile text in every string.
pub fn hostile() -> Survey {
    let mut survey = Survey { protocol: HOSTILE.concat(), ..survey(Vec::new(), Vec::new()) };
    for (host, text) in (1..).zip(HOSTILE) {
        let (one, list) = (Some(text.to_owned()), vec![text.to_owned()]);
        let forward = Direction { interface: one.clone(), ..Direction::default() };
        survey.routers.push(Router { version: one, prefixes: list.clone(), warnings: list, ..router(host, text) });
        survey.links.push(Link { backward: forward.clone(), forward, ..link(host, host % 8 + 1) });
    }
    survey
}

pub fn assert_safe_for_terminal(output: &str) {
    let is_unsafe = |c: &char| (c.is_control() && *c != '\n') || "\u{202e}\u{2066}\u{2028}".contains(*c);
    assert_eq!(output.chars().find(is_unsafe), None);
}
