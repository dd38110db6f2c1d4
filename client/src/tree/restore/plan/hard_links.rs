//! Keeps track of which entries are one file, so that they end up as one and no others do.

use std::collections::HashMap;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::fs::Stat;

use super::Planner;
use crate::tree::cursor::Cursor;
use crate::tree::restore::links::Key;

/// Bounds each of the planner's two sets of hard-linked files, to some tens of megabytes.
const MAX_REMEMBERED_LINKS: usize = 400_000;
pub(super) const NOT_LINKED: &str = "it is a copy, not a hard link";
const MAX_KEPT_NAMES_BYTES: usize = 32 << 20;

/// First names that were there already. Linking a file into the table of links moves its change
/// time, so that waits until a further name of it turns out to be missing.
#[derive(Default)]
pub(super) struct KeptNames {
    /// The inode, and the path below the top.
    files: HashMap<Key, (u64, PathBuf)>,
    bytes: usize,
}

impl Planner<'_> {
    /// Takes the file `found` for the entry with `key`. Fails if it has several names and another
    /// entry has taken it, since entries that were separate must not end up as one file.
    pub(super) fn claim(&mut self, found: &Stat, key: Option<Key>) -> bool {
        if found.st_nlink == 1 {
            return true;
        }
        let inode = (found.st_dev, found.st_ino);
        if let Some(&earlier) = self.claimed.get(&inode) {
            return key.is_some() && key == earlier;
        }
        if self.claimed.len() < MAX_REMEMBERED_LINKS {
            self.claimed.insert(inode, key);
        }
        true
    }

    /// The inode that an entry with `key` is to be a hard link to, if one can be made from here.
    pub(super) fn first_name(&self, key: Option<Key>) -> Option<u64> {
        let key = key.filter(|_| self.is_beside_links())?;
        let kept = self.kept_names.files.get(&key).map(|&(inode, _)| inode);
        kept.or_else(|| Some(self.job.links.find(key)?.st_ino))
    }

    /// Whether an earlier entry had `key`, given that no hard link to it can be made.
    pub(super) fn is_unlinkable_repeat(&self, key: Option<Key>) -> bool {
        key.is_some_and(|key| {
            self.unlinkable.contains(&key)
                || self.unlinkable.len() == MAX_REMEMBERED_LINKS
                || (!self.is_beside_links()
                    && (self.kept_names.files.contains_key(&key)
                        || self.job.links.find(key).is_some()))
        })
    }

    /// Remembers `name` as the file that later entries with `key` are hard links to.
    pub(super) fn note_first_name(&mut self, key: Option<Key>, parent: &OwnedFd, name: &[u8]) {
        if let Some(key) = key
            && !(self.is_beside_links() && self.job.links.insert(key, parent, name).is_ok())
            && self.unlinkable.len() < MAX_REMEMBERED_LINKS
        {
            self.unlinkable.insert(key);
        }
    }

    /// As [`note_first_name`](Self::note_first_name), for the existing file `found`.
    pub(super) fn note_kept_name(
        &mut self,
        key: Option<Key>,
        parent: &OwnedFd,
        name: &[u8],
        found: &Stat,
    ) {
        // Only an attempt shows whether some other file system has hard links at all.
        let has_links = self.level.file_system.is_local || found.st_nlink > 1;
        let may_wait = !self.job.overwrite
            && has_links
            && self.is_beside_links()
            && self.kept_names.bytes < MAX_KEPT_NAMES_BYTES;
        let Some(key) = key.filter(|_| may_wait) else {
            return self.note_first_name(key, parent, name);
        };
        let path = self.cursor.with_paths(name, |_, below| below.to_owned());
        self.kept_names.bytes += size_of::<(Key, u64, PathBuf)>() + path.as_os_str().len();
        self.kept_names.files.insert(key, (found.st_ino, path));
    }

    /// Puts the kept first name for `key`, if there is one, into the table of links.
    pub(super) fn link_kept_name(&mut self, key: Option<Key>) {
        let key = key.filter(|_| self.is_beside_links());
        let Some((_, path)) = key.and_then(|key| self.kept_names.files.remove(&key)) else {
            return;
        };
        let mut cursor = Cursor::new(self.job.links.top.clone(), Path::new(""));
        let mut names = path.iter().map(OsStrExt::as_bytes);
        let name = names.next_back().unwrap_or_default();
        names.for_each(|directory| cursor.enter(directory));
        match cursor.directory() {
            Ok(parent) => self.note_first_name(key, &parent, name),
            Err(_) => self.unlinkable.extend(key),
        }
    }

    fn is_beside_links(&self) -> bool {
        self.level.file_system.device == self.job.links.device
    }
}
