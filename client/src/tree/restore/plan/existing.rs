//! Decides about a name that is taken: the entry there is right, can be put right, or is in the
//! way.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::FileExt;

use rustix::fs::{FileType, OFlags, SeekFrom, Stat, fstat, seek};
use rustix::io::Errno;
use rustix::process::geteuid;

use super::Planner;
use super::hard_links::NOT_LINKED;
use crate::content::extent::Extent;
use crate::content::is_zero;
use crate::error::{Error, Result};
use crate::tree::cursor::open_file;
use crate::tree::entry::{Content, Node};
use crate::tree::metadata::Metadata;
use crate::tree::read::walk::{Event, Walk};
use crate::tree::restore::attributes::{self, Flaws};
use crate::tree::restore::inode::{has_shape, kind_of};
use crate::tree::restore::links::Key;
use crate::tree::restore::target::Target;
use crate::tree::restore::{file_system, partial};

/// How much of a file is read at once where a hole is expected.
const ZERO_CHECK_BYTES: u64 = 1 << 20;

enum Comparison {
    Equal,
    /// The bytes before this offset are equal.
    DiffersAt(u64),
    Lost(Error),
}

impl Planner<'_> {
    /// Plans an entry that is not a directory, whose name leads to `found`.
    pub(super) fn occupied(
        &mut self,
        parent: &OwnedFd,
        name: &[u8],
        mut found: Stat,
        node: Node,
        key: Option<Key>,
    ) -> Result<()> {
        let overwrite = self.job.overwrite;
        let first_name = self.first_name(key);
        if first_name == Some(found.st_ino) {
            self.pass_over(&node.content);
            self.count_unchanged(name);
            return Ok(());
        }
        let is_file = matches!(node.content, Content::File(_));
        if (overwrite && first_name.is_some())
            || (!overwrite && self.job.is_single)
            || !has_shape(parent, name, &found, &node.content)
        {
            return self.replace(parent, name, &found, node, key);
        }

        let file = match is_file.then(|| open_to_compare(parent, name)).transpose() {
            Ok(opened) => opened.map(|(file, stat)| {
                found = stat;
                file
            }),
            Err(_) if overwrite => return self.replace(parent, name, &found, node, key),
            Err(error) => {
                self.pass_over(&node.content);
                let error = Error::io("compare", self.cursor.path(name), error);
                return self.job.reporter.failed(error);
            }
        };
        let target = match &file {
            Some(file) => Target::Open(file.as_fd()),
            None => Target::Named {
                parent: parent.as_fd(),
                name,
            },
        };
        let mut flaws = (node.metadata.as_ref())
            .map_or_else(Flaws::new, |it| attributes::differences(target, &found, it));
        flaws
            .extend((node.metadata.as_ref()).and_then(|it| self.foreign_owner(parent, &found, it)));
        let to_amend = (node.metadata.as_ref()).filter(|_| overwrite && !flaws.is_empty());
        if !has_shape(parent, name, &found, &node.content)
            || to_amend.is_some_and(|metadata| !may_amend(&found, metadata))
            || !self.claim(&found, key)
        {
            return self.replace(parent, name, &found, node, key);
        }

        match file.as_ref().map(|file| self.compare(file)).transpose()? {
            None => self.pass_over(&node.content),
            Some(Comparison::Equal) => {}
            Some(Comparison::Lost(error)) => {
                return self.job.reporter.lost(self.cursor.path(name), error);
            }
            Some(Comparison::DiffersAt(offset)) => {
                // The comparison has used up the file's extents, so they are walked once more.
                self.job.reporter.progress.add_total(offset);
                let again = Walk::new(self.job.source, &node.content);
                let rest = std::mem::replace(&mut self.walk, again.into());
                let planned = self.replace(parent, name, &found, node, key);
                self.walk = rest;
                return planned;
            }
        }

        if let Some(metadata) = to_amend {
            flaws = attributes::amend(target, metadata);
        }
        if let Some(file) = file.filter(|_| overwrite && self.needs_own_sync())
            && let Err(error) = file_system::sync(file)
        {
            return self.job.unwritable(self.cursor.path(name), error);
        }
        if first_name.is_none() {
            if found.st_nlink == 1 && self.is_unlinkable_repeat(key) {
                flaws.push(NOT_LINKED.into());
            }
            self.note_kept_name(key, parent, name, &found);
        } else if self.level.file_system.is_local {
            // Elsewhere inode numbers say nothing, and it may be the hard link that it should be.
            flaws.push(NOT_LINKED.into());
        }
        if overwrite {
            self.job.flawed(&mut self.cursor, name, flaws);
        } else {
            self.job.kept(&mut self.cursor, name, flaws);
        }
        self.count_unchanged(name);
        Ok(())
    }

    /// Says so if an existing entry belongs to a third user, who can change it whatever its mode.
    /// To root, any wrong owner is a difference anyway.
    pub(super) fn foreign_owner(
        &self,
        parent: &OwnedFd,
        found: &Stat,
        metadata: &Metadata,
    ) -> Option<String> {
        let user = geteuid();
        let owner = found.st_uid;
        // A server may know us by another id, which the directory around the entry then has too.
        let may_be_us =
            || !self.level.file_system.is_local && fstat(parent).is_ok_and(|it| it.st_uid == owner);
        let is_expected = [0, user.as_raw(), metadata.uid].contains(&owner);
        (!user.is_root() && !is_expected && !may_be_us())
            .then(|| format!("it belongs to another user, {owner}"))
    }

    fn count_unchanged(&mut self, name: &[u8]) {
        self.unchanged += 1;
        let progress = self.job.reporter.progress;
        self.cursor
            .with_paths(name, |path, _| progress.file_done(path));
    }

    /// Reads `file` beside the current entry's extents, and leaves the walk after its `End`.
    fn compare(&mut self, file: &File) -> Result<Comparison> {
        let mut offset = 0;
        let outcome = loop {
            self.job.reporter.check_cancelled()?;
            let extent = match self.walk.next() {
                Some(Event::Extent(extent)) => extent,
                Some(Event::Manifest(_)) => continue,
                Some(Event::Lost(_, error)) => break Comparison::Lost(error),
                Some(Event::End | Event::Begin(_)) | None => return Ok(Comparison::Equal),
            };
            match self.holds(file, offset, &extent) {
                Ok(true) => {}
                Ok(false) => break Comparison::DiffersAt(offset),
                Err(error) => break Comparison::Lost(error),
            }
            offset += extent.length();
            self.job.reporter.progress.advance(extent.length());
        };
        self.walk.skip_entry();
        Ok(outcome)
    }

    /// Whether `file` has the bytes of `extent` at `offset`. What cannot be read differs.
    fn holds(&self, file: &File, offset: u64, extent: &Extent) -> Result<bool> {
        match extent {
            Extent::Hole(length) => self.holds_zeros(file, offset, offset + length),
            _ if partial::read_matching(file, offset, extent).is_some() => Ok(true),
            // Another version of zstd may have sealed these very bytes differently. That costs
            // `--overwrite` only a needless write, but would here be reported as a difference.
            Extent::Chunk(block) if !self.job.overwrite => {
                let stored = block.open(block.fetch(self.job.source))?;
                let mut bytes = vec![0; stored.len()];
                Ok(file.read_exact_at(&mut bytes, offset).is_ok() && bytes == stored)
            }
            _ => Ok(false),
        }
    }

    fn holds_zeros(&self, file: &File, mut offset: u64, end: u64) -> Result<bool> {
        loop {
            self.job.reporter.check_cancelled()?;
            offset = match seek(file, SeekFrom::Data(offset)) {
                Err(Errno::NXIO) => end,
                data => data.unwrap_or(offset).max(offset),
            };
            if offset >= end {
                return Ok(true);
            }
            let mut bytes = vec![0; (end - offset).min(ZERO_CHECK_BYTES) as usize];
            if file.read_exact_at(&mut bytes, offset).is_err() || !is_zero(&bytes) {
                return Ok(false);
            }
            offset += bytes.len() as u64;
        }
    }
}

/// Opens a file without changing its access time, where that is allowed.
fn open_to_compare(parent: &OwnedFd, name: &[u8]) -> io::Result<(File, Stat)> {
    let file = open_file(parent, name, OFlags::RDONLY | OFlags::NOATIME)
        .or_else(|_| open_file(parent, name, OFlags::RDONLY))?;
    let stat = fstat(&file)?;
    Ok((file, stat))
}

/// Whether an existing entry may get new metadata in place. Its other names may lie outside the
/// destination, and whoever could write to it before may still have it open.
fn may_amend(found: &Stat, metadata: &Metadata) -> bool {
    let user = geteuid();
    let owner = if user.is_root() {
        metadata.uid
    } else {
        user.as_raw()
    };
    let is_privileged = metadata.mode & 0o6000 != 0
        || (metadata.xattrs.iter()).any(|(name, _)| name == attributes::CAPABILITIES);
    kind_of(found) == FileType::RegularFile
        && found.st_nlink == 1
        && found.st_uid == owner
        && !is_privileged
}
