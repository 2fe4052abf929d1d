//! Reading `--key-file`.

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use xdpmesh_routing::Keys;

const MAX_BYTES: u64 = 16 * 1024;

pub struct KeyFile {
    pub keys: Keys,
    is_public: bool,
}

impl KeyFile {
    pub fn warn_if_public(&self) {
        if self.is_public {
            tracing::warn!("every user may read the key file: chmod 600 it");
        }
    }

    pub fn read(path: &Path) -> Result<Self> {
        let read = || {
            let (file, mut bytes) = (File::open(path)?, Vec::new());
            (&file).take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
            ensure!(bytes.len() as u64 <= MAX_BYTES, "it is longer than {MAX_BYTES} bytes");
            // A comment may be in any encoding. A key that is not ASCII is refused.
            let is_text = !bytes.contains(&0);
            ensure!(is_text, "it is not plain text: save it as UTF-8, with the key in hex or Base64");
            let keys = String::from_utf8_lossy(&bytes).parse()?;
            Ok(Self { keys, is_public: file.metadata()?.permissions().mode() & 0o004 != 0 })
        };
        read().with_context(|| format!("cannot use the key file {}", path.display()))
    }
}
