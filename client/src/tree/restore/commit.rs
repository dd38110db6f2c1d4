//! Makes finished entries durable, many with one sync, and then gives them their names. So not
//! even a power cut leaves a name on a file that is not whole.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::mpsc;
use std::time::Duration;

use rustix::fs::{AtFlags, RenameFlags, renameat, renameat_with, statat, syncfs};
use rustix::io::Errno;

use super::attributes::Flaws;
use super::directory::Finish;
use super::{COMMIT_BATCH_BYTES, Job, file_system, names, partial};
use crate::error::{Error, Result};
use crate::tree::cursor::Cursor;
use crate::tree::queue::Consumer;

/// How long finished entries gather before a sync.
const LINGER: Duration = Duration::from_millis(500);

pub(super) enum Finished {
    Enter(Vec<u8>),
    Leave {
        finish: Finish,
        needs_own_sync: bool,
    },
    Entry(Ready),
    /// Ends the batch at once. The sender is dropped when all before it have their names.
    Barrier(mpsc::Sender<()>),
}

/// A whole entry under its temporary name.
pub(super) struct Ready {
    pub name: Vec<u8>,
    pub temporary: Vec<u8>,
    pub size: u64,
    /// The planner found an entry of this very name, and means it to go.
    pub replaces: bool,
    pub flaws: Flaws,
}

impl Ready {
    pub fn heap_bytes(&self) -> usize {
        self.name.len() + self.temporary.len() + self.flaws.iter().map(String::len).sum::<usize>()
    }
}

impl Finished {
    /// What it counts for in a queue.
    pub fn queued_bytes(&self) -> usize {
        match self {
            Self::Enter(name) => name.len(),
            Self::Leave { finish, .. } => finish.heap_bytes(),
            Self::Entry(ready) => ready.heap_bytes(),
            Self::Barrier(_) => COMMIT_BATCH_BYTES,
        }
    }
}

/// Returns how many entries got their names, and their sizes.
pub(super) fn run(
    mut cursor: Cursor,
    finished: Consumer<Finished>,
    job: &Job,
) -> Result<(u64, u64)> {
    let mut files = 0;
    let mut bytes = 0u64;
    while let Some(batch) = finished.pop_all(LINGER) {
        if batch
            .iter()
            .any(|finished| matches!(finished, Finished::Entry(_)))
        {
            // Sync before any rename of the batch, so that a power cut leaves no final name on a
            // file that is not whole.
            sync(job).map_err(|error| Error::io("sync", cursor.path(b""), error))?;
        }
        for finished in batch {
            match finished {
                Finished::Enter(name) => cursor.enter(&name),
                Finished::Leave {
                    finish,
                    needs_own_sync,
                } => {
                    let finished = cursor.directory().and_then(|open| {
                        let flaws = finish.apply(&open);
                        if needs_own_sync {
                            file_system::sync(&open)?;
                        }
                        Ok(flaws)
                    });
                    match finished {
                        Ok(flaws) => job.flawed(&mut cursor, b"", flaws),
                        Err(error) => job.unwritable(cursor.path(b""), error)?,
                    }
                    cursor.leave();
                }
                Finished::Entry(ready) => {
                    let published = (cursor.directory()).and_then(|at| publish(&at, &ready, job));
                    if let Err(error) = published {
                        job.unwritable(cursor.path(&ready.name), error)?;
                        continue;
                    }
                    job.flawed(&mut cursor, &ready.name, ready.flaws);
                    (files, bytes) = (files + 1, bytes.saturating_add(ready.size));
                    cursor.with_paths(&ready.name, |path, _| job.reporter.progress.file_done(path));
                }
                Finished::Barrier(waiter) => drop(waiter),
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
        .try_for_each(|directory| file_system::tolerate_no_sync(syncfs(directory)))
}

/// Gives an entry its name. The temporary name goes, whether that works or not.
fn publish(parent: &OwnedFd, ready: &Ready, job: &Job) -> io::Result<()> {
    let renamed = rename(parent, &ready.temporary, &ready.name, ready.replaces);
    // Renaming one name of a file onto another of its names succeeds, and leaves both.
    if renamed.is_err() || ready.replaces {
        partial::remove(parent, &ready.temporary);
    }
    match renamed {
        Err(Errno::EXIST) if !job.is_single => Err(names::collision()),
        renamed => Ok(renamed?),
    }
}

fn rename(parent: &OwnedFd, from: &[u8], to: &[u8], replaces: bool) -> Result<(), Errno> {
    if !replaces {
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
