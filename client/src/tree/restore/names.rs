//! What a directory held before the restore: names that the file system takes for others, as one
//! that ignores case does, entries that the stored directory lacks, and leftovers of other
//! restores.

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::os::fd::OwnedFd;

use rustix::fs::Dir;

use super::partial::{self, Naming};

/// 64 MiB of hashes. No file system that folds names is used with directories near this size.
const MAX_NAMES: usize = 8 << 20;
/// More than an interrupted restore leaves. Any further ones count as ordinary entries.
const MAX_LEFTOVERS: usize = 1 << 18;

/// The names in a directory, as the file system spells them.
///
/// A name that can be looked up and is not among these leads to an entry with another name.
pub(super) struct Listing {
    hasher: RandomState,
    /// Sorted. `None` if there are too many.
    hashes: Option<Vec<u64>>,
    /// How many of the names, other than `leftovers`, no stored entry has claimed.
    unclaimed: usize,
    /// The temporary names that this restore has had no use for.
    leftovers: HashSet<Vec<u8>>,
}

impl Listing {
    pub fn read(directory: &OwnedFd, naming: &Naming) -> io::Result<Self> {
        let hasher = RandomState::new();
        let mut hashes = Vec::new();
        let mut leftovers = HashSet::new();
        let mut unclaimed = 0;
        for entry in Dir::read_from(directory)?.take(MAX_NAMES) {
            let entry = entry?;
            let name = entry.file_name().to_bytes();
            hashes.push(hasher.hash_one(name));
            if naming.is_temporary(name) && leftovers.len() < MAX_LEFTOVERS {
                leftovers.insert(name.to_vec());
            } else if name != b"." && name != b".." {
                unclaimed += 1;
            }
        }
        hashes.sort_unstable();
        let hashes = (hashes.len() < MAX_NAMES).then_some(hashes);
        Ok(Self {
            hasher,
            hashes,
            unclaimed,
            leftovers,
        })
    }

    /// Notes that the stored directory has `name` too.
    pub fn claim(&mut self, name: &[u8]) {
        if !self.leftovers.remove(name) {
            self.unclaimed = self.unclaimed.saturating_sub(1);
        }
    }

    /// Notes that this restore takes over the name `temporary`.
    pub fn claim_temporary(&mut self, temporary: &[u8]) {
        self.leftovers.remove(temporary);
    }

    /// Removes the leftovers that nothing has claimed.
    pub fn sweep(&mut self, directory: &OwnedFd) {
        for name in self.leftovers.drain() {
            self.unclaimed += usize::from(!partial::remove_leftover(directory, &name));
        }
    }

    pub fn has_unclaimed(&self) -> bool {
        self.unclaimed > 0 || !self.leftovers.is_empty() || self.hashes.is_none()
    }

    pub fn lacks(&self, name: &[u8]) -> bool {
        let hash = self.hasher.hash_one(name);
        (self.hashes.as_ref()).is_some_and(|hashes| hashes.binary_search(&hash).is_err())
    }
}

/// The error for a name that another entry holds, which `--overwrite` must not replace.
pub(super) fn collision() -> io::Error {
    io::Error::other(
        "another entry has taken its name, as happens where the file system ignores case",
    )
}
