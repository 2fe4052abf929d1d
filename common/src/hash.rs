//! Hashing for the tables that the dataplane indexes itself.

/// Mixes `value` one to one, so that each bit of the result depends on all of its bits. The constants are SplitMix64's.
#[inline(always)]
pub(crate) fn scramble(value: u64) -> u64 {
    let value = (value ^ value >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let value = (value ^ value >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ value >> 31
}
