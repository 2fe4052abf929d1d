//! How good is the link? Its cost is the airtime that one delivered packet is expected to take.

use std::time::Duration;

use xdpmesh_common::link_counts::OWNERSHIP_MS;

use super::broadcasts::Broadcasts;
use crate::Instant;
use crate::metric::PathCost;

/// The loss is smoothed over this many frames, or over the last second's if those are more.
const WINDOW_FRAMES: f64 = 100.0;
/// While nothing is measured, the window fades with this half-life, so that one test can clear a link that has mended.
const HALF_LIFE: Duration = Duration::from_secs(2);
/// A new link is credited with this many delivered frames, so that its first loss is no verdict.
const PRIOR_FRAMES: f64 = 10.0;
/// An outage counts as at most this share of the window, so that only repeated outages make a link lossy.
const OUTAGE_SHARE: f64 = 0.04;
/// A link that was suspected and lost less than this share had no outage. It only lost its echoes with its data.
const OUTAGE_LOSS: f64 = 0.7;
/// Fewer lost frames than this are no verdict either, however few were sent.
const MIN_LOST: f64 = 5.0;
/// An echo crosses the link twice. Where no data is counted, each crossing stands for this many frames.
const ECHO_WEIGHT: f64 = 3.0;
/// A link is lossy from the first share on, until it is below the second.
const LOSSY: [f64; 2] = [0.10, 0.04];
/// The loss that a neighbour's warning stands for, until this node has measured it.
const WARNED_LOSS: f64 = 0.13;
/// With this many frames waiting, a link has a standing queue. What that drops tells of the load, not of the link.
const STANDING_QUEUE_FRAMES: f64 = 8.0;
const MAX_CREDIT: f64 = 3.0;
/// An idle link that has lost this share is tested when it is heard, since nothing else would show that it has mended.
const WORTH_A_TEST: f64 = 0.03;

pub(super) const PACKET_BITS: f64 = 1500.0 * 8.0;
/// The rate of a link for which neither the radio nor the driver tells one.
const NOMINAL_RATE: u64 = 54_000_000;
const MAX_LOSS: f64 = 0.99;
/// How often a radio is taken to try a unicast, where only broadcasts are measured.
const MAC_TRIES: i32 = 4;
/// A lost packet wastes the whole path's airtime and slows its sender, so a link pays this many seconds for it. That
/// makes a link that loses 15% dearer than a dozen sound ones.
const LOSS_PENALTY: f64 = 0.03;

/// The dataplanes' counts of the data frames that had left and arrived when an echo crossed the link.
#[derive(Clone, Copy, Debug)]
pub(super) struct Counts {
    pub sent: u32,
    pub received: u32,
    pub at: Instant,
}

/// How many more frames had left than had arrived, at the last answers.
///
/// An echo and a burst of data may overtake each other, which makes one reading wrong. The median of three is not.
#[derive(Clone, Copy, Debug, Default)]
struct Shortfall {
    /// Oldest first, and counted from the first answer.
    readings: [f64; 3],
    count: u8,
    /// By how much the median has fallen. Jitter makes it swing by a few frames, and the way back up is no loss.
    credit: f64,
}

