//! Scripts: what happens to links and nodes, and when. docs/lab/simulator.md has the format.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use xdpmesh::cli::seconds;

use super::{MAX_SECONDS, Names, Text, quote};
use crate::link::Phy;
use crate::sim::{Action, Ends, LINK_SECONDS, Path, SCRIPT_VERSION, Step, probability};

/// Returns the nodes that a script declares in a `nodes` line. Such a script needs no topology.
pub fn declared_nodes(text: &Text) -> Result<Option<Names>> {
    let mut names = None;
    text.for_each_line(|_, line| {
        if let [keyword, count] = *line.split_whitespace().collect::<Vec<_>>()
            && keyword.eq_ignore_ascii_case("nodes")
        {
            ensure!(names.is_none(), "there is a line `nodes` above already");
            let count = count.parse().ok().with_context(|| format!("{} is not a count", quote(count)))?;
            names = Some(Names::numbered(1, count)?);
        }
        Ok(())
    })?;
    Ok(names)
}

/// Reads a script's steps. A `link` step takes the values that it does not set from `usual`.
///
/// # Errors
///
/// A [`Step`] cannot hold a quality or a rate, so only a [`Scenario`](crate::sim::Scenario) reads a script with those.
pub fn read_script(text: &Text, names: &Names, usual: Path) -> Result<Vec<Step>> {
    let (steps, phys): (Vec<_>, Vec<_>) = read_script_with_phys(text, names, usual)?.into_iter().unzip();
    ensure!(phys.iter().all(|&phy| phy == Phy::default()), "{}: quality= and rate= need a whole scenario", text.name);
    Ok(steps)
}

/// Reads a script's steps, each with the quality and the rate that it sets.
pub(crate) fn read_script_with_phys(text: &Text, names: &Names, usual: Path) -> Result<Vec<(Step, Phy)>> {
    let mut steps = Vec::new();
    text.for_each_line(|_, line| {
        let words: Vec<&str> = line.split_whitespace().collect();
        match *words {
            [keyword, version] if keyword.eq_ignore_ascii_case("version") => {
                let is_known = version.parse() == Ok(SCRIPT_VERSION);
                ensure!(is_known, "this xdpmesh-lab reads version {SCRIPT_VERSION}, not {}", quote(version));
            }
            [keyword, count] if keyword.eq_ignore_ascii_case("nodes") => {
                ensure!(count.parse() == Ok(names.count()), "the mesh has {} nodes", names.count());
            }
            [at, verb, ref rest @ ..] => {
                let (at, (action, phy)) = (span(at)?, action(verb, rest, names, usual)?);
                steps.push((Step { at, action }, phy));
            }
            _ => bail!("expected a time and an action, not {}", quote(line)),
        }
        Ok(())
    })?;
    ensure!(!steps.is_empty(), "{} has no action", text.name);
    Ok(steps)
}

fn span(text: &str) -> Result<Duration> {
    seconds(0.0..=MAX_SECONDS)(text).map_err(anyhow::Error::msg).with_context(|| quote(text))
}

fn action(verb: &str, words: &[&str], names: &Names, usual: Path) -> Result<(Action, Phy)> {
    let pair = |from: &str, to: &str| {
        let pair = (names.place(from)?, names.place(to)?);
        ensure!(pair.0 != pair.1, "it names node {} twice", quote(from));
        Ok(pair)
    };
    let is_one_way = |word: &&str| word.eq_ignore_ascii_case("one-way");
    let ends = |from: &str, to: &str, rest: &[&str]| {
        pair(from, to).map(|(from, to)| Ends { from, to, one_way: rest.iter().any(is_one_way) })
    };
    let action = match (verb.to_ascii_lowercase().as_str(), words) {
        ("crash", [node]) => Action::Crash(names.place(node)?),
        ("reboot", [node]) => Action::Reboot(names.place(node)?),
        ("send", [from, to]) => pair(from, to).map(|(from, to)| Action::Send { from, to, span: Duration::ZERO })?,
        ("send", [from, to, length]) => {
            let (from, to) = pair(from, to)?;
            Action::Send { from, to, span: span(length)? }
        }
        ("cut", [from, to, rest @ ..]) if rest.iter().all(is_one_way) => Action::Cut(ends(from, to, rest)?),
        ("heal", [from, to, rest @ ..]) if rest.iter().all(is_one_way) => Action::Heal(ends(from, to, rest)?),
        ("link", [from, to, rest @ ..]) => {
            let (mut path, mut phy) = (usual, Phy::default());
            rest.iter().filter(|word| !is_one_way(word)).try_for_each(|word| apply(word, &mut path, &mut phy))?;
            return Ok((Action::Link(ends(from, to, rest)?, path), phy));
        }
        _ => bail!(
            "expected `send A B [SECONDS]`, `link A B [one-way] [KEY=VALUE]...`, `cut A B [one-way]`, \
             `heal A B [one-way]`, `crash A` or `reboot A` after the time"
        ),
    };
    Ok((action, Phy::default()))
}

fn apply(setting: &str, path: &mut Path, phy: &mut Phy) -> Result<()> {
    let (key, value) = setting.split_once('=').unwrap_or_default();
    let applied = match key.to_ascii_lowercase().as_str() {
        "delay" => seconds(LINK_SECONDS)(value).map(|delay| path.delay = delay),
        "jitter" => seconds(LINK_SECONDS)(value).map(|jitter| path.jitter = jitter),
        "loss" => probability(value).map(|loss| path.loss = loss),
        "duplication" => probability(value).map(|duplication| path.duplication = duplication),
        "quality" => probability(value).map(|quality| phy.quality = Some(quality)),
        "rate" => value.parse().map(|rate| phy.rate = Some(rate)),
        _ => Err("expected delay=, jitter=, loss=, duplication=, quality=, rate= or one-way".into()),
    };
    applied.map_err(anyhow::Error::msg).with_context(|| quote(setting))
}
