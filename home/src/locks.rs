//! The locks that say which process runs a home's node.

use std::fs::File;
use std::path::PathBuf;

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
        file::try_lock(&self.lock_path(lock))
    }

    /// Takes `lock`, which others hold only for a moment.
    pub fn lock(&self, lock: Lock) -> Result<File, FileError> {
        file::lock(&self.lock_path(lock))
    }

    /// Whether any process holds `lock`. Asking writes nothing, and makes
    /// [`try_lock`](Self::try_lock) fail for a moment.
    pub fn is_locked(&self, lock: Lock) -> Result<bool, FileError> {
        file::is_locked(&self.lock_path(lock))
    }

    fn lock_path(&self, lock: Lock) -> PathBuf {
        self.locks().join(match lock {
            Lock::Daemon => "daemon",
            Lock::Store => "store",
            Lock::Serving => "serving",
        })
    }
}
