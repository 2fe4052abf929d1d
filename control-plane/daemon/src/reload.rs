//! `xdpmesh reload`: the command, reading the files again, and applying what has changed.

use std::sync::mpsc::SyncSender;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use tracing::{info, warn};

use crate::cli::{RouterArgs, RunArgs};
use crate::config::flags::Flags;
use crate::config::settings::Checked;
use crate::dataplane::now;
use crate::event_loop::EventLoop;
use crate::kernel::netlink::Netlink;
use crate::kernel::preflight;
use crate::kernel::reconciler::eligible;
use crate::problems::Source;
use crate::status::model::Problem;
use crate::status::{self, requests};
use crate::{addresses, interfaces};

/// The names of the settings that differ from those in force.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Outcome {
    applied: Vec<String>,
    need_restart: Vec<String>,
    keys: usize,
}

/// Settings that have passed every check.
pub(crate) struct Change {
    args: RunArgs,
    checked: Checked,
    outcome: Outcome,
}

/// Makes the router reload, and returns what to tell the user.
///
/// # Errors
/// If no router answers, or its files are bad. Nothing has changed then.
pub fn reload(args: &RouterArgs) -> Result<String> {
    let Outcome { applied, need_restart, keys } = status::request(&args.state_dir, requests::RELOAD)?;
    let mut text = if applied.is_empty() {
        "Reloaded. No setting has changed in place.".into()
    } else {
        format!("Reloaded. Changed: {}.", applied.join(", "))
    };
    if keys > 0 {
        text += &format!(" Keys in use: {keys}.");
    }
    if !need_restart.is_empty() {
        text += &format!("\nNot changed until a restart: {}.", need_restart.join(", "));
    }
    Ok(text)
}

/// Reads the command line, the config and the key file again. Also returns the flags that will then be in force.
pub(crate) fn read(running: &Flags) -> Result<(Change, Outcome, Flags)> {
    let read = || {
        let new = Flags::parse(crate::config::expand(addresses::command_line())?.into_iter().skip(2))?;
        // The next start must work too.
        let (args, extras) = new.to_args()?;
        Checked::from_flags(&args, &extras)?;
        let mut flags = running.clone();
        let [applied, need_restart] = flags.follow(new);
        let (args, extras) = flags.to_args()?;
        let checked = Checked::from_flags(&args, &extras)
            .with_context(|| format!("the new settings need a restart, for {}", need_restart.join(", ")))?;
        check_interfaces(&running.to_args()?.0.ifaces, &args.ifaces, &checked.lans)?;
        let outcome =
            Outcome { applied, need_restart, keys: checked.key_file.as_ref().map_or(0, |it| it.keys.count()) };
        anyhow::Ok((Change { args, checked, outcome: outcome.clone() }, outcome, flags))
    };
    read().context("nothing was changed").inspect_err(|error| warn!("cannot reload: {error:#}"))
}

/// A slip of the pen must not cut off a router that is managed over the mesh.
fn check_interfaces(old: &[String], new: &[String], lans: &[String]) -> Result<()> {
    let present = Netlink::connect()?.interfaces()?;
    let find = |name: &String| present.iter().find(|interface| interface.name == *name);
    let there = |given| Vec::from_iter(interfaces::wanted(given, lans, &eligible(&present)).iter().filter_map(find));
    let (before, after) = (there(old), there(new));
    after.iter().filter(|it| !before.contains(it)).try_for_each(|it| preflight::interface(it, &present))?;
    lans.iter()
        .filter_map(find)
        .try_for_each(|lan| preflight::lan(lan, present.iter().filter(|it| !it.is_mesh_device())))?;
    if after.is_empty() && !before.is_empty() { Err(preflight::no_interface(&new[0], &present)) } else { Ok(()) }
}

impl EventLoop {
    /// Applies `change`, and tells `done` once the interfaces that it removes have been let go.
    pub(crate) fn reload(&mut self, Change { args, checked, outcome }: Change, done: SyncSender<()>) -> Result<()> {
        let Checked { settings, policy, multicast, lans, tunnel_peers, key_file, link_rates, name, .. } = checked;
        info!(
            "reloaded; changed: {}",
            if outcome.applied.is_empty() { "no setting".into() } else { outcome.applied.join(", ") }
        );
        let waiting = outcome.need_restart.iter();
        let waiting = waiting.map(|key| Problem::new("restart_needed", key, &format!("the new {key} needs a restart")));
        self.problems.set(Source::Reload, waiting.collect());
        key_file.iter().for_each(|file| file.warn_if_public());

        self.router.set_keys(now(), key_file.map(|file| file.keys));
        self.router.set_limits(settings.limits);
        self.board.publish_settings(name, outcome.keys);
        if let Some(settings) = multicast {
            self.router.set_multicast_limits(now(), &mut self.maps, &settings);
        }
        let has_uplink = self.edge.reload(&args.edge);
        if let Some(mut policy) = policy {
            self.reconciler.want_own(policy.own().clone(), tunnel_peers);
            policy.set_lan_prefixes(&self.machine.lan_prefixes());
            self.router.set_policy(now(), &mut self.maps, policy, has_uplink);
            self.lans.announce(&mut self.router, &mut self.maps);
            self.board.publish_prefixes(&self.router);
        }
        self.interfaces.reload(args.ifaces, lans, link_rates, done);
        self.follow_interfaces();
        self.flush()
    }
}
