//! Where a node is: straight legs at constant speed, on a plane.

use std::time::Duration;

use rand::RngExt;
use rand_chacha::ChaCha8Rng;

/// A position, in metres.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Point {
    pub x: f64,
    pub y: f64,
}

impl Point {
    /// Returns the distance. It avoids `hypot`, whose last digit differs between platforms.
    pub fn distance(self, other: Self) -> f64 {
        let (dx, dy) = (self.x - other.x, self.y - other.y);
        (dx * dx + dy * dy).sqrt()
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
struct Leg {
    start: Duration,
    seconds: f64,
    from: Point,
    to: Point,
}

/// A node's movement. The legs are in the order of their starts, and the first starts at 0. A new leg cuts the last one
/// short.
#[derive(Clone, Debug, PartialEq)]
pub struct Track(Vec<Leg>);

impl Track {
    pub fn standing_at(place: Point) -> Self {
        Self(vec![Leg { start: Duration::ZERO, seconds: 0.0, from: place, to: place }])
    }

    pub fn position(&self, now: Duration) -> Point {
        let Leg { start, seconds, from, to } = self.0[self.0.partition_point(|leg| leg.start <= now) - 1];
        let elapsed = (now - start).as_secs_f64();
        if elapsed >= seconds {
            return to;
        }
        let share = elapsed / seconds;
        Point { x: from.x + (to.x - from.x) * share, y: from.y + (to.y - from.y) * share }
    }

    /// Returns the time, the position and the new velocity (in m/s) at each change of velocity.
    pub(crate) fn turns(&self) -> Vec<(Duration, Point, Point)> {
        let (ends, mut turns) = (self.0.iter().skip(1).map(|leg| leg.start).chain([Duration::MAX]), Vec::new());
        for (&Leg { start, seconds, from, to }, end) in self.0.iter().zip(ends) {
            if seconds > 0.0 {
                turns.push((start, from, Point { x: (to.x - from.x) / seconds, y: (to.y - from.y) / seconds }));
            }
            let arrival = Duration::try_from_secs_f64(seconds).ok().and_then(|span| start.checked_add(span));
            turns.extend(arrival.filter(|&at| at < end).map(|at| (at, to, Point::default())));
        }
        turns
    }

    fn push(&mut self, leg: Leg) {
        self.0.pop_if(|last| last.start == leg.start);
        self.0.push(leg);
    }

    pub fn jump(&mut self, at: Duration, to: Point) {
        self.push(Leg { start: at, seconds: 0.0, from: to, to });
    }

    /// Sends the node towards `to`, and returns how many seconds it will take. At speed 0 the node stops where it is.
    pub fn go(&mut self, at: Duration, to: Point, speed: f64) -> f64 {
        let from = self.position(at);
        let (to, seconds) = if speed > 0.0 { (to, from.distance(to) / speed) } else { (from, 0.0) };
        self.push(Leg { start: at, seconds, from, to });
        seconds
    }
}

/// Each node pauses, goes to a random place at a random speed, and does so again.
#[derive(Clone, Copy, Debug)]
pub struct RandomWaypoint {
    /// The corner opposite the origin.
    pub area: Point,
    pub min_speed: f64,
    pub max_speed: f64,
    pub pause: Duration,
}

impl RandomWaypoint {
    /// The shortest time between legs, which bounds their number in a tiny area.
    const SHORTEST_LEG_SECONDS: f64 = 0.1;

    pub fn track(&self, duration: Duration, rng: &mut ChaCha8Rng) -> Track {
        let place =
            |rng: &mut ChaCha8Rng| Point { x: self.area.x * rng.random::<f64>(), y: self.area.y * rng.random::<f64>() };
        let (mut track, mut at) = (Track::standing_at(place(rng)), self.pause);
        while at < duration && self.max_speed > 0.0 {
            let seconds = track.go(at, place(rng), rng.random_range(self.min_speed..=self.max_speed));
            let seconds = seconds.min(duration.as_secs_f64()).max(Self::SHORTEST_LEG_SECONDS);
            at += Duration::from_secs_f64(seconds) + self.pause;
        }
        track
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    #[test]
    fn a_waypoint_track_pauses_then_keeps_to_its_area_and_speeds() {
        let area = Point { x: 1500.0, y: 300.0 };
        let model = RandomWaypoint { area, min_speed: 5.0, max_speed: 20.0, pause: Duration::from_secs(10) };
        let track = model.track(Duration::from_secs(900), &mut ChaCha8Rng::seed_from_u64(1));
        let places: Vec<_> = (0..=900).map(|second| track.position(Duration::from_secs(second))).collect();
        let speeds: Vec<_> = places.windows(2).map(|pair| pair[0].distance(pair[1])).collect();

        assert!(places.iter().all(|at| (0.0..=area.x).contains(&at.x) && (0.0..=area.y).contains(&at.y)));
        assert!(speeds[..10] == [0.0; 10] && speeds[10] >= 5.0 && speeds.iter().all(|&speed| speed <= 20.0));
        assert!(speeds[800..].iter().any(|&speed| speed >= 5.0));
    }
}
