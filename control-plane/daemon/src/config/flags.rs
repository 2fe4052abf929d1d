//! The flags of `xdpmesh run` by name, so that a reload can tell which have changed.

use std::collections::BTreeMap;
use std::ffi::OsString;

use anyhow::{Result, anyhow};
use clap::parser::ValueSource;
use clap::{ArgMatches, FromArgMatches};

use super::{address_flag, run_command};
use crate::cli::{RunArgs, RunExtras};
use crate::terminal::cause_of;

/// The flags that a running router can follow. All others need a restart.
const RELOADED: &[&str] = &[
    "accept",
    "announce",
    "gateway-priority",
    "iface",
    "key-file",
    "lan",
    "link-rate",
    "max-group-rate",
    "max-multicast-rate",
    "max-neighbors",
    "max-request-rate",
    "multicast-unicasts",
    "name",
    "tunnel-peer",
    "uplink-check",
    "uplink-interval",
];

#[derive(Clone, Debug)]
struct Flag {
    /// Its values, which may be its default.
    values: Vec<OsString>,
    /// The words that set it, unless it has its default.
    words: Vec<OsString>,
}

#[derive(Clone, Debug)]
pub(crate) struct Flags(BTreeMap<String, Flag>);

impl Flags {
    pub fn of(matches: &ArgMatches) -> Self {
        let (mut command, mut all) = (run_command(), BTreeMap::new());
        command.build();
        for arg in command.get_arguments().filter(|arg| super::is_key(arg)) {
            let (id, name) = (arg.get_id().as_str(), arg.get_long().unwrap_or_default());
            let values = Vec::from_iter(matches.get_raw(id).into_iter().flatten().map(OsString::from));
            let word = |value: &OsString| {
                let rest = arg.get_action().takes_values().then(|| ["=".into(), value.clone()]);
                std::iter::once(OsString::from(format!("--{name}"))).chain(rest.into_iter().flatten()).collect()
            };
            let is_given = matches.value_source(id).is_some_and(|source| source != ValueSource::DefaultValue);
            let words = values.iter().filter(|_| is_given).map(word).collect();
            all.insert(name.to_owned(), Flag { values, words });
        }
        Self(all)
    }

    /// Reads the words that follow `xdpmesh run`.
    pub fn parse(words: impl IntoIterator<Item = OsString>) -> Result<Self> {
        Ok(Self::of(&run_command().try_get_matches_from(words).map_err(|error| anyhow!(cause_of(&error)))?))
    }

    pub fn asks_for_an_address(&self) -> bool {
        self.0.get("address").is_some_and(|flag| flag.values.iter().any(|value| address_flag::is_automatic(value)))
    }

    pub fn words(&self) -> impl Iterator<Item = &OsString> {
        self.0.values().flat_map(|flag| &flag.words)
    }

    pub fn to_args(&self) -> Result<(RunArgs, RunExtras)> {
        let matches = run_command().try_get_matches_from(self.words());
        let args = matches.and_then(|it| Ok((RunArgs::from_arg_matches(&it)?, RunExtras::from_arg_matches(&it)?)));
        let (args, extras) = args.map_err(|error| anyhow!(cause_of(&error)))?;
        Ok((args, RunExtras { flags: Some(self.clone()), ..extras }))
    }

    /// Takes from `new` what a running router can follow. Returns the names of the flags that it has taken, and of those
    /// that differ and need a restart.
    pub fn follow(&mut self, new: Self) -> [Vec<String>; 2] {
        let (mut taken, mut left) = (Vec::new(), Vec::new());
        for (name, flag) in new.0 {
            let is_reloaded = RELOADED.contains(&name.as_str());
            // Only the flags that need a restart have values that can be written in any case.
            let spelling = |flag: &Flag| {
                Vec::from_iter(
                    flag.values.iter().map(|it| if is_reloaded { it.clone() } else { it.to_ascii_lowercase() }),
                )
            };
            if self.0.get(&name).map(spelling) == Some(spelling(&flag)) {
                continue;
            }
            if is_reloaded { &mut taken } else { &mut left }.push(name.clone());
            self.0.extend(is_reloaded.then_some((name, flag)));
        }
        [taken, left]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn flags(line: &str) -> Flags {
        Flags::parse(line.split(' ').map(OsString::from)).unwrap()
    }

    #[test]
    fn only_what_can_be_reloaded_is_taken_and_a_default_is_no_change() {
        let mut running = flags("--iface a --address auto -v --metrics --max-neighbors 9");
        let new = flags("--iface a --iface b* --address auto --metrics 9942 --protocol DOS --grace 3");
        assert_eq!(running.follow(new), [["iface", "max-neighbors"], ["grace", "verbose"]]);
        let (args, _) = running.to_args().unwrap();
        assert_eq!((args.ifaces.len(), args.verbose, args.grace.as_secs(), args.max_neighbors), (2, true, 20, 256));
        assert!(running.asks_for_an_address() && RELOADED.iter().all(|&name| running.0.contains_key(name)));
    }
}
