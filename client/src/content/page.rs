//! Manifest pages: a long list of records as a tree of sealed blocks with content-defined fan-out.

use std::mem;

use super::layout::{Flaw, Input};
use super::seal::{BlockRef, Convergence};
use crate::blocks::BlockSink;
use crate::error::{Error, Result};

pub(crate) const FIRST_VERSION: u8 = 1;
/// Of a page that names a packed file. All others keep the first, which every release reads.
pub(crate) const PACKED_VERSION: u8 = 2;
const HEADER_BYTES: usize = 2;
const MIN_PAGE_BYTES: usize = 16 << 10;
/// How far past its minimum a page runs, on average.
const PAGE_SPREAD_BYTES: u32 = 48 << 10;
/// A page ends with the record that takes it this far.
const FULL_PAGE_BYTES: usize = 256 << 10;
/// Readers refuse more, which bounds what one page can decode to.
const MAX_RECORDS: usize = 32 << 10;
/// Readers refuse a list with more levels of pages.
const MAX_LEVELS: u8 = 12;

/// How much a file or a tree holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Totals {
    /// Entries of every kind, at any depth.
    pub entries: u64,
    /// Entries other than directories.
    pub files: u64,
    /// The sizes of regular files.
    pub bytes: u64,
    /// The same without holes.
    pub data: u64,
}

impl Totals {
    /// Sums stop at the largest value, so a forged total cannot wrap to a small one.
    pub(crate) fn plus(self, other: Self) -> Self {
        Self {
            entries: self.entries.saturating_add(other.entries),
            files: self.files.saturating_add(other.files),
            bytes: self.bytes.saturating_add(other.bytes),
            data: self.data.saturating_add(other.data),
        }
    }
}

/// A page, and what its records must add up to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct PageRef {
    pub block: BlockRef,
    pub totals: Totals,
}

impl PageRef {
    /// Decodes this page, which lies `level` pages below the top of its list.
    pub fn records<R: Record>(&self, plain: &[u8], level: u8) -> Result<Vec<R>> {
        if level >= MAX_LEVELS {
            return Err(self.block.malformed("its pages are nested too deeply"));
        }
        let (records, totals) = decode(&self.block, plain)?;
        if totals != self.totals || (records.is_empty() && level > 0) {
            return Err(self
                .block
                .malformed("it does not hold what its parent states"));
        }
        Ok(records)
    }
}

/// An element of a paged list.
pub(crate) trait Record: Sized {
    /// Tells this list's pages from others.
    const KIND: u8;

    /// The record that stands for a page whose first record is named `first`.
    fn for_page(first: Vec<u8>, page: PageRef) -> Self;

    /// What the list is sorted by; empty if it is not sorted.
    fn name(&self) -> &[u8];

    fn totals(&self) -> Totals;

    /// The lowest version of a page that may hold it.
    fn version(&self) -> u8;

    /// Whether it must share a page with the record before it. No two such follow each other.
    fn clings(&self) -> bool {
        false
    }

    fn write(&self, out: &mut Vec<u8>);

    fn read(input: &mut Input) -> Result<Self, Flaw>;

    /// Checks what must hold for a record in a page, given the one before it.
    fn check(&self, previous: Option<&Self>) -> Result<(), Flaw>;
}

/// The records of a page and their sum.
pub(crate) fn decode<R: Record>(block: &BlockRef, plain: &[u8]) -> Result<(Vec<R>, Totals)> {
    let (version, mut input) = match *plain {
        [
            version @ FIRST_VERSION..=PACKED_VERSION,
            kind,
            ref rest @ ..,
        ] if kind == R::KIND => (version, Input(rest)),
        [found, _, ..] if !(FIRST_VERSION..=PACKED_VERSION).contains(&found) => {
            return Err(Error::UnknownFormat {
                id: block.id,
                what: "manifest version",
                found,
            });
        }
        _ => return Err(block.malformed("it is not a manifest of the expected kind")),
    };
    let mut records = Vec::new();
    let mut totals = Totals::default();
    while !input.is_empty() {
        if records.len() == MAX_RECORDS {
            return Err(block.malformed("it has too many records"));
        }
        let record = R::read(&mut input).map_err(|flaw| block.malformed(flaw))?;
        record
            .check(records.last())
            .map_err(|flaw| block.malformed(flaw))?;
        if record.version() > version {
            return Err(block.malformed("it has a record that its version does not allow"));
        }
        totals = totals.plus(record.totals());
        records.push(record);
    }
    Ok((records, totals))
}

