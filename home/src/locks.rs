//! The locks that say which process runs a home's node.

use std::fs::{File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};

use dhtfs_certs::file::{self, FileError};

use crate::Home;

/// One of the locks. The kernel drops each with the process that holds it, so none can go stale.
#[derive(Clone, Copy, Debug)]
pub enum Lock {
    /// Held by `dhtfs node` from its start. A node inside another command makes way for it.
    Daemon,
    /// Held by whichever process runs the node or is starting it.
    Store,
    /// Held by that process while the node answers where [`Home::last_run`] says.
    Serving,
}

impl Home {
    /// Takes `lock` if it is free.
    pub fn try_lock(&self, lock: Lock) -> Result<Option<File>, FileError> {
        let path = self.lock_path(lock);
        let file = file::open_lock(&path)?;
        Ok(was_taken(file.try_lock(), &path)?.then_some(file))
    }

    /// Takes `lock`, which others hold only for a moment.
    pub fn lock(&self, lock: Lock) -> Result<File, FileError> {
        file::lock(&self.lock_path(lock))
    }

    /// Whether any process holds `lock`. Asking writes nothing, and makes
    /// [`try_lock`](Self::try_lock) fail for a moment.
    pub fn is_locked(&self, lock: Lock) -> Result<bool, FileError> {
        let path = self.lock_path(lock);
        let file = match File::open(&path) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(false),
            opened => opened.map_err(FileError::of("open", &path))?,
        };
        Ok(!was_taken(file.try_lock_shared(), &path)?)
    }

    fn lock_path(&self, lock: Lock) -> PathBuf {
        self.locks().join(match lock {
            Lock::Daemon => "daemon",
            Lock::Store => "store",
            Lock::Serving => "serving",
        })
    }
}

fn was_taken(attempt: Result<(), TryLockError>, path: &Path) -> Result<bool, FileError> {
    match attempt {
        Ok(()) => Ok(true),
        Err(TryLockError::WouldBlock) => Ok(false),
        Err(TryLockError::Error(cause)) => Err(FileError::of("lock", path)(cause)),
    }
}
