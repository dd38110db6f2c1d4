//! All of an owner's names and versions as one read-only tree of numbered inodes.
//!
//! The top has a directory for each name. That has an entry for each version, and a symbolic link,
//! `latest`, to the newest. A number follows from what it stands for, so it is the same whenever
//! the inode is looked up again.

mod inode;
mod listing;
mod table;
mod version_cache;

use std::hash::{BuildHasher, Hash, RandomState};
use std::sync::Arc;

use parking_lot::Mutex;

pub use self::inode::Inode;
use self::inode::{Place, Tree};
pub use self::listing::OpenDirectory;
use self::table::Table;
use self::version_cache::VersionCache;
use crate::catalog::Version;
use crate::client::Client;
use crate::error::Result;
use crate::tree::{Browser, Content, Entry, OpenFile};

const LATEST: &[u8] = b"latest";

/// What a file system needs to show a home's versions. Every method may block.
pub struct Volume {
    version_cache: VersionCache,
    browser: Browser,
    table: Mutex<Table>,
    /// Keyed, so that no tree can be made for two of its entries to share a number.
    numbers: RandomState,
}

impl Volume {
    /// The number of the top directory.
    pub const ROOT: u64 = 1;

    /// Reads the catalog. About `cache_bytes` of blocks are kept, and half as much for inodes.
    pub fn new(client: Client, cache_bytes: usize) -> Result<Self> {
        Ok(Self {
            browser: client.browser(cache_bytes),
            version_cache: VersionCache::new(client)?,
            table: Mutex::new(Table::new(Inode::root(), cache_bytes / 2)),
            numbers: RandomState::new(),
        })
    }

    /// The top, or an inode that has been looked up and not forgotten.
    pub fn inode(&self, number: u64) -> Option<Arc<Inode>> {
        self.table.lock().get(number)
    }

    /// The entry `name` of `parent`, which is kept until it is forgotten as often as it was found.
    pub fn lookup(&self, parent: &Inode, name: &[u8]) -> Result<Option<Arc<Inode>>> {
        let inode = match (&parent.place, parent.content()) {
            (Place::Root, _) => {
                let newest = self
                    .version_cache
                    .find(name, |mut versions| versions.pop())?;
                newest.map(|newest| Inode::name(self.number(name), &newest))
            }
            (Place::Name(of), _) if name == LATEST => {
                let newest = self.version_cache.find(of, |mut versions| versions.pop())?;
                newest.map(|newest| Inode::latest(self.latest_number(&newest), &newest))
            }
            (Place::Name(of), _) => {
                let is_wanted = |version: &Version| version.label().as_bytes() == name;
                let version = self
                    .version_cache
                    .find(of, |all| all.into_iter().find(is_wanted))?;
                version
                    .map(|version| self.version(parent, version))
                    .transpose()?
            }
            (Place::Stored(tree), Content::Directory(directory)) => {
                let entry = self.browser.lookup(directory, name)?;
                entry.map(|entry| self.stored(parent, tree, entry))
            }
            _ => None,
        };
        Ok(inode.map(|inode| self.table.lock().insert(parent.number(), name, inode)))
    }

    /// Undoes `count` lookups.
    pub fn forget(&self, number: u64, count: u64) {
        self.table.lock().forget(number, count);
    }

    /// While the inodes take too much memory, the parents and names of those to forget first.
    pub fn surplus(&self) -> Vec<(u64, Vec<u8>)> {
        self.table.lock().surplus()
    }

    /// Opens a regular file.
    pub fn open(&self, inode: &Inode) -> Option<OpenFile> {
        let Content::File(file) = inode.content() else {
            return None;
        };
        if let Some(parent) = self.inode(inode.parent)
            && let Content::Directory(directory) = parent.content()
        {
            self.browser.note_opening(directory, file.size());
        }
        Some(self.browser.open(file.clone()))
    }

    fn version(&self, parent: &Inode, version: Version) -> Result<Inode> {
        let number = self.number(version.id());
        if let Some(known) = self.inode(number) {
            return Ok(Inode::clone(&known));
        }
        let node = self.version_cache.client.stat(&version.clone().into())?;
        Ok(Inode::version(number, parent.number(), &version, node))
    }

    fn stored(&self, parent: &Inode, tree: &Arc<Tree>, entry: Entry) -> Inode {
        let number = self.entry_number(parent, tree, &entry);
        let links = entry
            .file_key()
            .map_or(1, |key| tree.links(&self.browser, key));
        Inode::stored(number, parent.number(), Arc::clone(tree), entry, links)
    }

    /// All names of a file in one version share a number, and no two versions do.
    fn entry_number(&self, parent: &Inode, tree: &Tree, entry: &Entry) -> u64 {
        match entry.file_key() {
            Some(key) => self.number((tree.version, key)),
            None => self.number((parent.number(), &entry.name)),
        }
    }

    fn latest_number(&self, newest: &Version) -> u64 {
        self.number((newest.id(), newest.label(), LATEST))
    }

    /// Never 0 or the top's, and positive for programs that take it as signed.
    fn number<T: Hash>(&self, of: T) -> u64 {
        (self.numbers.hash_one((std::any::type_name::<T>(), of)) >> 1).max(Self::ROOT + 1)
    }
}
