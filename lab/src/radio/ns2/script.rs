//! A scenario as a program for ns-2.

use std::f64::consts::PI;
use std::io::Write;
use std::time::Duration;

use anyhow::{Result, bail, ensure};

use crate::radio::{Capture, Options, Protocol, datagram_flows};
use crate::sim::{Point, Reach, Scenario, Track, Transfer};

const PROCEDURES: &str = include_str!("../../../ns2/run.tcl");
// These are ns-2's defaults.
const TX_WATTS: f64 = 0.281_838_15;
const WAVELENGTH_M: f64 = 3e8 / 914e6;
const ANTENNA_M: f64 = 1.5;

pub fn write(to: &mut impl Write, options: &Options, scenario: &Scenario) -> Result<()> {
    let (Reach::Range { tracks, metres }, Capture::Decibels(capture)) = (scenario.medium.reach(), options.capture)
    else {
        bail!("ns-2 needs places and a capture threshold");
    };
    let (setting, end) = (&options.setting, options.setting.duration);
    let ways: Vec<_> = tracks.iter().map(|track| waypoints(track, end)).collect::<Result<_>>()?;
    // ns-2 refuses a position on the edge of its area, or beyond it.
    let coordinates = || ways.iter().flatten().flat_map(|(_, place)| [place.x, place.y]);
    let shift = 1.0 - coordinates().fold(0.0, f64::min);
    let variables: [(&str, &dyn ToString); 10] = [
        ("protocol", &if options.protocol == Protocol::Ns2Dsr { "DSR" } else { "AODV" }),
        // ns-2's random generator takes 31 bits, and a seed of 0 asks for the time of day.
        ("seed", &(setting.seed % (i32::MAX as u64 - 1) + 1)),
        ("nodes", &tracks.len()),
        ("side", &(coordinates().fold(0.0, f64::max) + shift + 1.0).ceil()),
        ("bit_rate", &(options.bit_rate * 1e6)),
        ("rts_above", &options.rts_above),
        ("queue", &options.queue),
        ("decoded_watts", &watts_at(*metres)),
        ("sensed_watts", &watts_at(options.carrier_sense())),
        ("capture_ratio", &10f64.powf(capture / 10.0)),
    ];
    variables.iter().try_for_each(|(name, value)| writeln!(to, "set {name} {}", value.to_string()))?;
    to.write_all(PROCEDURES.as_bytes())?;

    for (node, way) in ways.iter().enumerate() {
        writeln!(to, "place {node} {} {}", way[0].1.x + shift, way[0].1.y + shift)?;
        for &[(start, here), (stop, there)] in way.array_windows().filter(|[(_, here), (_, there)]| here != there) {
            let speed = here.distance(there) / (stop - start).as_secs_f64();
            writeln!(to, "go {} {node} {} {} {speed}", start.as_secs_f64(), there.x + shift, there.y + shift)?;
        }
    }
    for (index, flow) in datagram_flows(scenario).into_iter().enumerate() {
        write!(to, "datagrams {} {} {} {{", flow.from, flow.to, flow.size)?;
        let mut times = flow.departures(index, setting.seed).take_while(|&at| at < end);
        times.try_for_each(|at| write!(to, " {}", at.as_secs_f64()))?;
        writeln!(to, "}}")?;
    }
    for &Transfer { from, to: dest, start, stop, size, window } in &scenario.transfers {
        writeln!(to, "transfer {from} {dest} {size} {window} {} {}", start.as_secs_f64(), stop.as_secs_f64())?;
    }
    Ok(writeln!(to, "run {}", end.as_secs_f64())?)
}

/// Returns the node's position at each of its turns, and at `end`.
fn waypoints(track: &Track, end: Duration) -> Result<Vec<(Duration, Point)>> {
    let turns = track.turns().into_iter().map(|(at, ..)| at).take_while(|&at| at < end);
    let mut way: Vec<_> = turns.chain([end]).map(|at| (at, track.position(at))).collect();
    way.dedup_by_key(|&mut (at, _)| at);
    let jumps = |&(at, place): &(Duration, Point)| track.position(at - Duration::from_nanos(1)).distance(place) > 0.01;
    ensure!(!way[1..].iter().any(jumps), "in ns-2 a node cannot jump: it has X_ and Y_ only at the start");
    Ok(way)
}

/// Returns the received power under the two-ray model, or Friis's model at short range. The result is slightly low, so
/// that a node at exactly that distance is within range.
fn watts_at(metres: f64) -> f64 {
    let free_space = (WAVELENGTH_M / (4.0 * PI * metres)).powi(2);
    TX_WATTS * free_space.min((ANTENNA_M / metres).powi(4)) * (1.0 - 1e-9)
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_thresholds_for_250_and_550_m_are_ns2s_own() {
        assert_eq!([250.0, 550.0].map(|metres| format!("{:.3e}", super::watts_at(metres))), ["3.653e-10", "1.559e-11"]);
    }
}
