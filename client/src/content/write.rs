//! Stores a stream of bytes as a file.

use std::convert::Infallible;
use std::io::Read;
use std::thread;

use super::chunk::Chunker;
use super::extent::{Extent, File};
use super::link::{Link, LinkKind};
use super::page::{Pager, StorePage, store_page};
use super::seal::Convergence;
use super::sealing::{Sealed, Sealing};
use crate::blocks::{BlockSink, Progress};
use crate::error::{Error, Result};

/// Stores all that `reader` gives and returns its link and length. Everything is durable when
/// this returns.
pub fn store_reader(
    reader: &mut dyn Read,
    convergence: &Convergence,
    sink: &dyn BlockSink,
    progress: &dyn Progress,
) -> Result<(Link, u64)> {
    let store: StorePage = &mut |plain| store_page(convergence, sink, plain);
    let mut builder = FileBuilder::new();
    thread::scope(|scope| {
        let mut sealing = Sealing::<Infallible>::start(scope, convergence, sink)?;
        let mut chunker = Chunker::new(convergence.seed());
        let mut ended = false;
        while !ended {
            let count = chunker.fill(reader).map_err(Error::Input)?;
            // Checked after the read: the signal that stops us may also have ended the producer.
            if progress.cancelled() {
                return Err(Error::Interrupted);
            }
            ended = count == 0;
            while let Some(piece) = chunker.next(ended) {
                sealing.push(piece);
            }
            while let Some(Sealed::Extent(extent)) = sealing.pop(ended)? {
                builder.push(extent, store)?;
            }
            progress.advance(count as u64);
        }
        Ok(())
    })?;
    let file = builder.finish(store)?;
    let link = file_link(&file, store)?;
    sink.flush()?;
    if progress.cancelled() {
        return Err(Error::Interrupted);
    }
    Ok((link, file.size()))
}

/// Collects a file's extents. A file of one extent needs no page.
pub(crate) struct FileBuilder {
    only: Option<Extent>,
    pager: Pager<Extent>,
}

impl FileBuilder {
    pub fn new() -> Self {
        Self {
            only: None,
            pager: Pager::new(),
        }
    }

    pub fn push(&mut self, extent: Extent, store: StorePage) -> Result<()> {
        if let Some(first) = self.only.take() {
            self.pager.push(&first, store)?;
        } else if self.pager.is_empty() {
            self.only = Some(extent);
            return Ok(());
        }
        self.pager.push(&extent, store)
    }

    pub fn finish(self, store: StorePage) -> Result<File> {
        Ok(File(match self.only {
            Some(extent) => extent,
            None if self.pager.is_empty() => Extent::Inline(Vec::new()),
            None => Extent::Page(self.pager.finish(store)?),
        }))
    }
}

/// The link to `file`. A link always names a page, so one is stored if the file has none.
pub(crate) fn file_link(file: &File, store: StorePage) -> Result<Link> {
    let page = match &file.0 {
        Extent::Page(page) => *page,
        extent => {
            let mut pager = Pager::new();
            if extent.length() > 0 {
                pager.push(extent, store)?;
            }
            pager.finish(store)?
        }
    };
    Ok(Link {
        kind: LinkKind::File,
        root: page.block.id,
        key: page.block.key,
    })
}
