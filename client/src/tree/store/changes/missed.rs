//! Searches a tree, after a walk, for entries that were moved under the walk and so not stored.
//!
//! A move sets the change time of the entry and of the directory that it goes to. So the search
//! lists every directory, but looks at files only in those that have changed. An entry there was
//! missed if it has changed too, is older than the upload, and has an inode that the walk never
//! met. The files of a directory that moved between its scan and their reading keep their times, so
//! in a directory that the walk left incomplete every entry is looked up.

use std::collections::HashMap;
use std::io;
use std::ops::ControlFlow;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Duration;

use rustix::fs::{AtFlags, FileType, Stat, StatxFlags, fstat, statat, statx};

use super::coverage::{Coverage, FileId};
use crate::blocks::Progress;
use crate::error::{Error, Result};
use crate::tree::cursor::Cursor;
use crate::tree::entry::MAX_DEPTH;
use crate::tree::metadata::Timestamp;
use crate::tree::store::cache::volume::Volumes;
use crate::tree::store::home::Home;
use crate::tree::store::mounts::{self, MountNames};
use crate::tree::store::names::{Names, Wanted};
use crate::tree::store::open::keep_access_time;
use crate::tree::store::scan::is_tagged_cache;
use crate::tree::store::{Source, StoreOptions};

/// Suspects are looked up once they take this much memory.
const BATCH_BYTES: usize = 8 << 20;
const NOT_FOLLOWING: AtFlags = AtFlags::SYMLINK_NOFOLLOW.union(AtFlags::NO_AUTOMOUNT);

/// Takes the error about a missed entry, and says whether to search for more.
type Report<'a> = &'a mut dyn FnMut(Error) -> ControlFlow<()>;

pub(crate) struct Search<'a, 'b> {
    source: &'a Source<'a>,
    options: &'a StoreOptions,
    /// When the upload began, counted from 1970. What was made later need not be stored.
    began: Duration,
    coverage: &'a mut Coverage<'b>,
    progress: &'a dyn Progress,
    cursor: Cursor,
    volumes: Volumes,
    home: Home,
    mount_names: MountNames,
    /// Entries that were missed unless the walk met them.
    suspects: HashMap<FileId, PathBuf>,
    suspect_bytes: usize,
}

/// A directory that the search is in.
struct Level {
    names: Names,
    id: FileId,
}

impl<'a, 'b> Search<'a, 'b> {
    pub fn new(
        source: &'a Source<'a>,
        options: &'a StoreOptions,
        began: Duration,
        coverage: &'a mut Coverage<'b>,
        progress: &'a dyn Progress,
    ) -> Self {
        let volumes = Volumes::new(source.real);
        Self {
            source,
            options,
            began,
            coverage,
            progress,
            cursor: source.cursor(),
            home: Home::find(options.home.as_deref(), &volumes),
            volumes,
            mount_names: MountNames::read(),
            suspects: HashMap::new(),
            suspect_bytes: 0,
        }
    }

    /// Passes over what cannot be read: the walk has reported that, or it is gone by now.
    pub fn run(mut self, report: Report) -> Result<()> {
        if !self.coverage.is_disturbed() {
            return Ok(());
        }
        let top = self.source.rewind().and_then(|()| self.list());
        let mut levels = Vec::from_iter(top);
        while let Some(level) = levels.last_mut() {
            if self.progress.cancelled() {
                return Err(Error::Interrupted);
            }
            if let Ok(Some(name)) = level.names.next() {
                let below = self.entry(&name, level.id);
                levels.extend(below.ok().flatten());
            } else {
                levels.pop();
                self.cursor.leave();
            }
            let is_due = self.suspect_bytes >= BATCH_BYTES || levels.is_empty();
            if is_due && self.look_up_suspects(report).is_break() {
                break;
            }
        }
        Ok(())
    }

