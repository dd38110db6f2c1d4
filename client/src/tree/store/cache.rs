//! What the last upload of a path stored for each file, so that unchanged ones are not read.
//!
//! The cache is a stream in the order of the scan, which reads it alongside the directories and
//! never holds more than a frame. Frames are sealed, each under a key for its place in its file:
//! from the first damaged one on, the cache reads as empty.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use bytes::{Buf, Bytes, BytesMut};
use data_encoding::HEXLOWER;
use dhtfs_storage::BlockId;
use rustix::fs::Stat;

use crate::blocks::Progress;
use crate::content::layout::{Flaw, Input, put_bytes, put_number};
use crate::content::page::Record as _;
use crate::content::{Convergence, extent::Extent, seal};
use crate::error::Error;
use crate::tree::metadata::{Metadata, Timestamp};

const MAGIC: &[u8; 16] = b"dhtfs-cache-v1\0\0";
const FRAME_BYTES: usize = 256 << 10;
/// A frame and the largest record that can end it.
const MAX_FRAME_BYTES: usize = 2 << 20;

/// What changes whenever a file does. Programs can set the modification time but not the change
/// time. The device number is left out because it may differ after a reboot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Stamp {
    pub size: u64,
    pub inode: u64,
    pub modified: Timestamp,
    pub changed: Timestamp,
}

impl Stamp {
    pub fn of(stat: &Stat) -> Self {
        let (modified, changed) = (Timestamp::modified(stat), Timestamp::changed(stat));
        Self {
            size: stat.st_size as u64,
            inode: stat.st_ino,
            modified,
            changed,
        }
    }
}

#[derive(Debug, PartialEq)]
pub(super) enum Record {
    Enter(Vec<u8>),
    Leave,
    /// Starts a file. It counts only if its blocks are followed by `End`.
    Begin(Vec<u8>, Stamp),
    Block(BlockId),
    End(Metadata, Extent),
}

impl Record {
    fn write(&self, out: &mut Vec<u8>) {
        match self {
            Self::Enter(name) => {
                out.push(0);
                put_bytes(out, name);
            }
            Self::Leave => out.push(1),
            Self::Begin(name, stamp) => {
                out.push(2);
                put_bytes(out, name);
                put_number(out, stamp.size);
                put_number(out, stamp.inode);
                stamp.modified.write(out);
                stamp.changed.write(out);
            }
            Self::Block(id) => {
                out.push(3);
                out.extend_from_slice(id.as_bytes());
            }
            Self::End(metadata, extent) => {
                out.push(4);
                metadata.write(out);
                extent.write(out);
            }
        }
    }

    fn read(input: &mut Input) -> Result<Self, Flaw> {
        Ok(match input.byte()? {
            0 => Self::Enter(input.bytes()?.to_vec()),
            1 => Self::Leave,
            2 => {
                let name = input.bytes()?.to_vec();
                let (size, inode) = (input.number()?, input.number()?);
                let (modified, changed) = (Timestamp::read(input)?, Timestamp::read(input)?);
                Self::Begin(
                    name,
                    Stamp {
                        size,
                        inode,
                        modified,
                        changed,
                    },
                )
            }
            3 => Self::Block(BlockId::from_bytes(input.array()?)),
            4 => Self::End(Metadata::read(input)?, Extent::read(input)?),
            _ => return Err("a record is of an unknown kind"),
        })
    }
}

/// The cache file of one source under one secret.
pub(super) struct Location<'a> {
    path: PathBuf,
    convergence: &'a Convergence,
}

impl<'a> Location<'a> {
    pub fn new(directory: &Path, source: &Path, convergence: &'a Convergence) -> Self {
        let source = BlockId::of(source.as_os_str().as_bytes());
        let name = convergence.derive(&[&MAGIC[..], source.as_bytes()].concat());
        Self {
            path: directory.join("files").join(HEXLOWER.encode(&name[..16])),
            convergence,
        }
    }
}

/// An open cache file and the keys of its frames.
struct Frames<'a> {
    file: File,
    location: &'a Location<'a>,
    salt: [u8; 16],
    count: u64,
}

impl Frames<'_> {
    fn next_key(&mut self) -> [u8; 32] {
        self.count += 1;
        let label = [&MAGIC[..], &self.salt, &self.count.to_le_bytes()].concat();
        self.location.convergence.derive(&label)
    }

    fn read(&mut self) -> Option<Bytes> {
        let mut length = [0; 4];
        self.file.read_exact(&mut length).ok()?;
        let length = Some(u32::from_le_bytes(length) as usize).filter(|&n| n <= MAX_FRAME_BYTES)?;
        let mut sealed = BytesMut::zeroed(length);
        self.file.read_exact(&mut sealed).ok()?;
        seal::decrypt(&self.next_key(), sealed, MAX_FRAME_BYTES).ok()
    }

    fn write(&mut self, plain: Vec<u8>) -> io::Result<()> {
        let sealed = seal::encrypt(&self.next_key(), plain, false).map_err(io::Error::other)?;
        self.file.write_all(&(sealed.len() as u32).to_le_bytes())?;
        self.file.write_all(&sealed)
    }
}

/// Follows a scan through the previous cache.
pub(super) struct Reader<'a> {
    frames: Option<Frames<'a>>,
    frame: Bytes,
    peeked: Option<Record>,
    /// How far the scan is inside directories that the cache lacks.
    astray: usize,
}

impl<'a> Reader<'a> {
    pub fn open(location: Option<&'a Location>) -> Self {
        let frames = location.and_then(|location| {
            let mut file = File::open(&location.path).ok()?;
            let mut header = [[0; 16]; 2];
            file.read_exact(header.as_flattened_mut()).ok()?;
            (header[0] == *MAGIC).then_some(Frames {
                file,
                location,
                salt: header[1],
                count: 0,
            })
        });
        Self {
            frames,
            frame: Bytes::new(),
            peeked: None,
            astray: 0,
        }
    }

