//! The FIFO queue of one direction of a link.

use std::collections::VecDeque;
use std::time::Duration;

/// The most frames that wait for a link, including the one being sent. It has room for the 45 segments of a GSO burst.
pub const QUEUE_FRAMES: usize = 100;

/// Sends one frame at a time. It keeps only the times, and the caller keeps the frames.
#[derive(Clone, Debug, Default)]
pub struct Transmitter {
    /// The time at which each queued frame will have been sent.
    ends: VecDeque<Duration>,
}

impl Transmitter {
    /// Queues a frame that occupies the link for `span`. Returns when its turn starts, or `None` if the queue is full.
    pub fn enqueue(&mut self, now: Duration, span: Duration) -> Option<Duration> {
        while self.ends.pop_front_if(|end| *end <= now).is_some() {}
        if self.ends.len() >= QUEUE_FRAMES {
            return None;
        }
        let start = self.ends.back().copied().unwrap_or(now);
        self.ends.push_back(start + span);
        Some(start)
    }
}
