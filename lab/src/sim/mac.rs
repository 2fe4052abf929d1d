//! The MAC of links that have a quality or a rate. It retries unicasts, and queues frames for each direction.

use std::collections::BTreeMap;
use std::time::Duration;

use super::chance::Chance;
use crate::link::{MAX_TRIES, Phy, Transmitter};

/// The wait before the first retry, for the missing acknowledgement and the backoff. It doubles with each retry, as
/// 802.11's contention window does.
const FIRST_BACKOFF: Duration = Duration::from_micros(150);

/// One frame on its way over one direction of a link.
#[derive(Clone, Copy, Debug)]
pub struct Attempt {
    pub direction: (usize, usize),
    pub phy: Phy,
    pub len: usize,
    /// The chance that an acknowledgement gets back, or `None` for a broadcast.
    pub ack_quality: Option<f64>,
}

/// The times at which a frame's transmissions end.
#[derive(Clone, Copy, Debug)]
pub struct Tries {
    /// The end of the first try, which is the one that other stations may overhear.
    pub first: Duration,
    /// The end of the first try that gets through, if any does.
    pub received: Option<Duration>,
}

#[derive(Clone, Debug, Default)]
pub struct Mac {
    transmitters: BTreeMap<(usize, usize), Transmitter>,
    /// When each node last crashed.
    crashes: BTreeMap<usize, Duration>,
    queue_drops: u64,
    retries: u64,
    failures: u64,
}

impl Mac {
    /// Queues a frame, and decides its fate. Returns `None` if the queue is full.
    pub fn send(&mut self, now: Duration, attempt: Attempt, mut chance: Chance) -> Option<Tries> {
        let Attempt { direction, phy, len, ack_quality } = attempt;
        let one_try = phy.rate.map_or(Duration::ZERO, |rate| rate.transmission_time(len));
        let (mut span, mut received, mut retries) = (one_try, None, 0);
        let has_failed = loop {
            let gets_through = chance.share() < phy.quality.unwrap_or(1.0);
            // The receiver drops the copies that a lost acknowledgement causes.
            received = received.or(gets_through.then_some(span));
            if ack_quality.is_none_or(|quality| gets_through && chance.share() < quality) {
                break false;
            }
            if retries + 1 == MAX_TRIES {
                break true;
            }
            span += FIRST_BACKOFF * (1 << retries) + one_try;
            retries += 1;
        };
        let Some(start) = self.transmitters.entry(direction).or_default().enqueue(now, span) else {
            self.queue_drops += 1;
            return None;
        };
        self.retries += u64::from(retries);
        self.failures += u64::from(has_failed);
        Some(Tries { first: start + one_try, received: received.map(|span| start + span) })
    }

    /// Empties the queues of a node that crashes.
    pub fn crash(&mut self, node: usize, now: Duration) {
        self.transmitters.retain(|&(from, _), _| from != node);
        self.crashes.insert(node, now);
    }

    pub fn has_crashed_since(&self, node: usize, since: Duration) -> bool {
        self.crashes.get(&node).is_some_and(|&at| at > since)
    }

    pub fn counters(&self) -> [(&'static str, u64); 3] {
        [("queue_drops", self.queue_drops), ("mac_retries", self.retries), ("mac_failures", self.failures)]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);

    /// Makes an attempt whose every try takes a millisecond.
    fn attempt(quality: f64, ack_quality: Option<f64>) -> Attempt {
        let phy = Phy { quality: Some(quality), rate: "8mbit".parse().ok() };
        Attempt { direction: (0, 1), phy, len: 1000, ack_quality }
    }

    #[test]
    fn a_broadcast_has_one_try_and_a_unicast_seven() {
        for (ack_quality, expected) in [(None, 0.2), (Some(1.0), 1.0 - 0.8f64.powi(7))] {
            let send = |seed| Mac::default().send(Duration::ZERO, attempt(0.2, ack_quality), Chance(seed));
            let share = (0..10_000).filter_map(|seed| send(seed)?.received).count() as f64 / 1e4;
            assert!((share - expected).abs() < 0.015, "{share}");
        }
    }

    #[test]
    fn lost_acknowledgements_hold_up_the_next_frame() {
        let mut mac = Mac::default();
        let [first, second] = [0, 1].map(|seed| mac.send(Duration::ZERO, attempt(1.0, Some(0.0)), Chance(seed)));
        assert_eq!((mac.retries, mac.failures), (12, 2));
        assert_eq!(first.unwrap().received, Some(MS));
        assert_eq!(second.unwrap().received, Some(7 * MS + 63 * FIRST_BACKOFF + MS));
    }
}
