//! The directory that belongs to one running router.

use std::fs::{self, File, Permissions, TryLockError};
use std::io::ErrorKind;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use blake2::{Blake2s256, Digest};
use socket2::{Domain, SockAddr, Socket, Type};

const BACKLOG: i32 = 128;

/// Hashes `bytes`. The result must be the same in every release.
pub fn fingerprint(bytes: &[u8]) -> u64 {
    Blake2s256::digest(bytes).iter().take(8).fold(0, |number, &byte| number << 8 | u64::from(byte))
}

pub fn socket_path(state_dir: &Path) -> PathBuf {
    state_dir.join("status.sock")
}

/// A locked state directory. Dropping it removes the socket and the folders that it made.
pub struct StateDir {
    path: PathBuf,
    /// The folders that were made for it, innermost first.
    created: Vec<PathBuf>,
    lock: Option<File>,
    listening: bool,
    /// The fingerprint that tells this directory's mesh device from other routers' devices.
    pub owner: u64,
}

impl StateDir {
    pub fn claim(path: &Path) -> Result<Self> {
        let missing = path.ancestors().take_while(|dir| !dir.as_os_str().is_empty() && !dir.exists());
        let created = missing.map(Path::to_owned).collect();
        let mut claimed = Self { path: path.to_owned(), created, lock: None, listening: false, owner: 0 };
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
        claimed.owner = fingerprint(path.canonicalize()?.as_os_str().as_encoded_bytes());
        Ok(claimed)
    }

    pub fn is_claimed(path: &Path) -> bool {
        File::open(path).is_ok_and(|dir| matches!(dir.try_lock(), Err(TryLockError::WouldBlock)))
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn folders_made(&self) -> usize {
        self.created.len()
    }

    /// Takes on the removal of the `count` folders that an earlier daemon has made.
    pub fn inherit_folders(&mut self, count: usize) {
        self.created = self.path.ancestors().take(count.max(self.created.len())).map(Path::to_owned).collect();
    }

    /// Removes the socket of a router that was killed: the lock shows that none is running.
    pub fn remove_old_socket(&self) -> std::io::Result<()> {
        let socket = socket_path(&self.path);
        match fs::symlink_metadata(&socket) {
            Ok(old) if old.file_type().is_socket() => fs::remove_file(&socket),
            Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
            _ => Ok(()),
        }
    }

    /// Opens the status socket, for this user and `group` only.
    pub fn listen(&mut self, group: Option<u32>) -> Result<UnixListener> {
        let path = socket_path(&self.path);
        let failed = || format!("cannot open the status socket {}", path.display());
        self.remove_old_socket().with_context(failed)?;
        let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
        SockAddr::unix(&path).and_then(|address| socket.bind(&address)).with_context(failed)?;
        self.listening = true;
        // Nobody can connect before `listen`, so the permissions are set in time.
        std::os::unix::fs::chown(&path, None, group).context("cannot give the status socket to --status-group")?;
        fs::set_permissions(&path, Permissions::from_mode(if group.is_some() { 0o660 } else { 0o600 }))
            .with_context(failed)?;
        // The group must be able to reach the socket, whatever the umask.
        for folder in self.created.iter().filter(|_| group.is_some()) {
            fs::set_permissions(folder, Permissions::from_mode(0o755)).with_context(failed)?;
        }
        socket.listen(BACKLOG).with_context(failed)?;
        Ok(std::os::fd::OwnedFd::from(socket).into())
    }
}

impl Drop for StateDir {
    fn drop(&mut self) {
        if self.listening {
            let _ = fs::remove_file(socket_path(&self.path));
        }
        // Removal rightly fails for a folder in which someone else has put something.
        self.created.iter().for_each(|dir| _ = fs::remove_dir(dir));
    }
}
