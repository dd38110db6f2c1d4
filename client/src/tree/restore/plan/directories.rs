//! Follows the stored tree into and out of the destination's directories, making those it lacks.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use rustix::fs::{self, AtFlags, FileType, Mode, Stat};
use rustix::io::Errno;

use super::{Level, Planner};
use crate::error::Result;
use crate::tree::cursor::open_directory;
use crate::tree::entry::Entry;
use crate::tree::metadata::Metadata;
use crate::tree::restore::commit::Finished;
use crate::tree::restore::directory::{self, Finish};
use crate::tree::restore::file_system::FileSystem;
use crate::tree::restore::inode::kind_of;
use crate::tree::restore::names;
use crate::tree::restore::target::Target;

impl Planner<'_> {
    pub(super) fn enter(&mut self, entry: Entry) -> Result<()> {
        let level = match self.make_directory(&entry.name, entry.metadata) {
            Ok(level) => level,
            Err(error) => return self.give_up(&entry.name, &entry.content, error),
        };
        self.cursor.enter(&entry.name);
        self.above.push(std::mem::replace(&mut self.level, level));
        self.pass(Finished::Enter(entry.name))
    }

    fn make_directory(&mut self, name: &[u8], metadata: Metadata) -> io::Result<Level> {
        let parent = self.cursor.directory()?;
        if let Some(found) = self.existing(&parent, name)? {
            if kind_of(&found) == FileType::Directory {
                return self.reuse_directory(&parent, name, &found, &metadata);
            } else if !self.job.overwrite {
                return Err(io::ErrorKind::AlreadyExists.into());
            }
            fs::unlinkat(&parent, name, AtFlags::empty())?;
        }
        match fs::mkdirat(
            &parent,
            name,
            Mode::from_raw_mode(directory::UNFINISHED_MODE),
        ) {
            Err(Errno::EXIST) => return Err(names::collision()),
            made => made?,
        }
        if !(self.level.is_new && self.level.file_system.is_local) {
            directory::prepare_new(&open_directory(&parent, name)?);
        }
        Ok(Level {
            is_new: true,
            file_system: self.level.file_system.clone(),
            finish: Finish::Metadata(metadata),
            listing: None,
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
        let reused = directory::reuse(target, found, metadata, self.job.overwrite);
        let open = opened.or_else(|_| open_directory(parent, name))?;
        let finish = reused.unwrap_or_else(|differences| {
            self.job.kept(&mut self.cursor, name, differences);
            Finish::Nothing
        });
        let mut file_system = self.level.file_system.clone();
        if found.st_dev != file_system.device {
            file_system = Arc::new(FileSystem::of(&open)?);
            let mut devices = self.job.devices.lock();
            devices.entry(file_system.device).or_insert(Arc::new(open));
        }
        Ok(Level {
            is_new: false,
            file_system,
            finish,
            listing: None,
        })
    }

    pub(super) fn leave(&mut self) -> Result<()> {
        let Some(above) = self.above.pop() else {
            return Ok(());
        };
        let needs_own_sync = self.needs_own_sync();
        let finish = std::mem::replace(&mut self.level, above).finish;
        self.cursor.leave();
        self.pass(Finished::Leave {
            finish,
            needs_own_sync,
        })
    }
}
