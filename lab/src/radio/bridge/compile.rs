//! Builds the C++ bridge on first use, and keeps it in the user's cache.

use std::path::PathBuf;
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use xxhash_rust::xxh3::xxh3_64;

macro_rules! sources {
    ($($name:literal),*) => { [$(($name, include_str!(concat!("../../../ns3/", $name)))),*] };
}

const SOURCES: [(&str, &str); 5] = sources!["bridge.cc", "events.h", "hosts.h", "ports.h", "radios.h"];
const MODULES: [&str; 10] =
    ["core", "network", "mobility", "propagation", "wifi", "internet", "traffic-control", "aodv", "dsr", "olsr"];
const NEEDS: &str = "it needs g++ and ns-3.37: `apt install libns3-dev` on Debian 12";

/// Returns the path of the bridge's library, which it builds if need be. Several runs may build it at once.
pub fn library() -> Result<PathBuf> {
    let compiler = env::var("CXX").unwrap_or("g++".into());
    let flags = ["CXXFLAGS", "LDFLAGS"].map(|name| env::var(name).unwrap_or_default()).join(" ");
    let (cache, key) = (cache()?, format!("{SOURCES:?} {compiler} {flags} {}", env::consts::ARCH));
    let library = cache.join(format!("ns3-bridge-{:016x}.so", xxh3_64(key.as_bytes())));
    if library.exists() {
        return Ok(library);
    }

    eprintln!("Building the bridge to ns-3, once...");
    let folder = fs::create_dir_all(&cache).and_then(|()| tempfile::tempdir_in(&cache));
    let folder = folder.with_context(|| format!("cannot write in {}", cache.display()))?;
    SOURCES.iter().try_for_each(|(name, text)| fs::write(folder.path().join(name), text))?;
    let mut build = Command::new(&compiler);
    build
        .args(["-std=c++17", "-O1", "-shared", "-fPIC", "-o", "bridge.so", "bridge.cc"])
        .args(flags.split_whitespace());
    build.args(MODULES.map(|module| format!("-lns3-{module}"))).current_dir(&folder);
    let output = build.output().with_context(|| format!("cannot build the bridge to ns-3 ({NEEDS}): {compiler}"))?;
    let messages = String::from_utf8_lossy(&output.stderr);
    let cause = messages.lines().find(|line| line.contains("error") || line.contains("cannot find"));
    ensure!(output.status.success(), "cannot build the bridge to ns-3 ({NEEDS}): {}", cause.unwrap_or(&messages));
    fs::rename(folder.path().join("bridge.so"), &library)?;
    Ok(library)
}

fn cache() -> Result<PathBuf> {
    let chosen = env::var_os("XDG_CACHE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    let cache = chosen.or_else(|| Some(env::home_dir()?.join(".cache")));
    Ok(cache.context("there is no home folder: set XDG_CACHE_HOME")?.join("xdpmesh"))
}
