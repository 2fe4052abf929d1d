//! Writes and reads the route table, which [`xdpmesh_common::route_table`] lays out, in shared memory.

use std::collections::BTreeSet;
use std::io;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU32, fence};

use xdpmesh_common::NodeAddr;
use xdpmesh_common::route::RouteEntry;
use xdpmesh_common::route_table::{Chaining, LONG_SLOT_UNITS, NO_SLOT, PAGE_STARTS, Page, Slot, Unit};

use super::slots::{Slots, spare_slots, wait_for_programs};
use crate::kernel::sys::SharedWords;

const SLOT_WORDS: usize = size_of::<Slot>() / 4;
const UNIT_WORDS: usize = size_of::<Unit>() / 4;
const PAGE_WORDS: usize = size_of::<Page>() / 4;

/// Returns how many pages hold `routes` routes, in any mix of short and long slots. The short slots' pages come first.
pub fn pages_for(routes: u32) -> u32 {
    short_pages(routes) + (routes + spare_slots(routes)).div_ceil(PAGE_STARTS.div_ceil(LONG_SLOT_UNITS))
}

fn short_pages(routes: u32) -> u32 {
    (1 + routes + spare_slots(routes)).div_ceil(PAGE_STARTS)
}

pub struct RouteTable {
    heads: SharedWords,
    words: SharedWords,
    chaining: Chaining,
    /// The pools of short slots and of long slots, in that order.
    slots: [Slots; 2],
    first_long: u32,
    /// How many more routes fit.
    room: u32,
}

/// Where a destination's route is.
struct Place<'a> {
    /// The word that points to the slot: a chain's head, or the previous slot's `next`.
    link: &'a AtomicU32,
    number: u32,
    slot: Slot,
}

impl RouteTable {
    /// `words` must hold as many pages as [`pages_for`] gives for `routes`.
    pub fn new(heads: SharedWords, words: SharedWords, chaining: Chaining, routes: u32) -> Self {
        let [first_long, end] = [short_pages(routes), pages_for(routes)].map(|pages| pages * PAGE_STARTS);
        let long = (first_long..end).filter(|number| (number % PAGE_STARTS).is_multiple_of(LONG_SLOT_UNITS));
        let (short, spare) = (NO_SLOT + 1..first_long, spare_slots(routes));
        let slots = [Slots::new(short, spare, wait_for_programs), Slots::new(long, spare, wait_for_programs)];
        Self { heads, words, chaining, slots, first_long, room: routes }
    }

    /// Learns which slots an earlier daemon has filled. Returns their destinations.
    pub fn take_over(&mut self) -> io::Result<BTreeSet<NodeAddr>> {
        let chains = self.heads.iter().flat_map(|head| self.chain_from(head).take(self.chaining.max_len as usize));
        let (numbers, dests): (BTreeSet<u32>, BTreeSet<NodeAddr>) =
            chains.map(|index| (index.number, index.slot.dest)).unzip();
        self.slots.iter_mut().for_each(|slots| slots.exclude(&numbers));
        self.room = self.room.saturating_sub(numbers.len() as u32);
        // A program may still be reading an unlinked slot that the earlier daemon retired a moment ago.
        wait_for_programs().map(|()| dests)
    }

    pub fn get(&self, dest: NodeAddr) -> Option<RouteEntry> {
        self.find(dest).map(|index| index.slot.entry)
    }

    pub fn set(&mut self, dest: NodeAddr, entry: RouteEntry) -> io::Result<()> {
        let is_new = self.find(dest).is_none();
        if is_new && (self.room == 0 || self.chain(dest).count() >= self.chaining.max_len as usize) {
            return Err(io::Error::other(format!("the route table has no room for {dest}")));
        }
        let number = self.slots[usize::from(entry.has_choice())].take()?;
        let old = self.find(dest);
        let link = old.as_ref().map_or(self.head(dest), |old| old.link);
        let next = old.as_ref().map_or(link.load(Relaxed), |old| old.slot.next);
        let values: [u32; SLOT_WORDS] = zerocopy::transmute!(Slot { next, dest, entry });
        self.slot_words(number).iter().zip(values).for_each(|(word, value)| word.store(value, Relaxed));
        redirect(link, number);
        match old.map(|old| old.number) {
            Some(old) => self.retire(old),
            None => self.room -= 1,
        }
        Ok(())
    }

    pub fn remove(&mut self, dest: NodeAddr) {
        let Some(Place { link, number, slot }) = self.find(dest) else { return };
        redirect(link, slot.next);
        self.retire(number);
        self.room += 1;
    }

    fn retire(&mut self, number: u32) {
        self.slots[usize::from(number >= self.first_long)].retire(number);
    }

    fn find(&self, dest: NodeAddr) -> Option<Place<'_>> {
        self.chain(dest).find(|index| index.slot.dest == dest)
    }

    fn chain(&self, dest: NodeAddr) -> impl Iterator<Item = Place<'_>> {
        self.chain_from(self.head(dest))
    }

    fn chain_from<'a>(&'a self, head: &'a AtomicU32) -> impl Iterator<Item = Place<'a>> {
        std::iter::successors(self.follow(head), |index| self.follow(&self.slot_words(index.number)[0]))
    }

    fn follow<'a>(&'a self, link: &'a AtomicU32) -> Option<Place<'a>> {
        let number = Some(link.load(Relaxed)).filter(|&number| number != NO_SLOT)?;
        let mut values = [0; SLOT_WORDS];
        values.iter_mut().zip(self.slot_words(number)).for_each(|(value, word)| *value = word.load(Relaxed));
        Some(Place { link, number, slot: zerocopy::transmute!(values) })
    }

    fn head(&self, dest: NodeAddr) -> &AtomicU32 {
        &self.heads[usize::from(self.chaining.chain(dest))]
    }

    fn slot_words(&self, number: u32) -> &[AtomicU32] {
        let (page, unit) = ((number / PAGE_STARTS) as usize, (number % PAGE_STARTS) as usize);
        let len = if number < self.first_long { UNIT_WORDS } else { SLOT_WORDS };
        &self.words[page * PAGE_WORDS + unit * UNIT_WORDS..][..len]
    }
}

/// Points `link` at `slot`. Every CPU sees the filled slot before the new link, and the link before any later message.
fn redirect(link: &AtomicU32, slot: u32) {
    link.store(slot, SeqCst);
    fence(SeqCst);
}
