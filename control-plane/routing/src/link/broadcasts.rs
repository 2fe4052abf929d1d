//! What share of broadcasts crosses a link, in each direction. It rates a link that has carried no data.

/// The share is taken over about this many broadcasts.
const WINDOW: f64 = 32.0;
/// A gap counts for at most this many broadcasts more than twice the usual gap. The rest of it was an absence.
const SURPRISE: f64 = 2.0;
/// A new link is credited with this many heard broadcasts.
const PRIOR: f64 = 2.0;
/// A number that is further behind than this was not overtaken.
const MAX_REORDERING: i8 = 4;
/// A link that delivers a smaller share of broadcasts is weak.
const WEAK: f64 = 0.93;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Broadcasts {
    /// The number of the neighbour's last broadcast.
    last: Option<u8>,
    heard: f64,
    missed: f64,
    /// The share of this node's broadcasts that the neighbour says it hears.
    pub told: Option<f64>,
}

impl Broadcasts {
    /// Returns the share of the neighbour's broadcasts that this node hears.
    pub fn inbound(&self) -> f64 {
        (self.heard + PRIOR) / (self.heard + self.missed + PRIOR)
    }

    /// Returns the share of this node's broadcasts that the neighbour hears. Unless it tells, the link is symmetric.
    pub fn outbound(&self) -> f64 {
        self.told.unwrap_or_else(|| self.inbound())
    }

    pub fn is_missed_by_neighbor(&self) -> bool {
        self.outbound() < WEAK
    }

    pub fn is_weak_either_way(&self) -> bool {
        self.inbound().min(self.outbound()) < WEAK
    }

    /// Records the number in a frame. A unicast repeats the number of the sender's last broadcast. Gaps count only if
    /// `gaps_count`.
    pub fn note(&mut self, number: u8, is_broadcast: bool, gaps_count: bool) {
        let step = self.last.map_or(is_broadcast.into(), |last| number.wrapping_sub(last).cast_signed());
        if step < -MAX_REORDERING {
            // The numbers have wrapped during an absence.
            self.last = Some(number);
        } else if step > 0 || self.last.is_none() {
            let gap = if gaps_count { f64::from(step) - f64::from(is_broadcast) } else { 0.0 };
            self.missed += gap.min(SURPRISE + 2.0 * self.missed / (self.heard + 1.0));
            self.heard += f64::from(is_broadcast);
            self.last = Some(number);
        } else if is_broadcast && self.missed >= 1.0 {
            // A later frame has overtaken this one, which was therefore counted as missed.
            (self.heard, self.missed) = (self.heard + 1.0, self.missed - 1.0);
        }
        let kept = (WINDOW / (self.heard + self.missed)).min(1.0);
        (self.heard, self.missed) = (self.heard * kept, self.missed * kept);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn share(numbers: impl IntoIterator<Item = u32>) -> f64 {
        let mut link = Broadcasts::default();
        numbers.into_iter().for_each(|number| link.note(number as u8, true, true));
        (link.inbound() * 10.0).round() / 10.0
    }

    #[test]
    fn gaps_give_the_share_but_reordering_and_an_absence_do_not() {
        assert_eq!([1, 2, 5].map(|step| share((0..1000).step_by(step))), [1.0, 0.5, 0.2]);
        assert_eq!(share((0..1000).map(|number| number ^ 1)), 1.0);
        assert_eq!([share((0..50).chain(150..151)), share((0..50).chain(250..251))], [0.9, 1.0]);
    }
}
