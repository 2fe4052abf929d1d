//! Events in the order of their times.

use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::time::Duration;

struct Entry<E> {
    /// The sort key: the time in nanoseconds, whether the event yields to others at that time, and the order of entry.
    key: (u64, bool, u64),
    event: E,
}

impl<E> Ord for Entry<E> {
    /// Reverses the order, because the heap pops its greatest entry first.
    fn cmp(&self, other: &Self) -> Ordering {
        other.key.cmp(&self.key)
    }
}

impl<E> PartialOrd for Entry<E> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<E> PartialEq for Entry<E> {
    fn eq(&self, other: &Self) -> bool {
        self.key == other.key
    }
}

impl<E> Eq for Entry<E> {}

pub struct Agenda<E> {
    heap: BinaryHeap<Entry<E>>,
    entered: u64,
}

impl<E> Agenda<E> {
    pub fn new() -> Self {
        Self { heap: BinaryHeap::new(), entered: 0 }
    }

    pub fn add(&mut self, at: Duration, yields: bool, event: E) {
        self.entered += 1;
        self.heap.push(Entry { key: (at.as_nanos() as u64, yields, self.entered), event });
    }

    pub fn next_due(&self) -> Option<Duration> {
        self.heap.peek().map(|entry| Duration::from_nanos(entry.key.0))
    }

    pub fn pop_before(&mut self, end: Duration) -> Option<(Duration, E)> {
        let at = self.next_due().filter(|&at| at < end)?;
        Some((at, self.heap.pop()?.event))
    }
}
