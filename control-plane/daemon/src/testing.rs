//! What the unit tests share.

use proptest::test_runner::{Config, RngSeed};

/// Returns a proptest configuration that generates the same cases in every run.
pub fn seeded() -> Config {
    Config { cases: 2000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}
