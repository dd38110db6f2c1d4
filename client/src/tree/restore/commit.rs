//! Makes finished entries durable, many with one sync, and then gives them their names. So not
//! even a power cut leaves a name on a file that is not whole.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use rustix::fs::{AtFlags, RenameFlags, renameat, renameat_with, statat, syncfs};
use rustix::io::Errno;

use super::attributes::Flaws;
use super::directory::Finish;
use super::{COMMIT_BATCH_BYTES, Job, file_system, names, partial, staging};
use crate::blocks::Progress;
use crate::error::{Error, Result};
use crate::tree::cursor::Cursor;
use crate::tree::queue::Consumer;

/// How long finished entries gather before a sync.
const LINGER: Duration = Duration::from_millis(500);

const NAME_TAKEN: &str = "nothing in this directory was restored, since another entry has taken its name \
    meanwhile, or has one that this file system takes for the same; run the command again";

pub(super) enum Finished {
    Enter(Entered),
    Leave {
        finish: Finish,
        needs_own_sync: bool,
    },
    Entry(Ready),
    /// Ends the batch at once. The sender is dropped when all before it have their names.
    Barrier(mpsc::Sender<()>),
}

/// A directory whose entries follow.
pub(super) struct Entered {
    pub name: Vec<u8>,
    /// Its name so far, if it is staged.
    pub temporary: Option<Vec<u8>>,
}

impl Entered {
    pub fn follow(&self, cursor: &mut Cursor) {
        cursor.enter_as(self.temporary.as_ref().unwrap_or(&self.name), &self.name);
    }
}

/// A whole entry under its temporary name.
pub(super) struct Ready {
    pub name: Vec<u8>,
    /// For most files in a staged directory, the same as `name`.
    pub temporary: Vec<u8>,
    pub size: u64,
    /// The planner found an entry of this very name, and means it to go.
    pub replaces: bool,
    pub flaws: Flaws,
}

impl Ready {
    /// Whether it gets its place by the renaming of its directory alone.
    pub fn is_staged(&self) -> bool {
        self.temporary == self.name
    }

    pub fn heap_bytes(&self) -> usize {
        self.name.len() + self.temporary.len() + self.flaws.iter().map(String::len).sum::<usize>()
    }
}

impl Finished {
    fn leads_to_rename(&self) -> bool {
        match self {
            Self::Enter(entered) => entered.temporary.is_some(),
            Self::Entry(_) => true,
            Self::Leave { .. } | Self::Barrier(_) => false,
        }
    }

    /// What it counts for in a queue.
    pub fn queued_bytes(&self) -> usize {
        match self {
            Self::Enter(entered) => entered.name.len(),
            Self::Leave { finish, .. } => finish.heap_bytes(),
            Self::Entry(ready) => ready.heap_bytes(),
            Self::Barrier(_) => COMMIT_BATCH_BYTES,
        }
    }
}

struct Committer<'a> {
    cursor: Cursor,
    job: &'a Job<'a>,
    stage: Option<Stage>,
    files: u64,
    bytes: u64,
}

/// The current directory, if it is staged.
struct Stage {
    name: Vec<u8>,
    temporary: Vec<u8>,
    /// They count as restored only once the directory has its name.
    entries: Vec<Ready>,
}

/// Returns how many entries got their names, and their sizes.
pub(super) fn run(cursor: Cursor, finished: Consumer<Finished>, job: &Job) -> Result<(u64, u64)> {
    let mut committer: Committer = Committer {
        cursor,
        job,
        stage: None,
        files: 0,
        bytes: 0,
    };
    while let Some(batch) = finished.pop_all(LINGER) {
        if committer.stage.is_some() || batch.iter().any(Finished::leads_to_rename) {
            // Sync before any rename of the batch, so that a power cut leaves no final name on a
            // file that is not whole.
            sync(job).map_err(|error| Error::io("sync", committer.cursor.path(b""), error))?;
        }
        for finished in batch {
            match finished {
                Finished::Enter(entered) => committer.enter(entered),
                Finished::Leave {
                    finish,
                    needs_own_sync,
                } => committer.leave(&finish, needs_own_sync)?,
                Finished::Entry(ready) => committer.entry(ready)?,
                Finished::Barrier(waiter) => drop(waiter),
            }
        }
    }
    Ok((committer.files, committer.bytes))
}

