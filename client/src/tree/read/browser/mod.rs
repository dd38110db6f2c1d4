//! Reading trees in any order, for many readers at once, within one bound on memory.

mod cache;
mod entries;
mod file;
mod neighbours;
mod tar;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use bytes::Bytes;

use self::cache::Cache;
pub use self::entries::Entries;
pub use self::file::OpenFile;
use self::neighbours::Neighbours;
use super::browse::{descend, resolve};
use super::walk::{Rows, Step};
use crate::blocks::BlockSource;
use crate::content::Link;
use crate::content::extent::Extent;
use crate::content::fetcher::Fetcher;
use crate::content::page::PageRef;
use crate::content::seal::BlockRef;
use crate::error::Result;
use crate::tree::entry::Node;

const MAX_READ_AHEAD_BYTES: usize = 32 << 20;

/// Looks up, lists and reads through a cache. Clones share it.
///
/// What is cached is sealed, or found only by its id and its key together, so one reader's link grants
/// another reader nothing.
#[derive(Clone)]
pub struct Browser(Arc<Shared>);

struct Shared {
    source: Arc<dyn BlockSource>,
    chunks: Cache<BlockRef, Bytes>,
    packs: Fetcher,
    neighbours: Neighbours,
    /// A file's pages, with their levels.
    extents: Cache<(PageRef, u8), Extents>,
    rows: Cache<Rows, Arc<[Step]>>,
    /// How far all readers together may read ahead. Each that does has a clone.
    read_ahead: Arc<usize>,
}

/// The extents of a page, each with its offset in it.
type Extents = Arc<[(u64, Extent)]>;

/// One reader's part of the read-ahead, which shrinks as others come.
struct Share(Arc<usize>);

impl Browser {
    /// With less, a reader's chunk could be pushed out by its own read-ahead.
    pub const MIN_CACHE_BYTES: usize = 16 << 20;

    /// A browser that keeps about `cache_bytes` of blocks, those on their way included.
    pub fn new(source: Arc<dyn BlockSource>, cache_bytes: usize) -> Self {
        let eighth = cache_bytes.max(Self::MIN_CACHE_BYTES) / 8;
        Self(Arc::new(Shared {
            chunks: Cache::new(Arc::clone(&source), 5 * eighth),
            packs: Fetcher::new(eighth + eighth / 2),
            neighbours: Neighbours::default(),
            extents: Cache::new(Arc::clone(&source), eighth / 2),
            rows: Cache::new(Arc::clone(&source), eighth),
            read_ahead: Arc::new(3 * eighth),
            source,
        }))
    }

    /// What `path` leads to inside `link`. Symbolic links are not followed.
    pub fn resolve(&self, link: &Link, path: &[u8]) -> Result<Node> {
        let root: Node = resolve(&*self.0.source, link, None, b"")?;
        descend(root, path, |directory, name| self.lookup(directory, name))
    }

    fn share(&self) -> Share {
        Share(Arc::clone(&self.0.read_ahead))
    }
}

impl Share {
    fn bytes(&self) -> usize {
        let readers = Arc::strong_count(&self.0) - 1;
        (*self.0 / readers.max(1)).min(MAX_READ_AHEAD_BYTES)
    }
}
