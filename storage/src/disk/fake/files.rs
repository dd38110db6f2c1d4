//! The files and tables of a fake disk, as a program sees them and as they would survive.

use std::{collections::BTreeMap, ops::Range};

use fastrand::Rng;

const SECTOR_BYTES: usize = 512;

/// A file's bytes in the cache and on the medium.
#[derive(Default)]
pub(super) struct Inode {
    pub cached: Vec<u8>,
    pub durable: Vec<u8>,
    /// What was written since the last sync.
    pub dirty: Vec<Range<usize>>,
    pub modified: u64,
}

impl Inode {
    pub fn write(&mut self, offset: usize, bytes: &[u8]) {
        let range = offset..offset + bytes.len();
        self.cached.resize(self.cached.len().max(range.end), 0);
        self.cached[range.clone()].copy_from_slice(bytes);
        self.dirty.push(range);
        self.modified += 1;
    }

    pub fn truncate(&mut self, len: usize) {
        self.cached.resize(len, 0);
        self.modified += 1;
    }

    pub fn sync(&mut self) {
        self.durable.resize(self.cached.len(), 0);
        for range in std::mem::take(&mut self.dirty) {
            self.persist(range);
        }
    }

    /// Keeps none of the unsynced bytes, a prefix of them, or some of their sectors.
    pub fn cut_power(&mut self, rng: &mut Rng) {
        let old = self.durable.len();
        let new = self.cached.len();
        let dirty = std::mem::take(&mut self.dirty);
        let tear = rng.u8(..3);
        if tear > 0 {
            self.durable.resize(
                if tear == 1 {
                    rng.usize(old.min(new)..=new)
                } else {
                    new
                },
                0,
            );
            for range in dirty {
                for start in range.clone().step_by(SECTOR_BYTES) {
                    if tear == 1 || rng.u8(..4) > 0 {
                        self.persist(start..range.end.min(start + SECTOR_BYTES));
                    }
                }
            }
        }
        self.cached.clone_from(&self.durable);
    }

    fn persist(&mut self, range: Range<usize>) {
        let end = range.end.min(self.durable.len()).min(self.cached.len());
        if range.start < end {
            self.durable[range.start..end].copy_from_slice(&self.cached[range.start..end]);
        }
    }
}

/// Files by name, and the changes of name that no directory sync has made durable yet.
#[derive(Default)]
pub(super) struct Files {
    pub inodes: BTreeMap<u64, Inode>,
    pub names: BTreeMap<String, u64>,
    durable_names: BTreeMap<String, u64>,
    next_inode: u64,
}

impl Files {
    pub fn create(&mut self, name: &str) -> u64 {
        self.next_inode += 1;
        self.inodes.insert(self.next_inode, Inode::default());
        self.names.insert(name.to_owned(), self.next_inode);
        self.next_inode
    }

    pub fn bytes(&self) -> u64 {
        let files = self
            .names
            .values()
            .filter_map(|inode| self.inodes.get(inode));
        files.map(|file| file.cached.len() as u64).sum()
    }

    pub fn sync_directory(&mut self, directory: &str) {
        self.settle_names(|name| directory_of(name) == directory);
    }

    pub fn cut_power(&mut self, rng: &mut Rng) {
        self.settle_names(|_| rng.bool());
        self.names.clone_from(&self.durable_names);
        self.inodes
            .values_mut()
            .for_each(|file| file.cut_power(rng));
    }

    /// Removes a file at once and for good.
    pub fn destroy(&mut self, name: &str) {
        self.names.remove(name);
        self.durable_names.remove(name);
    }

    fn settle_names(&mut self, mut settles: impl FnMut(&str) -> bool) {
        let Self {
            inodes,
            names,
            durable_names,
            ..
        } = self;
        durable_names.retain(|name, _| names.contains_key(name) || !settles(name));
        for (name, inode) in names.iter() {
            if durable_names.get(name) != Some(inode) && settles(name) {
                durable_names.insert(name.clone(), *inode);
            }
        }
        inodes.retain(|inode, _| {
            names
                .values()
                .chain(durable_names.values())
                .any(|used| used == inode)
        });
    }
}

pub(super) fn directory_of(name: &str) -> &str {
    name.rsplit_once('/').map_or("", |(directory, _)| directory)
}

/// A table that, like sled, keeps only a prefix of the changes since its last flush.
#[derive(Default)]
pub(super) struct Rows {
    pub map: BTreeMap<Vec<u8>, Vec<u8>>,
    pub undo: Vec<(Vec<u8>, Option<Vec<u8>>)>,
    pub bytes: u64,
}

impl Rows {
    /// Returns the value that was there.
    pub fn set(&mut self, key: &[u8], value: Option<Vec<u8>>) -> Option<Vec<u8>> {
        let size = |value: &Option<Vec<u8>>| {
            value
                .as_ref()
                .map_or(0, |value| (key.len() + value.len()) as u64)
        };
        self.bytes += size(&value);
        let old = match value {
            Some(value) => self.map.insert(key.to_vec(), value),
            None => self.map.remove(key),
        };
        self.bytes -= size(&old);
        old
    }

    pub fn cut_power(&mut self, rng: &mut Rng) {
        let undo = std::mem::take(&mut self.undo);
        let lost = rng.usize(..=undo.len());
        for (key, value) in undo.into_iter().rev().take(lost) {
            self.set(&key, value);
        }
    }
}
