//! The flags of `xdpmesh run` that came after the first release. Other programs may build a [`RunArgs`] field by field,
//! so that type cannot grow.

use std::net::IpAddr;

use clap::{Arg, ArgMatches, Args, Command, CommandFactory, FromArgMatches, Parser};

use super::multicast_flags::MulticastArgs;
use super::rates::LinkRate;
#[cfg(doc)]
use crate::cli::RunArgs;
use crate::cli::{Cli, MetricName};

#[derive(Clone, Debug, Default, Args)]
#[non_exhaustive]
pub struct RunExtras {
    /// What makes a path better
    #[arg(long, value_enum, ignore_case = true, default_value_t, help_heading = "Routing")]
    pub metric: MetricName,

    /// An interface's real bit rate, such as wg0=20mbit, where its driver tells none or a wrong one; repeat for more
    #[arg(long = "link-rate", value_name = "IFACE=RATE", help_heading = "Routing")]
    pub(crate) link_rates: Vec<LinkRate>,

    /// An interface with hosts: its prefixes are announced while it is up, and its multicast is carried; repeat for up to 8
    #[arg(long = "lan", value_name = "IFACE", help_heading = "LANs and gateways")]
    pub(crate) lans: Vec<String>,

    /// Other routers prefer the gateway with the highest priority that works, however far it is [default: 0]
    #[arg(long, value_name = "N", help_heading = "LANs and gateways")]
    pub(crate) gateway_priority: Option<u16>,

    /// The far end of a user-space tunnel that carries a mesh link; it is never routed into the mesh; repeat for more
    #[arg(long = "tunnel-peer", value_name = "ADDR", help_heading = "LANs and gateways")]
    pub(crate) tunnel_peers: Vec<IpAddr>,

    #[command(flatten)]
    pub(crate) multicast: MulticastArgs,
}

impl RunExtras {
    /// Returns the flags, which the help lists after the others under their heading.
    pub(crate) fn flags() -> Vec<Arg> {
        Self::augment_args(Command::new("run")).get_arguments().map(|arg| arg.clone().display_order(None)).collect()
    }
}

/// A command of the first release, with the later flags of `run`.
#[derive(Debug)]
#[non_exhaustive]
pub struct CommandLine {
    pub cli: Cli,
    /// The defaults, unless the command is `run`.
    pub extras: RunExtras,
}

impl Parser for CommandLine {}

impl CommandFactory for CommandLine {
    fn command() -> Command {
        Cli::command()
    }

    fn command_for_update() -> Command {
        Cli::command_for_update()
    }
}

impl FromArgMatches for CommandLine {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let extras = matches.subcommand_matches("run").map(RunExtras::from_arg_matches).transpose()?;
        Ok(Self { cli: Cli::from_arg_matches(matches)?, extras: extras.unwrap_or_default() })
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        self.cli.update_from_arg_matches(matches)?;
        matches.subcommand_matches("run").map_or(Ok(()), |run| self.extras.update_from_arg_matches(run))
    }
}
