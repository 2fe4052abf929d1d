//! What happens in a run besides movement: flows, and scripted steps.

use std::ops::RangeInclusive;
use std::time::Duration;

use super::Path;
use super::chance::Chance;
use crate::input::Names;

pub const SCRIPT_VERSION: u32 = 1;
/// The payload sizes that have room for a serial number and need no fragments.
pub const PACKET_SIZES: RangeInclusive<usize> = 4..=1472;
pub const MIN_INTERVAL: Duration = Duration::from_micros(10);

/// UDP packets at a constant rate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cbr {
    pub from: usize,
    pub to: usize,
    pub start: Duration,
    pub stop: Duration,
    pub interval: Duration,
    /// Bytes of payload.
    pub size: usize,
    /// Whether each gap is between a half and one and a half intervals, as with ns-2's `random_`.
    pub dithered: bool,
    pub max_packets: u64,
}

impl Cbr {
    /// Makes a script's flow, which sends four small packets a second, and at least one packet.
    pub fn scripted(from: usize, to: usize, start: Duration, span: Duration) -> Self {
        let (stop, interval) = (start + span.max(Duration::from_millis(1)), Duration::from_millis(250));
        Self { from, to, start, stop, interval, size: 64, dithered: false, max_packets: u64::MAX }
    }

    /// Returns the gap from the packet at `now` to the next. `index` is the flow's index in the run.
    pub(super) fn gap(&self, index: usize, now: Duration, seed: u64) -> Duration {
        let mut chance = Chance(seed).at(now).about([index as u64]);
        self.interval.mul_f64(if self.dithered { 0.5 + chance.share() } else { 1.0 })
    }

    pub(crate) fn departures(self, index: usize, seed: u64) -> impl Iterator<Item = Duration> {
        let times = std::iter::successors(Some(self.start), move |&now| Some(now + self.gap(index, now, seed)));
        times.take_while(move |&at| at < self.stop).take(usize::try_from(self.max_packets).unwrap_or(usize::MAX))
    }
}

/// A TCP connection that always has data to send.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Transfer {
    pub from: usize,
    pub to: usize,
    pub start: Duration,
    pub stop: Duration,
    /// Bytes of payload in a segment.
    pub size: usize,
    /// The window, in segments.
    pub window: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ends {
    pub from: usize,
    pub to: usize,
    pub one_way: bool,
}

impl Ends {
    pub fn directions(self) -> impl Iterator<Item = (usize, usize)> {
        [(self.from, self.to), (self.to, self.from)].into_iter().take(if self.one_way { 1 } else { 2 })
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    Send {
        from: usize,
        to: usize,
        span: Duration,
    },
    Link(Ends, Path),
    Cut(Ends),
    /// Lets the topology or the range decide the link again.
    Heal(Ends),
    Crash(usize),
    Reboot(usize),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Step {
    pub at: Duration,
    pub action: Action,
}

impl Step {
    pub(crate) fn flow(&self) -> Option<Cbr> {
        let Action::Send { from, to, span } = self.action else { return None };
        Some(Cbr::scripted(from, to, self.at, span))
    }

    /// Formats the step as a line of a script whose usual path is [`Path::SOUND`].
    pub fn line(&self, names: &Names) -> String {
        let ends = |Ends { from, to, one_way }| {
            format!("{} {}{}", names.id(from), names.id(to), if one_way { " one-way" } else { "" })
        };
        let action = match self.action {
            Action::Send { from, to, span } => {
                let span = if span.is_zero() { String::new() } else { format!(" {}", span.as_secs_f64()) };
                format!("send {} {}{span}", names.id(from), names.id(to))
            }
            Action::Link(link, Path::SOUND) => format!("link {}", ends(link)),
            Action::Link(link, Path { delay, jitter, loss, duplication }) => {
                let (delay, jitter) = (delay.as_millis(), jitter.as_millis());
                format!("link {} delay={delay}ms jitter={jitter}ms loss={loss} duplication={duplication}", ends(link))
            }
            Action::Cut(link) => format!("cut {}", ends(link)),
            Action::Heal(link) => format!("heal {}", ends(link)),
            Action::Crash(node) => format!("crash {}", names.id(node)),
            Action::Reboot(node) => format!("reboot {}", names.id(node)),
        };
        format!("{:.3} {action}", self.at.as_secs_f64())
    }
}
