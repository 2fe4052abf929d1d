//! `--address auto`. [`RunArgs`](crate::cli::RunArgs) has room only for an address, so the prefix's first stands in until
//! the router has chosen one.

use std::ffi::OsStr;

use clap::Arg;
use ipnet::Ipv4Net;
use xdpmesh_common::{MeshAddr, NodeAddr};

const AUTO: &str = "auto";
const DEFAULT_PREFIX: &str = "10.42.0.0/16";

pub(super) fn is_automatic(text: &OsStr) -> bool {
    text.to_string_lossy().split(':').next().is_some_and(|word| word.trim().eq_ignore_ascii_case(AUTO))
}

pub(super) fn allow_automatic(arg: Arg) -> Arg {
    let help = format!(
        "This node's address, where LEN spans all node addresses of the mesh; or {AUTO}[:PREFIX] for a free one [default prefix: {DEFAULT_PREFIX}]"
    );
    arg.value_parser(address).help(help)
}

fn address(text: &str) -> Result<MeshAddr, String> {
    if !is_automatic(text.as_ref()) {
        return text.parse().map_err(|error| format!("{error}"));
    }
    let prefix = text.split_once(':').map_or(DEFAULT_PREFIX, |(_, prefix)| prefix.trim());
    let prefix: Ipv4Net =
        prefix.parse().map_err(|_| format!("expected an IPv4 prefix, such as {AUTO}:{DEFAULT_PREFIX}"))?;
    if prefix != prefix.trunc() {
        return Err(format!("that is an address in {}: give the prefix", prefix.trunc()));
    }
    MeshAddr::new(NodeAddr(prefix.addr().to_bits() | 1), prefix.prefix_len()).map_err(|error| error.to_string())
}
