//! Finds what one path leads to in many versions, without a round trip for each in turn.

use std::collections::HashMap;
use std::sync::Arc;
use std::thread;

use dhtfs_storage::{Block, BlockId};

use super::browser::Browser;
use crate::blocks::{BlockSource, FetchFailure, Pending};
use crate::content::Link;
use crate::error::{Error, Result};
use crate::tree::entry::Node;

/// A source that holds the root pages of some links, which are read twice in opening them.
pub(crate) struct Tops {
    source: Arc<dyn BlockSource>,
    roots: HashMap<BlockId, Result<Block, FetchFailure>>,
}

impl Tops {
    /// How many links to take at a time.
    pub const BATCH: usize = 16;

    pub fn fetch(source: Arc<dyn BlockSource>, links: &[Link]) -> Arc<Self> {
        let mut fetches: HashMap<BlockId, Pending> = HashMap::new();
        for link in links {
            fetches
                .entry(link.root())
                .or_insert_with(|| source.fetch(link.root(), 0));
        }
        let arrived = |(id, pending): (BlockId, Pending)| {
            (id, pending.wait().map_err(|cause| FetchFailure::of(&cause)))
        };
        let roots = fetches.into_iter().map(arrived).collect();
        Arc::new(Self { source, roots })
    }

    /// What `path` leads to in each of `links`, if anything.
    pub fn resolve(self: &Arc<Self>, links: &[Link], path: &[u8]) -> Vec<Result<Option<Node>>> {
        let browser: Browser = Browser::new(self.clone(), Browser::MIN_CACHE_BYTES);
        let resolve = |link: &Link| match browser.resolve(link, path) {
            Err(Error::NoSuchPath { .. }) => Ok(None),
            Err(Error::NoSuchLink { id }) => Err(Error::BlockAbsent { id }),
            resolved => resolved.map(Some),
        };
        thread::scope(|scope| {
            let start = |link| thread::Builder::new().spawn_scoped(scope, move || resolve(link));
            let started: Vec<_> = links.iter().map(start).collect();
            let joined = started.into_iter().map(|thread| {
                let ended = thread.map_err(Error::Thread)?.join();
                ended.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
            });
            joined.collect()
        })
    }
}

impl BlockSource for Tops {
    fn fetch(&self, id: BlockId, size_hint: u32) -> Pending {
        match self.roots.get(&id) {
            Some(root) => Pending::ready(root.clone().map_err(|failure| failure.error(id))),
            None => self.source.fetch(id, size_hint),
        }
    }

    fn present(&self, ids: &[BlockId]) -> Result<Vec<usize>> {
        self.source.present(ids)
    }
}
