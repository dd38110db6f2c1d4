//! A map of short keys to short values that moves to the disk as it grows.
//!
//! New entries gather in memory and are then written as a sorted run. Runs of like size are merged,
//! so a lookup reads one page from each of about log₂(n) files.

mod sorted_file;
mod spool;

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::iter::Peekable;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub(crate) use self::sorted_file::SortedFile;
pub(crate) use self::spool::Spool;
use crate::error::{Error, Result};

/// What the entries in memory may take.
const MEMORY_BYTES: usize = 4 << 20;

/// A key of `K` bytes and its value of `V` bytes.
pub(crate) type Pair<const K: usize, const V: usize> = ([u8; K], [u8; V]);
type Pairs<'a, const K: usize, const V: usize> =
    Box<dyn Iterator<Item = io::Result<Pair<K, V>>> + 'a>;

/// A set of block ids.
pub(crate) type BlockSet = SpillMap<32, 0>;

/// Orders as its bytes do. Keys are hashes, so their first eight bytes nearly always decide, with no
/// call to `memcmp`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Key<const K: usize>([u8; K]);

impl<const K: usize> Ord for Key<K> {
    fn cmp(&self, other: &Self) -> Ordering {
        let start = |key: &Self| {
            key.0
                .first_chunk()
                .map_or(0, |start| u64::from_be_bytes(*start))
        };
        start(self)
            .cmp(&start(other))
            .then_with(|| self.0.cmp(&other.0))
    }
}

impl<const K: usize> PartialOrd for Key<K> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

/// Where temporary files go: a directory of the home, or else the system's.
#[derive(Clone, Debug, Default)]
pub(crate) struct Scratch(Option<Arc<Path>>);

impl Scratch {
    pub fn new(directory: Option<&Path>) -> Self {
        Self(directory.map(Arc::from))
    }

    /// A file with no name, which is gone once it is closed.
    pub fn file(&self) -> io::Result<File> {
        match self.0.as_ref().map(tempfile::tempfile_in) {
            Some(Ok(file)) => Ok(file),
            _ => tempfile::tempfile(),
        }
    }

    fn unreadable(&self, cause: io::Error) -> Error {
        let directory: PathBuf =
            (self.0.as_deref()).map_or_else(std::env::temp_dir, Path::to_owned);
        Error::io("read a temporary file in", directory, cause)
    }
}

/// If the disk takes no more, the map grows in memory instead: a full disk must stop neither a
/// backup nor a prune.
#[derive(Debug)]
pub(crate) struct SpillMap<const K: usize, const V: usize> {
    recent: BTreeMap<Key<K>, [u8; V]>,
    /// The most entries in `recent`.
    limit: usize,
    /// Oldest first.
    runs: Vec<SortedFile<K, V>>,
    scratch: Scratch,
}

impl<const K: usize, const V: usize> SpillMap<K, V> {
    pub fn new(scratch: &Scratch) -> Self {
        Self {
            recent: BTreeMap::new(),
            // A B-tree's nodes are between half and wholly full.
            limit: MEMORY_BYTES / (2 * (K + V)),
            runs: Vec::new(),
            scratch: scratch.clone(),
        }
    }

    /// At least the number of keys: one that was inserted again after a spill may count twice.
    pub fn size(&self) -> u64 {
        self.recent.len() as u64 + self.runs.iter().map(SortedFile::len).sum::<u64>()
    }

    /// Replaces any earlier value of `key`.
    pub fn insert(&mut self, key: [u8; K], value: [u8; V]) {
        self.recent.insert(Key(key), value);
        if self.recent.len() >= self.limit
            && let Err(cause) = self.spill()
        {
            tracing::debug!(%cause, "a table stays in memory");
            self.limit *= 2;
        }
    }

    pub fn get(&self, key: &[u8; K]) -> Result<Option<[u8; V]>> {
        if let Some(value) = self.recent.get(&Key(*key)) {
            return Ok(Some(*value));
        }
        let mut found = self.runs.iter().rev().map(|run| run.get(key));
        let found = found.find_map(io::Result::transpose).transpose();
        found.map_err(|cause| self.scratch.unreadable(cause))
    }

    /// Every key once, in order, with its last value.
    pub fn iter(&self) -> impl Iterator<Item = Result<Pair<K, V>>> {
        let pairs = self.merged(0);
        pairs.map(|pair| pair.map_err(|cause| self.scratch.unreadable(cause)))
    }

    pub fn clear(&mut self) {
        self.recent.clear();
        self.runs.clear();
    }

    /// Inserts all of `other`.
    pub fn extend(&mut self, other: &Self) -> Result<()> {
        if other.runs.is_empty() {
            other
                .recent
                .iter()
                .for_each(|(key, value)| self.insert(key.0, *value));
            return Ok(());
        }
        other
            .iter()
            .try_for_each(|pair| pair.map(|(key, value)| self.insert(key, value)))
    }

    /// Writes the entries in memory as one run, together with the newest runs that are no longer.
    fn spill(&mut self) -> io::Result<()> {
        let mut first: usize = self.runs.len();
        let mut length: u64 = self.recent.len() as u64;
        while first > 0 && self.runs[first - 1].len() <= length {
            first -= 1;
            length += self.runs[first].len();
        }
        let run: SortedFile<K, V> = SortedFile::write(self.scratch.file()?, self.merged(first))?;
        self.runs.truncate(first);
        self.runs.push(run);
        self.recent.clear();
        Ok(())
    }

    /// The entries in memory, merged with the runs from `first` on.
    fn merged(&self, first: usize) -> Pairs<'_, K, V> {
        let mut pairs: Pairs<K, V> =
            Box::new(self.recent.iter().map(|(key, value)| Ok((key.0, *value))));
        for run in self.runs[first..].iter().rev() {
            pairs = Box::new(merge(pairs.peekable(), run.iter().peekable()));
        }
        pairs
    }
}

/// Two sorted sequences as one. Of equal keys, only that in `newer` is kept.
fn merge<const K: usize, const V: usize>(
    mut newer: Peekable<impl Iterator<Item = io::Result<Pair<K, V>>>>,
    mut older: Peekable<impl Iterator<Item = io::Result<Pair<K, V>>>>,
) -> impl Iterator<Item = io::Result<Pair<K, V>>> {
    std::iter::from_fn(move || match (newer.peek(), older.peek()) {
        (Some(Ok((new, _))), Some(Ok((old, _)))) if Key(*old) < Key(*new) => older.next(),
        (Some(Ok((new, _))), Some(Ok((old, _)))) if old == new => older.next().and(newer.next()),
        (None, _) | (_, Some(Err(_))) => older.next(),
        _ => newer.next(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_answers_like_a_map_in_memory_with_few_entries_there() {
        let mut map = SpillMap::<2, 4>::new(&Scratch::default());
        map.limit = 50;
        let mut model = BTreeMap::new();
        let mut rng = fastrand::Rng::with_seed(1);
        for step in 0..6000u32 {
            let key = rng.u16(..3000).to_be_bytes();
            assert_eq!(map.get(&key).unwrap(), model.get(&key).copied());
            map.insert(key, step.to_le_bytes());
            model.insert(key, step.to_le_bytes());
            assert!(map.recent.len() < 50 && map.runs.len() < 12);
        }
        let mut copy = SpillMap::new(&Scratch::default());
        copy.extend(&map).unwrap();
        assert!(copy.iter().map(Result::unwrap).eq(model));
    }
}
