//! Who hears whom, and how well. Frames never meet: there is no contention, queue or bit rate.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::time::Duration;

use super::Track;
use super::chance::Chance;

pub const LINK_SECONDS: RangeInclusive<f64> = 0.0..=10.0;

/// One direction of a link.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Path {
    pub delay: Duration,
    /// The most that is added at random to the delay, which reorders frames.
    pub jitter: Duration,
    pub loss: f64,
    pub duplication: f64,
}

impl Path {
    pub const SOUND: Self =
        Self { delay: Duration::from_millis(1), jitter: Duration::ZERO, loss: 0.0, duplication: 0.0 };

    /// Calls `arrive` with the delay of each copy of a frame that gets through.
    pub(super) fn carry(&self, mut chance: Chance, mut arrive: impl FnMut(Duration)) {
        let mut happens = |probability: f64| chance.share() < probability;
        let copies = if happens(self.loss) { 0 } else { 1 + u8::from(happens(self.duplication)) };
        for _ in 0..copies {
            arrive(if self.jitter.is_zero() { self.delay } else { self.delay + self.jitter.mul_f64(chance.share()) });
        }
    }
}

/// Parses a probability such as `0.05` or `5%`.
pub fn probability(text: &str) -> Result<f64, String> {
    let (number, whole) = text.trim().strip_suffix('%').map_or((text, 1.0), |number| (number, 100.0));
    let share = number.trim().parse::<f64>().ok().map(|number| number / whole);
    share.filter(|share| (0.0..=1.0).contains(share)).ok_or("expected 0 to 1, or 0% to 100%".into())
}

#[derive(Clone, Debug)]
pub enum Reach {
    /// Each node's neighbours, in order.
    Links(Vec<Vec<usize>>),
    Range {
        tracks: Vec<Track>,
        metres: f64,
    },
}

impl Reach {
    pub fn of_links(nodes: usize, links: impl IntoIterator<Item = (usize, usize)>) -> Self {
        let mut neighbors = vec![Vec::new(); nodes];
        links.into_iter().flat_map(|(a, b)| [(a, b), (b, a)]).for_each(|(from, to)| neighbors[from].push(to));
        neighbors.iter_mut().for_each(|list| list.sort_unstable());
        Self::Links(neighbors)
    }
}

#[derive(Clone, Debug)]
pub struct Medium {
    reach: Reach,
    usual: Path,
    /// The directions that a script has set, which override the reach. `None` is a cut.
    set: BTreeMap<(usize, usize), Option<Path>>,
    /// Whether radios hand up frames for other stations.
    pub overhearing: bool,
}

impl Medium {
    pub fn new(reach: Reach, usual: Path, overhearing: bool) -> Self {
        Self { reach, usual, set: BTreeMap::new(), overhearing }
    }

    pub(crate) fn reach(&self) -> &Reach {
        &self.reach
    }

    pub fn set(&mut self, direction: (usize, usize), path: Option<Path>) {
        self.set.insert(direction, path);
    }

    pub fn restore(&mut self, direction: (usize, usize)) {
        self.set.remove(&direction);
    }

    pub fn path(&self, from: usize, to: usize, now: Duration) -> Option<Path> {
        let is_in_reach = || match &self.reach {
            Reach::Links(neighbors) => neighbors[from].binary_search(&to).is_ok(),
            Reach::Range { tracks, metres } => tracks[from].position(now).distance(tracks[to].position(now)) <= *metres,
        };
        self.set.get(&(from, to)).copied().unwrap_or_else(|| is_in_reach().then_some(self.usual))
    }

    pub fn hearers(&self, from: usize, now: Duration) -> Vec<(usize, Path)> {
        let in_reach = match &self.reach {
            Reach::Links(neighbors) => neighbors[from].clone(),
            Reach::Range { tracks, metres } => {
                let here = tracks[from].position(now);
                (0..tracks.len())
                    .filter(|&to| to != from && here.distance(tracks[to].position(now)) <= *metres)
                    .collect()
            }
        };
        let usual = in_reach.into_iter().filter(|&to| !self.set.contains_key(&(from, to))).map(|to| (to, self.usual));
        let set = self.set.range((from, 0)..(from + 1, 0)).filter_map(|(&(_, to), &path)| Some((to, path?)));
        usual.chain(set).collect()
    }
}
