//! How the project's commands print: errors as one line, and tables.

use std::ffi::OsString;
use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::Parser;
use clap::error::ErrorKind;
use comfy_table::{Table, presets};

const USAGE_ERROR: u8 = 2;

/// Parses the command line and runs `command` on it.
pub fn main<Cli: Parser>(program: &str, command: impl FnOnce(Cli) -> Result<ExitCode>) -> ExitCode {
    main_with(program, Ok(std::env::args_os().collect()), command)
}

/// Like [`main`], but takes the result of expanding the command line, which may be an error.
pub fn main_with<Cli: Parser>(
    program: &str,
    words: Result<Vec<OsString>>,
    command: impl FnOnce(Cli) -> Result<ExitCode>,
) -> ExitCode {
    let (message, code) = match words.map(|words| Cli::try_parse_from(words).map(command)) {
        Ok(Ok(Ok(code))) => return code,
        Ok(Ok(Err(error))) => (format!("{error:#}"), ExitCode::FAILURE),
        Ok(Err(help)) if !help.use_stderr() || help.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand => {
            help.exit()
        }
        Ok(Err(error)) => (cause_of(&error), ExitCode::from(USAGE_ERROR)),
        Err(error) => (format!("{error:#}"), ExitCode::from(USAGE_ERROR)),
    };
    let words: Vec<_> =
        message.split(|c: char| c.is_whitespace() || c.is_control()).filter(|w| !w.is_empty()).collect();
    eprintln!("{program}: {}", words.join(" "));
    code
}

/// Returns clap's error message without the usage text.
pub(crate) fn cause_of(error: &clap::Error) -> String {
    let text = error.to_string();
    let is_boilerplate = |part: &&str| part.starts_with("Usage:") || part.starts_with("For more information");
    let parts: Vec<_> = text.split("\n\n").take_while(|part| !is_boilerplate(part)).collect();
    parts.join(";").trim_start_matches("error: ").to_owned()
}

/// Prints a line or several. A reader that has gone, such as `head`, is no error.
///
/// # Errors
/// If standard output cannot be written.
pub fn print(text: &str) -> Result<()> {
    print_if_read(text).map(drop)
}

/// Like [`print`], but returns false if the reader has gone.
pub(crate) fn print_if_read(text: &str) -> Result<bool> {
    match writeln!(io::stdout(), "{text}") {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(false),
        result => result.map(|()| true).context("cannot write the output"),
    }
}

/// Formats aligned columns, under `header` unless it is empty.
pub fn table(header: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).add_rows(rows);
    if !header.is_empty() {
        table.set_header(header.to_vec());
    }
    table.column_iter_mut().for_each(|column| _ = column.set_padding((0, 2)));
    table.trim_fmt()
}
