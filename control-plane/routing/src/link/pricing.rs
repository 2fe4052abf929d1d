//! The links' costs as routing sees them, and what neighbours tell each other about them.

use std::time::Duration;

use xdpmesh_common::{Link, NodeAddr};

use super::LinkMonitor;
use super::bottleneck::Bottleneck;
use super::cost::{Cost, sound_price};
use super::neighbor::Neighbor;
use super::wire::{LinkReport, LinkReports, MAX_REPORTS};
use crate::Instant;
use crate::metric::PathCost;

/// How long the cost of a poor link outlasts its neighbour. Without that, each refresh would try the link anew.
const MEMORY: Duration = Duration::from_secs(600);
const MAX_REMEMBERED: usize = 64;
/// A unicast control frame is repeated until it is this unlikely to be lost, up to this many copies.
const REPEATED_UNTIL: (f64, usize) = (0.02, 4);

#[derive(Clone, Copy, Debug)]
pub(super) enum ToldPrice {
    /// The neighbour has listed the link.
    Measured(PathCost),
    /// It has found nothing wrong with the link, which therefore costs what its interface does, if that is known.
    Usual(Option<PathCost>),
}

/// What is known of a poor link whose neighbour has been forgotten.
#[derive(Clone, Debug)]
pub(super) struct Remembered {
    cost: Cost,
    bottleneck: Bottleneck,
    addr: NodeAddr,
    price: PathCost,
    since: Instant,
}

impl LinkMonitor {
    /// Returns whether routes go by cost.
    pub fn uses_costs(&self) -> bool {
        self.shared.uses_costs
    }

    pub fn set_uses_costs(&mut self, uses_costs: bool, distrusts_lossy_links: bool) {
        (self.shared.uses_costs, self.shared.prices_loss) = (uses_costs, uses_costs && !distrusts_lossy_links);
    }

    pub fn set_configured_rate(&mut self, iface: u8, rate: Option<u64>) {
        self.shared.interface_mut(Link { iface, ..Link::default() }).configured_rate = rate;
    }

    /// Returns the cost of sending over `link`. It changes only with an [`super::Action::Reprice`].
    pub fn price(&self, link: Link) -> PathCost {
        self.neighbors.get(&link).and_then(|neighbor| neighbor.price).unwrap_or_else(|| self.sound_price(link))
    }

    /// Returns what `link` would cost if it lost nothing.
    pub fn sound_price(&self, link: Link) -> PathCost {
        let interface = self.shared.interface(link);
        let of_interface = interface.configured_rate.or(interface.rate);
        sound_price(self.neighbors.get(&link).map_or(of_interface, |neighbor| neighbor.rate(interface)))
    }

    /// Returns what the neighbour on `link` pays for sending to this node.
    pub fn inbound_price(&self, link: Link) -> PathCost {
        let Some(neighbor) = self.neighbors.get(&link) else { return self.sound_price(link) };
        match neighbor.told_price {
            Some(ToldPrice::Measured(price)) => price,
            Some(ToldPrice::Usual(usual)) => {
                neighbor.cost.inbound_price(usual.unwrap_or_else(|| self.sound_price(link)))
            }
            None => neighbor.cost.inbound_price(self.sound_price(link)).max(self.price(link)),
        }
    }

    /// Returns whether the neighbour on `link` routes by cost too.
    pub fn tells_costs(&self, link: Link) -> bool {
        self.is(link, |neighbor| neighbor.told_price.is_some())
    }

    /// Returns the least that a working link towards this node costs.
    pub fn least_inbound_price(&self) -> Option<PathCost> {
        self.working().map(|(&link, _)| self.inbound_price(link)).min()
    }

    fn working(&self) -> impl Iterator<Item = (&Link, &Neighbor)> {
        self.neighbors.iter().filter(|(_, neighbor)| neighbor.is_up())
    }

    pub fn working_links(&self) -> usize {
        self.working().count()
    }

    /// Returns the links whose neighbours miss this node's broadcasts, the worst first.
    pub fn weak_links(&self) -> Vec<Link> {
        let mut weak = Vec::from_iter(self.working().filter(|(_, it)| it.cost.broadcasts.is_missed_by_neighbor()));
        weak.sort_by(|(_, a), (_, b)| a.cost.broadcasts.outbound().total_cmp(&b.cost.broadcasts.outbound()));
        weak.into_iter().map(|(&link, _)| link).collect()
    }

    /// Returns the weak links whose neighbours have been forgotten.
    pub fn former_weak_links(&self, now: Instant) -> impl Iterator<Item = Link> {
        let is_weak = move |old: &Remembered| now - old.since < MEMORY && old.cost.broadcasts.is_missed_by_neighbor();
        self.remembered.iter().filter(move |(_, old)| is_weak(old)).map(|(&link, _)| link)
    }

