//! The physical layer of a link.

use super::Rate;

/// How often the MAC sends a unicast before it gives up. This is 802.11's short retry limit.
pub const MAX_TRIES: u8 = 7;

/// What a topology file or a script says of one direction of a link.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Phy {
    /// The chance that one try of a frame gets through.
    pub quality: Option<f64>,
    pub rate: Option<Rate>,
}

impl Phy {
    /// Takes the values that are not set from `other`.
    pub fn or(self, other: Self) -> Self {
        Self { quality: self.quality.or(other.quality), rate: self.rate.or(other.rate) }
    }

    /// Returns whether frames neither fail nor take time to send.
    pub fn is_ideal(self) -> bool {
        self.rate.is_none() && self.quality.is_none_or(|quality| quality == 1.0)
    }
}
