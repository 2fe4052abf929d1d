//! Turns the routers' reports into the survey that users see.

use std::collections::BTreeMap;

use ipnet::IpNet;
use xdpmesh_common::NodeAddr;
use xdpmesh_routing::survey::{Findings, HeardLink};
use xdpmesh_survey::{Direction, FORMAT_VERSION, Link, Router, Survey};

pub(super) fn describe(found: &Findings, origin: NodeAddr, protocol: &str) -> Survey {
    let router = |addr: NodeAddr, prefixes: &[IpNet]| {
        let mut router = Router::default();
        (router.address, router.prefixes) = (addr.into(), prefixes.iter().map(IpNet::to_string).collect());
        router
    };
    let mut survey = Survey::default();
    (survey.format_version, survey.origin, survey.protocol) = (FORMAT_VERSION, origin.into(), protocol.into());
    survey.duration_s = found.duration.as_millis() as f64 / 1e3;
    survey.routers = found.silent.iter().map(|(addr, prefixes)| router(*addr, prefixes)).collect();
    // Each link has the views of its two ends, in the order of their addresses.
    let mut links: BTreeMap<_, [Option<&HeardLink>; 2]> = BTreeMap::new();
    for report in &found.reports {
        let mut it = router(report.addr, &report.prefixes);
        (it.name, it.version) = (Some(report.name.clone()), Some(report.version.clone()));
        (it.answered, it.warnings) = (true, report.warnings.clone());
        survey.routers.push(it);
        for link in &report.links {
            let (near, far) = ((report.addr, link.macs[0]), (link.neighbor, link.macs[1]));
            links.entry((near.min(far), near.max(far))).or_default()[usize::from(near > far)] = Some(link);
        }
    }
    survey.routers.sort_by_key(|router| router.address);
    for (((source, _), (target, _)), [first, second]) in links {
        let has_answered = |addr: NodeAddr| found.reports.iter().any(|report| report.addr == addr);
        let mut link = Link::default();
        (link.source, link.target) = (source.into(), target.into());
        link.forward = direction(first, second, has_answered(target));
        link.backward = direction(second, first, has_answered(source));
        survey.links.push(link);
    }
    survey
}

/// A receiver that has answered, and does not list the link, has heard nothing over it.
fn direction(sender: Option<&HeardLink>, receiver: Option<&HeardLink>, has_receiver_answered: bool) -> Direction {
    let heard = receiver.map_or(has_receiver_answered.then_some(0.0), |link| link.heard);
    let mut it = Direction::default();
    it.interface = sender.map(|link| link.interface.clone());
    it.loss = heard.map(|share| ((1.0 - share) * 100.0).round() / 100.0);
    (it.rate_bps, it.signal_dbm) = (sender.and_then(|link| link.rate), receiver.and_then(|link| link.signal_dbm));
    it.cost_us = sender.map(|link| link.cost_if(heard).as_micros() as f64);
    it
}
