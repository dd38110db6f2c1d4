//! Follows the stored tree into and out of the destination's directories, making those it lacks.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use rustix::fs::{self, AtFlags, FileType, Mode, Stat};
use rustix::io::Errno;

use super::{Level, Planner};
use crate::content::Totals;
use crate::error::Result;
use crate::tree::cursor::open_directory;
use crate::tree::entry::{Content, Entry};
use crate::tree::metadata::Metadata;
use crate::tree::restore::commit::{Entered, Finished};
use crate::tree::restore::directory::{self, Extras, Finish};
use crate::tree::restore::file_system::FileSystem;
use crate::tree::restore::inode::kind_of;
use crate::tree::restore::names::{self, Listing};
use crate::tree::restore::partial::Naming;
use crate::tree::restore::target::Target;
use crate::tree::restore::{attributes, staging};

impl Planner<'_> {
    pub(super) fn enter(&mut self, entry: Entry) -> Result<()> {
        let totals: Totals = match &entry.content {
            Content::Directory(directory) => directory.totals(),
            _ => Totals::default(),
        };
        let level = match self.make_directory(&entry.name, entry.metadata, totals) {
            Ok(level) => level,
            Err(error) => return self.give_up(&entry.name, &entry.content, error),
        };
        let entered: Entered = Entered {
            name: entry.name,
            temporary: level.temporary.clone(),
        };
        entered.follow(&mut self.cursor);
        self.above.push(std::mem::replace(&mut self.level, level));
        self.pass(Finished::Enter(entered))
    }

    fn make_directory(
        &mut self,
        name: &[u8],
        metadata: Metadata,
        totals: Totals,
    ) -> io::Result<Level> {
        let parent = self.cursor.directory()?;
        if let Some(found) = self.existing(&parent, name)? {
            if is_just_made(&parent, name, &found, &metadata, &self.job.naming) {
                directory::prepare_new(&open_directory(&parent, name)?);
                let marked = fs::statat(&parent, name, AtFlags::SYMLINK_NOFOLLOW)?;
                return self.reuse_directory(&parent, name, &marked, &metadata);
            } else if kind_of(&found) == FileType::Directory {
                return self.reuse_directory(&parent, name, &found, &metadata);
            } else if !self.job.overwrite {
                return Err(io::ErrorKind::AlreadyExists.into());
            }
            fs::unlinkat(&parent, name, AtFlags::empty())?;
        }
        let is_to_stage: bool = self.level.file_system.is_local && staging::suits(totals);
        let mut temporary: Option<Vec<u8>> = is_to_stage.then(|| self.job.naming.temporary(name));
        if let (Some(temporary), Some(listing)) = (&temporary, &mut self.level.listing)
            && staging::unstage(&parent, temporary, name, &self.job.naming).is_ok()
        {
            listing.claim_temporary(temporary);
            let found: Stat = fs::statat(&parent, name, AtFlags::SYMLINK_NOFOLLOW)?;
            return self.reuse_directory(&parent, name, &found, &metadata);
        }
        let mode: Mode = Mode::from_raw_mode(directory::JUST_MADE_MODE);
        // Whatever has the temporary name is left for the sweep.
        temporary.take_if(|temporary| fs::mkdirat(&parent, &temporary[..], mode).is_err());
        if temporary.is_none() {
            match fs::mkdirat(&parent, name, mode) {
                Err(Errno::EXIST) => return Err(names::collision()),
                made => made?,
            }
        }
        directory::prepare_new(&open_directory(
            &parent,
            temporary.as_deref().unwrap_or(name),
        )?);
        let file_system = self.level.file_system.clone();
        self.job
            .warn_of_acls(&file_system, &mut self.cursor, name, &metadata);
        Ok(Level {
            is_new: true,
            temporary,
            ..Level::existing(file_system, Finish::Metadata(metadata), None)
        })
    }

    fn reuse_directory(
        &mut self,
        parent: &OwnedFd,
        name: &[u8],
        found: &Stat,
        metadata: &Metadata,
    ) -> io::Result<Level> {
        let opened = open_directory(parent, name);
        let target = match &opened {
            Ok(open) => Target::Open(open.as_fd()),
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Target::Named {
                parent: parent.as_fd(),
                name,
            },
            Err(error) => return Err(io::Error::new(error.kind(), error.to_string())),
        };
        let finish = if let Some(owner) = self.foreign_owner(parent, found, metadata) {
            let mut flaws = attributes::access_differences(target, found, metadata);
            flaws.push(owner);
            self.job.flawed(&mut self.cursor, name, flaws);
            Finish::Nothing
        } else {
            let reused = directory::reuse(target, found, metadata, self.job.overwrite);
            reused.unwrap_or_else(|differences| {
                self.job.kept(&mut self.cursor, name, differences);
                Finish::Nothing
            })
        };
        let open = opened.or_else(|_| open_directory(parent, name))?;
        let listing = Listing::read(&open, &self.job.naming)?;
        let mut file_system = self.level.file_system.clone();
        if found.st_dev != file_system.device {
            file_system = Arc::new(FileSystem::of(&open)?);
            let mut devices = self.job.devices.lock();
            devices.entry(file_system.device).or_insert(Arc::new(open));
        }
        Ok(Level::existing(file_system, finish, Some(listing)))
    }

    /// Clears the current directory of what other restores left, now that all its stored entries
    /// are planned, and returns what is to be done to it.
    pub(super) fn close_level(&mut self) -> Finish {
        let level = &mut self.level;
        if let Some(listing) = &mut level.listing {
            // Unclaimed names may belong to the entries that cannot be read, or are not wanted now.
            let has_unseen: bool = level.is_partly_lost || self.walk.is_filtered();
            if !has_unseen && let Ok(directory) = self.cursor.directory() {
                listing.sweep(&directory);
            }
            if listing.has_unclaimed() {
                let own = if has_unseen {
                    Extras::Unknown
                } else {
                    Extras::Some
                };
                level.extras = level.extras.max(own);
            }
        }
        std::mem::take(&mut level.finish).given(level.extras)
    }

    pub(super) fn leave(&mut self) -> Result<()> {
        let Some(mut above) = self.above.pop() else {
            return Ok(());
        };
        let needs_own_sync = self.needs_own_sync();
        let finish = self.close_level();
        above.extras = above.extras.max(self.level.extras);
        self.level = above;
        self.cursor.leave();
        self.pass(Finished::Leave {
            finish,
            needs_own_sync,
        })
    }
}

/// Whether a restore was killed between making this directory and marking it as unfinished.
fn is_just_made(
    parent: &OwnedFd,
    name: &[u8],
    found: &Stat,
    metadata: &Metadata,
    naming: &Naming,
) -> bool {
    let listing = || Listing::read(&open_directory(parent, name)?, naming);
    found.st_mode & 0o5777 == directory::JUST_MADE_MODE
        && found.st_mode & 0o7777 != metadata.mode
        && listing().is_ok_and(|listing| !listing.has_unclaimed())
}
