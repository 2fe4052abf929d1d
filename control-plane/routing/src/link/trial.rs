//! The test of an idle link that has lost frames. Only a burst of echoes that are all answered clears its loss.

use std::time::Duration;

use crate::Instant;

/// A link that loses a tenth of its frames each way passes one test in thirty.
pub(super) const ECHOES: u8 = 16;
/// A lossy link is in nobody's way, so its tests can be rare.
const GAP: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Trial {
    began: Option<Instant>,
    /// The number of the first echo. The others follow it without a gap.
    first: Option<u32>,
    /// A bit for each echo that has been answered.
    answered: u32,
}

impl Trial {
    /// Begins a test, unless the last one is recent. Returns whether it did.
    pub fn begin(&mut self, now: Instant) -> bool {
        let is_due = self.began.is_none_or(|began| now - began >= GAP);
        if is_due {
            *self = Self { began: Some(now), first: None, answered: 0 };
        }
        is_due
    }

    /// Returns whether the echo is the first of a test. That one must be large, since a link may lose only large frames.
    pub fn note_sent(&mut self, sequence: u32) -> bool {
        let is_first = self.began.is_some() && self.first.is_none();
        if is_first {
            self.first = Some(sequence);
        }
        is_first
    }

    /// Returns whether the link has passed with this answer.
    pub fn note_answer(&mut self, sequence: u32) -> bool {
        let index = self.first.map(|first| sequence.wrapping_sub(first)).filter(|&index| index < ECHOES.into());
        index.is_some_and(|index| {
            self.answered |= 1 << index;
            self.answered.count_ones() == ECHOES.into()
        })
    }
}
