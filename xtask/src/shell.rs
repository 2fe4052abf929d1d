//! Running other programs, as root only where that is needed.

use std::ffi::OsStr;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use xdpmesh_toolchain::{find_program, stdout_of, workspace_root};

pub fn run(command: &mut Command) -> Result<()> {
    let words = [command.get_program()].into_iter().chain(command.get_args()).map(OsStr::to_string_lossy);
    let line = words.collect::<Vec<_>>().join(" ");
    eprintln!("xtask: {line}");
    let status = command.status().with_context(|| format!("cannot run `{line}`"))?;
    ensure!(status.success(), "`{line}` failed");
    Ok(())
}

/// The cargo that started this program, in the workspace. `words` are separated by spaces.
pub fn cargo(words: &str) -> Command {
    let mut cargo = Command::new(std::env::var_os("CARGO").unwrap_or("cargo".into()));
    // Build scripts that read these would rerun whenever cargo is called without xtask.
    let own = std::env::vars_os().map(|(name, _)| name).filter(|name| {
        name.to_str().is_some_and(|name| name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_"))
    });
    own.for_each(|name| _ = cargo.env_remove(name));
    cargo.current_dir(workspace_root()).args(words.split(' '));
    cargo
}

/// What goes before a command to run it as root: sudo, or nothing.
pub fn root_prefix(purpose: &str) -> Result<Option<&'static str>> {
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