impl Shortfall {
    /// Adds the frames that went missing between two answers. Returns by how much the median has grown, once it can.
    fn grow(&mut self, missing: f64) -> Option<f64> {
        let median = |[a, b, c]: [f64; 3]| a.max(b).min(a.min(b).max(c));
        let ([_, older, last], before) = (self.readings, median(self.readings));
        (self.readings, self.count) = ([older, last, last + missing], self.count.saturating_add(1));
        let growth = (self.count >= 3).then(|| median(self.readings) - before - self.credit)?;
        // Offloads make more frames arrive than were counted out, so the credit is bounded.
        self.credit = (-growth).clamp(0.0, MAX_CREDIT);
        Some(growth.max(0.0))
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Cost {
    /// The frames in the window, and how many of them were lost.
    frames: f64,
    lost: f64,
    is_lossy: bool,
    last_counts: Option<Counts>,
    shortfall: Shortfall,
    last_answer: Instant,
    pub broadcasts: Broadcasts,
}

impl Cost {
    /// Returns the share of frames that are lost: of unicasts once those are measured, and before that of broadcasts.
    pub fn loss(&self) -> f64 {
        if self.frames > 0.0 { self.unicast_loss() } else { 1.0 - self.broadcasts.inbound() }
    }

    pub fn unicast_loss(&self) -> f64 {
        (self.lost / (self.frames + PRIOR_FRAMES)).clamp(0.0, 1.0)
    }

    /// Returns whether searches should avoid the link.
    pub fn is_lossy(&self) -> bool {
        self.is_lossy
    }

    pub fn is_worth_a_test(&self) -> bool {
        self.unicast_loss() >= WORTH_A_TEST
    }

    /// Returns the share of unicasts that the link is expected to lose. Broadcasts stand in until data is measured.
    pub fn expected_loss(&self) -> f64 {
        let guess = after_retries(self.broadcasts.outbound());
        // One lost frame is chance, and must not move a flow.
        let measured = ((self.lost - 1.0).max(0.0) + PRIOR_FRAMES * guess) / (self.frames + PRIOR_FRAMES);
        measured.min(MAX_LOSS)
    }

    /// Returns the share of echoes that are expected to get no answer.
    pub fn round_trip_loss(&self) -> f64 {
        1.0 - (1.0 - self.expected_loss()) * (1.0 - after_retries(self.broadcasts.inbound()))
    }

    /// Returns the link's cost. The radio sends each frame `tries` times, if it counts them, at `rate` bit/s.
    pub fn price(&self, rate: Option<u64>, tries: Option<f64>) -> PathCost {
        price(sound_price(rate), tries.unwrap_or(tries_for(self.broadcasts.outbound())), self.expected_loss())
    }

    /// Returns the least that the link can cost towards this node, judged by the broadcasts that it loses.
    pub fn inbound_price(&self, sound: PathCost) -> PathCost {
        price(sound, tries_for(self.broadcasts.inbound()), after_retries(self.broadcasts.inbound()))
    }

    /// Learns from an answered echo, before which `lost_echoes` were lost. `queued` is how long it waited in queues.
    /// Returns how many data frames are missing since the last answer, if both ends count them.
    pub fn note_answer(
        &mut self,
        counts: Option<Counts>,
        lost_echoes: usize,
        queued: Duration,
        follows_outage: bool,
    ) -> Option<u32> {
        if counts.zip(self.last_counts).is_some_and(|(new, last)| new.at < last.at) {
            // A later echo has overtaken this one, and has told more.
            return None;
        }
        let pair = std::mem::replace(&mut self.last_counts, counts).zip(counts);
        let pair = pair.filter(|(before, after)| (after.at - before.at).as_millis() < (OWNERSHIP_MS / 2).into());
        let sample = pair.map(|(before, after)| {
            let (sent, received) = (after.sent.wrapping_sub(before.sent), after.received.wrapping_sub(before.received));
            // Echoes that left together may arrive in any order.
            (sent, received.cast_signed().max(0).cast_unsigned(), (after.at - before.at).as_secs_f64().max(1e-3))
        });
        let Some((sent, received, seconds)) = sample.filter(|&(sent, ..)| sent > 0) else {
            let (lost, echoes) = (lost_echoes as f64, lost_echoes as f64 + 1.0);
            // Without counts, a standing queue shows only by its delay.
            let lost = if counts.is_none() && queued > Duration::from_millis(15) { 0.0 } else { lost };
            self.record(2.0 * ECHO_WEIGHT * echoes, ECHO_WEIGHT * lost, WINDOW_FRAMES, follows_outage);
            return sample.map(|_| 0);
        };
        let (sent_frames, rate) = (f64::from(sent), f64::from(sent) / seconds);
        let (missing, window) = (sent_frames - f64::from(received), WINDOW_FRAMES.max(rate));
        if rate * queued.as_secs_f64() >= STANDING_QUEUE_FRAMES {
            self.shortfall = Shortfall::default();
        } else if follows_outage && missing > OUTAGE_LOSS * sent_frames {
            self.record(sent_frames, missing.max(0.0), window, true);
        } else if let Some(lost) = self.shortfall.grow(missing) {
            self.record(sent_frames, lost, window, false);
        }
        Some(sent.saturating_sub(received))
    }

    /// Call it before each answer. Gaps of up to a half-life are the ordinary pace of echoes, and fade nothing.
    pub fn age(&mut self, now: Instant) {
        let gap = now - std::mem::replace(&mut self.last_answer, now);
        let kept = 0.5_f64.powf(gap.saturating_sub(HALF_LIFE).div_duration_f64(HALF_LIFE));
        (self.frames, self.lost) = (self.frames * kept, self.lost * kept);
    }

    /// Undoes a verdict that the link has mended, if `before` it was lossy.
    pub fn stay_lossy(&mut self, before: &Self) {
        self.is_lossy |= before.is_lossy;
    }

    /// The link has passed a test, so what it lost before no longer counts.
    pub fn forgive(&mut self) {
        (self.frames, self.lost, self.is_lossy) = (self.frames.min(PRIOR_FRAMES), 0.0, false);
    }

    /// Starts the counts anew, so that what was lost until now is not held against the link.
    pub fn restart_counts(&mut self, counts: Option<Counts>) {
        (self.last_counts, self.shortfall) = (counts, Shortfall::default());
    }

    /// The neighbour finds the link lossy. Requests must avoid it at both ends, or its end would keep being offered.
    pub fn note_warning(&mut self, now: Instant) {
        if !self.is_lossy {
            self.last_answer = now;
            (self.frames, self.lost) = (WINDOW_FRAMES, WARNED_LOSS * (WINDOW_FRAMES + PRIOR_FRAMES));
            self.is_lossy = true;
        }
    }

    fn record(&mut self, frames: f64, lost: f64, window: f64, is_outage: bool) {
        let scale = if is_outage { (OUTAGE_SHARE * window / lost.max(1.0)).min(1.0) } else { 1.0 };
        let (frames, lost) = (frames * scale, lost * scale);
        let kept = ((window - frames).max(0.0) / self.frames.max(1.0)).min(1.0);
        (self.frames, self.lost) = (self.frames * kept + frames, self.lost * kept + lost);
        self.is_lossy = if self.is_lossy {
            self.unicast_loss() >= LOSSY[1]
        } else {
            self.unicast_loss() >= LOSSY[0] && self.lost >= MIN_LOST
        };
    }
}

/// Returns the cost of a link at `rate` bit/s that loses nothing.
pub(super) fn sound_price(rate: Option<u64>) -> PathCost {
    PathCost::LEAST + PathCost::of_seconds(PACKET_BITS / rate.unwrap_or(NOMINAL_RATE).max(1) as f64)
}

/// Returns the cost of a link at `rate` bit/s of which only the share of broadcasts that are `heard` is known.
pub(crate) fn price_by_broadcasts(rate: Option<u64>, heard: f64) -> PathCost {
    price(sound_price(rate), tries_for(heard), after_retries(heard))
}

/// Returns the cost of a link at `rate` bit/s that just counts as lossy.
pub(super) fn lossy_price(rate: Option<u64>) -> PathCost {
    price(sound_price(rate), 1.0, LOSSY[0])
}

fn price(sound: PathCost, tries: f64, loss: f64) -> PathCost {
    let delivered = 1.0 - loss.min(MAX_LOSS);
    PathCost::of_seconds(sound.airtime().as_secs_f64() * tries / delivered - LOSS_PENALTY * delivered.ln())
}

/// Returns the share of unicasts that are lost where this share of broadcasts is `heard`.
fn after_retries(heard: f64) -> f64 {
    (1.0 - heard).powi(MAC_TRIES)
}

fn tries_for(heard: f64) -> f64 {
    (0..MAC_TRIES).map(|failures| (1.0 - heard).powi(failures)).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Answers ten echoes a second, each after `frames` of which `lost` are lost.
    fn run(cost: &mut Cost, echoes: u32, [frames, lost]: [u32; 2], queued_ms: u64) {
        for _ in 0..echoes {
            let last = cost.last_counts.unwrap_or(Counts { sent: u32::MAX - 50, received: 0, at: Instant::default() });
            let (sent, received) = (last.sent.wrapping_add(frames), last.received + frames - lost);
            let counts = Counts { sent, received, at: last.at + Duration::from_millis(100) };
            cost.note_answer(Some(counts), 0, Duration::from_millis(queued_ms), false);
        }
    }

    #[test]
    fn a_fifth_lost_shows_within_a_second_even_behind_a_longer_delay_and_fades_again() {
        for queued_ms in [0, 30] {
            let mut cost = Cost::default();
            run(&mut cost, 50, [10, 0], queued_ms);
            run(&mut cost, 3, [10, 2], queued_ms);
            assert!(!cost.is_lossy());
            run(&mut cost, 8, [10, 2], queued_ms);
            assert!(cost.is_lossy());
            run(&mut cost, 15, [10, 0], queued_ms);
            assert!(!cost.is_lossy());
        }
    }

    #[test]
    fn a_burst_and_an_echo_that_overtake_each_other_are_no_loss() {
        let (mut cost, start) = (Cost::default(), Instant::default());
        for (ms, sent, received) in
            [(0, 0, 13), (50, 18, 18), (100, 28, 28), (150, 38, 38), (200, 78, 48), (250, 88, 88), (300, 98, 98)]
        {
            let counts = Counts { sent, received, at: start + Duration::from_millis(ms) };
            cost.note_answer(Some(counts), 0, Duration::ZERO, false);
            assert_eq!(cost.loss(), 0.0);
        }
    }

    #[test]
    fn one_test_clears_a_lossy_link_that_has_been_idle() {
        for (idle_s, is_lossy) in [(1, true), (10, false)] {
            let mut cost = Cost::default();
            run(&mut cost, 50, [10, 3], 0);
            cost.age(Instant(Duration::from_secs(idle_s)));
            (0..8).for_each(|_| _ = cost.note_answer(None, 0, Duration::ZERO, false));
            assert_eq!(cost.is_lossy(), is_lossy);
        }
    }

    #[test]
    fn what_a_standing_queue_drops_is_no_loss() {
        let mut cost = Cost::default();
        run(&mut cost, 50, [200, 100], 20);
        assert_eq!(cost.loss(), 0.0);
    }

    #[test]
    fn airtime_is_transmissions_over_the_rate() {
        let mut cost = Cost::default();
        assert_eq!(cost.price(Some(12_000_000), Some(2.0)).airtime(), Duration::from_micros(2400));
        // Half the broadcasts arrive, so a unicast takes two tries, and one in 16 is lost after all.
        (0..200).step_by(2).for_each(|number| cost.broadcasts.note(number, true, true));
        assert!((3700..4400).contains(&cost.price(Some(12_000_000), None).airtime().as_micros()), "{cost:?}");
    }

    #[test]
    fn a_link_that_loses_15_percent_is_dearer_than_ten_sound_ones_and_one_lost_frame_is_free() {
        let (mut cost, sound) = (Cost::default(), sound_price(None));
        run(&mut cost, 10, [20, 0], 0);
        run(&mut cost, 1, [20, 1], 0);
        run(&mut cost, 2, [20, 0], 0);
        assert!(cost.loss() > 0.0 && cost.price(None, None) == sound);
        run(&mut cost, 20, [20, 3], 0);
        assert!(cost.price(None, None) > sound.times(10.0));
    }
}
