//! What is held against a link that passes broadcasts but may lose unicasts, and the trials that settle it.

use std::collections::VecDeque;
use std::time::Duration;

use super::probe::Echo;
use crate::Instant;

const TRIAL_ECHOES: u8 = 16;
const SPOT_CHECK_ECHOES: u8 = 3;
/// So many may be unanswered at once. A distrusted link gets all at once, to show whether any gets through.
const TRIAL_WINDOW: usize = 4;
/// After each failed trial, in milliseconds.
const RETRIAL_AFTER: [u64; 4] = [200, 400, 800, 1600];
/// How long a distrusted link is used, each time, before a better path is sought again. The
/// first is short: a search among many liars may come to its last resort before it knows them all.
const TOLERANCE: [u64; 3] = [3000, 20_000, 60_000];
/// How long an answered echo shows that unicasts get through at all.
const ANSWER_MEMORY: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Standing {
    #[default]
    Sound,
    /// It fell silent. If it is heard again, it is used while it is tried.
    Doubted,
    /// Only a last resort.
    Distrusted,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Cause {
    /// It is about to be relied on. A spot check does, if all its echoes are answered.
    Unicast,
    Heard,
    /// The neighbour distrusts it.
    Told,
}

#[derive(Clone, Debug)]
struct Trial {
    cause: Cause,
    began: Instant,
    to_send: u8,
    may_lose: u8,
    /// Oldest first.
    waiting: VecDeque<Echo>,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Trust {
    standing: Standing,
    trial: Option<Trial>,
    /// The last echoes that timed out. One that is answered after all was only queued.
    overdue: VecDeque<Echo>,
    next_trial: Instant,
    failed_trials: u32,
    last_answer: Option<Instant>,
    tolerated_until: Instant,
    reviews: u32,
}

impl Trust {
    pub fn standing(&self) -> Standing {
        self.standing
    }

    pub fn doubt(&mut self) {
        if self.standing == Standing::Sound {
            self.standing = Standing::Doubted;
        }
    }

    /// False if it was so already.
    pub fn distrust(&mut self) -> bool {
        std::mem::replace(&mut self.standing, Standing::Distrusted) != Standing::Distrusted
    }

    pub fn clear(&mut self) {
        *self = Self { last_answer: self.last_answer, ..Self::default() };
    }

    pub fn note_answer(&mut self, now: Instant) {
        self.last_answer = Some(now);
    }

    pub fn has_answered(&self, now: Instant) -> bool {
        self.last_answer.is_some_and(|at| now - at < ANSWER_MEMORY)
    }

    /// Lets a distrusted link be used for a while, unless its trials show that it loses everything.
    pub fn tolerate(&mut self, has_trials: bool, now: Instant) -> bool {
        if !self.is_tolerated(now) && (self.has_answered(now) || !has_trials) {
            (self.tolerated_until, self.reviews) =
                (now + nth(&TOLERANCE, self.reviews), self.reviews.saturating_add(1));
        }
        self.is_tolerated(now)
    }

    pub fn is_tolerated(&self, now: Instant) -> bool {
        now < self.tolerated_until
    }

    pub fn end_tolerance(&mut self) {
        self.tolerated_until = Instant::default();
    }

    /// When a distrusted link must stop being a next hop.
    pub fn review(&self) -> Option<Instant> {
        (self.standing == Standing::Distrusted).then_some(self.tolerated_until)
    }

    /// Begins a trial if `cause` calls for one, and says so. A doubted link passes with the share `threshold` of its echoes.
    pub fn try_for(&mut self, cause: Cause, threshold: f64, now: Instant) -> bool {
        let (to_send, may_lose) = match (cause, self.standing) {
            (Cause::Unicast, Standing::Sound) if !self.has_answered(now) => (SPOT_CHECK_ECHOES, 0),
            (_, Standing::Sound) => return false,
            (_, Standing::Doubted) => (TRIAL_ECHOES, (f64::from(TRIAL_ECHOES) * (1.0 - threshold)) as u8),
            (_, Standing::Distrusted) => (TRIAL_ECHOES, 0),
        };
        let begins = self.trial.is_none() && self.next_trial <= now && !self.is_tolerated(now);
        if begins {
            let cause = if self.standing != Standing::Sound && cause == Cause::Unicast { Cause::Heard } else { cause };
            self.trial = Some(Trial { cause, began: now, to_send, may_lose, waiting: VecDeque::new() });
        }
        begins
    }

    pub fn wants_echo(&self) -> bool {
        let has_room = |trial: &Trial| trial.waiting.len() < TRIAL_WINDOW || self.standing == Standing::Distrusted;
        self.trial.as_ref().is_some_and(|trial| trial.to_send > 0 && has_room(trial))
    }

    pub fn note_sent(&mut self, echo: Echo) {
        if let Some(trial) = &mut self.trial {
            trial.to_send = trial.to_send.saturating_sub(1);
            trial.waiting.push_back(echo);
        }
    }

    pub fn awaits(&self, sequence: u32) -> bool {
        let waiting = self.trial.iter().flat_map(|trial| &trial.waiting);
        waiting.chain(&self.overdue).any(|echo| echo.sequence == sequence)
    }

    /// The round trip, if the echo was a trial's.
    pub fn note_reply(&mut self, sequence: u32, now: Instant) -> Option<Duration> {
        let take =
            |echoes: &mut VecDeque<Echo>| echoes.remove(echoes.iter().position(|echo| echo.sequence == sequence)?);
        if let Some(echo) = take(&mut self.overdue) {
            self.standing = if self.standing == Standing::Sound { Standing::Sound } else { Standing::Doubted };
            self.trial = None;
            return Some(now - echo.sent);
        }
        let trial = self.trial.as_mut()?;
        let echo = take(&mut trial.waiting)?;
        if let Some(passed) = self.trial.take_if(|trial| trial.to_send == 0 && trial.waiting.is_empty())
            && passed.cause != Cause::Unicast
        {
            self.clear();
        }
        Some(now - echo.sent)
    }

    pub fn deadline(&self, timeout: Duration) -> Option<Instant> {
        let trial = self.trial.as_ref()?;
        Some(trial.waiting.front().filter(|_| !self.wants_echo()).map_or(trial.began, |echo| echo.sent + timeout))
    }

    /// Gives up the echoes that have timed out. Returns the trial's cause if that fails it.
    pub fn expire(&mut self, timeout: Duration, now: Instant) -> Option<Cause> {
        let trial = self.trial.as_mut()?;
        let lost = trial.waiting.iter().take_while(|echo| echo.sent + timeout <= now).count();
        let may_lose = trial.may_lose.checked_sub(lost as u8);
        self.overdue
            .extend(trial.waiting.drain(..if may_lose.is_some() { lost } else { trial.waiting.len() }).take(lost));
        self.overdue.drain(..self.overdue.len().saturating_sub(TRIAL_ECHOES.into()));
        let Some(may_lose) = may_lose else {
            let cause = self.trial.take()?.cause;
            if cause != Cause::Unicast {
                self.next_trial = now + nth(&RETRIAL_AFTER, self.failed_trials);
                self.failed_trials = self.failed_trials.saturating_add(1);
            }
            return Some(cause);
        };
        trial.may_lose = may_lose;
        if trial.to_send == 0 && trial.waiting.is_empty() {
            self.clear();
        }
        None
    }
}

/// The last stands for all after it.
fn nth(millis: &[u64], times: u32) -> Duration {
    Duration::from_millis(millis[(times as usize).min(millis.len() - 1)])
}
