//! `cargo xtask`: each command first sets up what it needs.

mod setup;
mod shell;

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, ExitCode};
use std::thread;

use anyhow::{Context, Result, anyhow, bail};
use xdpmesh_toolchain::ebpf_crate;

use crate::shell::{as_root, cargo, root_prefix, run, run_when_idle};

const RELEASE_TESTS: &str = "test --locked --release --package xdpmesh-tests";

const USAGE: &str = "\
Usage: cargo xtask COMMAND

  run               Show a live mesh in network namespaces
  run -- FLAGS      Run a router on this machine, as `xdpmesh run FLAGS`
  build             Build target/release/xdpmesh and target/release/xdpmesh-lab
  test              Run the lints and every test
  test -- ARGS      Run only the tests in tests/, with ARGS for the test harness";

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
        (Some("test"), []) => test_all(),
        (Some("test"), filter) => {
            build_tests()?;
            run(release_tests("--tests")?.arg("--test-threads=1").args(filter))
        }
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

/// The end-to-end tests leave the CPUs idle most of the time, and the other checks take what they leave.
fn test_all() -> Result<()> {
    let toolchain = setup::toolchain()?;
    setup::linters(&toolchain)?;
    run(&mut cargo("fmt --all --check"))?;
    run(cargo("fmt --check").current_dir(ebpf_crate()))?;
    build_tests()?;

    let mut ebpf_clippy = toolchain.cargo("clippy", &target_dir()?);
    ebpf_clippy.args(["--", "--deny", "warnings"]);
    // Clippy is also the type check. It links nothing, so libFuzzer need not be compiled.
    let mut clippy = cargo("clippy --locked --workspace --all-targets --all-features -- --deny warnings");
    clippy.env("CUSTOM_LIBFUZZER_PATH", "./libunused.a");
    let others = [
        ebpf_clippy,
        clippy,
        // A debug build, so that an overflow fails the test.
        cargo("test --locked --workspace --exclude xdpmesh-tests"),
        cargo(&format!("{RELEASE_TESTS} --test model")),
    ];
    thread::scope(|scope| {
        let others = scope.spawn(|| run_when_idle(others));
        let end_to_end =
            end_to_end_phases().iter().try_for_each(|arguments| run(release_tests("--test=e2e")?.args(arguments)));
        let (output, others) = others.join().map_err(|_| anyhow!("the lints and unit tests have panicked"))?;
        eprint!("{output}");
        end_to_end.and(others)
    })
}

/// Routers that wait for a CPU look like broken links, so only tests that leave the CPUs idle share them.
fn end_to_end_phases() -> [Vec<String>; 3] {
    const WAITING: &[&str] = &["waiting::"];
    const LIGHT: &[&str] =
        &["interfaces::", "keys::", "lifecycle::", "limits::", "lying::", "restarts::", "returning::", "salvage::"];
    let others = WAITING.iter().chain(LIGHT).map(|module| format!("--skip={module}")).collect();
    let only = |modules: &[&str]| modules.iter().map(|&module| module.to_owned()).collect();
    [(only(WAITING), 8), (only(LIGHT), 3), (others, 1)]
        .map(|(filters, threads): (Vec<String>, u8)| [filters, vec![format!("--test-threads={threads}")]].concat())
}

fn build_tests() -> Result<()> {
    setup::tools(&[setup::LAB_TOOLS, setup::TEST_TOOLS].concat())?;
    build()?;
    run(&mut cargo(&format!("{RELEASE_TESTS} --no-run")))
}

/// Arguments for the test harness may follow.
fn release_tests(targets: &str) -> Result<Command> {
    let mut test = cargo(&format!("{RELEASE_TESTS} {targets}"));
    // The tests are compiled as the user, and only run as root.
    if let Some(sudo) = root_prefix("testing on the real kernel")? {
        test.args(["--config", &format!("target.'cfg(unix)'.runner='{sudo}'")]);
    }
    test.arg("--");
    Ok(test)
}

/// This program is TARGET/debug/xtask.
fn target_dir() -> Result<PathBuf> {
    Ok(std::env::current_exe()?.ancestors().nth(2).context("cannot find the target folder")?.to_owned())
}
