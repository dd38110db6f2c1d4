//! Reads a range of a file in order, fetching only the blocks that it touches.

use std::collections::VecDeque;
use std::io::Write;
use std::ops::Range;

use bytes::Bytes;

use super::extent::{Extent, File};
use super::fetcher::{Arriving, Fetcher};
use super::frontier::{FETCH_BYTES, Frontier, Step};
use super::seal::BlockRef;
use crate::blocks::{BlockSource, Progress};
use crate::error::{Error, Result};

const READ_AHEAD_BYTES: usize = 32 << 20;
const PAGES_AHEAD_BYTES: usize = 1 << 20;

static ZEROS: [u8; 64 << 10] = [0; 64 << 10];

/// Writes `length` bytes of `file` from `offset`, or as many as there are, and returns the count.
pub fn read_range(
    source: &dyn BlockSource,
    file: &File,
    offset: u64,
    length: Option<u64>,
    out: &mut dyn Write,
    progress: &dyn Progress,
) -> Result<u64> {
    let end = offset
        .saturating_add(length.unwrap_or(u64::MAX))
        .min(file.size());
    let total = end.saturating_sub(offset);
    progress.add_total(total);
    for bytes in Reader::new(source, file, offset..end) {
        if progress.cancelled() {
            return Err(Error::Interrupted);
        }
        let bytes = bytes?;
        out.write_all(&bytes).map_err(Error::Output)?;
        progress.advance(bytes.len() as u64);
    }
    out.flush().map_err(Error::Output)?;
    Ok(total)
}

/// The verified bytes of a range of a file, piece by piece. It ends after the first error.
pub struct Reader<'a> {
    source: &'a dyn BlockSource,
    fetcher: Fetcher,
    parts: Frontier<'a, Result<Part>>,
    ahead: VecDeque<(Ahead, usize)>,
    ahead_bytes: usize,
    read_ahead: usize,
}

/// The non-empty range of an extent that is to be read.
struct Part {
    extent: Extent,
    wanted: Range<u64>,
    level: u8,
}

enum Ahead {
    Zeros(u64),
    Ready(Result<Bytes>),
    Fetching(Arriving, Range<usize>),
}

impl<'a> Reader<'a> {
    /// Reads the part of `range` that lies within `file`.
    pub fn new(source: &'a dyn BlockSource, file: &File, range: Range<u64>) -> Self {
        let parts = clip([file.0.clone()], &range, 0);
        Self {
            source,
            fetcher: Fetcher::new(0),
            parts: Frontier::new(source, parts, PAGES_AHEAD_BYTES),
            ahead: VecDeque::new(),
            ahead_bytes: 0,
            read_ahead: READ_AHEAD_BYTES,
        }
    }

    fn fetch_ahead(&mut self) {
        while self.ahead_bytes < self.read_ahead {
            let (ahead, bytes) = match self.parts.next() {
                None => return,
                Some(Err(error)) => (Ahead::Ready(Err(error)), 0),
                Some(Ok(Part { extent, wanted, .. })) => {
                    let slice = wanted.start as usize..wanted.end as usize;
                    match extent {
                        Extent::Hole(_) => (Ahead::Zeros(wanted.end - wanted.start), 0),
                        Extent::Inline(bytes) => {
                            let length = bytes.len();
                            (Ahead::Ready(Ok(Bytes::from(bytes).slice(slice))), length)
                        }
                        stored => {
                            let Some(arriving) = self.fetcher.fetch(self.source, &stored) else {
                                continue;
                            };
                            let bytes = arriving.cost();
                            (Ahead::Fetching(arriving, slice), bytes)
                        }
                    }
                }
            };
            self.ahead_bytes += bytes + FETCH_BYTES;
            self.ahead.push_back((ahead, bytes + FETCH_BYTES));
        }
    }
}

impl Iterator for Reader<'_> {
    type Item = Result<Bytes>;

    fn next(&mut self) -> Option<Result<Bytes>> {
        self.fetch_ahead();
        let (ahead, bytes) = self.ahead.pop_front()?;
        self.ahead_bytes -= bytes;
        let result = match ahead {
            Ahead::Ready(result) => result,
            Ahead::Fetching(arriving, slice) => self
                .fetcher
                .open(self.source, arriving)
                .map(|all| all.slice(slice)),
            Ahead::Zeros(length) => {
                let now = length.min(ZEROS.len() as u64);
                if now < length {
                    self.ahead.push_front((Ahead::Zeros(length - now), 0));
                }
                Ok(Bytes::from_static(&ZEROS[..now as usize]))
            }
        };
        if result.is_err() {
            self.ahead.clear();
            self.read_ahead = 0;
        }
        Some(result)
    }
}

impl Step for Result<Part> {
    fn page(&self) -> Option<&BlockRef> {
        match self {
            Ok(Part {
                extent: Extent::Page(page),
                ..
            }) => Some(&page.block),
            _ => None,
        }
    }

    fn expand(self, plain: Result<Bytes>) -> Vec<Self> {
        let Ok(Part {
            extent: Extent::Page(page),
            wanted,
            level,
        }) = self
        else {
            return vec![self];
        };
        match plain.and_then(|plain| page.records(&plain, level)) {
            Ok(extents) => clip(extents, &wanted, level + 1),
            Err(error) => vec![Err(error)],
        }
    }

    fn heap_bytes(&self) -> usize {
        self.as_ref().map_or(0, |part| part.extent.heap_bytes())
    }
}

/// The parts of consecutive `extents` that lie in `range`.
fn clip(
    extents: impl IntoIterator<Item = Extent>,
    range: &Range<u64>,
    level: u8,
) -> Vec<Result<Part>> {
    let mut parts = Vec::new();
    let mut start = 0u64;
    for extent in extents {
        let length = extent.length();
        let wanted = range.start.saturating_sub(start)..range.end.saturating_sub(start).min(length);
        if !wanted.is_empty() {
            parts.push(Ok(Part {
                extent,
                wanted,
                level,
            }));
        }
        start = start.saturating_add(length);
    }
    parts
}
