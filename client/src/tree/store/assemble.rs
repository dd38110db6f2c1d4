//! Builds manifests, and the next cache, from entries and sealed extents in the scan's order.

use std::mem;
use std::path::PathBuf;

use dhtfs_storage::BlockId;

use super::cache::{self, Record, Stamp};
use crate::blocks::BlockSink;
use crate::content::extent::Extent;
use crate::content::frontier::MAX_HELD_BYTES;
use crate::content::page::{Pager, store_page};
use crate::content::seal::BlockRef;

use crate::content::write::{FileBuilder, file_link};
use crate::content::{Convergence, Link, LinkKind};
use crate::error::{Error, Result};
use crate::spill::{BlockSet, Scratch};
use crate::tree::entry::{Content, Directory, Entry, Node, Row};
use crate::tree::metadata::Metadata;
use crate::tree::problems::shown;
use crate::tree::read::walk::waiting_bytes;

/// What lies between the extents of files.
pub(super) enum Mark {
    Enter(Vec<u8>, Metadata),
    Leave,
    /// Starts a regular file, and drops one that was started and not ended.
    Begin(Vec<u8>, Stamp),
    /// A block of a reused file.
    Reached(BlockId),
    /// Ends a file whose extents came since `Begin`.
    End {
        metadata: Metadata,
        hard_link: Option<u64>,
        cacheable: bool,
    },
    /// Ends a reused file, or is an entry that has no extents.
    Whole(Box<Entry>),
}

impl Mark {
    pub fn heap_bytes(&self) -> usize {
        match self {
            Self::Enter(name, metadata) => name.len() + metadata.heap_bytes(),
            Self::Begin(name, _) => name.len(),
            Self::End { metadata, .. } => metadata.heap_bytes(),
            Self::Whole(entry) => size_of::<Entry>() + entry.heap_bytes(),
            Self::Leave | Self::Reached(_) => 0,
        }
    }
}

pub(super) struct Assembler<'a> {
    convergence: &'a Convergence,
    sink: &'a dyn BlockSink,
    cache: cache::Writer<'a>,
    directories: Vec<OpenDirectory>,
    name: Vec<u8>,
    file: FileBuilder,
    /// The blocks of `file`, which count only if it ends.
    file_blocks: BlockSet,
    /// Exactly the blocks that the finished entries reach.
    reached: BlockSet,
    top: Option<Node>,
}

struct OpenDirectory {
    name: Vec<u8>,
    metadata: Metadata,
    pager: Pager<Row>,
    weight: Weight,
}

/// The most memory that a reader needs on its way down through a directory.
#[derive(Default)]
struct Weight {
    /// For the entries of the unfinished page: what is below one, and those after it.
    open_page: usize,
    heaviest_page: usize,
    /// For the records that stand for pages.
    page_records: usize,
}

impl Weight {
    /// What a record that stands for a page takes, beside two names.
    const PAGE_RECORD_BYTES: usize = 512;
    /// A reader holds only one page of such records for each level.
    const MAX_PAGE_RECORDS_BYTES: usize = 4 << 20;

    fn add(&mut self, entry: &Entry, below: usize) {
        self.open_page = (self.open_page + waiting_bytes(entry)).max(below);
        self.heaviest_page = self.heaviest_page.max(self.open_page);
    }

    fn turn_page(&mut self, name_bytes: usize) {
        self.open_page = 0;
        self.page_records += Self::PAGE_RECORD_BYTES + 2 * name_bytes;
    }

    fn total(&self) -> usize {
        self.heaviest_page + self.page_records.min(Self::MAX_PAGE_RECORDS_BYTES)
    }
}

impl<'a> Assembler<'a> {
    pub fn new(
        convergence: &'a Convergence,
        sink: &'a dyn BlockSink,
        cache: cache::Writer<'a>,
        scratch: &Scratch,
    ) -> Self {
        let directories = Vec::new();
        let name = Vec::new();
        let file = FileBuilder::new();
        Self {
            convergence,
            sink,
            cache,
            directories,
            name,
            file,
            file_blocks: BlockSet::new(scratch),
            reached: BlockSet::new(scratch),
            top: None,
        }
    }

    pub fn extent(&mut self, extent: Extent) -> Result<()> {
        if let Some((id, _)) = extent.block() {
            self.reach(id);
        }
        let mut file: FileBuilder = mem::replace(&mut self.file, FileBuilder::new());
        file.push(extent, &mut |plain| self.file_page(plain))?;
        self.file = file;
        Ok(())
    }