impl Committer<'_> {
    fn enter(&mut self, entered: Entered) {
        entered.follow(&mut self.cursor);
        self.stage = entered.temporary.map(|temporary| Stage {
            name: entered.name,
            temporary,
            entries: Vec::new(),
        });
    }

    fn entry(&mut self, ready: Ready) -> Result<()> {
        let publish = |parent: Arc<OwnedFd>| publish(&parent, &ready, self.job);
        if !ready.is_staged()
            && let Err(error) = self.cursor.directory().and_then(publish)
        {
            return self.job.unwritable(self.cursor.path(&ready.name), error);
        }
        match &mut self.stage {
            Some(stage) => stage.entries.push(ready),
            None => self.count(ready),
        }
        Ok(())
    }

    fn leave(&mut self, finish: &Finish, needs_own_sync: bool) -> Result<()> {
        if let Some(stage) = self.stage.take() {
            self.cursor.leave();
            let publish = |parent: Arc<OwnedFd>| publish_stage(&parent, &stage);
            if let Err(error) = self.cursor.directory().and_then(publish) {
                return self.job.unwritable(self.cursor.path(&stage.name), error);
            }
            self.cursor.enter(&stage.name);
            self.count_staged(stage.entries)?;
        }
        let finished = self.cursor.directory().and_then(|open| {
            let flaws = finish.apply(&open);
            if needs_own_sync {
                file_system::sync(&open)?;
            }
            Ok(flaws)
        });
        match finished {
            Ok(flaws) => self.job.flawed(&mut self.cursor, b"", flaws),
            Err(error) => self.job.unwritable(self.cursor.path(b""), error)?,
        }
        self.cursor.leave();
        Ok(())
    }

    /// Somebody may have taken the staged directory for litter, and begun to empty it.
    fn count_staged(&mut self, entries: Vec<Ready>) -> Result<()> {
        let names = self.cursor.directory().and_then(|it| staging::list(&it));
        let has_as_many: bool = names.is_ok_and(|names| names.len() == entries.len());
        for ready in entries {
            let find =
                |at: Arc<OwnedFd>| Ok(statat(at, &ready.name[..], AtFlags::SYMLINK_NOFOLLOW)?);
            if !has_as_many && let Err(error) = self.cursor.directory().and_then(find) {
                self.job.unwritable(self.cursor.path(&ready.name), error)?;
            } else {
                self.count(ready);
            }
        }
        Ok(())
    }

    fn count(&mut self, ready: Ready) {
        self.job.flawed(&mut self.cursor, &ready.name, ready.flaws);
        self.files += 1;
        self.bytes = self.bytes.saturating_add(ready.size);
        let progress: &dyn Progress = self.job.reporter.progress;
        (self.cursor).with_paths(&ready.name, |path, _| progress.file_done(path));
    }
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

/// Gives a staged directory its name. On a full disk it stays, for the next restore to go on with.
fn publish_stage(parent: &OwnedFd, stage: &Stage) -> io::Result<()> {
    let renamed = rename(parent, &stage.temporary, &stage.name, false);
    if renamed.is_err_and(|error| !matches!(error, Errno::NOSPC | Errno::DQUOT)) {
        partial::remove_leftover(parent, &stage.temporary);
    }
    match renamed {
        Err(Errno::EXIST) => Err(io::Error::other(NAME_TAKEN)),
        renamed => Ok(renamed?),
    }
}

pub(super) fn rename(
    parent: &OwnedFd,
    from: &[u8],
    to: &[u8],
    replaces: bool,
) -> Result<(), Errno> {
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
