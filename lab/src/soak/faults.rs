//! Random faults, each of which is mended a few steps later.

use std::collections::{BTreeMap, VecDeque};

use anyhow::{Context, Result};
use rand::RngExt;
use rand::seq::IteratorRandom;
use rand_chacha::ChaCha8Rng;
use rustix::process::Signal;

use super::meddling::Meddling;
use super::traffic::lan_of;
use crate::Mesh;

/// How many steps a fault lasts.
const OPEN_FAULTS: usize = 4;
const LOSSY_PERCENT: u8 = 60;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Broken {
    Link(u8, u8),
    Router(u8),
}

/// Every fifth router is never restarted, so that its memory shows the whole run.
pub fn is_witness(number: u8) -> bool {
    number % 5 == 1
}

#[derive(Default)]
pub struct Faults {
    has_lans: bool,
    open: VecDeque<Broken>,
    turn: u32,
    meddling: Meddling,
    pub counts: BTreeMap<&'static str, u32>,
}

impl Faults {
    pub fn new(has_lans: bool) -> Self {
        Self { has_lans, ..Self::default() }
    }

    pub fn start_router(&self, mesh: &mut Mesh, number: u8) -> Result<()> {
        let announce = format!("--announce={}/32", lan_of(number));
        mesh.start_router(number, self.has_lans.then_some(&*announce).as_slice())
    }

    /// Makes one fault in a machine, and one in the mesh. The kinds take turns, so that a short run has each kind.
    pub fn step(&mut self, mesh: &mut Mesh, rng: &mut ChaCha8Rng) -> Result<()> {
        let running = mesh.nodes().iter().filter(|node| !self.is_down(node.number())).choose(rng);
        if let Some(kind) = running.map(|node| self.meddling.step(node)).transpose()?.flatten() {
            *self.counts.entry(kind).or_default() += 1;
        }
        if self.open.len() >= OPEN_FAULTS {
            self.mend_oldest(mesh)?;
        }
        let &(a, b) = mesh.topology().links.iter().choose(rng).context("the mesh has no links")?;
        let (a, b) = if rng.random() { (a, b) } else { (b, a) };
        let turn = self.turn % 6;
        let broken = if turn.is_multiple_of(2) { Broken::Link(a.min(b), a.max(b)) } else { Broken::Router(a) };
        if self.open.contains(&broken) || broken == Broken::Router(a) && is_witness(a) {
            return self.mend_oldest(mesh);
        }
        let kind = match turn {
            0 => mesh.cut(a, b).map(|()| "cuts"),
            1 => mesh.stop_router(a, Signal::KILL).map(|()| "crashes"),
            2 => mesh.cut_one_way(a, b).map(|()| "one_way_cuts"),
            3 => mesh.stop_router(a, Signal::KILL).and_then(|()| mesh.node(a)?.lose_state()).map(|()| "reboots"),
            4 => mesh.lose_unicasts(a, b, LOSSY_PERCENT).map(|()| "lossy_links"),
            _ => mesh.stop_router(a, Signal::TERM).map(|()| "stops"),
        }?;
        *self.counts.entry(kind).or_default() += 1;
        self.turn += 1;
        self.open.push_back(broken);
        Ok(())
    }

    pub fn is_down(&self, number: u8) -> bool {
        self.open.contains(&Broken::Router(number))
    }

    pub fn mend_all(&mut self, mesh: &mut Mesh) -> Result<()> {
        (0..self.open.len()).try_for_each(|_| self.mend_oldest(mesh))
    }

    fn mend_oldest(&mut self, mesh: &mut Mesh) -> Result<()> {
        match self.open.pop_front() {
            Some(Broken::Link(a, b)) => mesh.heal(a, b),
            Some(Broken::Router(number)) => self.start_router(mesh, number),
            None => Ok(()),
        }
    }
}
