//! Collects what went wrong with single entries while the rest of a tree goes on.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

use crate::blocks::{Omission, Progress};
use crate::error::{Error, ErrorKind, Result};

/// The most that [`Problems::first`] holds.
pub(super) const MAX_LISTED: usize = 1000;
/// A longer path loses its middle in a message.
const MAX_SHOWN_BYTES: usize = 4096;

/// The entries that could not be dealt with.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Problems {
    /// How many there were. Each also went to [`Progress::warning`].
    pub count: u64,
    /// How many of them were for want of data, not the fault of the local file system.
    pub unavailable: u64,
    /// The first thousand.
    pub first: Vec<Error>,
}

impl Problems {
    /// Whether all went well.
    pub fn is_empty(&self) -> bool {
        self.count == 0
    }
}

/// Shared by the threads that work on one tree.
pub(crate) struct Reporter<'a> {
    pub progress: &'a dyn Progress,
    problems: Mutex<Problems>,
    /// Whether the work is a single entry, in which case its failure ends the work.
    is_single: bool,
}

impl<'a> Reporter<'a> {
    pub fn new(progress: &'a dyn Progress) -> Self {
        Self {
            progress,
            problems: Mutex::default(),
            is_single: false,
        }
    }

    pub fn for_one_entry(progress: &'a dyn Progress) -> Self {
        Self {
            is_single: true,
            ..Self::new(progress)
        }
    }

    /// Adds to the `problems` that an earlier part of the work has reported.
    pub fn continuing(progress: &'a dyn Progress, problems: Problems) -> Self {
        Self {
            problems: Mutex::new(problems),
            ..Self::new(progress)
        }
    }

    pub fn check_cancelled(&self) -> Result<()> {
        if self.progress.cancelled() {
            Err(Error::Interrupted)
        } else {
            Ok(())
        }
    }

    /// Reports an entry that was stored or restored, but not in full.
    pub fn flawed(&self, error: Error) {
        self.progress.warning(&error);
        let mut problems = self.problems.lock();
        problems.count += 1;
        problems.unavailable += u64::from(error.kind() == ErrorKind::Unavailable);
        if problems.first.len() < MAX_LISTED {
            problems.first.push(error);
        }
    }

    /// Reports an entry that is left out. Returns the error if there is no point in going on.
    pub fn failed(&self, error: Error) -> Result<()> {
        use std::io::ErrorKind::{QuotaExceeded, StorageFull};
        let is_full = matches!(&error, Error::Io { cause, .. }
            if matches!(cause.kind(), StorageFull | QuotaExceeded));
        if self.is_single || is_full || error.kind() == ErrorKind::Interrupted {
            return Err(error);
        }
        if let Error::Vanished { path } = &error {
            self.progress.warning(&error);
            self.progress.left_out(path, Omission::Vanished);
        } else {
            self.flawed(error);
        }
        Ok(())
    }

    /// Reports that a block of the entry at `path` cannot be read.
    pub fn lost(&self, path: PathBuf, cause: Error) -> Result<()> {
        match cause {
            Error::Interrupted => Err(cause),
            cause => self.failed(Error::NotRestored {
                path,
                cause: Box::new(cause),
            }),
        }
    }

    /// Reports that a page of what `title` has at `path` cannot be read.
    pub fn unread(&self, title: &OsStr, path: &[u8], cause: Error) -> Result<()> {
        if cause.kind() == ErrorKind::Interrupted {
            return Err(cause);
        }
        let slash: &[u8] = if path.is_empty() { b"" } else { b"/" };
        self.flawed(Error::NotRead {
            path: shown(&[title.as_bytes(), slash, path].concat()),
            cause: Box::new(cause),
        });
        Ok(())
    }

    pub fn into_problems(self) -> Problems {
        self.problems.into_inner()
    }
}

pub(super) fn as_path(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}

/// `path` for a message.
pub(super) fn shown(path: &[u8]) -> PathBuf {
    const HALF: usize = MAX_SHOWN_BYTES / 2;
    match path.len() {
        0 => ".".into(),
        1..=MAX_SHOWN_BYTES => as_path(path).into(),
        length => as_path(&[&path[..HALF], b"[...]", &path[length - HALF..]].concat()).into(),
    }
}
