//! Does the link still work? This decides when to probe it, and what its silence means.
//!
//! A link is suspected quickly and given up slowly. Suspicion only starts a search, so a false alarm is cheap.

use std::collections::VecDeque;
use std::time::Duration;

use xdpmesh_common::config::ECHO_INTERVAL_MS;

use crate::Instant;

/// The dataplane reports the use of a link at most this often.
const REPORT_INTERVAL: Duration = Duration::from_millis(ECHO_INTERVAL_MS as u64);
/// Reports come a clock tick early or late, and each may pay for an echo.
const MIN_ECHO_GAP: Duration = Duration::from_millis(40);
/// An echo and its reply are two frames. So the budget is a fifth of the data frames, plus two frames a second.
const FRAMES_PER_ECHO: f64 = 10.0;
const ECHOES_PER_SECOND: f64 = 1.0;
const MAX_SAVED_ECHOES: f64 = 2.0;
/// On a congested channel, tests are this far apart.
const CONGESTED_GAP: Duration = Duration::from_secs(2);

/// The bounds on how much later than expected an answer may come.
const MARGIN: [Duration; 2] = [Duration::from_millis(15), Duration::from_millis(100)];
const FIRST_TIMEOUT: Duration = Duration::from_millis(50);
/// The bounds on how many echoes in a row must be overdue. A link that loses echoes is allowed more.
const MISSES: [usize; 2] = [2, 8];
/// The upper bound for a link that is known to be weak.
const WEAK_LINK_MISSES: usize = 32;
const FALSE_ALARM_CHANCE: f64 = 1e-4;
/// The weight of history in the share of lost echoes, for each new echo.
const ECHO_MEMORY: f64 = 0.97;
/// Frames from the neighbour prove only one direction, so they put suspicion off by no more than this.
const ONE_WAY_PATIENCE: Duration = Duration::from_secs(1);

