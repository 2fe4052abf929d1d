//! The file that keeps an automatic address and the LANs' subnets across reboots.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::{ErrorKind, Read};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use tracing::warn;

const FORMAT_VERSION: u32 = 1;
const MAX_BYTES: u64 = 64 * 1024;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Kept {
    /// The machine's MAC addresses. They show a copy in another router's image for what it is.
    pub macs: BTreeSet<String>,
    pub address: Option<String>,
    pub subnets: BTreeMap<String, Vec<String>>,
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    format_version: u32,
    #[serde(flatten)]
    content: T,
}

impl Kept {
    /// A damaged file counts as none, since the router can choose again.
    pub fn read(path: &Path) -> Result<Self> {
        let mut json = Vec::new();
        match File::open(path).and_then(|file| file.take(MAX_BYTES).read_to_end(&mut json)) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Self::default()),
            result => result.with_context(|| format!("cannot read the address file {}", path.display()))?,
        };
        let version = serde_json::from_slice::<Versioned<()>>(&json).map_or(0, |file| file.format_version);
        ensure!(version <= FORMAT_VERSION, "the address file {} is from a later release", path.display());
        Ok(serde_json::from_slice::<Versioned<Self>>(&json).map(|file| file.content).unwrap_or_else(|error| {
            warn!("the address file {} is damaged, and is made anew: {error}", path.display());
            Self::default()
        }))
    }

    pub fn write(&self, path: &Path) -> Result<()> {
        let json = serde_json::to_vec_pretty(&Versioned { format_version: FORMAT_VERSION, content: self })?;
        let draft = path.with_added_extension("new");
        fs::create_dir_all(path.parent().unwrap_or(path))
            .and_then(|()| fs::write(&draft, json))
            .and_then(|()| fs::rename(&draft, path))
            .inspect_err(|_| _ = fs::remove_file(&draft))
            .with_context(|| format!("cannot write {}", path.display()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_version_1_file_opens_whole_and_a_later_one_is_refused() {
        let path = std::env::temp_dir().join(format!("xdpmesh-addresses-{}", std::process::id()));
        let text = r#"{"format_version":1,"macs":["02:00:00:00:00:01"],"address":"10.42.0.7/16","subnets":{"lan":["10.43.7.0/24"]}}"#;
        let read = |text: &str| fs::write(&path, text).map_err(Into::into).and_then(|()| Kept::read(&path));
        assert!(read(r#"{"format_version":2,"macs":7}"#).unwrap_err().to_string().contains("later release"));
        assert_eq!(read(&text[..40]).unwrap(), Kept::default());
        read(text).unwrap().write(&path).unwrap();
        assert_eq!(fs::read_to_string(&path).unwrap().replace([' ', '\n'], ""), text);
        fs::remove_file(&path).unwrap();
    }
}