    /// Returns how many times to send a unicast control frame over `link`.
    pub fn copies_for(&self, link: Link) -> usize {
        let loss = self.neighbors.get(&link).map_or(0.0, |neighbor| neighbor.cost.expected_loss());
        let (chance, most) = REPEATED_UNTIL;
        (1..most).find(|&copies| loss.powi(copies as i32) < chance).unwrap_or(most)
    }

    pub fn was_suspected(&self, link: Link) -> bool {
        self.uses_costs() && self.is(link, |neighbor| neighbor.was_suspected)
    }

    /// Has the idle links tested that have lost frames. A refresh does not cross them, so nothing else would.
    pub fn test_poor_links(&mut self, now: Instant) {
        let present = self.working().filter(|(_, neighbor)| neighbor.is_worth_a_test()).map(|(&link, _)| link);
        let former = self.remembered.iter().filter(|(_, old)| now - old.since < MEMORY && old.cost.is_worth_a_test());
        for link in Vec::from_iter(present.chain(former.map(|(&link, _)| link))) {
            self.add(link, now);
            self.retry(link, now);
        }
    }

    /// Returns whether `link` has lately worked both ways. If not, it is probed, and repriced once it answers.
    pub fn prove(&mut self, link: Link, now: Instant) -> bool {
        self.update(link, |neighbor, shared| neighbor.prove(shared, now)) == Some(true)
    }

    /// Returns what a frame for `to` tells of this node's links. Only the links that are out of the ordinary are listed.
    pub fn reports(&self, to: Link, most: usize, now: Instant) -> LinkReports {
        let interface = self.shared.interface(to);
        let of_interface = interface.configured_rate.or(interface.rate);
        let of_radio = self.on(to.iface).filter_map(|(_, neighbor)| neighbor.station.rate()).max();
        let (usual, best) = (of_interface.map(|rate| sound_price(Some(rate))), sound_price(of_interface.or(of_radio)));
        let hears = |link: Link| link == to || link.iface == to.iface && !to.mac.is_station();
        let mut links = Vec::new();
        let present = self.working().map(|(&link, neighbor)| (link, neighbor.addr(), self.price(link), &neighbor.cost));
        let former = self.remembered.iter().filter(|(_, old)| now - old.since < MEMORY);
        for (link, addr, price, cost) in
            present.chain(former.map(|(&link, old)| (link, old.addr, old.price, &old.cost)))
        {
            if hears(link) && (price > best.with_tolerance() || cost.broadcasts.is_weak_either_way()) {
                links.push(LinkReport::new(addr, cost.broadcasts.inbound(), price));
            }
        }
        links.sort_by_key(|report| std::cmp::Reverse(report.price));
        links.truncate(most.min(MAX_REPORTS));
        LinkReports { usual, links }
    }

    /// Records what the neighbour on `link` tells of its links. `this` is this node.
    pub fn note_reports(&mut self, link: Link, reports: &LinkReports, this: NodeAddr) {
        let own = reports.links.iter().find(|report| report.neighbor == this);
        self.update(link, |neighbor, _| {
            neighbor.told_price =
                Some(own.map_or(ToldPrice::Usual(reports.usual), |report| ToldPrice::Measured(report.price)));
            neighbor.cost.broadcasts.told = own.map(LinkReport::heard);
        });
    }

    /// Keeps the cost of a neighbour that is being forgotten, if its link is poor.
    pub(super) fn remember(&mut self, link: Link, neighbor: Neighbor) {
        let (addr, price) = (neighbor.addr(), neighbor.price.unwrap_or_default());
        let since = neighbor.recalled.map_or(neighbor.last_frame, |(_, heard)| heard);
        let Neighbor { cost, bottleneck, .. } = neighbor;
        if cost.is_worth_a_test() || cost.broadcasts.is_weak_either_way() || bottleneck.rate().is_some() {
            self.remembered.insert(link, Remembered { cost, bottleneck, addr, price, since });
        }
        if self.remembered.len() > MAX_REMEMBERED
            && let Some((&oldest, _)) = self.remembered.iter().min_by_key(|(_, old)| old.since)
        {
            self.remembered.remove(&oldest);
        }
    }

    /// Returns a new neighbour on `link`, with the cost that the link had before.
    pub(super) fn recall(&mut self, link: Link, now: Instant) -> Neighbor {
        let mut neighbor = Neighbor::new(link, now);
        if let Some(old) = self.remembered.remove(&link).filter(|old| self.uses_costs() && now - old.since < MEMORY) {
            (neighbor.cost, neighbor.bottleneck) = (old.cost, old.bottleneck);
            neighbor.recalled = Some((old.addr, old.since));
        }
        neighbor
    }
}