/// Seals a page and sends it on its way.
pub(crate) type StorePage<'a> = &'a mut dyn FnMut(Vec<u8>) -> Result<BlockRef>;

pub(crate) fn store_page(
    convergence: &Convergence,
    sink: &dyn BlockSink,
    plain: Vec<u8>,
) -> Result<BlockRef> {
    let (reference, block) = if plain.first() == Some(&PACKED_VERSION) {
        convergence.seal_quickly(plain)?
    } else {
        convergence.seal(plain)?
    };
    sink.put_manifest(block)?;
    Ok(reference)
}

/// Builds a paged list, holding one unfinished page per level.
pub(crate) struct Pager<R> {
    levels: Vec<Level>,
    records: std::marker::PhantomData<R>,
}

#[derive(Default)]
struct Level {
    plain: Vec<u8>,
    first: Vec<u8>,
    totals: Totals,
    records: usize,
    /// The page ends here if another record follows.
    complete: bool,
}

impl<R: Record> Pager<R> {
    pub fn new() -> Self {
        Self {
            levels: Vec::new(),
            records: std::marker::PhantomData,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.levels.is_empty()
    }

    /// Whether the next record would start another page.
    pub fn is_between_pages(&self) -> bool {
        self.levels.first().is_some_and(|level| level.complete)
    }

    pub fn push(&mut self, record: &R, store: StorePage) -> Result<()> {
        self.push_at(0, record, store)
    }

    /// Stores what is left and returns the top page.
    pub fn finish(mut self, store: StorePage) -> Result<PageRef> {
        let mut height = 0;
        while height + 1 < self.levels.len() {
            self.close(height, store)?;
            height += 1;
        }
        let top = self.levels.pop().unwrap_or_default();
        let plain = if top.plain.is_empty() {
            vec![FIRST_VERSION, R::KIND]
        } else {
            top.plain
        };
        Ok(PageRef {
            block: store(plain)?,
            totals: top.totals,
        })
    }

    fn push_at(&mut self, height: usize, record: &R, store: StorePage) -> Result<()> {
        if height == self.levels.len() {
            self.levels.push(Level::default());
        } else if self.levels[height].complete && !record.clings() {
            self.close(height, store)?;
        }
        let level = &mut self.levels[height];
        if level.plain.is_empty() {
            level.plain = vec![FIRST_VERSION, R::KIND];
            level.first = record.name().to_vec();
        }
        level.plain[0] = level.plain[0].max(record.version());
        let start = level.plain.len();
        record.write(&mut level.plain);
        level.totals = level.totals.plus(record.totals());

        level.records += 1;

        let written = &level.plain[start..];
        // An upload must fail rather than acknowledge what no reader takes.
        R::read(&mut Input(written)).map_err(|reason| Error::Unreadable { reason })?;
        let identity = if record.name().is_empty() {
            written
        } else {
            record.name()
        };
        let mut hash = crc32fast::Hasher::new_with_initial(height as u32);
        hash.update(identity);
        let is_boundary = ((hash.finalize() % PAGE_SPREAD_BYTES) as usize) < written.len();
        let length = level.plain.len() - HEADER_BYTES;
        // One record more may cling to the last.
        let is_full = length >= FULL_PAGE_BYTES || level.records >= MAX_RECORDS - 1;
        level.complete |= is_full || (length >= MIN_PAGE_BYTES && is_boundary);
        Ok(())
    }

    fn close(&mut self, height: usize, store: StorePage) -> Result<()> {
        let Level {
            plain,
            first,
            totals,
            ..
        } = mem::take(&mut self.levels[height]);
        let page = PageRef {
            block: store(plain)?,
            totals,
        };
        self.push_at(height + 1, &R::for_page(first, page), store)
    }
}
