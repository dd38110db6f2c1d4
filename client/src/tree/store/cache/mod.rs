//! What the last upload of a path stored for each file, so that unchanged ones are not read.
//!
//! The cache is a stream in the order of the scan, which reads it alongside the directories and
//! never holds more than a frame. Frames are sealed, each under a key for its place in its file:
//! from the first damaged one on, the cache reads as empty. So what an interrupted upload wrote is
//! a cache too, of the files that it finished.
//!
//! The cache only saves reading. Whether a block is in the ring is always asked of the ring.

pub(crate) mod files;
pub(crate) mod trust;
pub(crate) mod volume;

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use bytes::{Buf, Bytes, BytesMut};
use dhtfs_storage::BlockId;
use rustix::fs::Stat;

use self::files::CacheFiles;
use self::volume::Volume;
use crate::blocks::Progress;
use crate::content::layout::{Flaw, Input, put_bytes, put_number};
use crate::content::page::Record as _;
use crate::content::{Convergence, extent::Extent, seal};
use crate::error::Error;
use crate::tree::metadata::{Metadata, Timestamp};

const MAGIC: &[u8; 16] = b"dhtfs-cache-v2\0\0";
const FRAME_BYTES: usize = 256 << 10;
/// A frame and the largest record that can end it.
const MAX_FRAME_BYTES: usize = 2 << 20;
/// A frame also ends with the file that brings the bytes read since the last frame to this. It
/// bounds what an upload that is killed has read in vain.
const CHECKPOINT_BYTES: u64 = 64 << 10;

/// What changes whenever a file does. Programs can set the modification time but not the change
/// time. The device number may differ after a reboot, so `origin` stands in its place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Stamp {
    /// Among which files the inode number is unique: see [`Volume::origin`].
    pub origin: u64,
    pub size: u64,
    pub inode: u64,
    pub modified: Timestamp,
    pub changed: Timestamp,
}

impl Stamp {
    pub fn of(stat: &Stat, volume: &Volume) -> Self {
        let modified = Timestamp::modified(stat);
        let changed = Timestamp::changed(stat);
        Self {
            origin: volume.origin(changed),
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
                put_number(out, stamp.origin);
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
                let origin = input.number()?;
                let size = input.number()?;
                let inode = input.number()?;
                let modified = Timestamp::read(input)?;
                let changed = Timestamp::read(input)?;
                Self::Begin(
                    name,
                    Stamp {
                        origin,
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

/// An open cache file and the keys of its frames.
struct Frames<'a> {
    file: File,
    path: PathBuf,
    convergence: &'a Convergence,
    salt: [u8; 16],
    count: u64,
}

impl Frames<'_> {
    fn next_key(&mut self) -> [u8; 32] {
        self.count += 1;
        let label = [&MAGIC[..], &self.salt, &self.count.to_le_bytes()].concat();
        self.convergence.derive(&label)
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

/// Follows a scan through one earlier cache.
pub(super) struct Reader<'a> {
    path: PathBuf,
    frames: Option<Frames<'a>>,
    frame: Bytes,
    peeked: Option<Record>,
    /// How far the scan is inside directories that the cache lacks.
    astray: usize,
    has_matched: bool,
}

impl<'a> Reader<'a> {
    pub fn open(path: &Path, convergence: &'a Convergence) -> Option<Self> {
        let mut file = File::open(path).ok()?;
        let mut header = [[0; 16]; 2];
        file.read_exact(header.as_flattened_mut()).ok()?;
        let frames = Frames {
            file,
            path: path.to_owned(),
            convergence,
            salt: header[1],
            count: 0,
        };
        (header[0] == *MAGIC).then(|| Self {
            path: path.to_owned(),
            frames: Some(frames),
            frame: Bytes::new(),
            peeked: None,
            astray: 0,
            has_matched: false,
        })
    }

    /// The cache's path if it matched any file of the scan, which shows it to be an older cache of
    /// the same tree.
    pub fn into_superseded(self) -> Option<PathBuf> {
        self.has_matched.then_some(self.path)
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
        let is_found = self.seek(
            name,
            |record| matches!(record, Record::Begin(_, found) if *found == stamp),
        );
        self.has_matched |= is_found;
        is_found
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
    files: Option<&'a CacheFiles>,
    frames: Option<Frames<'a>>,
    frame: Vec<u8>,
    /// The bytes read for the files that have ended in `frame`.
    unsaved_bytes: u64,
    progress: &'a dyn Progress,
}

impl<'a> Writer<'a> {
    pub fn create(
        files: Option<&'a CacheFiles>,
        convergence: &'a Convergence,
        progress: &'a dyn Progress,
    ) -> Self {
        let mut writer = Self {
            files,
            frames: None,
            frame: Vec::new(),
            unsaved_bytes: 0,
            progress,
        };
        if let Some(Err(error)) = files.map(|files| writer.begin(files, convergence)) {
            writer.give_up(error);
        }
        writer
    }

    fn begin(&mut self, files: &CacheFiles, convergence: &'a Convergence) -> io::Result<()> {
        let mut salt = [0; 16];
        aws_lc_rs::rand::fill(&mut salt).map_err(io::Error::other)?;
        let (file, path) = files.create_partial(&salt)?;
        let frames = self.frames.insert(Frames {
            file,
            path,
            convergence,
            salt,
            count: 0,
        });
        frames.file.write_all([*MAGIC, salt].as_flattened())
    }

    pub fn push(&mut self, record: &Record) {
        if self.frames.is_some() {
            record.write(&mut self.frame);
            if self.frame.len() >= FRAME_BYTES {
                self.flush();
            }
        }
    }

    /// Notes that the file which has just ended took reading `bytes`.
    pub fn checkpoint(&mut self, bytes: u64) {
        self.unsaved_bytes = self.unsaved_bytes.saturating_add(bytes);
        if self.unsaved_bytes >= CHECKPOINT_BYTES {
            self.flush();
        }
    }

    /// Replaces the earlier caches. It is not synced: a torn one only costs reading again.
    pub fn commit(&mut self, superseded: &[PathBuf]) {
        self.flush();
        if let (Some(files), Some(frames)) = (self.files, &self.frames) {
            match files.complete(&frames.path, superseded) {
                Ok(()) => self.frames = None,
                Err(error) => self.give_up(error),
            }
        }
    }

    fn flush(&mut self) {
        self.unsaved_bytes = 0;
        let plain = std::mem::take(&mut self.frame);
        if let Some(frames) = &mut self.frames
            && !plain.is_empty()
            && let Err(error) = frames.write(plain)
        {
            self.give_up(error);
        }
    }

    /// Removes what was written, since the disk may be full and the upload needs it more.
    fn give_up(&mut self, error: io::Error) {
        if let Some(frames) = self.frames.take() {
            // If it stays, a later upload removes it.
            let _ = std::fs::remove_file(frames.path);
        }
        if let Some(files) = self.files {
            let error = Error::io("write the cache", files.directory(), error);
            let consequence = "the next upload will read these files again";
            self.progress.warning(&error.within(consequence));
        }
    }
}

impl Drop for Writer<'_> {
    /// An upload that fails leaves the next one what it has finished.
    fn drop(&mut self) {
        self.flush();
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
