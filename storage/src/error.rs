//! What can go wrong in a store.

use std::{io, path::PathBuf, sync::Arc};

use crate::{BlockId, MAX_BLOCK_BYTES, disk::is_read_only};

/// The result of a store's operations.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A failed operation. Damage to stored bytes is not one: it shows as a missing copy.
#[derive(Debug, Clone, thiserror::Error)]
pub enum Error {
    /// The operating system refused.
    #[error("cannot {action} {}: {cause}", path.display())]
    Io {
        /// What was tried.
        action: &'static str,
        /// The file or directory.
        path: PathBuf,
        /// The system's answer.
        cause: Arc<io::Error>,
    },
    /// Another process has the store open.
    #[error("the store {} is in use by another process", path.display())]
    Locked {
        /// The store's directory.
        path: PathBuf,
    },
    /// A later release wrote this store.
    #[error("{} has {what} {version}, which this dhtfs cannot read; upgrade dhtfs", path.display())]
    Newer {
        /// The file that says so.
        path: PathBuf,
        /// The field that is not understood.
        what: &'static str,
        /// Its value.
        version: u32,
    },
    /// Even the reserve has no room for this upkeep.
    #[error("the store {} is full; free some disk space or raise its capacity", path.display())]
    Full {
        /// The store's directory.
        path: PathBuf,
    },
    /// A write's body is above [`MAX_BLOCK_BYTES`].
    #[error("block {id} has {bytes} bytes, and the limit is {MAX_BLOCK_BYTES}")]
    TooLarge {
        /// The block.
        id: BlockId,
        /// Its length.
        bytes: usize,
    },
    /// A write's body has another id, or belongs on the other keyspace.
    #[error("the body given for {id} is that of another block")]
    WrongBody {
        /// The row that was to be written.
        id: BlockId,
    },
    /// The index failed, and rebuilding it did not help.
    #[error("the store's index failed: {cause}")]
    Index {
        /// What was wrong with it.
        cause: String,
    },
    /// The thread that was committing this write panicked.
    #[error("the write was abandoned before it was known to be durable")]
    Abandoned,
}

impl Error {
    pub(crate) fn index(cause: impl ToString) -> Self {
        Self::Index {
            cause: cause.to_string(),
        }
    }

    /// Whether a write was refused because the file system or the file is read-only.
    pub fn is_read_only(&self) -> bool {
        matches!(self, Self::Io { action, cause, .. } if *action != "read" && is_read_only(cause))
    }

    /// Whether more room would have helped.
    pub fn is_full(&self) -> bool {
        use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
        match self {
            Self::Io { cause, .. } => {
                matches!(cause.kind(), StorageFull | QuotaExceeded | FileTooLarge)
            }
            other => matches!(other, Self::Full { .. }),
        }
    }
}
