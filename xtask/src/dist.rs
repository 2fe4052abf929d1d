//! `cargo xtask dist`: a static router for each architecture, as a .deb and as a tarball.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use xdpmesh_toolchain::{Toolchain, stdout_of};

use crate::package::{self, Contents};
use crate::shell::{cargo, cargo_from, run, target_dir};
use crate::{debian, setup};

const MAX_BYTES: u64 = 13 << 19;
const VERSION: &str = env!("CARGO_PKG_VERSION");

struct Architecture {
    name: &'static str,
    debian: &'static str,
    /// The tools that a machine of another architecture needs to link for this one.
    cross_tools: &'static setup::Tools,
    libc: &'static str,
}

const ARCHITECTURES: [Architecture; 2] = [
    Architecture {
        name: "x86_64",
        debian: "amd64",
        cross_tools: &[("x86_64-linux-gnu-gcc", "gcc-x86-64-linux-gnu")],
        libc: "libc6-dev-amd64-cross",
    },
    Architecture {
        name: "aarch64",
        debian: "arm64",
        cross_tools: &[("aarch64-linux-gnu-gcc", "gcc-aarch64-linux-gnu")],
        libc: "libc6-dev-arm64-cross",
    },
];

impl Architecture {
    fn is_native(&self) -> bool {
        self.name == std::env::consts::ARCH
    }
}

pub fn native_architecture() -> Result<&'static str> {
    let native = ARCHITECTURES.iter().find(|architecture| architecture.is_native());
    native.map(|native| native.debian).context("packages are made only on x86_64 and aarch64")
}

/// Builds the packages for the `wanted` architectures, or for all if the list is empty.
pub fn dist(wanted: &[&str]) -> Result<()> {
    let known = ARCHITECTURES.map(|architecture| architecture.name);
    wanted.iter().try_for_each(|name| {
        known.contains(name).then_some(()).with_context(|| format!("{name} is not one of {known:?}"))
    })?;
    let (toolchain, folder) = (setup::toolchain()?, target_dir()?.join("packages"));
    setup::tools(&[("dpkg-deb", "dpkg"), ("tar", "tar")])?;
    fs::create_dir_all(&folder)?;
    let native =
        ARCHITECTURES.iter().find(|it| it.is_native()).context("packages are made only on x86_64 and aarch64")?;
    let runnable = build(native, &toolchain)?;
    for architecture in ARCHITECTURES.iter().filter(|it| wanted.is_empty() || wanted.contains(&it.name)) {
        let binary = if architecture.is_native() { runnable.clone() } else { build(architecture, &toolchain)? };
        let bytes = fs::metadata(&binary)?.len();
        ensure!(bytes < MAX_BYTES, "{} has {bytes} bytes, and routers have little flash", binary.display());
        let deb = folder.join(format!("xdpmesh_{VERSION}_{}.deb", architecture.debian));
        let tarball = folder.join(format!("xdpmesh-{VERSION}-{}.tar.gz", architecture.name));
        package::deb(&Contents { binary: &binary, architecture: architecture.debian, runnable: &runnable }, &deb)?;
        package::tarball(&binary, &tarball)?;
        println!(
            "{}\n{}\nThe router has {:.2} MiB.",
            deb.display(),
            tarball.display(),
            bytes as f64 / f64::from(1 << 20)
        );
    }
    // No package contains the big-endian dataplane, but it must still compile for big-endian routers.
    run(toolchain.cargo_for("build", &target_dir()?, "bpfeb-unknown-none").args(["--bin", "dataplane*"]))
}

fn build(architecture: &Architecture, toolchain: &Toolchain) -> Result<PathBuf> {
    let triple = format!("{}-unknown-linux-gnu", architecture.name);
    let words = format!("build --locked --profile dist --package xdpmesh --target {triple}");
    let mut flags = vec!["-Ctarget-feature=+crt-static".to_owned()];
    if !architecture.is_native() {
        setup::tools(architecture.cross_tools)?;
        setup::on_debian("a C library to link with", &[architecture.libc])?;
        flags.push(format!("-Clinker={}-linux-gnu-gcc", architecture.name));
    }
    let libdir = stdout_of(Command::new("rustc").args(["--print", "target-libdir", "--target", &triple]));
    let mut build = if libdir.is_some_and(|folder| Path::new(&folder).is_dir()) {
        cargo(&words)
    } else {
        ensure!(toolchain.is_debian(), "Rust's library for {triple} is missing (`rustup target add {triple}`)");
        flags.push(format!("--sysroot={}", debian::rust_sysroot(architecture.debian)?.display()));
        let mut debians = cargo_from("/usr/bin/cargo".as_ref(), &words);
        debians.env("RUSTC", "/usr/bin/rustc").env_remove("LD_LIBRARY_PATH");
        debians
    };
    run(build.env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f")))?;
    Ok(target_dir()?.join(triple).join("dist/xdpmesh"))
}
