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
use crate::content::sealing::Sealed;
use crate::content::write::{FileBuilder, file_link};
use crate::content::{Convergence, Link, LinkKind};
use crate::error::{Error, Result};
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

pub(super) struct Assembler<'a> {
    convergence: &'a Convergence,
    sink: &'a dyn BlockSink,
    cache: cache::Writer<'a>,
    directories: Vec<OpenDirectory>,
    name: Vec<u8>,
    file: FileBuilder,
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
            top: None,
        }
    }

    pub fn take(&mut self, sealed: Sealed<Mark>) -> Result<()> {
        match sealed {
            Sealed::Extent(extent) => {
                if let Extent::Chunk(block) = &extent {
                    self.cache.push(&Record::Block(block.id));
                }
                let store = &mut file_pages(self.convergence, self.sink, &mut self.cache);
                self.file.push(extent, store)?;
            }
            Sealed::Mark(Mark::Enter(name, metadata)) => {
                self.cache.push(&Record::Enter(name.clone()));
                self.directories.push(OpenDirectory {
                    name,
                    metadata,
                    pager: Pager::new(),
                    weight: Weight::default(),
                });
            }
            Sealed::Mark(Mark::Leave) => self.leave()?,
            Sealed::Mark(Mark::Begin(name, stamp)) => {
                self.cache.push(&Record::Begin(name.clone(), stamp));
                (self.name, self.file) = (name, FileBuilder::new());
            }
            Sealed::Mark(Mark::Reached(id)) => self.cache.push(&Record::Block(id)),
            Sealed::Mark(Mark::End {
                metadata,
                hard_link,
                cacheable,
            }) => {
                let builder = mem::replace(&mut self.file, FileBuilder::new());
                let file = builder.finish(&mut file_pages(
                    self.convergence,
                    self.sink,
                    &mut self.cache,
                ))?;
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
            Sealed::Mark(Mark::Whole(entry)) => self.add(*entry, true, 0)?,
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
                store_page(self.convergence, self.sink, plain)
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

    pub fn commit_cache(mut self, superseded: &[PathBuf]) {
        self.cache.commit(superseded);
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
            Some(pager.finish(&mut |plain| store_page(self.convergence, self.sink, plain))?)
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
                let store = &mut |plain| store_page(self.convergence, self.sink, plain);
                pager.push(&Row::Entry(entry), store)?;
            }
            None => self.top = Some(entry.into()),
        }
        Ok(())
    }
}

/// Stores the pages of a file, noting each in the cache among the blocks that the file reaches.
fn file_pages(
    convergence: &Convergence,
    sink: &dyn BlockSink,
    cache: &mut cache::Writer,
) -> impl FnMut(Vec<u8>) -> Result<BlockRef> {
    move |plain| {
        store_page(convergence, sink, plain).inspect(|page| cache.push(&Record::Block(page.id)))
    }
}