    pub fn enter(&mut self, name: &[u8]) {
        if !self.seek(name, |record| matches!(record, Record::Enter(_))) {
            self.astray += 1;
        }
    }

    pub fn leave(&mut self) {
        match self.astray {
            0 => self.skip_directory(),
            _ => self.astray -= 1,
        }
    }

    /// Whether this file is here with this stamp. If so, [`rest_of_file`](Self::rest_of_file)
    /// gives its records.
    pub fn find(&mut self, name: &[u8], stamp: Stamp) -> bool {
        self.seek(
            name,
            |record| matches!(record, Record::Begin(_, found) if *found == stamp),
        )
    }

    pub fn rest_of_file(&mut self) -> Option<Record> {
        self.peeked = self.next();
        self.peeked
            .take_if(|record| matches!(record, Record::Block(_) | Record::End(..)))
    }

    fn seek(&mut self, name: &[u8], fits: impl Fn(&Record) -> bool) -> bool {
        while self.astray == 0
            && let Some(record) = self.next()
        {
            let order = match &record {
                Record::Enter(found) | Record::Begin(found, _) => found[..].cmp(name),
                Record::Leave => std::cmp::Ordering::Greater,
                Record::Block(_) | Record::End(..) => continue,
            };
            if order.is_gt() {
                self.peeked = Some(record);
                break;
            } else if order.is_eq() && fits(&record) {
                return true;
            } else if matches!(record, Record::Enter(_)) {
                self.skip_directory();
            }
        }
        false
    }

    fn skip_directory(&mut self) {
        let mut open = 1;
        while open > 0 {
            match self.next() {
                Some(Record::Enter(_)) => open += 1,
                Some(Record::Leave) => open -= 1,
                Some(_) => {}
                None => return,
            }
        }
    }

    fn next(&mut self) -> Option<Record> {
        if let Some(record) = self.peeked.take() {
            return Some(record);
        }
        let frames = self.frames.as_mut()?;
        if self.frame.is_empty() {
            self.frame = frames.read().unwrap_or_default();
        }
        let mut input = Input(&self.frame);
        let record = Record::read(&mut input).ok();
        self.frame.advance(self.frame.len() - input.0.len());
        if record.is_none() {
            self.frames = None;
        }
        record
    }
}

/// Writes the next cache. If that fails, the upload goes on without.
pub(super) struct Writer<'a> {
    frames: Option<Frames<'a>>,
    frame: Vec<u8>,
    progress: &'a dyn Progress,
}

impl<'a> Writer<'a> {
    pub fn create(location: Option<&'a Location>, progress: &'a dyn Progress) -> Self {
        let frames = location.and_then(|location| {
            let warn = |e| progress.warning(&Error::io("write the cache", &location.path, e));
            Self::begin(location).map_err(warn).ok().flatten()
        });
        Self {
            frames,
            frame: Vec::new(),
            progress,
        }
    }

    /// `None` if another upload of the same source is writing.
    fn begin(location: &'a Location) -> io::Result<Option<Frames<'a>>> {
        let path = location.path.with_extension("new");
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(path.parent().unwrap_or(&path))?;
        let mut options = OpenOptions::new();
        let mut file = options
            .write(true)
            .create(true)
            .truncate(false)
            .mode(0o600)
            .open(&path)?;
        // The other upload may also have renamed this file between our open and our lock.
        let inode = file.metadata()?.ino();
        if file.try_lock().is_err() || !fs::metadata(&path).is_ok_and(|now| now.ino() == inode) {
            return Ok(None);
        }
        let mut salt = [0; 16];
        aws_lc_rs::rand::fill(&mut salt).map_err(io::Error::other)?;
        file.set_len(0)?;
        file.write_all([*MAGIC, salt].as_flattened())?;
        Ok(Some(Frames {
            file,
            location,
            salt,
            count: 0,
        }))
    }

    pub fn push(&mut self, record: &Record) {
        if self.frames.is_some() {
            record.write(&mut self.frame);
            if self.frame.len() >= FRAME_BYTES {
                self.flush(|_| Ok(()));
            }
        }
    }

    /// Replaces the previous cache. It is not synced: a torn one only costs reading again.
    pub fn commit(&mut self) {
        self.flush(|path| fs::rename(path.with_extension("new"), path));
        self.frames = None;
    }

    fn flush(&mut self, then: impl FnOnce(&Path) -> io::Result<()>) {
        let Some(frames) = &mut self.frames else {
            return;
        };
        let path = &frames.location.path;
        let plain = std::mem::take(&mut self.frame);
        if let Err(error) = frames.write(plain).and_then(|()| then(path)) {
            self.progress
                .warning(&Error::io("write the cache", path, error));
            self.abandon();
        }
    }

    fn abandon(&mut self) {
        if let Some(frames) = self.frames.take() {
            // If it stays, the next upload writes over it.
            let _ = fs::remove_file(frames.location.path.with_extension("new"));
        }
    }
}

impl Drop for Writer<'_> {
    fn drop(&mut self) {
        self.abandon();
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::content::memory::seeded;

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn a_record_that_decodes_survives_being_written_again(
            bytes in prop::collection::vec(prop_oneof![0u8..5, any::<u8>()], 0..80),
        ) {
            if let Ok(record) = Record::read(&mut Input(&bytes)) {
                let mut again = Vec::new();
                record.write(&mut again);
                prop_assert_eq!(Record::read(&mut Input(&again)), Ok(record));
            }
        }
    }
}
