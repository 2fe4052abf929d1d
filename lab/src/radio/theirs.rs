//! Runs ns-3's own protocols, with the same packets at the same times as our routers get.

use anyhow::Result;

use super::bridge::{Event, Routing};
use super::options::Options;
use super::{Outcome, datagram_flows, in_slices, stage};
use crate::sim::agenda::Agenda;
use crate::sim::packet::Kind;
use crate::sim::trails::Trails;
use crate::sim::{Scenario, Tally};

pub fn run(options: &Options, scenario: &Scenario, routing: Routing) -> Result<Outcome> {
    let mut bridge = stage::open(options, scenario, routing)?;
    let (flows, mut departures, mut agenda) = (datagram_flows(scenario), Vec::new(), Agenda::new());
    for (index, flow) in flows.iter().enumerate() {
        departures.push(flow.departures(index, options.setting.seed));
        departures[index].next().inspect(|&at| agenda.add(at, false, index));
    }

    let (mut tally, mut trails) = (Tally::default(), Trails::default());
    in_slices(options.setting.duration, |end| {
        loop {
            let (now, event) = bridge.run(agenda.next_due().map_or(end, |due| due.min(end)), tally.sent() as u32);
            match event {
                Some(Event::Departed(from)) => {
                    trails.start(Some(from));
                    tally.note_sent(now);
                }
                Some(Event::Queued { kind, len }) => tally.note_frame(kind, len),
                Some(Event::Hopped { node, from, kind: Kind::Data(serial) }) => {
                    tally.repeated_hops += u64::from(trails.note_hop(serial, from, node));
                }
                Some(Event::Arrived(Kind::Data(serial))) => tally.note_arrival(serial, now),
                Some(_) => {}
                None if now >= end => return Ok(()),
                None => {
                    if let Some((_, index)) = agenda.pop_before(now + std::time::Duration::from_nanos(1)) {
                        let flow = flows[index];
                        trails.start(Some(flow.from));
                        bridge.send_datagram(flow.from, flow.to, tally.note_sent(now), flow.size);
                        departures[index].next().inspect(|&at| agenda.add(at, false, index));
                    }
                }
            }
        }
    })?;
    Ok(Outcome { tally, tcp_bytes: bridge.tcp_bytes(), ..Outcome::default() })
}
