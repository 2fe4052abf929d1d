//! What a radio knows of one neighbour, which costs no airtime.
//!
//! Drivers differ, so counters are believed only as far as echoes bear them out. Good news spaces the echoes out, and bad
//! news causes one.

use std::time::Duration;

use crate::Instant;

/// The counters are read this long after data has left, by when a radio has usually sent it or given up.
const POLL_DELAY: Duration = Duration::from_millis(20);
/// The delay doubles while frames are unaccounted for, up to this many times.
const MAX_POLLS: u32 = 6;
/// A driver may count a frame when it takes it, and its failure up to this much later. One more reading follows then.
const SETTLING: Duration = Duration::from_millis(120);
/// Frames that this many readings have not shown wait in a queue.
const BACKLOG_POLLS: u32 = 3;
/// A reading that is older than this is no base for the next.
const BASE_LIFETIME: Duration = Duration::from_secs(2);
/// A counter that grows by more than this between two readings has been reset.
const MAX_GROWTH: u32 = 1 << 20;
/// While the radio vouches for a link, an echo follows only this many data frames...
const FRAMES_PER_ECHO: u32 = 50;
/// ...or this much time. Echoes are still needed, because a radio also acknowledges for a router that has died.
const ECHO_GAP: Duration = Duration::from_secs(6);
/// A station that has acknowledged nothing for this long while frames went to it is not vouched for.
const MAX_INACTIVE: Duration = Duration::from_millis(200);

/// A station has probably gone if its frames fail and nothing has come from it for this long.
const GONE_AFTER: Duration = Duration::from_millis(300);
/// Counters lag if this many more readings have missed an acknowledged control frame than have shown one.
const LAGGING_READINGS: u8 = 2;

/// A radio's counters for one station. A driver may lack any of them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct StationCounters {
    pub tx_packets: Option<u32>,
    /// The frames that the radio has given up. Some drivers add `tx_retries` to it.
    pub tx_failed: Option<u32>,
    pub tx_retries: Option<u32>,
    /// The time since the last frame or acknowledgement from the station.
    pub inactive: Option<Duration>,
    pub signal_dbm: Option<i8>,
    /// The expected throughput in bit/s.
    pub rate: Option<u64>,
}

impl StationCounters {
    /// A driver that counts only the frames given up has at least as many retries, unless it counts none.
    fn given_up(&self) -> Option<u32> {
        let (failed, retries) = (self.tx_failed?, self.tx_retries.unwrap_or(0));
        Some(failed.checked_sub(retries).unwrap_or(failed))
    }
}

/// What has become of the data frames between two readings.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Outcome {
    pub delivered: u32,
    pub failed: u32,
    /// Whether three counters agree that the station has gone.
    pub seems_gone: bool,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Station {
    last: Option<(StationCounters, Instant)>,
    earlier_rate: Option<u64>,
    poll_at: Option<Instant>,
    polls: u32,
    /// The data frames that have left, and that the counters do not show yet.
    unaccounted: u32,
    /// The fates of this node's control frames since the last reading, which the counters include.
    control: Outcome,
    frames_since_echo: u32,
    /// Whether the counters have been missing, stuck or bad news since they were last good.
    is_in_doubt: bool,
    has_counted: bool,
    lagging_readings: u8,
    /// Whether an echo is under way to test the counters' word that the station has gone.
    pub is_on_trial: bool,
    last_use: Instant,
    /// When data first left after the last echo.
    unprobed_since: Option<Instant>,
    /// The frames in a row that the radio has given up.
    failures: u32,
    /// The smoothed number of retries for each frame.
    retries: f64,
}

impl Station {
    pub fn counters(&self) -> StationCounters {
        self.last.map(|(counters, _)| counters).unwrap_or_default()
    }

    /// Returns the higher rate of the last two readings, since rate control tries a low one now and then.
    pub fn rate(&self) -> Option<u64> {
        self.counters().rate.max(self.earlier_rate).filter(|&rate| rate > 0)
    }

