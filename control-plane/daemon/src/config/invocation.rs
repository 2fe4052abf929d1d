//! The whole command line. Other programs may match the variants of [`Command`](crate::cli::Command) and [`Topic`] one by
//! one, so those types cannot grow, and later commands are added here.

use std::path::PathBuf;

use clap::builder::{EnumValueParser, PossibleValuesParser, TypedValueParser};
use clap::error::ErrorKind;
use clap::{Arg, ArgAction, ArgMatches, Args, Command, CommandFactory, FromArgMatches, Parser, Subcommand};

use super::address_flag;
use super::flags::Flags;
use crate::cli::{CommandLine, DEFAULT_STATE_DIR, STATE_DIR_VARIABLE, ShowArgs, Topic};

pub(crate) const GROUPS: &str = "groups";
const WATCH: &str = "watch";

/// It must be parsed from the process's own arguments, because a router reads those again to reload or to change its
/// address.
#[derive(Debug)]
#[non_exhaustive]
#[expect(clippy::large_enum_variant, reason = "a process has one")]
pub enum Invocation {
    /// A command that [`CommandLine`] knows.
    Known(CommandLine),
    /// `xdpmesh show groups`. The topic in the arguments means nothing.
    ShowGroups(ShowArgs),
    WatchNeighbors(ShowArgs),
    Later(LaterCommand),
}

#[derive(Debug, Subcommand)]
#[non_exhaustive]
pub enum LaterCommand {
    /// Make a running router read its config and its key file again
    Reload(RouterArgs),
    /// Ask the whole mesh for its routers and links
    Survey(SurveyArgs),
    /// Show the path to a router, a LAN's host or the internet
    Trace(TraceArgs),
}

#[derive(Debug, Args)]
#[non_exhaustive]
pub struct RouterArgs {
    /// The router's state directory
    #[arg(long, value_name = "DIR", env = STATE_DIR_VARIABLE, default_value = DEFAULT_STATE_DIR)]
    pub state_dir: PathBuf,
}

#[derive(Debug, Args)]
#[non_exhaustive]
pub struct SurveyArgs {
    /// Print JSON instead of tables
    #[arg(long, group = "format")]
    pub json: bool,

    /// Print a NetJSON graph
    #[arg(long, group = "format")]
    pub netjson: bool,

    /// Print a graph for Graphviz
    #[arg(long, group = "format")]
    pub dot: bool,

    /// Print a hosts file, such as dnsmasq reads
    #[arg(long, group = "format")]
    pub hosts: bool,

    /// Write a map, as one self-contained page
    #[arg(long, value_name = "FILE", group = "format")]
    pub html: Option<PathBuf>,

    #[command(flatten)]
    pub router: RouterArgs,
}

#[derive(Debug, Args)]
#[non_exhaustive]
pub struct TraceArgs {
    /// An IPv4 or IPv6 address, or a router's name
    #[arg(value_name = "ADDRESS|NAME")]
    pub target: String,

    #[command(flatten)]
    pub router: RouterArgs,
}

impl Parser for Invocation {}

impl CommandFactory for Invocation {
    fn command() -> Command {
        let known = Vec::from_iter(EnumValueParser::<Topic>::new().possible_values().into_iter().flatten());
        let names = PossibleValuesParser::new(known.into_iter().chain([GROUPS.into()]));
        let topics = names.map(|name| clap::ValueEnum::from_str(&name, true).unwrap_or(Topic::Status));
        let watch = Arg::new(WATCH).long(WATCH).action(ArgAction::SetTrue).conflicts_with("netjson");
        let watch = watch.help("With neighbors: measure the links, and show them twice a second until Ctrl-C");
        let known = CommandLine::command()
            .mut_subcommand("run", |run| run.mut_arg("address", address_flag::allow_automatic))
            .mut_subcommand("show", |show| show.mut_arg("topic", |topic: Arg| topic.value_parser(topics)).arg(watch));
        LaterCommand::augment_subcommands(known)
    }

    fn command_for_update() -> Command {
        Self::command()
    }
}

impl FromArgMatches for Invocation {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let is_of_groups = |show: &ArgMatches| {
            show.get_raw("topic").is_some_and(|mut it| it.any(|it| it.eq_ignore_ascii_case(GROUPS)))
        };
        match matches.subcommand() {
            Some(("show", show)) if show.get_flag(WATCH) => match ShowArgs::from_arg_matches(show)? {
                args if args.topic == Topic::Neighbors => Ok(Self::WatchNeighbors(args)),
                _ => Err(clap::Error::raw(ErrorKind::ArgumentConflict, "--watch is only for `show neighbors`")),
            },
            Some(("show", show)) if is_of_groups(show) => ShowArgs::from_arg_matches(show).map(Self::ShowGroups),
            Some((name, _)) if LaterCommand::has_subcommand(name) => {
                LaterCommand::from_arg_matches(matches).map(Self::Later)
            }
            _ => {
                let mut line = CommandLine::from_arg_matches(matches)?;
                line.extras.flags = matches.subcommand_matches("run").map(Flags::of);
                Ok(Self::Known(line))
            }
        }
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|new| *self = new)
    }
}
