//! The whole command line. Other programs may match the variants of [`Command`](crate::cli::Command) and [`Topic`] one by
//! one, so those types cannot grow, and later commands are added here.

use clap::builder::{EnumValueParser, PossibleValuesParser, TypedValueParser};
use clap::{Arg, ArgMatches, Command, CommandFactory, FromArgMatches, Parser};

use crate::cli::{CommandLine, ShowArgs, Topic};

pub(crate) const GROUPS: &str = "groups";

#[derive(Debug)]
#[non_exhaustive]
#[expect(clippy::large_enum_variant, reason = "a process has one")]
pub enum Invocation {
    /// A command that [`CommandLine`] knows.
    Known(CommandLine),
    /// `xdpmesh show groups`. The topic in the arguments means nothing.
    ShowGroups(ShowArgs),
}

impl Parser for Invocation {}

impl CommandFactory for Invocation {
    fn command() -> Command {
        let known = Vec::from_iter(EnumValueParser::<Topic>::new().possible_values().into_iter().flatten());
        let names = PossibleValuesParser::new(known.into_iter().chain([GROUPS.into()]));
        let topics = names.map(|name| clap::ValueEnum::from_str(&name, true).unwrap_or(Topic::Status));
        CommandLine::command()
            .mut_subcommand("show", |show| show.mut_arg("topic", |topic: Arg| topic.value_parser(topics)))
    }

    fn command_for_update() -> Command {
        Self::command()
    }
}

impl FromArgMatches for Invocation {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let is_of_groups = |show: &&ArgMatches| {
            show.get_raw("topic").is_some_and(|mut words| words.any(|it| it.eq_ignore_ascii_case(GROUPS)))
        };
        match matches.subcommand_matches("show").filter(is_of_groups) {
            Some(show) => ShowArgs::from_arg_matches(show).map(Self::ShowGroups),
            None => CommandLine::from_arg_matches(matches).map(Self::Known),
        }
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|new| *self = new)
    }
}
