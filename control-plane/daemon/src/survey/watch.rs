//! `xdpmesh show neighbors --watch`.

use std::io::{IsTerminal, stdout};
use std::time::Duration;

use anyhow::Result;
use serde::de::IgnoredAny;

use crate::cli::{ShowArgs, Topic};
use crate::status::model::Links;
use crate::status::{self, requests};
use crate::terminal::print_if_read;

const INTERVAL: Duration = Duration::from_millis(500);
const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

/// Prints the links twice a second, until the reader goes. The router measures them only while it is asked to.
///
/// # Errors
/// If no router answers.
pub fn watch_neighbors(args: &ShowArgs) -> Result<()> {
    loop {
        status::request::<IgnoredAny>(&args.state_dir, requests::MEASURE)?;
        std::thread::sleep(INTERVAL);
        let links: Links = status::query(&args.state_dir, Topic::Neighbors)?;
        let text = match (args.json, stdout().is_terminal()) {
            (true, _) => serde_json::to_string(&links)?,
            (false, true) => CLEAR_SCREEN.to_owned() + &status::live_links_table(&links),
            (false, false) => status::live_links_table(&links) + "\n",
        };
        if !print_if_read(&text)? {
            return Ok(());
        }
    }
}
