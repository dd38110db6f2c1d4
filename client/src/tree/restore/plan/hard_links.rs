//! Keeps track of which entries are one file, so that they end up as one and no others do.

use std::os::fd::OwnedFd;

use rustix::fs::Stat;

use super::Planner;
use crate::tree::restore::links::Key;

/// Bounds each of the planner's two sets of hard-linked files, to some tens of megabytes.
const MAX_REMEMBERED_LINKS: usize = 400_000;
pub(super) const NOT_LINKED: &str = "it is a copy, not a hard link";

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

    /// The file that an entry with `key` is to be a hard link to, if one can be made from here.
    pub(super) fn first_name(&self, key: Option<Key>) -> Option<Stat> {
        self.job.links.find(key.filter(|_| self.is_beside_links())?)
    }

    /// Whether an earlier entry had `key`, given that no hard link to it can be made.
    pub(super) fn is_unlinkable_repeat(&self, key: Option<Key>) -> bool {
        key.is_some_and(|key| {
            self.unlinkable.contains(&key)
                || self.unlinkable.len() == MAX_REMEMBERED_LINKS
                || (!self.is_beside_links() && self.job.links.find(key).is_some())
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

    fn is_beside_links(&self) -> bool {
        self.level.file_system.device == self.job.links.device
    }
}
