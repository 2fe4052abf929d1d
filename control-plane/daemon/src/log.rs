//! The daemon's log, on standard error.

use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

pub fn start(verbose: bool) {
    let level = if verbose { Level::DEBUG } else { Level::INFO };
    // Libraries stay quiet, because the netlink crate warns about every attribute that is newer than itself.
    let targets = Targets::new().with_target("xdpmesh", level).with_target("dataplane", level);
    let format =
        tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_target(false).log_internal_errors(false);
    let _ = tracing_subscriber::registry().with(format).with(targets).try_init();
}