    /// Returns how often the radio sends each frame, if it counts that.
    pub fn tries(&self) -> Option<f64> {
        (self.has_counted && self.counters().tx_retries.is_some()).then_some(1.0 + self.retries)
    }

    pub fn failures(&self) -> u32 {
        self.failures
    }

    pub fn poll_at(&self) -> Option<Instant> {
        self.poll_at
    }

    /// Returns the time before which the radio's word makes an echo needless.
    pub fn vouched_until(&self) -> Instant {
        let is_vouching = !self.is_in_doubt && self.frames_since_echo < FRAMES_PER_ECHO;
        self.unprobed_since.filter(|_| is_vouching).map_or(Instant::default(), |since| since + ECHO_GAP)
    }

    /// Returns the time until which all data has been delivered, if the last reading shows that.
    pub fn delivered_until(&self, now: Instant) -> Option<Instant> {
        let is_clean = self.has_counted && !self.is_in_doubt && self.unaccounted == 0;
        is_clean.then(|| Instant(now.0.saturating_sub(SETTLING)))
    }

    /// Returns whether the radio works, but has not got round to the frames that it was given a while ago.
    pub fn has_backlog(&self) -> bool {
        self.unaccounted > 0
            && self.polls >= BACKLOG_POLLS
            && self.has_counted
            && self.lagging_readings < LAGGING_READINGS
    }

    pub fn note_use(&mut self, frames: u32, now: Instant) {
        let has_base = self.last.is_some_and(|(_, at)| now - at < BASE_LIFETIME);
        let due = if has_base { now + POLL_DELAY } else { now };
        (self.poll_at, self.polls) = (Some(self.poll_at.map_or(due, |at| at.min(due))), 0);
        self.unprobed_since.get_or_insert(now);
        self.last_use = now;
        self.unaccounted = self.unaccounted.saturating_add(frames);
        self.frames_since_echo = self.frames_since_echo.saturating_add(frames);
    }

    pub fn note_echo(&mut self) {
        (self.frames_since_echo, self.unprobed_since) = (0, None);
    }

    /// Records that the counters have been asked for. If they never come, the radio vouches no longer.
    pub fn note_poll(&mut self, now: Instant) {
        self.polls += 1;
        self.poll_at = (self.polls <= MAX_POLLS).then(|| now + POLL_DELAY * (1 << (self.polls - 1)));
        self.is_in_doubt |= self.polls > 1 && self.last.is_none_or(|(_, at)| now - at >= BASE_LIFETIME);
    }

    /// Records the fate of a unicast control frame.
    pub fn note_status(&mut self, is_acknowledged: bool) {
        self.control.delivered += u32::from(is_acknowledged);
        self.control.failed += u32::from(!is_acknowledged);
        self.failures = if is_acknowledged { 0 } else { self.failures + 1 };
    }

