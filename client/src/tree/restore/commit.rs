//! Makes finished entries durable, many with one sync, and then gives them their names. So not
//! even a power cut leaves a name on a file that is not whole.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use rustix::fs::{AtFlags, RenameFlags, fsync, renameat, renameat_with, statat, syncfs};
use rustix::io::Errno;

use super::attributes::{self, Target};
use super::{Job, partial};
use crate::error::{Error, Result};
use crate::tree::cursor::Cursor;
use crate::tree::metadata::Metadata;
use crate::tree::queue::Consumer;

/// How long finished entries gather before a sync.
const LINGER: Duration = Duration::from_millis(500);

pub(super) enum Finished {
    Enter(Vec<u8>),
    /// The directory gets its metadata last, since filling it needs access and changes its time.
    Leave(Metadata),
    /// A whole entry under its temporary name; with `file`, one that needs a sync of its own.
    Entry {
        name: Vec<u8>,
        temporary: Vec<u8>,
        size: u64,
        file: Option<Arc<File>>,
    },
}

impl Finished {
    pub fn heap_bytes(&self) -> usize {
        match self {
            Self::Enter(name) => name.len(),
            Self::Leave(metadata) => metadata.heap_bytes(),
            Self::Entry {
                name, temporary, ..
            } => name.len() + temporary.len(),
        }
    }
}

/// Returns how many entries got their names, and their sizes.
pub(super) fn run(
    mut cursor: Cursor,
    finished: Consumer<Finished>,
    job: &Job,
) -> Result<(u64, u64)> {
    let (mut files, mut bytes) = (0, 0u64);
    while let Some(batch) = finished.pop_all(LINGER) {
        if batch
            .iter()
            .any(|finished| matches!(finished, Finished::Entry { .. }))
        {
            sync(job).map_err(|error| Error::io("sync", cursor.path(b""), error))?;
        }
        for finished in batch {
            match finished {
                Finished::Enter(name) => cursor.enter(&name),
                Finished::Leave(metadata) => {
                    match cursor.directory() {
                        Ok(open) => {
                            let target = Target::Directory(open.as_fd());
                            attributes::apply(target, &metadata, &mut cursor, b"", job);
                        }
                        Err(error) => job.unwritable(cursor.path(b""), error)?,
                    }
                    cursor.leave();
                }
                Finished::Entry {
                    name,
                    temporary,
                    size,
                    file,
                } => {
                    let published = cursor.directory().and_then(|parent| {
                        tolerate_no_sync(file.as_ref().map_or(Ok(()), fsync))
                            .and_then(|()| Ok(rename(&parent, &temporary, &name, job.overwrite)?))
                            .inspect_err(|_| partial::remove(&parent, &temporary))
                    });
                    if let Err(error) = published {
                        job.unwritable(cursor.path(&name), error)?;
                        continue;
                    }
                    (files, bytes) = (files + 1, bytes.saturating_add(size));
                    cursor.with_paths(&name, |path, _| job.reporter.progress.file_done(path));
                }
            }
        }
    }
    Ok((files, bytes))
}

/// Syncs every file system that a tree is being written to.
pub(super) fn sync(job: &Job) -> io::Result<()> {
    let directories: Vec<_> = job.devices.lock().values().cloned().collect();
    directories
        .iter()
        .try_for_each(|directory| tolerate_no_sync(syncfs(directory)))
}

/// Some file systems have no such operation, and nothing more can be done on them.
pub(super) fn tolerate_no_sync(result: Result<(), Errno>) -> io::Result<()> {
    match result {
        Err(Errno::INVAL | Errno::NOSYS | Errno::NOTSUP) => Ok(()),
        result => Ok(result?),
    }
}

fn rename(parent: &OwnedFd, from: &[u8], to: &[u8], overwrite: bool) -> Result<(), Errno> {
    if !overwrite {
        match renameat_with(parent, from, parent, to, RenameFlags::NOREPLACE) {
            // The file system does not know the flag, so we look first.
            Err(Errno::INVAL | Errno::NOSYS) => {}
            result => return result,
        }
        if statat(parent, to, AtFlags::SYMLINK_NOFOLLOW).is_ok() {
            return Err(Errno::EXIST);
        }
    }
    renameat(parent, from, parent, to)
}
