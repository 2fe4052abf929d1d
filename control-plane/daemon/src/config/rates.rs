//! Bit rates, spelled as tc spells them, and `--link-rate`.

use std::ops::RangeInclusive;
use std::str::FromStr;

use anyhow::{Result, ensure};

use crate::slots;

const BITS_PER_SECOND: RangeInclusive<f64> = 1e3..=1e11;

/// Reads a rate such as `5.5mbit` or `250 kbit/s`, in bit/s. A bare number is refused, because tools differ on its unit.
/// So is `mbps`, which means megabytes to tc.
pub fn bit_rate(text: &str) -> Result<u64, String> {
    let text = text.trim().to_ascii_lowercase();
    let text = text.strip_suffix("/s").unwrap_or(&text);
    let in_unit = |(unit, bits): (&str, f64)| Some(text.strip_suffix(unit)?.trim().parse::<f64>().ok()? * bits);
    let bits = [("bit", 1.0), ("kbit", 1e3), ("mbit", 1e6), ("gbit", 1e9)].into_iter().find_map(in_unit);
    let bits = bits.ok_or("expected a rate in kbit, mbit or gbit, such as 5.5mbit")?;
    BITS_PER_SECOND.contains(&bits).then(|| bits.round() as u64).ok_or("expected a rate from 1kbit to 100gbit".into())
}

#[derive(Clone, Debug)]
pub(crate) struct LinkRate {
    iface: String,
    bits_per_second: u64,
}

impl FromStr for LinkRate {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (iface, rate) = text.rsplit_once('=').ok_or("expected IFACE=RATE, such as wg0=20mbit")?;
        Ok(Self { iface: iface.trim().into(), bits_per_second: bit_rate(rate)? })
    }
}

impl LinkRate {
    /// Returns the rate that is set for the interface `name`. Its own name goes before a pattern.
    pub fn of(rates: &[Self], name: &str) -> Option<u64> {
        let own = rates.iter().find(|rate| rate.iface == name);
        own.or(rates.iter().find(|rate| slots::matches(&rate.iface, name))).map(|rate| rate.bits_per_second)
    }

    pub fn check(rates: &[Self], ifaces: &[String]) -> Result<()> {
        for (index, Self { iface, .. }) in rates.iter().enumerate() {
            let is_known = ifaces.iter().any(|name| slots::matches(name, iface) || slots::matches(iface, name));
            ensure!(is_known, "--link-rate names {iface:?}, which is no --iface");
            ensure!(rates[..index].iter().all(|other| other.iface != *iface), "--link-rate is given twice for {iface}");
        }
        Ok(())
    }
}
