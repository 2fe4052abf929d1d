//! The command line.

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand, ValueEnum};
use xdpmesh_common::MeshAddr;

pub use crate::statics::StaticRoute;

pub const STATE_DIR_VARIABLE: &str = "XDPMESH_STATE_DIR";
const DEFAULT_STATE_DIR: &str = "/run/xdpmesh";

/// A wireless mesh router that forwards in XDP.
#[derive(Debug, Parser)]
#[command(name = "xdpmesh", version)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Route until Ctrl-C or SIGTERM
    Run(RunArgs),
    /// Show the state of a running router
    Show(ShowArgs),
}

#[derive(Debug, Args)]
pub struct RunArgs {
    /// An interface that reaches other mesh nodes; repeat for up to 8
    #[arg(long = "iface", value_name = "IF", required = true)]
    pub ifaces: Vec<String>,

    /// This node's address; LEN spans all node addresses of the mesh
    #[arg(long, value_name = "ADDR/LEN")]
    pub address: MeshAddr,

    /// How routes are found; the same on every node
    #[arg(long, value_enum, ignore_case = true, default_value_t)]
    pub protocol: ProtocolName,

    /// Where XDP runs
    #[arg(long, value_enum, ignore_case = true, default_value_t)]
    pub xdp: XdpChoice,

    /// What is spread over equally short paths
    #[arg(long, value_enum, ignore_case = true, default_value_t)]
    pub multipath: Multipath,

    /// A next hop that is never probed and never expires; repeat for more
    #[arg(long = "static", value_name = "DEST,IFACE,MAC")]
    pub statics: Vec<StaticRoute>,

    /// Holds the status socket; each router on a machine needs its own
    #[arg(long, value_name = "DIR", env = STATE_DIR_VARIABLE, default_value = DEFAULT_STATE_DIR)]
    pub state_dir: PathBuf,

    /// Also log dropped control frames and the dataplane's diagnostics
    #[arg(long, short)]
    pub verbose: bool,
}

#[derive(Debug, Args)]
pub struct ShowArgs {
    #[arg(value_enum, ignore_case = true, default_value_t)]
    pub topic: Topic,

    /// Print JSON instead of a table
    #[arg(long)]
    pub json: bool,

    /// The router's state directory
    #[arg(long, value_name = "DIR", env = STATE_DIR_VARIABLE, default_value = DEFAULT_STATE_DIR)]
    pub state_dir: PathBuf,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub enum ProtocolName {
    /// Distributed ordered sequences
    #[default]
    Dos,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub enum XdpChoice {
    /// Native if every driver has it and none is veth, else generic
    #[default]
    Auto,
    /// In the driver
    Native,
    /// In the network stack; works everywhere, and is what Wi-Fi has
    Generic,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub enum Multipath {
    /// Each flow keeps to one path
    #[default]
    Flow,
    /// Each packet picks its own, which reorders flows
    Packet,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub enum Topic {
    #[default]
    Status,
    Routes,
    #[value(alias = "neighbours")]
    Neighbors,
    Counters,
}

/// How a value is written on the command line.
pub fn name_of(value: impl ValueEnum) -> String {
    value.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
}
