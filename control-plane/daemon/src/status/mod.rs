//! What a running router tells about itself, and `xdpmesh show`.

mod board;
mod groups;
pub(crate) mod metrics;
pub mod model;
mod netjson;
mod prefixes;
pub(crate) mod problems;
pub(crate) mod requests;
mod server;
mod socket;
mod tables;

use anyhow::{Result, ensure};

pub(crate) use self::board::{Board, Identity};
pub(crate) use self::socket::{connect, request, serve};
pub use self::socket::{query, query_groups};
pub(crate) use self::tables::live_links_table;
pub use self::tables::{
    counters_table, health_table, links_table, neighbors_table, paths_table, prefixes_table, ranking_table,
    routes_table, status_table,
};
use crate::cli::{ShowArgs, Topic, name_of};

/// # Errors
/// If no router answers.
pub fn show(args: &ShowArgs) -> Result<String> {
    let (dir, topic) = (args.state_dir.as_path(), args.topic);
    Ok(match topic {
        _ if args.netjson => netjson::show(dir, topic)?,
        // The JSON is printed as the router wrote it, so that a newer router's fields are kept.
        _ if args.json => socket::fetch(dir, &name_of(topic))?,
        Topic::Status => health_table(&query(dir, topic)?),
        Topic::Routes => paths_table(&query(dir, topic)?),
        Topic::Neighbors => links_table(&query(dir, topic)?),
        Topic::Counters => counters_table(&query(dir, topic)?),
        Topic::Prefixes => ranking_table(&query(dir, topic)?),
    })
}

/// Does what [`show`] does, for the multicast groups in place of the topic.
///
/// # Errors
/// If no router answers.
pub fn show_groups(args: &ShowArgs) -> Result<String> {
    ensure!(!args.netjson, "NetJSON has no object for groups: use --json");
    let dir = args.state_dir.as_path();
    if args.json { socket::fetch_groups(dir) } else { Ok(groups::groups_table(&query_groups(dir)?)) }
}
