//! Rate limits that need no timer.

use std::time::Duration;

use crate::Instant;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Rate {
    pub per_second: u32,
    /// The number of events that may come at once after a pause.
    pub burst: u32,
}

/// A rate limiter by the generic cell rate algorithm. It stores the time by which all allowed events are paid for.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct RateLimiter(Instant);

impl RateLimiter {
    pub fn allows(&mut self, rate: Rate, now: Instant) -> bool {
        let cost = Duration::from_secs(1) / rate.per_second.max(1);
        let is_allowed = self.0 - now < cost * rate.burst;
        if is_allowed {
            self.0 = self.0.max(now) + cost;
        }
        is_allowed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_passes_and_then_the_rate() {
        let (mut limiter, rate) = (RateLimiter::default(), Rate { per_second: 10, burst: 5 });
        let mut allowed =
            |millis| (0..100).filter(|_| limiter.allows(rate, Instant(Duration::from_millis(millis)))).count();
        assert_eq!([0, 0, 300, 60_000].map(&mut allowed), [5, 0, 3, 5]);
    }
}
