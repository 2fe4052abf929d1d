//! Running other programs, as root only where that is needed.

use std::ffi::OsStr;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use xdpmesh_toolchain::{find_program, stdout_of, workspace_root};

fn line_of(command: &Command) -> String {
    let words = [command.get_program()].into_iter().chain(command.get_args()).map(OsStr::to_string_lossy);
    words.collect::<Vec<_>>().join(" ")
}

pub fn run(command: &mut Command) -> Result<()> {
    let line = line_of(command);
    eprintln!("xtask: {line}");
    let status = command.status().with_context(|| format!("cannot run `{line}`"))?;
    ensure!(status.success(), "`{line}` failed");
    Ok(())
}

/// Runs `commands` in turn at idle priority, up to the first failure, and returns their output with the result. The
/// calling thread stays at idle priority afterwards.
pub fn run_when_idle(commands: impl IntoIterator<Item = Command>) -> (String, Result<()>) {
    let mut text = String::new();
    let capture = |mut command: Command| {
        let line = line_of(&command);
        let output = command.output().with_context(|| format!("cannot run `{line}`"))?;
        let [errors, results] = [&output.stderr, &output.stdout].map(|bytes| String::from_utf8_lossy(bytes));
        text += &format!("xtask: {line}\n{errors}{results}");
        if !output.status.success() {
            eprintln!("xtask: `{line}` has failed; its output follows the end-to-end tests");
            bail!("`{line}` failed");
        }
        Ok(())
    };
    let result = lower_priority().and_then(|()| commands.into_iter().try_for_each(capture));
    (text, result)
}

/// Gives idle priority to this thread, and to the processes that it starts.
fn lower_priority() -> Result<()> {
    let thread = std::fs::read_link("/proc/thread-self").context("cannot find this thread's ID")?;
    run(Command::new("chrt").args(["--idle", "--pid", "0"]).args(thread.file_name()))
}

/// Returns a command for the cargo that started this program, run in the workspace. `words` are separated by spaces.
pub fn cargo(words: &str) -> Command {
    cargo_from(&std::env::var_os("CARGO").unwrap_or("cargo".into()), words)
}

pub fn cargo_from(program: &OsStr, words: &str) -> Command {
    let mut cargo = Command::new(program);
    // Build scripts that read these variables would rerun whenever cargo is called without xtask.
    let own = std::env::vars_os().map(|(name, _)| name).filter(|name| {
        name.to_str().is_some_and(|name| name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_"))
    });
    own.for_each(|name| _ = cargo.env_remove(name));
    cargo.current_dir(workspace_root()).args(words.split(' '));
    cargo
}

/// What goes before a command to run it as root: sudo, or nothing.
fn root_prefix(purpose: &str) -> Result<Option<&'static str>> {
    if stdout_of(Command::new("id").arg("-u")).is_some_and(|uid| uid == "0") {
        return Ok(None);
    }
    ensure!(find_program("sudo").is_some(), "{purpose} needs root, and there is no sudo: run this as root");
    Ok(Some("sudo"))
}

pub fn as_root(purpose: &str, program: impl AsRef<OsStr>) -> Result<Command> {
    let Some(sudo) = root_prefix(purpose)? else { return Ok(Command::new(program)) };
    let mut command = Command::new(sudo);
    command.arg(program);
    Ok(command)
}

/// Derives the target folder from this program's path, which is TARGET/debug/xtask.
pub fn target_dir() -> Result<PathBuf> {
    Ok(std::env::current_exe()?.ancestors().nth(2).context("cannot find the target folder")?.to_owned())
}
