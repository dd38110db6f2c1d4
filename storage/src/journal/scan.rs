//! Reading a segment's entries in order, and finding the next one after damage.

use std::{io, ops::Range};

use bytes::Bytes;

use super::{
    Entry, HEADER, Position, Segment, SegmentName,
    entry::{MARKER_BYTES, PREFIX_BYTES, Unknown},
};
use crate::{
    Error, Result,
    disk::{Disk, File, Mode, is_damage},
    limits::MAX_ROW_BODY_BYTES,
};

const WINDOW_BYTES: usize = 256 << 10;

/// What an unreadable sector takes with it.
const PAGE_BYTES: usize = 4 << 10;

pub(crate) enum Found {
    Entry(Position, Entry),
    /// Bytes that are no entry.
    Gap(Range<u32>),
}

/// Walks a segment up to the length it should have. What cannot be read is a gap.
pub(crate) struct Scanner<'a> {
    disk: &'a dyn Disk,
    name: SegmentName,
    file: Option<Box<dyn File>>,
    /// The length that the segment should have.
    end: u32,
    /// How much of that is there.
    readable: u32,
    offset: u32,
    window: Vec<u8>,
    window_start: u32,
}

impl<'a> Scanner<'a> {
    /// Starts at `offset`, which is zero or the start of an entry.
    pub fn new(disk: &'a dyn Disk, segment: &Segment, offset: u32) -> Result<Self> {
        let name = segment.name;
        let end = segment.end();
        let (file, readable) = match disk.open(&name.path(), Mode::Read) {
            Ok(file) => (Some(file), name.stat(disk)?.len.min(end.into()) as u32),
            Err(error) if is_damage(&error) => (None, 0),
            Err(error) => return Err(disk.error("read", &name.path(), error)),
        };
        let offset = offset.max(HEADER.len() as u32).min(end);
        Ok(Self {
            disk,
            name,
            file,
            end,
            readable,
            offset,
            window: Vec::new(),
            window_start: 0,
        })
    }

    /// Where the next entry should start.
    pub fn offset(&self) -> u32 {
        self.offset
    }

    pub fn next(&mut self) -> Result<Option<Found>> {
        let start = self.offset;
        if start >= self.end {
            return Ok(None);
        }
        if let Some(entry) = self.entry_at(start)? {
            let len = (entry.head_bytes() + entry.body_bytes()) as u32;
            self.offset = start.saturating_add(len).min(self.end);
            return Ok(Some(Found::Entry(
                Position {
                    segment: self.name.number,
                    offset: start,
                },
                entry,
            )));
        }
        self.offset = self.next_entry_after(start)?;
        Ok(Some(Found::Gap(start..self.offset)))
    }

    /// Whether the body that follows `entry` is whole and passes its checksum.
    pub fn body_is_intact(&mut self, entry: &Entry) -> Result<bool> {
        let Some(body) = entry.state.as_ref().and_then(|state| state.body) else {
            return Ok(false);
        };
        let mut checksum = crc32fast::Hasher::new();
        let mut offset = body.at.offset;
        let mut left = entry.body_bytes();
        while left > 0 {
            let bytes = self.bytes_at(offset, 1)?;
            let bytes = &bytes[..left.min(bytes.len())];
            if bytes.is_empty() {
                return Ok(false);
            }
            checksum.update(bytes);
            offset += bytes.len() as u32;
            left -= bytes.len();
        }
        Ok(checksum.finalize() == body.checksum)
    }

    /// The body that follows `entry`, if it is one that the index keeps a copy of.
    pub fn inline_body(&mut self, entry: &Entry) -> Result<Option<Bytes>> {
        let len = entry.body_bytes();
        match entry.state.as_ref().and_then(|state| state.body) {
            Some(body) if body.inline && len <= MAX_ROW_BODY_BYTES => Ok(self
                .bytes_at(body.at.offset, len)?
                .get(..len)
                .map(Bytes::copy_from_slice)),
            _ => Ok(None),
        }
    }

    fn next_entry_after(&mut self, start: u32) -> Result<u32> {
        let salt = self.name.salt;
        let mut offset = start + 1;
        loop {
            let bytes = self.bytes_at(offset, PREFIX_BYTES)?;
            if bytes.len() < PREFIX_BYTES {
                return Ok(self.end);
            }
            match bytes
                .windows(MARKER_BYTES)
                .position(|at| at[0] == salt[0] && *at == salt[..MARKER_BYTES])
            {
                None => offset += (bytes.len() - MARKER_BYTES + 1) as u32,
                Some(skip) => {
                    offset += skip as u32;
                    if self.entry_at(offset)?.is_some() {
                        return Ok(offset);
                    }
                    offset += 1;
                }
            }
        }
    }

    fn entry_at(&mut self, offset: u32) -> Result<Option<Entry>> {
        let name = self.name;
        let prefix = self.bytes_at(offset, PREFIX_BYTES)?;
        let Some(len) =
            Entry::stated_len(prefix).filter(|_| prefix.starts_with(&name.salt[..MARKER_BYTES]))
        else {
            return Ok(None);
        };
        let Some(head) = self.bytes_at(offset, len)?.get(..len) else {
            return Ok(None);
        };
        Entry::decode(head, &name, offset).map_err(|Unknown(what, version)| Error::Newer {
            path: self.disk.root().join(name.path()),
            what,
            version: version.into(),
        })
    }

    /// The bytes from `offset` on: at least `len` of them, unless the file ends first.
    fn bytes_at(&mut self, offset: u32, len: usize) -> Result<&[u8]> {
        let left = self.readable.saturating_sub(offset) as usize;
        let Some(file) = self.file.as_deref().filter(|_| left > 0) else {
            return Ok(&[]);
        };
        let skip = offset
            .checked_sub(self.window_start)
            .map(|skip| skip as usize);
        if let Some(skip) = skip.filter(|skip| skip + len.min(left) <= self.window.len()) {
            return Ok(&self.window[skip..]);
        }
        self.window_start = offset;
        self.window.resize(left.min(WINDOW_BYTES), 0);
        read_around_damage(file, offset.into(), &mut self.window)
            .map_err(|error| self.disk.error("read", &self.name.path(), error))?;
        Ok(&self.window)
    }
}

/// Fills `buffer`, with zeros in place of the pages that the disk cannot give.
fn read_around_damage(file: &dyn File, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
    match file.read_at(offset, buffer) {
        Err(error) if is_damage(&error) => {}
        result => return result,
    }
    let to_page_end = PAGE_BYTES - offset as usize % PAGE_BYTES;
    let (first, rest) = buffer.split_at_mut(to_page_end.min(buffer.len()));
    let mut offset = offset;
    for page in [first].into_iter().chain(rest.chunks_mut(PAGE_BYTES)) {
        match file.read_at(offset, page) {
            Err(error) if is_damage(&error) => page.fill(0),
            result => result?,
        }
        offset += page.len() as u64;
    }
    Ok(())
}
