//! The frames that wait for one radio. Control frames go first, as the daemon's do on Linux, and as in ns-2.

use std::collections::VecDeque;

use crate::sim::packet::{self, Kind};

#[derive(Clone, Debug, Default)]
pub struct Queue {
    control: VecDeque<Vec<u8>>,
    data: VecDeque<Vec<u8>>,
    /// The one that the MAC has.
    in_hand: Option<Vec<u8>>,
}

pub fn is_control(frame: &[u8]) -> bool {
    matches!(packet::kind_of(frame), Kind::Control | Kind::Echo)
}

impl Queue {
    /// False if a frame was dropped, to keep them to `limit`.
    pub fn push(&mut self, frame: Vec<u8>, limit: usize) -> bool {
        if is_control(&frame) {
            self.control.push_back(frame)
        } else {
            self.data.push_back(frame)
        }
        self.control.len() + self.data.len() <= limit
            || self.data.pop_back().or_else(|| self.control.pop_back()).is_none()
    }

    /// The next frame for the MAC, if that is free.
    pub fn start(&mut self) -> Option<&[u8]> {
        if self.in_hand.is_some() {
            return None;
        }
        self.in_hand = self.control.pop_front().or_else(|| self.data.pop_front());
        self.in_hand.as_deref()
    }

    pub fn finish(&mut self) -> Option<Vec<u8>> {
        self.in_hand.take()
    }

    pub fn put_back(&mut self, frame: Vec<u8>) {
        if is_control(&frame) { self.control.push_front(frame) } else { self.data.push_front(frame) }
    }

    /// Drops the control frames for `neighbor`, and returns the data.
    pub fn withdraw(&mut self, neighbor: usize) -> Vec<Vec<u8>> {
        let is_for_it = |frame: &Vec<u8>| packet::receiver_of(frame) == Some(neighbor);
        self.control.retain(|frame| !is_for_it(frame));
        let (withdrawn, kept): (VecDeque<_>, _) = self.data.drain(..).partition(is_for_it);
        self.data = kept;
        withdrawn.into()
    }
}
