//! What makes one path better than another.

use std::ops::{Add, Sub};
use std::time::Duration;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Metric {
    /// The path that takes the least airtime wins, and routes in use are refreshed.
    #[default]
    Airtime,
    /// The path with the fewest hops wins, and is kept while it works, as in the papers.
    Hops,
}

/// The cost of a link or a path: in units of [`Self::UNIT`], or in hops under [`Metric::Hops`]. Sums saturate.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct PathCost(pub u16);

impl PathCost {
    const UNIT: Duration = Duration::from_micros(20);
    /// No link costs less. It stands for the channel access, the preamble and the acknowledgement.
    pub const LEAST: Self = Self(10);

    pub fn of_seconds(seconds: f64) -> Self {
        Self((seconds / Self::UNIT.as_secs_f64()).round() as u16)
    }

    pub fn airtime(self) -> Duration {
        Self::UNIT * self.0.into()
    }

    pub fn times(self, factor: f64) -> Self {
        Self((f64::from(self.0) * factor) as u16)
    }

    /// Returns the highest cost that is about equal to this one.
    pub fn with_tolerance(self) -> Self {
        self.times(1.15)
    }
}

impl Add for PathCost {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl Sub for PathCost {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}
