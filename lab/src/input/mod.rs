//! The files that users bring. A fault is named by file and line.

mod graph;
mod movement;
mod names;
mod network;
mod script;
mod tcl;
mod town;
mod traffic;

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

pub use self::graph::Graph;
pub use self::movement::read_movement;
pub use self::names::{MAX_NODES, Names};
pub use self::network::Network;
pub(crate) use self::script::read_script_with_phys;
pub use self::script::{declared_nodes, read_script};
pub use self::traffic::{read_traffic, read_traffic_with_tcp};

const MAX_BYTES: u64 = 1 << 30;
/// The latest time, about eleven days. Times are nanoseconds in 64 bits, and this keeps every sum of them far from
/// overflow.
pub const MAX_SECONDS: f64 = 1e6;
const MAX_QUOTE: usize = 60;

/// A file's text, whatever its byte-order mark and line endings.
pub struct Text {
    name: String,
    text: String,
}

impl Text {
    pub fn read(path: &Path) -> Result<Self> {
        let (name, mut bytes) = (path.display().to_string(), Vec::new());
        let read = File::open(path).and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes));
        ensure!(read.with_context(|| format!("cannot read {name}"))? as u64 <= MAX_BYTES, "{name} is over 1 GiB");
        Self::decode(&name, &bytes)
    }

    pub fn decode(name: &str, bytes: &[u8]) -> Result<Self> {
        // A byte-order mark overrides this guess. Windows-1252 keeps different bytes different, which is all that IDs
        // need.
        let unmarked = if std::str::from_utf8(bytes).is_ok() { encoding_rs::UTF_8 } else { encoding_rs::WINDOWS_1252 };
        let text = unmarked.decode(bytes).0;
        ensure!(!text.contains('\0'), "{name} is not text: unpack it, or save it as UTF-8");
        // Concatenated files have byte-order marks in the middle, and MS-DOS editors end a file with Ctrl-Z.
        let text = text.replace("\r\n", "\n").replace('\r', "\n").replace(['\u{feff}', '\u{1a}'], "");
        Ok(Self { name: name.to_owned(), text })
    }

    pub fn as_str(&self) -> &str {
        &self.text
    }

    fn place(&self, line: usize) -> String {
        format!("{}:{line}", self.name)
    }

    /// Gives `read` each line that is not blank, with its number and without its `#` comment.
    fn for_each_line<'a>(&'a self, mut read: impl FnMut(usize, &'a str) -> Result<()>) -> Result<()> {
        for (number, line) in (1..).zip(self.text.lines()) {
            let line = line.split('#').next().unwrap_or_default().trim().trim_end_matches(';');
            if !line.is_empty() {
                read(number, line).with_context(|| self.place(number))?;
            }
        }
        Ok(())
    }
}

/// Quotes a user's text for an error message, shortened and without control characters.
fn quote(text: &str) -> String {
    let start: String = text.chars().take(MAX_QUOTE).collect();
    format!("`{}{}`", start.replace(char::is_control, " "), if start.len() < text.len() { "..." } else { "" })
}

fn number(text: &str) -> Result<f64> {
    text.parse()
        .ok()
        .filter(|number: &f64| number.is_finite())
        .with_context(|| format!("{} is not a number", quote(text)))
}

fn time(text: &str) -> Result<Duration> {
    let seconds = number(text)?;
    ensure!((0.0..=MAX_SECONDS).contains(&seconds), "{} is not a time from 0 to {MAX_SECONDS} s", quote(text));
    Ok(Duration::from_nanos((seconds * 1e9).round() as u64))
}

#[cfg(test)]
mod tests;
