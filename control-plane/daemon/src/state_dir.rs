//! The directory that belongs to one running router.

use std::fs::{self, File, Permissions, TryLockError};
use std::io::ErrorKind;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};

pub fn socket_path(state_dir: &Path) -> PathBuf {
    state_dir.join("status.sock")
}

/// Dropping it removes what it made.
pub struct StateDir {
    path: PathBuf,
    /// Innermost first.
    created: Vec<PathBuf>,
    lock: Option<File>,
    listening: bool,
}

impl StateDir {
    pub fn claim(path: &Path) -> Result<Self> {
        let missing = path.ancestors().take_while(|dir| !dir.as_os_str().is_empty() && !dir.exists());
        let created = missing.map(Path::to_owned).collect();
        let mut claimed = Self { path: path.to_owned(), created, lock: None, listening: false };
        let dir = fs::create_dir_all(path).and_then(|()| File::open(path));
        let dir = dir.with_context(|| format!("cannot use {} as the state directory", path.display()))?;
        match dir.try_lock() {
            Ok(()) => claimed.lock = Some(dir),
            Err(TryLockError::WouldBlock) => {
                claimed.created.clear();
                bail!("another router is using {}: give this one its own --state-dir", path.display());
            }
            Err(TryLockError::Error(error)) => bail!("cannot lock {}: {error}", path.display()),
        }
        Ok(claimed)
    }

    /// Opens the status socket, for this user only.
    pub fn listen(&mut self) -> Result<UnixListener> {
        let socket = socket_path(&self.path);
        let failed = || format!("cannot open the status socket {}", socket.display());
        match fs::symlink_metadata(&socket) {
            // Left by a router that was killed: the lock shows that none is running.
            Ok(old) if old.file_type().is_socket() => fs::remove_file(&socket).with_context(failed)?,
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(error).with_context(failed),
            _ => {}
        }
        let listener = UnixListener::bind(&socket).with_context(failed)?;
        self.listening = true;
        fs::set_permissions(&socket, Permissions::from_mode(0o600)).with_context(failed)?;
        Ok(listener)
    }
}

impl Drop for StateDir {
    fn drop(&mut self) {
        if self.listening {
            let _ = fs::remove_file(socket_path(&self.path));
        }
        // This fails, rightly, where someone else has put something.
        self.created.iter().for_each(|dir| _ = fs::remove_dir(dir));
    }
}
