//! A file of keys and values of fixed length, sorted by key.
//!
//! One that outlives its process ends with the SHA-256 of a label and its records. So it opens only
//! whole, and only as what it was saved as.

use std::cmp::Ordering;
use std::fs::{DirBuilder, File};
use std::io::{self, BufWriter, Write};
use std::ops::Range;
use std::os::unix::fs::{DirBuilderExt, FileExt};
use std::path::Path;

use sha2::{Digest, Sha256};

use super::{Key, Pair};

/// A lookup reads this many records, and memory holds one key and one filter for so many.
const PAGE_RECORDS: usize = 64;
/// What is read or written at once in a pass over the file.
const PASS_RECORDS: usize = 16 * PAGE_RECORDS;
const CHECKSUM_BYTES: usize = 32;

#[derive(Debug)]
pub(crate) struct SortedFile<const K: usize, const V: usize> {
    file: File,
    records: u64,
    /// The first key of each page.
    fences: Vec<[u8; K]>,
    filters: Vec<BloomFilter>,
    last: [u8; K],
}

/// Rules out about six in seven of the keys that a page lacks, which then cost no read. Keys are
/// hashes, so their last two bytes serve as the filter's two hashes.
#[derive(Clone, Copy, Debug, Default)]
struct BloomFilter([u64; 4]);

impl BloomFilter {
    fn bits(key: &[u8]) -> impl Iterator<Item = (usize, u64)> {
        let bit = |byte: &u8| (usize::from(byte / 64), 1 << (byte % 64));
        key.iter().rev().take(2).map(bit)
    }

    fn insert(&mut self, key: &[u8]) {
        Self::bits(key).for_each(|(word, mask)| self.0[word] |= mask);
    }

    fn may_contain(&self, key: &[u8]) -> bool {
        Self::bits(key).all(|(word, mask)| self.0[word] & mask != 0)
    }
}

impl<const K: usize, const V: usize> SortedFile<K, V> {
    /// Fills the empty `file` with `pairs`, which are in order of key.
    pub(super) fn write(
        file: File,
        pairs: impl Iterator<Item = io::Result<Pair<K, V>>>,
    ) -> io::Result<Self> {
        let mut out: BufWriter<File> =
            BufWriter::with_capacity(PASS_RECORDS * (K + V), file.try_clone()?);
        let mut sorted: Self = Self::empty(file);
        for pair in pairs {
            let (key, value): Pair<K, V> = pair?;
            sorted.note(key);
            out.write_all(&key)?;
            out.write_all(&value)?;
        }
        out.flush()?;
        Ok(sorted)
    }

    /// Replaces the file at `path`. It is not synced, since a torn one does not open.
    pub fn save(
        path: &Path,
        label: &[u8],
        pairs: impl Iterator<Item = io::Result<Pair<K, V>>>,
    ) -> io::Result<()> {
        let directory: &Path = path.parent().unwrap_or(path);
        (DirBuilder::new().recursive(true).mode(0o700)).create(directory)?;
        // Of two processes that save at once, one may rename the other's unfinished file. The checksum
        // keeps that from being opened before it is whole.
        let partial = path.with_extension("partial");
        let written = Self::write_checked(&partial, label, pairs);
        let saved = written.and_then(|()| std::fs::rename(&partial, path));
        if saved.is_err() {
            let _ = std::fs::remove_file(&partial);
        }
        saved
    }

    fn write_checked(
        path: &Path,
        label: &[u8],
        pairs: impl Iterator<Item = io::Result<Pair<K, V>>>,
    ) -> io::Result<()> {
        // A reader may have the old file of this name open, so it is not truncated.
        let _ = std::fs::remove_file(path);
        let mut hash: Sha256 = Sha256::new_with_prefix(label);
        let hashed = pairs.inspect(|pair| {
            if let Ok((key, value)) = pair {
                hash.update(key);
                hash.update(value);
            }
        });
        let mut sorted: Self = Self::write(File::create_new(path)?, hashed)?;
        sorted.file.write_all(&hash.finalize())
    }

