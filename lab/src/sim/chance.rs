//! Randomness that depends only on the seed and on what it decides. Taking one event out of a run then leaves the fate
//! of the others alone, which lets a failing schedule be shortened.

use std::time::Duration;

use xxhash_rust::xxh3::xxh3_64_with_seed;
use zerocopy::IntoBytes;

#[derive(Clone, Copy, Debug)]
pub struct Chance(pub u64);

impl Chance {
    pub fn about<const N: usize>(self, subject: [u64; N]) -> Self {
        self.about_bytes(subject.map(u64::to_le).as_bytes())
    }

    pub fn at(self, now: Duration) -> Self {
        self.about([now.as_secs(), now.subsec_nanos().into()])
    }

    pub fn about_bytes(self, subject: &[u8]) -> Self {
        Self(xxh3_64_with_seed(subject, self.0))
    }

    /// Returns a number from 0 up to 1, and a new one on each call.
    pub fn share(&mut self) -> f64 {
        *self = self.about([0]);
        (self.0 >> 11) as f64 / (1u64 << 53) as f64
    }
}
