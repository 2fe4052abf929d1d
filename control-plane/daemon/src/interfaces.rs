//! Decides which interfaces the router has, from the names and patterns that it was given and from what is there.

use std::collections::BTreeMap;
use std::sync::mpsc::SyncSender;

use tokio::sync::watch;
use xdpmesh_common::config::MAX_IFACES;
use xdpmesh_common::multicast::MAX_LANS;
use xdpmesh_routing::Instant;

use crate::config::rates::LinkRate;
use crate::dataplane::now;
use crate::event_loop::EventLoop;
use crate::problems::Source;
use crate::slots::{assign, expand, is_pattern, matches};
use crate::status::model::Problem;

pub(crate) struct Interfaces {
    /// What `--iface` and `--lan` say.
    pub given: Vec<String>,
    lans: Vec<String>,
    rates: Vec<LinkRate>,
    /// The mesh interfaces by index. The restart record follows them.
    slots: watch::Sender<Vec<String>>,
    lan_slots: Vec<String>,
    /// The interfaces that are no longer wanted, each with the time by which its routes have moved.
    retiring: BTreeMap<String, Instant>,
    /// A reload that waits for the machine to follow.
    reload: Option<SyncSender<()>>,
    /// Until the router routes, a missing interface is an error or is awaited, and no problem.
    pub is_routing: bool,
}

/// Returns the mesh interfaces that `given` stands for. A pattern leaves the LANs alone.
pub(crate) fn wanted(given: &[String], lans: &[String], eligible: &[String]) -> Vec<String> {
    expand(given, eligible.iter().filter(|name| !lans.contains(name)))
}

impl Interfaces {
    pub fn new(given: Vec<String>, lans: Vec<String>, rates: Vec<LinkRate>, slots: watch::Sender<Vec<String>>) -> Self {
        Self {
            given,
            lan_slots: lans.clone(),
            lans,
            rates,
            slots,
            retiring: BTreeMap::new(),
            reload: None,
            is_routing: false,
        }
    }

    pub fn reload(&mut self, given: Vec<String>, lans: Vec<String>, rates: Vec<LinkRate>, done: SyncSender<()>) {
        (self.given, self.lans, self.rates, self.reload) = (given, lans, rates, Some(done));
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.retiring.values().copied().min()
    }

    fn problems(&self, wanted: &[String]) -> Vec<Problem> {
        let unmatched = self.given.iter().filter(|it| is_pattern(it) && !wanted.iter().any(|name| matches(it, name)));
        let unmatched = unmatched.map(|pattern| {
            Problem::new(
                "interface_down",
                pattern,
                &format!("no interface matches {pattern}; one is used once it does"),
            )
        });
        let slots = self.slots.borrow();
        let left_out = wanted.iter().filter(|name| !slots.contains(name)).map(|name| {
            let message = format!("cannot use {name}: a router takes at most {MAX_IFACES} interfaces");
            Problem::new("interface_unusable", name, &message)
        });
        unmatched.chain(left_out).collect()
    }
}

impl EventLoop {
    /// Call it when the settings or the machine have changed, and at [`Interfaces::deadline`].
    pub(crate) fn follow_interfaces(&mut self) {
        let (it, now) = (&mut self.interfaces, now());
        let (wanted, old) = (wanted(&it.given, &it.lans, &self.machine.eligible), it.slots.borrow().clone());
        for (index, name) in (0..).zip(&old).filter(|(_, name)| !name.is_empty() && !wanted.contains(name)) {
            it.retiring.entry(name.clone()).or_insert_with(|| self.router.retire_interface(now, &mut self.maps, index));
        }
        it.retiring.retain(|_, until| now < *until);
        let slots = assign(&old, &Vec::from_iter(wanted.iter().chain(it.retiring.keys()).cloned()), MAX_IFACES);
        // An interface cannot be a LAN while it still carries the mesh.
        let lans = Vec::from_iter(it.lans.iter().filter(|lan| !slots.contains(lan)).cloned());
        it.lan_slots = assign(&it.lan_slots, &lans, MAX_LANS);
        for (index, name) in (0..).zip(&slots) {
            self.router.set_link_rate(index, LinkRate::of(&it.rates, name));
        }
        let (of_lans, pools) = (self.machine.lan_prefixes(), &self.addresses.settings.pools);
        let announced = self.router.policy().into_iter().flat_map(|policy| policy.own().difference(&of_lans));
        let in_pools = announced.filter(|&own| pools.iter().any(|pool| pool.contains(own) && pool != own));
        self.router.set_pool_lans(now, &it.lans, in_pools.chain(&self.machine.networks).copied().collect());
        self.reconciler.want_interfaces(&slots, &it.lan_slots);
        if it.retiring.is_empty()
            && self.machine.is_about(&slots, &it.lan_slots)
            && let Some(done) = it.reload.take()
        {
            let _ = done.try_send(());
        }
        it.slots.send_if_modified(|known| std::mem::replace(known, slots) != *known);
        if it.is_routing {
            self.problems.set(Source::Interfaces, it.problems(&wanted));
        }
    }
}
