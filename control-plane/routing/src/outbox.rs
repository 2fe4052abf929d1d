//! Protocol messages that wait to leave. All that wait for one receiver share a frame.

use std::collections::BTreeMap;

use xdpmesh_common::Link;

use crate::Instant;

#[derive(Clone, Debug)]
struct Queue {
    due: Instant,
    bodies: Vec<Vec<u8>>,
}

/// The queued messages for each receiver. Time bounds their number, since none waits longer than a protocol's jitter.
#[derive(Clone, Debug, Default)]
pub(crate) struct Outbox(BTreeMap<Link, Queue>);

impl Outbox {
    /// Queues `message` to leave by `due`, in a body of at most `room` bytes.
    pub fn push(&mut self, to: Link, message: &[u8], due: Instant, room: usize) {
        let queue = self.0.entry(to).or_insert(Queue { due, bodies: Vec::new() });
        queue.due = queue.due.min(due);
        match queue.bodies.last_mut() {
            Some(body) if body.len() + message.len() <= room => body.extend(message),
            _ => queue.bodies.push(message.to_vec()),
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.0.values().map(|queue| queue.due).min()
    }

    pub fn take_due(&mut self, now: Instant) -> Vec<(Link, Vec<u8>)> {
        let due = self.0.extract_if(.., |_, queue| queue.due <= now);
        due.flat_map(|(to, queue)| queue.bodies.into_iter().map(move |body| (to, body))).collect()
    }
}
