//! The part of a claim that tells two routers with one address apart. docs/reference/wire-format.md has its bytes.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv6Addr};

use ipnet::IpNet;

/// Of two routers with one address, the higher keeps it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Rank {
    New,
    Established,
    Fixed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Stamp {
    pub rank: Rank,
    /// It has 24 bits that stand for the machine, and 32 that are random for each start of a daemon. It is never 0.
    pub token: u64,
    /// The token of the claim that this one answers, or 0.
    pub rival: u64,
    /// The sender knows that the rival is running, and keeps the address.
    pub stays: bool,
    /// The sender is no newcomer, so its subnets go before a newcomer's.
    pub is_settled: bool,
}

impl Stamp {
    pub fn token_from(machine: u64, random: u32) -> u64 {
        (machine & 0xff_ffff) << 32 | u64::from(random.max(1))
    }

    pub fn is_of_same_machine(self, other: Self) -> bool {
        self.token >> 32 == other.token >> 32
    }

    pub fn outranks(self, other: Self) -> bool {
        (self.rank, self.token) > (other.rank, other.token)
    }

    /// A gossip carries only prefixes, so a stamp has the form of an IPv6 host's. No subnet is that long.
    pub fn as_prefix(self) -> IpNet {
        let (high, low) = (
            self.token << 8 | self.rank as u64,
            self.rival << 8 | u64::from(self.is_settled) << 1 | u64::from(self.stays),
        );
        IpAddr::from(Ipv6Addr::from_bits(u128::from(high) << 64 | u128::from(low))).into()
    }

    pub fn of(prefix: &IpNet) -> Option<Self> {
        let IpNet::V6(prefix) = prefix else { return None };
        let bits = (prefix.prefix_len() == 128).then(|| prefix.addr().to_bits())?;
        let (high, low) = ((bits >> 64) as u64, bits as u64);
        let rank = [Rank::New, Rank::Established].get(usize::from(high as u8)).copied().unwrap_or(Rank::Fixed);
        Some(Self { rank, token: high >> 8, rival: low >> 8, stays: low & 1 != 0, is_settled: low & 2 != 0 })
    }

    pub fn find(claim: &BTreeSet<IpNet>) -> Option<Self> {
        claim.iter().find_map(Self::of)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stamp_has_the_documented_bytes() {
        let stamp = Stamp { rank: Rank::Fixed, token: 0x11_2233_4455_6677, rival: 0x99, stays: true, is_settled: true };
        assert_eq!(stamp.as_prefix().to_string(), "1122:3344:5566:7702::9903/128");
        assert_eq!(Stamp::find(&["fd00::/64".parse().unwrap(), stamp.as_prefix()].into()), Some(stamp));
    }
}
