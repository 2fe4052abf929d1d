//! Bit rates, spelled as tc spells them.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

const BITS_PER_SECOND: RangeInclusive<f64> = 1e3..=1e11;

/// A link's bit rate, from 1 kbit/s to 100 Gbit/s. It parses from text such as `5.5mbit` or `250 kbit/s`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "f64")]
pub struct Rate(u64);

impl Rate {
    pub fn bits_per_second(self) -> u64 {
        self.0
    }

    /// Returns how long a frame of `len` bytes takes to send.
    pub(crate) fn transmission_time(self, len: usize) -> Duration {
        Duration::from_nanos(len as u64 * 8_000_000_000 / self.0)
    }
}

/// Converts from bits a second.
impl TryFrom<f64> for Rate {
    type Error = String;

    fn try_from(bits: f64) -> Result<Self, String> {
        let rate = BITS_PER_SECOND.contains(&bits).then(|| Self(bits.round() as u64));
        rate.ok_or("expected a rate from 1kbit to 100gbit".into())
    }
}

impl FromStr for Rate {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        xdpmesh::cli::bit_rate(text).map(Self)
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} Mbit/s", self.0 as f64 / 1e6)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rate_needs_a_unit_of_bits() {
        for text in ["5.5mbit", "5500 Kbit/s", "5500000bit", " 0.0055GBIT", "5.5 Mbit/s"] {
            assert_eq!(text.parse().map(Rate::bits_per_second), Ok(5_500_000), "{text}");
        }
        for text in ["11", "11mbps", "11MB/s", "mbit", "5,5mbit", ""] {
            assert!(text.parse::<Rate>().unwrap_err().contains("such as 5.5mbit"), "{text}");
        }
        for text in ["0mbit", "-1mbit", "999bit", "101gbit", "nanmbit"] {
            assert!(text.parse::<Rate>().unwrap_err().contains("from 1kbit to 100gbit"), "{text}");
        }
    }
}
