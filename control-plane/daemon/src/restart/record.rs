//! What a daemon leaves in its state directory, so that the next can take over its dataplane.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use crate::dataplane::MapIds;

pub const FORMAT_VERSION: u32 = 1;

/// The settings that the maps' content depends on. A takeover needs them to be unchanged.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Shape {
    pub address: String,
    pub interfaces: Vec<String>,
    pub protocol: String,
    pub damping: String,
    pub damping_k: u8,
    pub max_routes: u32,
    pub max_streams: u32,
    /// A hash of the static routes.
    pub static_routes: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    pub format_version: u32,
    pub layout_version: u32,
    pub boot_id: u32,
    /// When the boot ID was drawn, on the monotonic clock.
    pub booted_ms: u64,
    /// How many folders were made for the state directory, itself included.
    pub folders_made: usize,
    pub shape: Shape,
    pub maps: MapIds,
}

fn path_in(state_dir: &Path) -> PathBuf {
    state_dir.join("dataplane.json")
}

impl Record {
    /// Reads the record. An error says why it cannot be used.
    pub fn read(state_dir: &Path) -> Result<Self> {
        Self::parse(&fs::read(path_in(state_dir)).context("the state directory has no record of it")?)
    }

    fn parse(json: &[u8]) -> Result<Self> {
        let record: Self = serde_json::from_slice(json).context("its record is unreadable")?;
        ensure!(record.format_version <= FORMAT_VERSION, "its record is from a later release");
        Ok(record)
    }

    /// Writes the record atomically. It need not reach the disk, since the dataplane does not outlive the kernel
    /// either.
    pub fn write(&self, state_dir: &Path) -> Result<()> {
        let (path, json) = (path_in(state_dir), serde_json::to_vec_pretty(self)?);
        // After a warm start it is usually the same, and then needs no room on the disk.
        if fs::read(&path).is_ok_and(|old| old == json) {
            return Ok(());
        }
        let draft = path.with_extension("new");
        fs::write(&draft, json)
            .and_then(|()| fs::rename(&draft, &path))
            .inspect_err(|_| _ = fs::remove_file(&draft))
            .with_context(|| format!("cannot write {}", path.display()))
    }

    pub fn remove(state_dir: &Path) -> Result<()> {
        [path_in(state_dir), path_in(state_dir).with_extension("new")].iter().try_for_each(
            |path| match fs::remove_file(path) {
                Err(error) if error.kind() != ErrorKind::NotFound => {
                    Err(error).with_context(|| format!("cannot remove {}", path.display()))
                }
                _ => Ok(()),
            },
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const VERSION_1: &str = include_str!("../../../../tests/fixtures/v1/dataplane.json");

    #[test]
    fn a_version_1_record_opens_whole() {
        let record = Record::parse(VERSION_1.as_bytes()).unwrap();
        assert_eq!(
            serde_json::to_value(record).unwrap(),
            serde_json::from_str::<serde_json::Value>(VERSION_1).unwrap()
        );
    }

    #[test]
    fn a_later_or_a_torn_record_is_refused() {
        let later = VERSION_1.replacen('1', "2", 1);
        assert!(Record::parse(later.as_bytes()).unwrap_err().to_string().contains("later release"));
        assert!((0..VERSION_1.len()).all(|len| Record::parse(&VERSION_1.as_bytes()[..len]).is_err()));
    }
}