/// A suspected link is taken for silent after this long, or after a few timeouts if that is longer.
const SILENT_AFTER: Duration = Duration::from_millis(300);
/// A suspected link that routes still depend on is given up after this long.
const GIVE_UP_AFTER: Duration = Duration::from_secs(5);
const MAX_RETRY_GAP: Duration = Duration::from_millis(500);
/// The bounds on the pause between two tests of a link that is heard but not used.
const TEST_GAP: [Duration; 2] = [Duration::from_millis(25), Duration::from_millis(800)];
/// Enough for the longest queue at the highest rate of echoes.
const MAX_UNANSWERED: usize = 320;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum LinkState {
    /// Nothing says that the link has failed.
    Up,
    /// Its answers are overdue. It carries data only where no other route is in place.
    Suspect,
    /// It was given up, and must answer an echo before it is used again.
    Down,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Step {
    Probe,
    Suspect,
    FallSilent,
    GiveUp,
}

/// What the rest of the monitor knows that bears on one link's timing.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Circumstances {
    /// An answer gets at least this long, because a missing one would say little.
    pub patience: Duration,
    /// The budget pays for no echo before this time, because other evidence is free.
    pub vouched_until: Instant,
    /// Regular echoes are at least this far apart.
    pub echo_gap: Duration,
    /// Whether the channel has no airtime to spare.
    pub is_congested: bool,
    /// The share of echoes that the link's cost leads to expect lost.
    pub expected_loss: f64,
    /// Whether routes depend on the link.
    pub is_needed: bool,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Echo {
    pub sequence: u32,
    pub sent: Instant,
    /// The dataplane's count of the data frames that had left by the link before it.
    pub frames_before: Option<u32>,
}

/// A round-trip estimate, as in RFC 6298.
#[derive(Clone, Copy, Debug)]
struct RoundTrip {
    smoothed: Duration,
    deviation: Duration,
    latest: Duration,
}

#[derive(Clone, Debug)]
pub(super) struct Liveness {
    state: LinkState,
    since: Instant,
    is_silent: bool,
    /// Oldest first.
    unanswered: VecDeque<Echo>,
    /// The echoes that a later one has overtaken, and that may yet be answered on a link that reorders frames.
    overtaken: VecDeque<Echo>,
    round_trip: Option<RoundTrip>,
    /// The smoothed share of echoes that were lost.
    echo_loss: f64,
    last_echo: Instant,
    last_answer: Option<Instant>,
    last_report: Instant,
    /// Data may have left by the link until this time.
    used_until: Instant,
    heard: Instant,
    /// How many echoes the budget could pay for at the last report or echo.
    budget: f64,
    /// How many echoes are to leave at once, whatever the budget.
    urgent: u8,
    /// The echoes since the link was suspected, or the tests since it was last up.
    retries: u32,
    next_test: Instant,
}

impl Liveness {
    pub fn new(now: Instant) -> Self {
        Self {
            state: LinkState::Up,
            since: now,
            is_silent: false,
            unanswered: VecDeque::new(),
            overtaken: VecDeque::new(),
            round_trip: None,
            echo_loss: 0.0,
            last_echo: Instant::default(),
            last_answer: None,
            last_report: Instant::default(),
            used_until: Instant::default(),
            heard: Instant::default(),
            budget: 1.0,
            urgent: 0,
            retries: 0,
            next_test: now,
        }
    }

    pub fn state(&self) -> LinkState {
        self.state
    }

    pub fn since(&self) -> Instant {
        self.since
    }

    /// Returns whether the link has been suspected for so long that what left by it is probably lost.
    pub fn is_silent(&self) -> bool {
        self.is_silent
    }

    pub fn round_trip(&self) -> Option<Duration> {
        self.round_trip.map(|estimate| estimate.smoothed)
    }

    /// Returns the share of the last thirty or so echoes that got no answer. The newest may still be on its way.
    pub fn echo_loss(&self) -> f64 {
        1.0 - (1.0 - self.echo_loss) * ECHO_MEMORY.powi(self.unanswered.len().saturating_sub(1) as i32)
    }

    pub fn last_answer(&self) -> Option<Instant> {
        self.last_answer
    }

    pub fn last_echo(&self) -> Instant {
        self.last_echo
    }

    pub fn used_until(&self) -> Instant {
        self.used_until
    }

    pub fn unanswered(&self) -> usize {
        self.unanswered.len()
    }

    pub fn awaits_answers(&self) -> bool {
        !self.unanswered.is_empty() || !self.overtaken.is_empty()
    }

    pub fn echo(&self, sequence: u32) -> Option<Echo> {
        self.unanswered.iter().chain(&self.overtaken).find(|echo| echo.sequence == sequence).copied()
    }

    /// Records a report that data leaves by the link. `frames` have left since the last report.
    pub fn note_use(&mut self, frames: u32, now: Instant) {
        // The last packets of a stream get no report of their own.
        let is_stream = now - self.last_report < 2 * REPORT_INTERVAL && frames > 1;
        self.budget = (self.budget_at(now) + f64::from(frames) / FRAMES_PER_ECHO).min(MAX_SAVED_ECHOES);
        self.used_until = now + if is_stream { REPORT_INTERVAL } else { Duration::from_nanos(1) };
        self.last_report = now;
    }

    pub fn note_heard(&mut self, at: Instant) {
        self.heard = self.heard.max(at);
    }

    /// Has at least `echoes` leave at once.
    pub fn probe_now(&mut self, echoes: u8) {
        self.urgent = self.urgent.max(echoes);
    }

    /// Like [`Self::probe_now`], but at growing intervals, so that a neighbour's frames cannot cause a storm.
    pub fn test(&mut self, echoes: u8, is_congested: bool, now: Instant) {
        if self.next_test <= now {
            self.next_test =
                now + if is_congested { CONGESTED_GAP } else { doubled(TEST_GAP[0], self.retries).min(TEST_GAP[1]) };
            self.retries += 1;
            self.probe_now(if is_congested { 1 } else { echoes });
        }
    }

    pub fn note_sent(&mut self, echo: Echo) {
        if self.unanswered.len() == MAX_UNANSWERED {
            self.unanswered.pop_front();
        }
        self.unanswered.push_back(echo);
        self.budget = (self.budget_at(echo.sent) - self.price(echo.sent)).max(0.0);
        self.retries += u32::from(self.state == LinkState::Suspect && self.urgent == 0);
        (self.last_echo, self.urgent) = (echo.sent, self.urgent.saturating_sub(1));
    }

    /// Returns how many echoes were lost. An echo is lost only if it is both overtaken and overdue, so a long queue is no loss.
    /// `round_trip` is `None` if this node was not awake to time the answer.
    pub fn note_answer(&mut self, sequence: u32, round_trip: Option<Duration>, now: Instant) -> usize {
        if let Some(index) = self.unanswered.iter().position(|echo| echo.sequence == sequence) {
            self.overtaken.extend(self.unanswered.drain(..=index));
        }
        self.overtaken.retain(|echo| echo.sequence != sequence);
        let (waiting, timeout) = (self.overtaken.len(), self.timeout());
        self.overtaken.retain(|echo| now < echo.sent + timeout);
        let lost = waiting - self.overtaken.len();
        // An outage says nothing of how many echoes a working link loses.
        let counted = if self.state == LinkState::Down { 0 } else { lost.min(MISSES[1]) };
        self.echo_loss = (1.0 - (1.0 - self.echo_loss) * ECHO_MEMORY.powi(counted as i32)) * ECHO_MEMORY;
        if let Some(sample) = round_trip {
            let first = RoundTrip { smoothed: sample, deviation: sample / 2, latest: sample };
            self.round_trip = Some(self.round_trip.map_or(first, |old| RoundTrip {
                smoothed: (old.smoothed * 7 + sample) / 8,
                deviation: (old.deviation * 3 + old.smoothed.abs_diff(sample)) / 4,
                latest: sample,
            }));
        }
        (self.last_answer, self.heard) = (Some(now), now);
        self.enter(LinkState::Up, now);
        lost
    }

    pub fn enter(&mut self, state: LinkState, now: Instant) {
        if self.state != state {
            (self.state, self.since, self.retries, self.next_test) = (state, now, 0, now);
            self.is_silent = state == LinkState::Down;
        }
    }

    pub fn fall_silent(&mut self) {
        self.is_silent = true;
    }

    /// The neighbour has been heard. If the link worked both ways before it went down, it is taken to do so again.
    pub fn revive(&mut self, now: Instant) {
        if self.state == LinkState::Down && self.last_answer.take().is_some() {
            self.forget_echoes_before(None);
            self.enter(LinkState::Up, now);
        }
    }

    /// The radio has got an acknowledgement, which proves both directions as an answer does.
    pub fn note_acknowledged(&mut self, now: Instant) {
        (self.last_answer, self.heard) = (Some(now), now);
    }

    /// Forgets the echoes that were meant for an ended incarnation: all, or those before the one that is `answered`.
    pub fn forget_echoes_before(&mut self, answered: Option<u32>) {
        self.overtaken.clear();
        while self.unanswered.pop_front_if(|echo| Some(echo.sequence) != answered).is_some() {}
    }

    /// Returns what happens next if no answer comes, and when.
    pub fn next_step(&self, circumstances: Circumstances) -> Option<(Instant, Step)> {
        if self.urgent > 0 {
            return Some((Instant::default(), Step::Probe));
        }
        let timeout = self.timeout().max(circumstances.patience);
        match self.state {
            LinkState::Up => {
                let spaced = self.last_echo + circumstances.echo_gap;
                let regular =
                    self.regular_echo().map(|at| (at.max(circumstances.vouched_until).max(spaced), Step::Probe));
                regular.into_iter().chain(self.when_overdue(timeout, circumstances).into_iter().flatten()).min()
            }
            LinkState::Suspect => {
                let retry = self.last_echo
                    + doubled(self.margin().max(circumstances.patience), self.retries)
                        .min(MAX_RETRY_GAP + 2 * circumstances.patience);
                // Each frame for a lost station blocks the radio's queue, which a congested channel cannot afford.
                let timeouts = if circumstances.is_congested { 1 } else { 3 };
                let verdict = match (self.is_silent, circumstances.is_needed && !circumstances.is_congested) {
                    (false, _) => {
                        (self.since + SILENT_AFTER.max(timeouts * timeout).min(GIVE_UP_AFTER), Step::FallSilent)
                    }
                    (true, true) => (self.since + GIVE_UP_AFTER, Step::GiveUp),
                    (true, false) => (self.since, Step::GiveUp),
                };
                Some(verdict.min((retry, Step::Probe)))
            }
            LinkState::Down => None,
        }
    }

    /// Returns when the budget pays for an echo, if data has left since the last one.
    fn regular_echo(&self) -> Option<Instant> {
        let counted = self.last_report.max(self.last_echo);
        let wait = (self.price(counted) - self.budget).max(0.0) / ECHOES_PER_SECOND;
        let due = (counted + Duration::from_secs_f64(wait)).max(self.last_echo + MIN_ECHO_GAP);
        // Within a stream the next report comes first, and its echo serves for both.
        let after_stream = if self.last_echo >= self.last_report { self.used_until + MIN_ECHO_GAP / 2 } else { due };
        (self.last_echo + Duration::from_nanos(1) < self.used_until).then(|| due.max(after_stream))
    }

    /// Returns the retry and the suspicion that follow if the oldest unanswered echo stays so.
    fn when_overdue(&self, timeout: Duration, circumstances: Circumstances) -> [Option<(Instant, Step)>; 2] {
        let Circumstances { patience, expected_loss, .. } = circumstances;
        let Some(overdue) = self.unanswered.front().map(|oldest| oldest.sent + timeout) else { return [None, None] };
        let Some(decisive) =
            self.unanswered.get(misses(self.echo_loss, MISSES[1]).max(misses(expected_loss, WEAK_LINK_MISSES)) - 1)
        else {
            return [Some((overdue.max(self.last_echo + self.margin().max(patience)), Step::Probe)), None];
        };
        let quiet = (self.heard + REPORT_INTERVAL + self.margin() + 2 * patience)
            .min(overdue + ONE_WAY_PATIENCE + 4 * patience);
        let retry = self.last_echo + timeout.max(2 * REPORT_INTERVAL) + 2 * patience;
        [Some((retry, Step::Probe)), Some(((decisive.sent + timeout).max(quiet), Step::Suspect))]
    }

    fn budget_at(&self, now: Instant) -> f64 {
        let earned = (now - self.last_report.max(self.last_echo)).as_secs_f64() * ECHOES_PER_SECOND;
        (self.budget + earned).min(MAX_SAVED_ECHOES)
    }

    /// While data comes back, that is free evidence, and the neighbour's own echoes share the link's budget.
    fn price(&self, now: Instant) -> f64 {
        let is_two_way =
            self.last_answer.is_some_and(|answer| self.heard > answer) && now - self.heard < 3 * REPORT_INTERVAL;
        if is_two_way { MAX_SAVED_ECHOES } else { 1.0 }
    }

    fn margin(&self) -> Duration {
        self.round_trip.map_or(FIRST_TIMEOUT, |estimate| (4 * estimate.deviation).clamp(MARGIN[0], MARGIN[1]))
    }

    fn timeout(&self) -> Duration {
        self.round_trip.map_or(FIRST_TIMEOUT, |estimate| estimate.smoothed.max(estimate.latest) + self.margin())
    }
}

/// Returns how many echoes in a row must be overdue on a link that loses this share of them.
fn misses(loss: f64, most: usize) -> usize {
    (MISSES[0]..most).find(|&misses| loss.powi(misses as i32) < FALSE_ALARM_CHANCE).unwrap_or(most)
}

fn doubled(span: Duration, times: u32) -> Duration {
    span * (1 << times.min(8))
}

#[cfg(test)]
mod tests {
    use super::*;

    const NEEDED: Circumstances = Circumstances {
        echo_gap: Duration::ZERO,
        patience: Duration::ZERO,
        vouched_until: Instant(Duration::ZERO),
        is_congested: false,
        expected_loss: 0.0,
        is_needed: true,
    };

    fn at(millis: u64) -> Instant {
        Instant(Duration::from_millis(100_000 + millis))
    }

    /// Runs a flow of `rate` packets a second, whose echoes are answered until `cut`. Returns each step with its time.
    fn run(rate: u64, cut: u64, end: u64, circumstances: Circumstances) -> Vec<(u64, Step)> {
        let (mut link, mut steps, gap) = (Liveness::new(at(0)), Vec::new(), (1000 / rate).max(50));
        for now in 0..end {
            if now % gap == 0 {
                link.note_use((rate * gap / 1000) as u32, at(now));
            }
            while let Some((_, step)) = link.next_step(circumstances).filter(|&(due, _)| due <= at(now)) {
                steps.push((now, step));
                match step {
                    Step::Probe => link.note_sent(Echo { sequence: now as u32, sent: at(now), frames_before: None }),
                    Step::Suspect => link.enter(LinkState::Suspect, at(now)),
                    Step::FallSilent => link.fall_silent(),
                    Step::GiveUp => link.enter(LinkState::Down, at(now)),
                }
                if now < cut {
                    link.note_answer(now as u32, Some(Duration::from_millis(1)), at(now));
                }
            }
        }
        steps
    }

    #[test]
    fn echoes_keep_to_their_budget_and_use_it() {
        for rate in [1, 4, 10, 100, 200, 10_000] {
            let (frames, budget) = (2 * run(rate, 20_000, 20_000, NEEDED).len() as u64, 20 * rate / 5 + 20 * 2);
            assert!((budget.min(800) * 4 / 5..=budget + 4).contains(&frames), "{rate}: {frames} of {budget}");
        }
    }

    #[test]
    fn a_cut_is_suspected_at_once_and_given_up_late_only_if_the_link_is_needed() {
        for (is_needed, patience) in [(true, 5000), (false, 300)] {
            let steps = run(200, 1001, 8000, Circumstances { is_needed, ..NEEDED });
            let when = |wanted: Step| steps.iter().find(|(_, step)| *step == wanted).unwrap().0;
            assert!((1001..1090).contains(&when(Step::Suspect)), "{steps:?}");
            assert_eq!(when(Step::GiveUp) - when(Step::Suspect), patience);
            assert_eq!(steps.last().unwrap().1, Step::GiveUp);
        }
    }
}
