//! The folder that reserves a lab's name, and holds its routers' state and logs.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU32, Ordering};

use anyhow::{Context, Result, bail, ensure};

const ROOT: &str = "/run/xdpmesh-lab";
/// The longest name that keeps the paths of the status sockets short enough.
const MAX_NAME_LEN: usize = 32;

/// A name that no other lab on this machine has.
pub fn unique_name(purpose: &str) -> String {
    static COUNT: AtomicU32 = AtomicU32::new(0);
    format!("{purpose}_{}_{}", std::process::id(), COUNT.fetch_add(1, Ordering::Relaxed))
}

/// A lab's folder. Dropping it removes the folder.
#[derive(Debug)]
pub struct Workdir {
    name: String,
    path: PathBuf,
}

impl Workdir {
    pub(crate) fn path_of(name: &str) -> Result<PathBuf> {
        let is_plain = name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
        let fits = (1..=MAX_NAME_LEN).contains(&name.len());
        ensure!(is_plain && fits, "a name has 1 to {MAX_NAME_LEN} letters, digits and underscores, unlike {name:?}");
        ensure!(rustix::process::geteuid().is_root(), "missing privileges: network namespaces need root");
        Ok(Path::new(ROOT).join(name))
    }

    pub fn create(name: &str) -> Result<Self> {
        let path = Self::path_of(name)?;
        match fs::create_dir_all(ROOT).and_then(|()| fs::create_dir(&path)) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                bail!("a mesh named {name} is up already: use `xdpmesh-lab down --name {name}`, or another --name")
            }
            result => result.with_context(|| format!("cannot create {}", path.display()))?,
        }
        Ok(Self { name: name.to_owned(), path })
    }

    pub(crate) fn adopt(name: &str) -> Result<Self> {
        Ok(Self { name: name.to_owned(), path: Self::path_of(name)? })
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The name of the namespace for one part of the lab.
    pub fn netns_name(&self, part: &str) -> String {
        format!("xdpmesh-{}-{part}", self.name)
    }
}

impl Drop for Workdir {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.path);
    }
}
