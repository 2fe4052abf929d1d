//! ns-2 movement files, as setdest and BonnMotion write them.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use super::{Names, Text, number, quote, tcl, time};
use crate::sim::{Point, Track};

const MAX_METRES: f64 = 1e9;

#[derive(Clone, Copy)]
enum Order {
    X(f64),
    Y(f64),
    Go { to: Point, speed: f64 },
}

#[derive(Default)]
struct Itinerary {
    first_line: usize,
    orders: Vec<(Duration, Order)>,
}

pub fn read_movement(text: &Text) -> Result<(Names, Vec<Track>)> {
    let mut nodes = BTreeMap::<&str, Itinerary>::new();
    text.for_each_line(|first_line, line| {
        let words = tcl::words(line);
        let (at, statement) = match words.as_slice() {
            ["$ns_", "at", at, statement @ ..] => (time(at)?, statement),
            statement => (Duration::ZERO, statement),
        };
        let (subject, order) = match *statement {
            // These lines give shortest paths, which only ns-2's statistics need.
            ["$god_" | "$god", ..] | ["set", "god_", ..] => return Ok(()),
            [subject, "set", "X_", x] => (subject, Some(Order::X(metres(x)?))),
            [subject, "set", "Y_", y] => (subject, Some(Order::Y(metres(y)?))),
            [subject, "set", "Z_", z] => (subject, metres(z).map(|_| None)?),
            [subject, "setdest", x, y, speed] => {
                let (to, speed) = (Point { x: metres(x)?, y: metres(y)? }, metres(speed)?);
                ensure!(speed >= 0.0, "the speed {speed} is negative");
                (subject, Some(Order::Go { to, speed }))
            }
            _ => bail!(
                "expected `$node_(N) set X_ x` or `$ns_ at TIME \"$node_(N) setdest X Y SPEED\"`, not {}",
                quote(line)
            ),
        };
        let id = tcl::node(subject).with_context(|| format!("{} is not of the form $node_(N)", quote(subject)))?;
        let itinerary = nodes.entry(id).or_insert(Itinerary { first_line, ..Itinerary::default() });
        itinerary.orders.extend(order.map(|order| (at, order)));
        Ok(())
    })?;

    let names = Names::new(nodes.keys().copied()).with_context(|| text.name.clone())?;
    let mut tracks = vec![Track::standing_at(Point::default()); names.count()];
    for (id, Itinerary { first_line, orders }) in nodes {
        let unplaced = || format!("{}: node {} has no X_ and Y_ to start from", text.place(first_line), quote(id));
        tracks[names.place(id)?] = follow(orders).with_context(unplaced)?;
    }
    Ok((names, tracks))
}

fn metres(text: &str) -> Result<f64> {
    Some(number(text)?)
        .filter(|metres| metres.abs() <= MAX_METRES)
        .with_context(|| format!("{} is too large", quote(text)))
}

/// Builds a node's track from its orders. Returns `None` if they give no starting point.
fn follow(mut orders: Vec<(Duration, Order)>) -> Option<Track> {
    orders.sort_by_key(|&(at, order)| (at, matches!(order, Order::Go { .. })));
    let at_start = || orders.iter().filter(|(at, _)| at.is_zero());
    at_start().find(|(_, order)| matches!(order, Order::X(_)))?;
    at_start().find(|(_, order)| matches!(order, Order::Y(_)))?;

    let mut track = Track::standing_at(Point::default());
    for (at, order) in orders {
        match order {
            Order::X(x) => track.jump(at, Point { x, ..track.position(at) }),
            Order::Y(y) => track.jump(at, Point { y, ..track.position(at) }),
            Order::Go { to, speed } => _ = track.go(at, to, speed),
        }
    }
    Some(track)
}