    /// The file at `path`, if it is whole and was saved with `label`.
    pub fn open(path: &Path, label: &[u8]) -> Option<Self> {
        if !path.metadata().ok()?.is_file() {
            return None;
        }
        let file: File = File::open(path).ok()?;
        let bytes: u64 = (file.metadata().ok()?.len()).checked_sub(CHECKSUM_BYTES as u64)?;
        let mut checksum: [u8; CHECKSUM_BYTES] = [0; CHECKSUM_BYTES];
        file.read_exact_at(&mut checksum, bytes).ok()?;
        let unchecked: Self = Self {
            records: bytes / (K + V) as u64,
            ..Self::empty(file.try_clone().ok()?)
        };
        let mut sorted: Self = Self::empty(file);
        let mut hash: Sha256 = Sha256::new_with_prefix(label);
        for pair in unchecked.iter() {
            let (key, value): Pair<K, V> = pair.ok()?;
            sorted.note(key);
            hash.update(key);
            hash.update(value);
        }
        (hash.finalize()[..] == checksum).then_some(sorted)
    }

    pub fn len(&self) -> u64 {
        self.records
    }

    pub fn get(&self, key: &[u8; K]) -> io::Result<Option<[u8; V]>> {
        let pages: usize = self
            .fences
            .partition_point(|first| Key(*first) <= Key(*key));
        if pages == 0 || *key > self.last || !self.filters[pages - 1].may_contain(key) {
            return Ok(None);
        }
        let page: Vec<u8> = self.read(((pages - 1) * PAGE_RECORDS) as u64, PAGE_RECORDS)?;
        let mut range: Range<usize> = 0..page.len() / (K + V);
        while !range.is_empty() {
            let middle: usize = range.start.midpoint(range.end);
            let (found, value): Pair<K, V> = split(&page[middle * (K + V)..]);
            match Key(found).cmp(&Key(*key)) {
                Ordering::Less => range.start = middle + 1,
                Ordering::Equal => return Ok(Some(value)),
                Ordering::Greater => range.end = middle,
            }
        }
        Ok(None)
    }

    /// All records in order. It ends after an error.
    pub fn iter(&self) -> impl Iterator<Item = io::Result<Pair<K, V>>> {
        let mut next: u64 = 0;
        let mut bytes: Vec<u8> = Vec::new();
        std::iter::from_fn(move || {
            if next >= self.records {
                return None;
            }
            let at: usize = (next % PASS_RECORDS as u64) as usize;
            if at == 0 {
                match self.read(next, PASS_RECORDS) {
                    Ok(read) => bytes = read,
                    Err(cause) => {
                        next = self.records;
                        return Some(Err(cause));
                    }
                }
            }
            next += 1;
            Some(Ok(split(&bytes[at * (K + V)..])))
        })
    }

    fn empty(file: File) -> Self {
        Self {
            file,
            records: 0,
            fences: Vec::new(),
            filters: Vec::new(),
            last: [0; K],
        }
    }

    fn note(&mut self, key: [u8; K]) {
        if self.records.is_multiple_of(PAGE_RECORDS as u64) {
            self.fences.push(key);
            self.filters.push(BloomFilter::default());
        }
        if let Some(filter) = self.filters.last_mut() {
            filter.insert(&key);
        }
        self.records += 1;
        self.last = key;
    }

    /// Up to `most` records from the one numbered `first`.
    fn read(&self, first: u64, most: usize) -> io::Result<Vec<u8>> {
        let count: usize = (self.records - first).min(most as u64) as usize;
        let mut bytes: Vec<u8> = vec![0; count * (K + V)];
        self.file
            .read_exact_at(&mut bytes, first * (K + V) as u64)?;
        Ok(bytes)
    }
}

fn split<const K: usize, const V: usize>(record: &[u8]) -> Pair<K, V> {
    let mut pair: Pair<K, V> = ([0; K], [0; V]);
    pair.0.copy_from_slice(&record[..K]);
    pair.1.copy_from_slice(&record[K..K + V]);
    pair
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_saved_file_opens_only_whole_and_under_its_label() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("new/table");
        let pairs = (0..200u8).map(|n| Ok(([n, 0], [!n])));
        SortedFile::<2, 1>::save(&path, b"label", pairs).unwrap();
        let open = |label: &[u8]| SortedFile::<2, 1>::open(&path, label);
        let table = open(b"label").unwrap();
        assert_eq!(table.get(&[130, 0]).unwrap(), Some([!130]));
        assert_eq!(table.get(&[130, 1]).unwrap(), None);
        assert!(open(b"other").is_none());

        let whole = std::fs::read(&path).unwrap();
        for at in 0..whole.len() {
            let mut flipped = whole.clone();
            flipped[at] ^= 1;
            for damaged in [&flipped[..], &whole[..at]] {
                std::fs::write(&path, damaged).unwrap();
                assert!(open(b"label").is_none());
            }
        }
    }
}