    /// Looks at one name in the directory `parent`. Enters it if it is a directory to be stored.
    fn entry(&mut self, name: &[u8], parent: FileId) -> io::Result<Option<Level>> {
        let directory = self.cursor.directory()?;
        // A mount that the walk kept out of may never answer a `stat`.
        if self.mount_names.contains(name)
            && mounts::device_of_directory(&directory, name)
                .is_some_and(|device| !self.coverage.has_entered(device))
        {
            return Ok(None);
        }
        let stat = statat(&directory, name, NOT_FOLLOWING)?;
        let is_directory = FileType::from_raw_mode(stat.st_mode) == FileType::Directory;
        let is_excluded = self.cursor.with_paths(name, |_, below| {
            self.source
                .excludes
                .excludes(below.as_os_str().as_bytes(), is_directory)
        });
        if is_excluded || (is_directory && self.is_omitted(name, &stat, parent)) {
            return Ok(None);
        }
        let may_have_moved = self.coverage.is_incomplete(parent)
            || self.coverage.is_since_start(Timestamp::changed(&stat));
        if may_have_moved && self.is_older_than_upload(name)? {
            let path = self.cursor.path(name);
            self.suspect_bytes += 2 * size_of::<(FileId, PathBuf)>() + path.capacity();
            self.suspects.insert(FileId::of(&stat), path);
        }
        if !is_directory || self.cursor.depth() >= MAX_DEPTH {
            return Ok(None);
        }
        self.cursor.enter(name);
        self.list().map(Some).inspect_err(|_| self.cursor.leave())
    }

    /// Whether the scan leaves out the directory `name` though no exclude rule names it.
    fn is_omitted(&self, name: &[u8], stat: &Stat, parent: FileId) -> bool {
        let volume = self.volumes.known(stat.st_dev);
        (self.options.one_file_system && stat.st_dev != parent.device)
            || self.home.contains(name, stat, volume.as_ref())
    }

    fn is_older_than_upload(&mut self, name: &[u8]) -> io::Result<bool> {
        let wanted = StatxFlags::BTIME | StatxFlags::MTIME;
        let stat = statx(self.cursor.directory()?, name, NOT_FOLLOWING, wanted)?;
        // Where no birth time is kept, the modification time is the best sign: a move leaves it.
        let has_birth = StatxFlags::from_bits_retain(stat.stx_mask).contains(StatxFlags::BTIME);
        let time = if has_birth {
            stat.stx_btime
        } else {
            stat.stx_mtime
        };
        Ok(Duration::new(time.tv_sec.max(0) as u64, time.tv_nsec) <= self.began)
    }

    fn list(&mut self) -> io::Result<Level> {
        let directory = self.cursor.directory()?;
        keep_access_time(&*directory);
        let stat = fstat(&directory)?;
        let id = FileId::of(&stat);
        // Makes the volume known, by which the home's copy in a snapshot is recognised.
        self.volumes.of(id.device, &*directory);
        let may_hide_files = self.coverage.is_incomplete(id)
            || self.coverage.is_since_start(Timestamp::changed(&stat));
        let wanted = if may_hide_files {
            Wanted::All
        } else {
            Wanted::Directories
        };
        let names = if self.options.exclude_caches && is_tagged_cache(&directory, self.progress) {
            Names::default()
        } else {
            Names::read(&directory, wanted, self.options.cache.as_deref())?
        };
        Ok(Level { names, id })
    }

    fn look_up_suspects(&mut self, report: Report) -> ControlFlow<()> {
        let mut suspects = std::mem::take(&mut self.suspects);
        self.suspect_bytes = 0;
        if suspects.is_empty() {
            return ControlFlow::Continue(());
        }
        if let Err(cause) = self.coverage.for_each(|id| drop(suspects.remove(&id))) {
            let action = "tell whether files were moved during the upload of";
            report(Error::io(action, self.source.path, cause))?;
            return ControlFlow::Break(());
        }
        let mut paths: Vec<PathBuf> = suspects.into_values().collect();
        paths.sort();
        paths.into_iter().try_for_each(|path| {
            let cause = io::Error::other("it was moved there during the upload");
            report(Error::io("store", path, cause))
        })
    }
}
