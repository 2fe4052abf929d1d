//! What a user asks of a live link.

use std::time::Duration;

use anyhow::{Result, ensure};

use super::schedule::Timing;
use super::{MAX_TRIES, Rate};
use crate::sim::LINK_SECONDS;

/// The settings of a link in a [`Mesh`](crate::Mesh). The default is the link as the topology has it.
///
/// ```
/// # use std::time::Duration;
/// let slow = xdpmesh_lab::LinkSettings::default().delay(Duration::from_millis(40)).rate("2mbit".parse()?);
/// # Ok::<(), String>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[must_use]
pub struct LinkSettings {
    loss: f64,
    quality: Option<f64>,
    pub(super) timing: Timing,
}

impl LinkSettings {
    /// Sets the share of frames, from 0 to 1, that are lost after all retries.
    pub fn loss(self, loss: f64) -> Self {
        Self { loss, ..self }
    }

    /// Sets the chance, from 0 to 1, that one try gets through. A broadcast has one try, and a unicast has seven.
    pub fn quality(self, quality: f64) -> Self {
        Self { quality: Some(quality), ..self }
    }

    /// Sets the time that every frame takes, up to 10 s.
    pub fn delay(self, delay: Duration) -> Self {
        Self { timing: Timing { delay, ..self.timing }, ..self }
    }

    /// Sets the most that is added at random to the delay, up to 10 s. Frames stay in order.
    pub fn jitter(self, jitter: Duration) -> Self {
        Self { timing: Timing { jitter, ..self.timing }, ..self }
    }

    /// Sets the bit rate. Up to 100 frames wait for their turn.
    pub fn rate(self, rate: Rate) -> Self {
        Self { timing: Timing { rate: Some(rate), ..self.timing }, ..self }
    }

    pub(super) fn check(&self) -> Result<()> {
        for (name, share) in [("loss", self.loss), ("quality", self.quality.unwrap_or(1.0))] {
            ensure!((0.0..=1.0).contains(&share), "a link's {name} is 0 to 1, not {share}");
        }
        for (name, span) in [("delay", self.timing.delay), ("jitter", self.timing.jitter)] {
            let most = LINK_SECONDS.end();
            ensure!(span.as_secs_f64() <= *most, "a link's {name} is at most {most} s, not {span:?}");
        }
        Ok(())
    }

    /// Returns the shares of broadcasts and of unicasts that never arrive. `usual_quality` is the topology's.
    pub(super) fn losses(&self, usual_quality: f64) -> [f64; 2] {
        let failure = 1.0 - self.quality.unwrap_or(usual_quality);
        [1, MAX_TRIES].map(|tries| 1.0 - (1.0 - failure.powi(tries.into())) * (1.0 - self.loss))
    }
}
