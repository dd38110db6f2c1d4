//! The records that this home has verified, kept in an append-only file that may be deleted.
//!
//! An entry is a length, a checksum, the record's id and its bytes. A file that cannot be read
//! or written only makes the next command slower.

use std::fs::File;
use std::io::{self, BufReader, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use bytes::Bytes;
use data_encoding::HEXLOWER;
use dhtfs_certs::file;
use dhtfs_home::Home;
use dhtfs_rpc::limits::MAX_RECORD_BYTES;
use dhtfs_storage::{Block, BlockId};

/// Part of the file's name, so that releases with different formats do not share one.
const VERSION: u8 = 1;
const HEADER_BYTES: usize = 8;

pub(super) struct Cache {
    path: PathBuf,
    /// Entries before this offset have been read.
    position: u64,
}

impl Cache {
    pub fn new(home: &Path, address: [u8; 16]) -> Self {
        let name = format!("{VERSION}-{}", HEXLOWER.encode(&address));
        let path = Home::at(home).catalog_cache(&name);
        Self { path, position: 0 }
    }

    /// Passes on the records that any process has added since the last call, then adds `new`.
    pub fn exchange(&mut self, new: &[Block], each: impl FnMut(BlockId, Bytes)) {
        if let Err(cause) = self.try_exchange(new, each) {
            tracing::debug!(path = ?self.path, %cause, "cannot use the catalog's cache");
        }
    }

    /// Passes on every record.
    pub fn scan(&self, each: impl FnMut(BlockId, Bytes)) {
        let path = self.path.clone();
        Self { path, position: 0 }.exchange(&[], each);
    }

    fn try_exchange(
        &mut self,
        new: &[Block],
        mut each: impl FnMut(BlockId, Bytes),
    ) -> io::Result<()> {
        let file = self.lock()?;
        let length = file.metadata()?.len();
        if length < self.position {
            self.position = 0;
        }
        let mut reader = BufReader::with_capacity(1 << 16, &file);
        reader.seek(SeekFrom::Start(self.position))?;
        while let Some((id, bytes)) = read_entry(&mut reader) {
            self.position += (HEADER_BYTES + id.as_bytes().len() + bytes.len()) as u64;
            each(id, bytes);
        }
        if self.position < length {
            file.set_len(self.position)?;
        }
        for block in new {
            let body = [&block.id().as_bytes()[..], block.bytes()].concat();
            let length = body.len() as u32;
            let checksum = crc32fast::hash(&body);
            let entry = [&length.to_le_bytes()[..], &checksum.to_le_bytes(), &body].concat();
            (&file).write_all(&entry)?;
            self.position += entry.len() as u64;
        }
        Ok(())
    }

    fn lock(&self) -> io::Result<File> {
        let directory = self.path.parent().unwrap_or(Path::new("."));
        file::create_directory(directory).map_err(io::Error::other)?;
        let mut writable = File::options();
        writable.read(true).append(true).create(true);
        if let Ok(file) = writable.open(&self.path) {
            return file.lock().map(|()| file);
        }
        // A home on a read-only disk still tells what it has seen.
        let file = File::open(&self.path)?;
        file.lock_shared().map(|()| file)
    }
}

/// `None` at the end, and at an entry that is torn or damaged.
fn read_entry(reader: &mut impl Read) -> Option<(BlockId, Bytes)> {
    let mut header = [[0; 4]; 2];
    reader.read_exact(header.as_flattened_mut()).ok()?;
    let [length, checksum] = header.map(u32::from_le_bytes);
    if length as usize > size_of::<BlockId>() + MAX_RECORD_BYTES {
        return None;
    }
    let mut body = vec![0; length as usize];
    reader.read_exact(&mut body).ok()?;
    let id = BlockId::from_bytes(*body.first_chunk()?);
    (crc32fast::hash(&body) == checksum)
        .then(|| (id, Bytes::from(body).slice(size_of::<BlockId>()..)))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::content::memory::seeded;

    fn record(byte: u8) -> Block {
        Block::record([0; 16], vec![byte; 20].into())
    }

    fn exchange(cache: &mut Cache, new: &[Block]) -> Vec<Block> {
        let mut read = Vec::new();
        cache.exchange(new, |id, bytes| {
            read.push(Block::verify(dhtfs_storage::Keyspace::Records, id, bytes).unwrap());
        });
        read
    }

    #[test]
    fn each_process_reads_what_the_others_added_once() {
        let home = tempfile::tempdir().unwrap();
        let [mut a, mut b] = [(); 2].map(|()| Cache::new(home.path(), [0; 16]));
        assert_eq!(exchange(&mut a, &[record(1)]), []);
        assert_eq!(exchange(&mut b, &[record(2)]), [record(1)]);
        assert_eq!(exchange(&mut a, &[]), [record(2)]);
        std::fs::remove_dir_all(home.path().join("cache")).unwrap();
        assert_eq!(exchange(&mut a, &[record(3)]), []);
        assert_eq!(exchange(&mut b, &[]), [record(3)]);
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn damage_costs_only_the_records_from_there_on(at in 0usize..180, flip in 1u8.., cut: bool) {
            let home = tempfile::tempdir().unwrap();
            let open = || Cache::new(home.path(), [0; 16]);
            let records = [1, 2, 3].map(record);
            exchange(&mut open(), &records);
            let mut bytes = std::fs::read(open().path).unwrap();
            bytes[at] ^= flip;
            bytes.truncate(if cut { at } else { 180 });
            std::fs::write(open().path, bytes).unwrap();

            let (kept, lost) = records.split_at(at / 60);
            prop_assert_eq!(exchange(&mut open(), lost), kept);
            prop_assert_eq!(exchange(&mut open(), &[]), records);
        }
    }
}
