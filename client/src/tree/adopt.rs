//! Adopting a stored file or directory: giving it a link of its own and claiming all that it
//! reaches.

use std::collections::{BTreeMap, HashSet};

use dhtfs_storage::BlockId;

use super::entry::{Content, Directory, Row};
use super::read::visit::{Role, Visitor, visit};
use crate::blocks::{BlockSink, BlockSource, Progress};
use crate::content::page::{Pager, store_page};
use crate::content::write::file_link;
use crate::content::{Convergence, Link, LinkKind};
use crate::error::{Error, Result};

const CLAIM_BATCH: usize = 8192;

/// A link that grants `content` and nothing beside it, once `sink` has claimed all its blocks.
pub(crate) fn adopt(
    source: &dyn BlockSource,
    content: &Content,
    convergence: &Convergence,
    sink: &dyn BlockSink,
    progress: &dyn Progress,
) -> Result<Link> {
    let link = link_to(content, convergence, sink)?;
    sink.flush()?;
    claim_all(source, &link, sink, progress)?;
    Ok(link)
}

/// Has `sink` claim every block that `link` reaches. It fails if one can be found nowhere.
pub(crate) fn claim_all(
    source: &dyn BlockSource,
    link: &Link,
    sink: &dyn BlockSink,
    progress: &dyn Progress,
) -> Result<()> {
    let mut claimer = Claimer {
        source,
        sink,
        progress,
        entered: HashSet::new(),
        batch: BTreeMap::new(),
    };
    visit(source, link, &mut claimer)?;
    claimer.claim()?;
    sink.flush()
}

/// A link's root is always a page, so one is stored for what lies wholly in its parent's.
fn link_to(content: &Content, convergence: &Convergence, sink: &dyn BlockSink) -> Result<Link> {
    let store = &mut |plain| store_page(convergence, sink, plain);
    let page = match content {
        Content::Directory(Directory(Some(page))) => *page,
        Content::Directory(_) => Pager::<Row>::new().finish(store)?,
        Content::File(file) => return file_link(file, store),
        _ => return Err(Error::NotPublishable),
    };
    let kind = LinkKind::Directory;
    let root = page.block.id;
    let key = page.block.key;
    Ok(Link { kind, root, key })
}

struct Claimer<'a> {
    source: &'a dyn BlockSource,
    sink: &'a dyn BlockSink,
    progress: &'a dyn Progress,
    entered: HashSet<BlockId>,
    /// In order of id, and each once: a pack is shown for each of its files.
    batch: BTreeMap<BlockId, u32>,
}

impl Claimer<'_> {
    fn claim(&mut self) -> Result<()> {
        let ids: Vec<BlockId> = self.batch.keys().copied().collect();
        for ((id, length), is_held) in std::mem::take(&mut self.batch)
            .into_iter()
            .zip(self.sink.claim(&ids)?)
        {
            // A fetch looks further than the holders, and tells absent from unreachable.
            if !is_held {
                self.sink.put(self.source.fetch(id, length).wait()?)?;
            }
            self.progress.advance(length.into());
        }
        Ok(())
    }
}

impl Visitor for Claimer<'_> {
    fn descend(&mut self, manifest: BlockId) -> bool {
        self.entered.insert(manifest)
    }

    fn block(&mut self, _: &[u8], id: BlockId, _: Role, length: u32) -> Result<()> {
        if self.progress.cancelled() {
            return Err(Error::Interrupted);
        }
        if self.batch.insert(id, length).is_none() {
            self.progress.add_total(length.into());
        }
        if self.batch.len() < CLAIM_BATCH {
            Ok(())
        } else {
            self.claim()
        }
    }

    fn unreadable(&mut self, _: &[u8], _: BlockId, error: Error) -> Result<()> {
        Err(error)
    }
}