    pub fn note_counters(&mut self, new: StationCounters, now: Instant) -> Outcome {
        let (control, old) = (std::mem::take(&mut self.control), self.last.replace((new, now)));
        self.earlier_rate = old.filter(|&(_, at)| now - at < BASE_LIFETIME).and_then(|(old, _)| old.rate);
        let growth = |read: fn(&StationCounters) -> Option<u32>| {
            let (old, _) = old.filter(|&(_, at)| now - at < BASE_LIFETIME)?;
            Some(read(&new)?.wrapping_sub(read(&old)?)).filter(|&growth| growth < MAX_GROWTH)
        };
        let Some((packets, failed)) = growth(|all| all.tx_packets).zip(growth(StationCounters::given_up)) else {
            self.is_in_doubt |= old.is_some_and(|(_, at)| now - at < BASE_LIFETIME);
            return Outcome::default();
        };
        if let Some(retries) = growth(|all| all.tx_retries).filter(|_| packets > 0) {
            let weight = (f64::from(packets) / 32.0).min(1.0);
            self.retries += weight * ((f64::from(retries) / f64::from(packets)).min(15.0) - self.retries);
        }
        self.has_counted |= packets > 0;
        if packets < control.delivered {
            self.lagging_readings = (self.lagging_readings + 1).min(2 * LAGGING_READINGS);
        } else if control.delivered > 0 {
            self.lagging_readings = self.lagging_readings.saturating_sub(1);
        }
        let delivered = packets.saturating_sub(failed).saturating_sub(control.delivered);
        let failed = failed.min(packets.max(self.unaccounted)).saturating_sub(control.failed);
        let seems_gone = failed > 0 && delivered == 0 && new.inactive.is_some_and(|inactive| inactive >= GONE_AFTER);
        let outcome = Outcome { delivered, failed, seems_gone };
        self.unaccounted = self.unaccounted.saturating_sub(outcome.delivered + outcome.failed);
        if packets > 0 || self.polls >= MAX_POLLS {
            let is_active =
                new.inactive.is_none_or(|inactive| inactive < MAX_INACTIVE.max(POLL_DELAY * (1 << self.polls)));
            self.is_in_doubt = packets == 0 || outcome.failed > 0 || !is_active;
        }
        if outcome.failed > 0 {
            self.failures = self.failures.max(1);
        } else if outcome.delivered > 0 {
            self.failures = 0;
        }
        if self.unaccounted == 0 || self.polls >= MAX_POLLS {
            self.unaccounted = 0;
            self.poll_at = Some(self.last_use + SETTLING).filter(|&at| at > now);
        }
        outcome
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Ten frames leave between two readings. Returns their outcome, and whether the radio vouches for the link.
    fn judge(readings: [[Option<u32>; 3]; 2], inactive_ms: u64) -> ([u32; 2], bool) {
        let (mut station, now) = (Station::default(), Instant(Duration::from_secs(100)));
        station.note_use(10, now);
        let [_, outcome] = readings.map(|[tx_packets, tx_failed, tx_retries]| {
            let inactive = Some(Duration::from_millis(inactive_ms));
            station.note_counters(
                StationCounters { tx_packets, tx_failed, tx_retries, inactive, ..Default::default() },
                now,
            )
        });
        ([outcome.delivered, outcome.failed], station.vouched_until() > now)
    }

    #[test]
    fn each_drivers_way_of_counting_gives_the_same_outcome() {
        let known = |readings: [[u32; 3]; 2]| judge(readings.map(|reading| reading.map(Some)), 5);
        assert_eq!(known([[100, 1, 40], [110, 1, 43]]), ([10, 0], true));
        assert_eq!(known([[100, 1, 40], [110, 3, 60]]), ([8, 2], false));
        // This driver adds its retries to its failures.
        assert_eq!(known([[100, 41, 40], [110, 44, 43]]), ([10, 0], true));
        assert_eq!(known([[100, 41, 40], [110, 63, 60]]), ([8, 2], false));
        assert_eq!(known([[u32::MAX, 0, 0], [9, 0, 0]]), ([10, 0], true));
    }

    #[test]
    fn a_counter_that_is_missing_stuck_or_reset_vouches_for_nothing() {
        let (mut stuck, now) = (Station::default(), Instant(Duration::from_secs(100)));
        stuck.note_use(1, now);
        while let Some(at) = stuck.poll_at() {
            stuck.note_poll(at);
            stuck.note_counters(StationCounters { tx_packets: Some(0), tx_failed: Some(0), ..Default::default() }, at);
        }
        assert!(stuck.vouched_until() < now && !stuck.has_backlog());
        assert_eq!(judge([[Some(100), None, None], [Some(110), None, None]], 5), ([0, 0], false));
        assert_eq!(judge([[Some(5000); 3], [Some(10); 3]], 5), ([0, 0], false));
        assert!(!judge([[Some(100), Some(0), None], [Some(110), Some(0), None]], 900).1);
    }
}
