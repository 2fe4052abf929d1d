//! The frames that wait for one radio. Control frames go first, as the daemon's do on Linux, and as in ns-2.

use std::collections::VecDeque;
use std::time::Duration;

use crate::sim::packet::{self, Kind};

/// The longest that a frame may wait. Real drivers drop one far sooner. Without a limit, a node that seldom wins the
/// channel would send adverts whose labels it has forgotten.
const LIFETIME: Duration = Duration::from_secs(10);

#[derive(Clone, Debug)]
pub struct Waiting {
    since: Duration,
    pub frame: Vec<u8>,
}

#[derive(Clone, Debug, Default)]
pub struct Queue {
    limit: usize,
    control: VecDeque<Waiting>,
    data: VecDeque<Waiting>,
    /// The frame that the MAC is sending.
    in_hand: Option<Waiting>,
    pub started: Duration,
    pub drops: u64,
}

impl Waiting {
    pub fn is_control(&self) -> bool {
        matches!(packet::kind_of(&self.frame), Kind::Control | Kind::Echo)
    }
}

impl Queue {
    pub fn new(limit: usize) -> Self {
        Self { limit, ..Self::default() }
    }

    fn lane_of(&mut self, waiting: &Waiting) -> &mut VecDeque<Waiting> {
        if waiting.is_control() { &mut self.control } else { &mut self.data }
    }

    pub fn push(&mut self, frame: Vec<u8>, now: Duration) {
        let waiting = Waiting { since: now, frame };
        self.lane_of(&waiting).push_back(waiting);
        if self.control.len() + self.data.len() > self.limit {
            self.data.pop_back().or_else(|| self.control.pop_back());
            self.drops += 1;
        }
    }

    /// Returns the next frame for the MAC, or `None` if the MAC is busy or no frame waits.
    pub fn start(&mut self, now: Duration) -> Option<&[u8]> {
        if self.in_hand.is_some() {
            return None;
        }
        loop {
            let next = self.control.pop_front().or_else(|| self.data.pop_front())?;
            if now - next.since < LIFETIME {
                self.started = now;
                return Some(&self.in_hand.insert(next).frame);
            }
            self.drops += 1;
        }
    }

    pub fn finish(&mut self) -> Option<Waiting> {
        self.in_hand.take()
    }

    pub fn put_back(&mut self, waiting: Waiting) {
        self.lane_of(&waiting).push_front(waiting);
    }

    /// Drops the control frames for `neighbor`, and takes out and returns its data frames.
    pub fn withdraw(&mut self, neighbor: usize) -> Vec<Vec<u8>> {
        let is_for_it = |waiting: &Waiting| packet::receiver_of(&waiting.frame) == Some(neighbor);
        self.control.retain(|waiting| !is_for_it(waiting));
        let (withdrawn, kept): (VecDeque<_>, _) = self.data.drain(..).partition(is_for_it);
        self.data = kept;
        withdrawn.into_iter().map(|waiting| waiting.frame).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_that_has_waited_10_s_is_dropped_for_the_next() {
        let mut queue = Queue::new(50);
        queue.push(vec![1; 64], Duration::ZERO);
        queue.push(vec![2; 64], Duration::from_millis(1));
        assert_eq!(queue.start(Duration::from_secs(10)), Some(&[2; 64][..]));
        assert_eq!(queue.drops, 1);
    }
}
