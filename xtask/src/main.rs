//! `cargo xtask`: each command first sets up what it needs.

mod setup;
mod shell;

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, bail};
use xdpmesh_toolchain::{Toolchain, ebpf_crate};

use crate::shell::{as_root, cargo, root_prefix, run};

const USAGE: &str = "\
Usage: cargo xtask COMMAND

  run               Show a live mesh in network namespaces
  run -- FLAGS      Run a router on this machine, as `xdpmesh run FLAGS`
  build             Build target/release/xdpmesh and target/release/xdpmesh-lab
  test              Run the lints and every test
  test -- ARGS      Run only the end-to-end tests, with ARGS for the test harness";

fn main() -> ExitCode {
    let arguments: Vec<OsString> = std::env::args_os().skip(1).collect();
    match dispatch(&arguments) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("xtask: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn dispatch(arguments: &[OsString]) -> Result<()> {
    let Some((command, rest)) = arguments.split_first() else { bail!("no command\n\n{USAGE}") };
    let rest = rest.strip_prefix(&["--".into()]).unwrap_or(rest);
    match (command.to_str(), rest) {
        (Some("build"), []) => build().map(drop),
        (Some("run"), []) => {
            setup::tools(setup::LAB_TOOLS)?;
            launch("xdpmesh-lab", "demo", &[])
        }
        (Some("run"), flags) => launch("xdpmesh", "run", flags),
        (Some("test"), []) => {
            lint(&setup::toolchain()?)?;
            // A debug build, so that an overflow fails the test.
            run(&mut cargo("test --locked --workspace --exclude xdpmesh-tests"))?;
            end_to_end(&[])
        }
        (Some("test"), filter) => end_to_end(filter),
        (Some("help" | "--help" | "-h"), _) => {
            println!("{USAGE}");
            Ok(())
        }
        _ => bail!("unknown command {arguments:?}\n\n{USAGE}"),
    }
}

/// Returns the folder with the binaries.
fn build() -> Result<PathBuf> {
    setup::toolchain()?;
    run(&mut cargo("build --locked --release --package xdpmesh --package xdpmesh-lab"))?;
    Ok(target_dir()?.join("release"))
}

/// Replaces this process, so that signals and the exit status are the program's own.
fn launch(program: &str, subcommand: &str, flags: &[OsString]) -> Result<()> {
    let binary = build()?.join(program);
    Err(as_root(program, &binary)?.arg(subcommand).args(flags).exec()).with_context(|| format!("cannot run {program}"))
}

fn lint(toolchain: &Toolchain) -> Result<()> {
    setup::linters(toolchain)?;
    run(&mut cargo("fmt --all --check"))?;
    run(cargo("fmt --check").current_dir(ebpf_crate()))?;
    run(toolchain.cargo("clippy", &target_dir()?).args(["--", "--deny", "warnings"]))?;
    // Clippy is also the type check.
    run(&mut cargo("clippy --locked --workspace --all-targets --all-features -- --deny warnings"))
}

fn end_to_end(harness_arguments: &[OsString]) -> Result<()> {
    setup::tools(&[setup::LAB_TOOLS, setup::TEST_TOOLS].concat())?;
    build()?;
    let mut test = cargo("test --locked --release --package xdpmesh-tests");
    // The tests are compiled as the user, and only run as root.
    if let Some(sudo) = root_prefix("testing on the real kernel")? {
        test.args(["--config", &format!("target.'cfg(unix)'.runner='{sudo}'")]);
    }
    // One mesh at a time: routers that wait for a CPU look like broken links.
    run(test.args(["--", "--test-threads=1"]).args(harness_arguments))
}

/// This program is TARGET/debug/xtask.
fn target_dir() -> Result<PathBuf> {
    Ok(std::env::current_exe()?.ancestors().nth(2).context("cannot find the target folder")?.to_owned())
}
