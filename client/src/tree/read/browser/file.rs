//! Reads a file at any offset, and fetches further ahead the longer the reads follow each other.

use std::collections::VecDeque;

use bytes::Bytes;
use parking_lot::Mutex;

use super::{Browser, Extents, Share, Shared};
use crate::content::File;
use crate::content::extent::Extent;
use crate::content::page::PageRef;
use crate::error::Result;

/// A read this near the last one goes on from it: the kernel's reads overtake each other.
const NEAR_BYTES: u64 = 2 << 20;
/// The read-ahead, as a multiple of what has been read in a row.
const RAMP: u64 = 4;
const MAX_EXTENTS_AHEAD: usize = 256;

pub(super) static ZEROS: [u8; 128 << 10] = [0; 128 << 10];

/// One reader's way through a file. It holds none of the file's bytes.
pub struct OpenFile {
    browser: Browser,
    file: File,
    /// Nothing beyond this is fetched ahead.
    horizon: u64,
    run: Mutex<Run>,
}

/// Reads that follow each other.
#[derive(Default)]
struct Run {
    end: u64,
    bytes: u64,
    /// The ends of the extents that have been asked for and not yet read.
    ahead: VecDeque<u64>,
    share: Option<Share>,
}

impl Browser {
    /// Opens a file, fetching nothing yet.
    pub fn open(&self, file: File) -> OpenFile {
        OpenFile {
            browser: self.clone(),
            horizon: file.size(),
            file,
            run: Mutex::default(),
        }
    }

    fn extents(&self, page: PageRef, level: u8) -> Result<Extents> {
        self.0.extents.get(&(page, level), &page.block, |plain| {
            let mut end = 0u64;
            let placed = |extent: Extent| {
                let start = end;
                end = end.saturating_add(extent.length());
                (start, extent)
            };
            let extents: Extents = page
                .records(&plain, level)?
                .into_iter()
                .map(placed)
                .collect();
            let bytes = size_of_val(&*extents) + plain.len();
            Ok((extents, bytes))
        })
    }
}

impl OpenFile {
    /// Says that nothing from `end` on will be read.
    pub fn until(mut self, end: u64) -> Self {
        self.horizon = self.horizon.min(end);
        self
    }

    /// Between one and `most` verified bytes from `offset` on, or none at the file's end.
    pub fn read(&self, offset: u64, most: u64) -> Result<Bytes> {
        if offset >= self.file.size() || most == 0 {
            return Ok(Bytes::new());
        }
        let (start, extent) = self.extent_at(offset)?;
        let end = start + extent.length();
        let length = most.min(end - offset);
        let part = |bytes: Bytes| {
            bytes
                .slice((offset - start) as usize..)
                .slice(..length as usize)
        };
        let chunks = &self.browser.0.chunks;
        match extent {
            Extent::Chunk(block) => {
                chunks.prefetch(&block, &block);
                self.read_ahead(offset, length, end);
                let keep = |plain| Ok((plain, block.length as usize));
                chunks.get(&block, &block, keep).map(part)
            }
            Extent::Packed(member) => {
                let Shared { source, packs, .. } = &*self.browser.0;
                packs
                    .open(&**source, packs.fetch_member(&**source, &member))
                    .map(part)
            }
            Extent::Inline(bytes) => Ok(part(bytes.into())),
            Extent::Hole(_) | Extent::Page(_) => Ok(Bytes::from_static(
                &ZEROS[..length.min(ZEROS.len() as u64) as usize],
            )),
        }
    }

    /// The first offset from `offset` on that lies in a hole, or in data. The file's size if
    /// there is none.
    pub fn seek(&self, mut offset: u64, to_hole: bool) -> Result<u64> {
        if to_hole && self.file.size() == self.file.data_bytes() {
            return Ok(self.file.size());
        }
        while offset < self.file.size() {
            let (start, extent) = self.extent_at(offset)?;
            if matches!(extent, Extent::Hole(_)) == to_hole {
                return Ok(offset);
            }
            offset = start + extent.length();
        }
        Ok(self.file.size())
    }

    /// The extent, never a page, that holds a byte of the file, and where it starts.
    fn extent_at(&self, offset: u64) -> Result<(u64, Extent)> {
        let mut start = 0;
        let mut extent = self.file.0.clone();
        let mut level = 0;
        while let Extent::Page(page) = extent {
            let extents = self.browser.extents(page, level)?;
            let before = extents.partition_point(|(at, _)| *at <= offset - start);
            let (at, inner) =
                (extents[..before].last()).ok_or_else(|| page.block.malformed("it is empty"))?;
            (start, extent, level) = (start + at, inner.clone(), level + 1);
        }
        Ok((start, extent))
    }

    fn read_ahead(&self, offset: u64, length: u64, extent_end: u64) {
        let mut run = self.run.lock();
        if offset.abs_diff(run.end) > NEAR_BYTES {
            *run = Run::default();
        }
        run.end = run.end.max(offset + length);
        run.bytes = run.bytes.saturating_add(length);
        while run.ahead.front().is_some_and(|&end| end <= extent_end) {
            run.ahead.pop_front();
        }
        let share = run.share.take().unwrap_or_else(|| self.browser.share());
        let window = run.bytes.saturating_mul(RAMP).min(share.bytes() as u64);
        let mut next = run.ahead.back().copied().unwrap_or(extent_end);
        // A page that cannot be read is reported by the read that needs it.
        while next < self.horizon
            && run.ahead.len() < MAX_EXTENTS_AHEAD
            && let Ok((start, extent)) = self.extent_at(next)
            && start + extent.length() <= extent_end.saturating_add(window)
        {
            if let Extent::Chunk(block) = &extent {
                self.browser.0.chunks.prefetch(block, block);
            }
            next = start + extent.length();
            run.ahead.push_back(next);
        }
        run.share = (!run.ahead.is_empty()).then_some(share);
    }
}
