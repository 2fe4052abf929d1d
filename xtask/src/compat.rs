//! `cargo xtask test-compat`: today's code against the first release.

use std::ffi::OsString;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use xdpmesh_toolchain::workspace_root;

use crate::shell::{as_root, cargo, run, target_dir};
use crate::test::build_test_programs;
use crate::{build, setup};

/// The commit that has version 1 of every format.
const RELEASE: &str = "5726550";

pub fn test(filter: &[OsString]) -> Result<()> {
    setup::tools(setup::LAB_TOOLS)?;
    build()?;
    let folder = target_dir()?.join("compat");
    check_released_clients(&folder.join("clients"))?;
    let released = build_release(&folder)?;
    let [suite] = build_test_programs(["compat"])?;
    let mut variable = OsString::from("XDPMESH_RELEASED=");
    variable.push(released);
    run(as_root("testing on the real kernel", "env")?.arg(variable).arg(suite).arg("--test-threads=1").args(filter))
}

/// Unpacks the release's source. The files get the commit's time, so unpacking them again causes no rebuild.
fn unpack_release(into: &Path) -> Result<()> {
    let archive = into.with_extension("tar");
    fs::create_dir_all(into)?;
    run(Command::new("git").current_dir(workspace_root()).args(["archive", RELEASE, "--output"]).arg(&archive))
        .with_context(|| format!("this needs a git clone whose history has commit {RELEASE}"))?;
    run(Command::new("tar").arg("-xf").arg(&archive).arg("-C").arg(into))?;
    Ok(fs::remove_file(archive)?)
}

/// Builds the released `xdpmesh`, and returns its path.
fn build_release(folder: &Path) -> Result<PathBuf> {
    let source = folder.join("source");
    unpack_release(&source)?;
    run(cargo("build --locked --release --package xdpmesh --target-dir").arg(folder).current_dir(source))?;
    Ok(folder.join("release/xdpmesh"))
}

/// Type-checks the release's tests, fuzz targets and lab against today's crates.
fn check_released_clients(folder: &Path) -> Result<()> {
    unpack_release(folder)?;
    edit(&folder.join("Cargo.toml"), |manifest| {
        let shared = &manifest[manifest.find("[workspace.package]")?..manifest.find("[profile.")?];
        let todays = shared.replace(r#"path = ""#, &format!(r#"path = "{}/"#, workspace_root().display()));
        let todays = todays.replace("[workspace.lints.rust]", "[workspace.lints.rust]\ndeprecated = \"allow\"");
        Some(format!("[workspace]\nresolver = \"3\"\nmembers = [\"lab\", \"tests\", \"tests/fuzz\"]\n\n{todays}"))
    })?;
    // The tests use today's lab, so the released one needs another name.
    edit(&folder.join("lab/Cargo.toml"), |manifest| {
        Some(manifest.replacen(r#""xdpmesh-lab""#, r#""released-lab""#, 1) + "\n[lib]\nname = \"xdpmesh_lab\"\n")
    })?;
    edit(&folder.join("tests/Cargo.toml"), |manifest| {
        Some(format!(
            "{manifest}\n[[test]]\nname = \"scenarios\"\npath = \"../control-plane/routing/tests/scenarios/main.rs\"\n"
        ))
    })?;
    fs::copy(workspace_root().join("Cargo.lock"), folder.join("Cargo.lock"))?;
    let mut check = cargo("check --workspace --all-targets --all-features --target-dir");
    // Checking links nothing, so libFuzzer need not be compiled.
    check.arg(target_dir()?).current_dir(folder).env("CUSTOM_LIBFUZZER_PATH", "./libunused.a");
    run(&mut check)?;
    run(cargo("check --package xdpmesh-tests --test wifi --target-dir").arg(target_dir()?).current_dir(folder))
}

fn edit(file: &Path, change: impl FnOnce(&str) -> Option<String>) -> Result<()> {
    let changed =
        change(&fs::read_to_string(file)?).with_context(|| format!("{} is not as released", file.display()))?;
    Ok(fs::write(file, changed)?)
}
