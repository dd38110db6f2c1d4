//! Notices when the destination takes two names for one, as a file system that ignores case does.

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::os::fd::OwnedFd;

use rustix::fs::Dir;

/// 64 MiB of hashes. No file system that folds names is used with directories near this size.
const MAX_NAMES: usize = 8 << 20;

/// The names in a directory, as the file system spells them.
///
/// A name that can be looked up and is not among these leads to an entry with another name.
pub(super) struct Listing {
    hasher: RandomState,
    /// Sorted. `None` if there are too many.
    hashes: Option<Vec<u64>>,
}

impl Listing {
    pub fn read(directory: &OwnedFd) -> io::Result<Self> {
        let hasher = RandomState::new();
        let mut hashes = Vec::new();
        for entry in Dir::read_from(directory)?.take(MAX_NAMES) {
            hashes.push(hasher.hash_one(entry?.file_name().to_bytes()));
        }
        hashes.sort_unstable();
        let hashes = (hashes.len() < MAX_NAMES).then_some(hashes);
        Ok(Self { hasher, hashes })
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
