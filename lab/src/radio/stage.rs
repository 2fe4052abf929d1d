//! Sets a scenario up in ns-3: radios, movements, scripted links and TCP transfers.

use std::time::Duration;

use anyhow::Result;

use super::bridge::{Bridge, Routing, Settings};
use super::options::{Capture, Detection, Options};
use crate::sim::{Action, Reach, Scenario, Step};

pub fn open(options: &Options, scenario: &Scenario, routing: Routing) -> Result<Bridge> {
    let reach = scenario.medium.reach();
    let mut bridge = Bridge::open(Settings {
        seed: options.setting.seed,
        range_m: options.setting.range,
        carrier_sense_m: options.carrier_sense(),
        capture_db: if let Capture::Decibels(decibels) = options.capture { decibels } else { -1.0 },
        loss: options.setting.loss,
        nodes: scenario.names.count() as u32,
        kbits_per_second: (options.bit_rate * 1000.0) as u32,
        rts_above_bytes: options.rts_above.into(),
        // Our routers' frames wait in the lab's queue, which puts control frames first.
        queue_packets: if routing == Routing::Ours { 2 } else { options.queue.into() },
        routing,
        has_places: matches!(reach, Reach::Range { .. }),
        has_tcp: !scenario.transfers.is_empty(),
        has_mac_reports: options.detection == Detection::Mac,
    })?;

    match reach {
        Reach::Range { tracks, .. } => {
            for (node, track) in tracks.iter().enumerate() {
                let turns = track.turns().into_iter().take_while(|&(at, ..)| at < options.setting.duration);
                turns.for_each(|(at, place, velocity)| bridge.turn(at, node, place, velocity));
            }
        }
        Reach::Links(neighbors) => {
            for (from, list) in neighbors.iter().enumerate() {
                list.iter().for_each(|&to| bridge.force_link(Duration::ZERO, (from, to), Some(true)));
            }
        }
    }
    let unscripted = |(from, to): (usize, usize)| match reach {
        Reach::Range { .. } => None,
        Reach::Links(neighbors) => Some(neighbors[from].contains(&to)),
    };
    for &Step { at, action } in &scenario.steps {
        match action {
            Action::Link(ends, _) => ends.directions().for_each(|link| bridge.force_link(at, link, Some(true))),
            Action::Cut(ends) => ends.directions().for_each(|link| bridge.force_link(at, link, Some(false))),
            Action::Heal(ends) => ends.directions().for_each(|link| bridge.force_link(at, link, unscripted(link))),
            Action::Crash(node) => bridge.switch(at, node, false),
            Action::Reboot(node) => bridge.switch(at, node, true),
            Action::Send { .. } => {}
        }
    }
    if scenario.medium.phys.has_rates() {
        scenario.medium.phys.changes().for_each(|(at, link, phy)| bridge.set_rate(at, link, phy.rate));
    }
    scenario.transfers.iter().for_each(|transfer| bridge.add_transfer(transfer));
    Ok(bridge)
}
