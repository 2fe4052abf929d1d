//! Measures a damping rule's two mistakes: dropping a packet that is only late, and passing a late duplicate.

use std::time::Duration;

use anyhow::Result;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use xdpmesh_common::NodeAddr;

use super::Disorder;

use super::planted::{Loop, SINK, relayed_by};
use crate::interrupt;

const PACKETS: u16 = 10_000;
/// The first IP ID, chosen so that the IDs wrap during a run.
const FIRST_ID: u16 = 0u16.wrapping_sub(PACKETS / 2);

/// Counts both mistakes at one depth. Each `run` has sources of its own, so its damping windows start empty.
pub fn measure(ring: &Loop<'_>, run: u8, depth: u16, seed: u64) -> Result<Disorder> {
    let late = relay(ring, NodeAddr::new(10, 42, 2, run), &reordered(depth, seed))?;
    let copied = relay(ring, NodeAddr::new(10, 42, 3, run), &with_copies(depth))?;
    let packets = u64::from(PACKETS);
    Ok(Disorder {
        depth,
        packets,
        false_drops: packets.saturating_sub(late),
        missed_duplicates: copied.saturating_sub(packets),
    })
}

/// Returns every packet's number once, each held back by up to `depth` places.
fn reordered(depth: u16, seed: u64) -> Vec<u16> {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let mut places: Vec<_> = (0..PACKETS).rev().map(|number| (number + rng.random_range(0..=depth), number)).collect();
    places.sort_by_key(|&(place, _)| place);
    places.into_iter().map(|(_, number)| number).collect()
}

/// Returns every packet's number in order, and a copy of each `depth` packets later.
fn with_copies(depth: u16) -> Vec<u16> {
    let turn = |number: u16| [(number < PACKETS).then_some(number), number.checked_sub(depth)];
    (0..PACKETS + depth).flat_map(turn).flatten().collect()
}

/// Sends the packets with these numbers through the first router. Returns how many it relayed.
fn relay(ring: &Loop<'_>, source: NodeAddr, numbers: &[u16]) -> Result<u64> {
    let router = ring.mesh.node(1)?;
    let tally = || Ok::<_, anyhow::Error>((relayed_by(router)?, router.counter("drop_duplicate")?));
    let (relayed_before, dropped_before) = tally()?;

    numbers
        .iter()
        .try_for_each(|number| ring.entrance().send_burst(source, SINK, FIRST_ID.wrapping_add(*number), 1))?;

    let expected = relayed_before + dropped_before + numbers.len() as u64;
    let all_judged = || tally().map(|(relayed, dropped)| relayed + dropped == expected);
    interrupt::wait_for("every packet to be relayed or damped", Duration::from_secs(10), all_judged)?;
    Ok(tally()?.0 - relayed_before)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_packet_is_overtaken_by_at_most_the_depth() {
        for depth in [0, 1, 5, 300] {
            let mut order = reordered(depth, 1);
            let mut highest = 0;
            let lags = order.iter().map(|&number| {
                highest = number.max(highest);
                highest - number
            });
            assert!((depth * 9 / 10..=depth).contains(&lags.max().unwrap()));
            order.sort_unstable();
            assert!(order.into_iter().eq(0..PACKETS));
        }
    }

    #[test]
    fn a_copy_follows_at_the_depth() {
        assert_eq!(with_copies(2)[..6], [0, 1, 2, 0, 3, 1]);
        assert_eq!(with_copies(2).len(), 2 * usize::from(PACKETS));
    }
}