    pub fn mark(&mut self, mark: Mark) -> Result<()> {
        match mark {
            Mark::Enter(name, metadata) => {
                self.cache.push(&Record::Enter(name.clone()));
                self.directories.push(OpenDirectory {
                    name,
                    metadata,
                    pager: Pager::new(),
                    weight: Weight::default(),
                });
            }
            Mark::Leave => self.leave()?,
            Mark::Begin(name, stamp) => {
                self.file_blocks.clear();
                self.cache.push(&Record::Begin(name.clone(), stamp));
                (self.name, self.file) = (name, FileBuilder::new());
            }
            Mark::Reached(id) => self.reach(id),
            Mark::End {
                metadata,
                hard_link,
                cacheable,
            } => {
                let builder = mem::replace(&mut self.file, FileBuilder::new());
                let file = builder.finish(&mut |plain| self.file_page(plain))?;
                let size = file.size();
                let name = mem::take(&mut self.name);
                let content = Content::File(file);
                self.add(
                    Entry {
                        name,
                        metadata,
                        content,
                        hard_link,
                    },
                    cacheable,
                    0,
                )?;
                self.cache.checkpoint(size);
            }
            Mark::Whole(entry) => self.add(*entry, true, 0)?,
        }
        Ok(())
    }

    /// The finished file or directory, and its link.
    pub fn top(&mut self) -> Result<Option<(Link, Node)>> {
        let Some(node) = self.top.take() else {
            return Ok(None);
        };
        let link = match &node.content {
            Content::File(file) => file_link(file, &mut |plain| {
                tree_page(self.convergence, self.sink, &mut self.reached, plain)
            })?,
            Content::Directory(Directory(Some(page))) => Link {
                kind: LinkKind::Directory,
                root: page.block.id,
                key: page.block.key,
            },
            _ => return Ok(None),
        };
        Ok(Some((link, node)))
    }

    /// Commits the cache, and returns the blocks that the top reaches.
    pub fn finish(mut self, superseded: &[PathBuf]) -> BlockSet {
        self.cache.commit(superseded);
        self.reached
    }

    /// Notes a block of the current file.
    fn reach(&mut self, id: BlockId) {
        self.cache.push(&Record::Block(id));
        self.file_blocks.insert(*id.as_bytes(), []);
    }

    fn file_page(&mut self, plain: Vec<u8>) -> Result<BlockRef> {
        store_page(self.convergence, self.sink, plain).inspect(|page| self.reach(page.id))
    }

    fn leave(&mut self) -> Result<()> {
        self.cache.push(&Record::Leave);
        let Some(OpenDirectory {
            name,
            metadata,
            pager,
            weight,
        }) = self.directories.pop()
        else {
            return Ok(());
        };
        if weight.total() > MAX_HELD_BYTES / 2 {
            let above = self.directories.iter().skip(1).map(|it| &it.name[..]);
            let names: Vec<&[u8]> = above.chain([&name[..]]).collect();
            let path = shown(&names.join(&b'/'));
            return Err(Error::TooNested { path });
        }
        // A link always names a page, so the top has one even when it is empty.
        let page = if pager.is_empty() && !self.directories.is_empty() {
            None
        } else {
            Some(pager.finish(&mut |plain| {
                tree_page(self.convergence, self.sink, &mut self.reached, plain)
            })?)
        };
        let content = Content::Directory(Directory(page));
        self.add(
            Entry {
                name,
                metadata,
                content,
                hard_link: None,
            },
            false,
            weight.total(),
        )
    }

    /// `below` is the [`Weight`] of what is inside the entry.
    fn add(&mut self, entry: Entry, cacheable: bool, below: usize) -> Result<()> {
        if let Content::File(_) = entry.content {
            self.reached.extend(&self.file_blocks)?;
        }
        if let (Content::File(file), true) = (&entry.content, cacheable) {
            self.cache
                .push(&Record::End(entry.metadata.clone(), file.0.clone()));
        }
        match self.directories.last_mut() {
            Some(OpenDirectory { pager, weight, .. }) => {
                if pager.is_between_pages() {
                    weight.turn_page(entry.name.len());
                }
                weight.add(&entry, below);
                let store =
                    &mut |plain| tree_page(self.convergence, self.sink, &mut self.reached, plain);
                pager.push(&Row::Entry(entry), store)?;
            }
            None => self.top = Some(entry.into()),
        }
        Ok(())
    }
}

/// Stores a page that is part of the tree whatever comes after it.
fn tree_page(
    convergence: &Convergence,
    sink: &dyn BlockSink,
    reached: &mut BlockSet,
    plain: Vec<u8>,
) -> Result<BlockRef> {
    store_page(convergence, sink, plain).inspect(|page| reached.insert(*page.id.as_bytes(), []))
}
