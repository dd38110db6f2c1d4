//! The first half of a search: reading each distinct directory page once, and keeping the little of it
//! that matters.

use bytes::Bytes;
use dhtfs_rpc::codec;
use dhtfs_storage::BlockId;
use serde::{Deserialize, Serialize};

use super::Pattern;
use crate::blocks::{BlockSource, FetchFailure, Progress};
use crate::content::frontier::{self, Frontier};
use crate::content::seal::BlockRef;
use crate::error::{Error, Result};
use crate::spill::{BlockSet, Scratch, SpillMap, Spool};
use crate::tree::entry::{Content, Directory, Entry};
use crate::tree::read::walk::{Event, Rows, Step};

const READ_AHEAD_BYTES: usize = 24 << 20;

/// A row that may match, or that leads on. It has no key, so it may lie in a temporary file.
#[derive(Serialize, Deserialize)]
pub(super) enum Lead {
    /// The rows from this name on.
    Page {
        first: Vec<u8>,
        id: BlockId,
    },
    Directory {
        name: Vec<u8>,
        bytes: u64,
        top: Option<BlockId>,
    },
    Other {
        name: Vec<u8>,
        bytes: u64,
    },
}

/// The leads of each page that has been read.
pub(super) struct Summaries<'a> {
    pattern: &'a Pattern,
    entered: BlockSet,
    /// Where in `spool` each page's leads are.
    places: SpillMap<32, 8>,
    spool: Spool,
    /// Why the last page that could not be read could not. There may be any number of them.
    pub failure: FetchFailure,
}

enum Item<'a> {
    Unread(Box<Rows>, &'a Pattern),
    Read(BlockId, Result<Vec<u8>>),
}

impl<'a> Summaries<'a> {
    pub fn new(pattern: &'a Pattern, scratch: &Scratch) -> Self {
        Self {
            pattern,
            entered: BlockSet::new(scratch),
            places: SpillMap::new(scratch),
            spool: Spool::new(scratch),
            failure: FetchFailure::Unreachable,
        }
    }

    /// Reads the pages below `tops` that have not been read.
    pub fn add(
        &mut self,
        source: &dyn BlockSource,
        tops: &[Directory],
        progress: &dyn Progress,
    ) -> Result<()> {
        let unread = |top: &Directory| Some(Item::Unread(Rows::top(top.0?).into(), self.pattern));
        let items: Vec<Item> = tops.iter().filter_map(unread).collect();
        let mut frontier: Frontier<Item> = Frontier::new(source, items, READ_AHEAD_BYTES);
        let entered: &mut BlockSet = &mut self.entered;
        let mut is_new = |id: BlockId| {
            let is_new: bool = !matches!(entered.get(id.as_bytes()), Ok(Some(_)));
            if is_new {
                entered.insert(*id.as_bytes(), []);
            }
            is_new
        };
        while let Some(item) = frontier.next_among(&mut is_new) {
            if progress.cancelled() {
                return Err(Error::Interrupted);
            }
            match item {
                Item::Read(id, Ok(leads)) => {
                    let place: u64 = self.spool.push(&leads);
                    self.places.insert(*id.as_bytes(), place.to_le_bytes());
                }
                Item::Read(_, Err(cause @ (Error::Interrupted | Error::UnknownFormat { .. }))) => {
                    return Err(cause);
                }
                Item::Read(_, Err(cause)) => self.failure = FetchFailure::of(&cause),
                Item::Unread(..) => {}
            }
        }
        Ok(())
    }

    /// `None` if the page could not be read.
    pub fn leads(&self, page: BlockId) -> Result<Option<Vec<Lead>>> {
        let Some(place) = self.places.get(page.as_bytes())? else {
            return Ok(None);
        };
        Ok(codec::decode(&self.spool.get(u64::from_le_bytes(place))?).ok())
    }
}

impl frontier::Step for Item<'_> {
    fn page(&self) -> Option<&BlockRef> {
        match self {
            Self::Unread(rows, _) => Some(rows.block()),
            Self::Read(..) => None,
        }
    }

    fn expand(self, plain: Result<Bytes>) -> Vec<Self> {
        let Self::Unread(rows, pattern) = self else {
            return vec![self];
        };
        let id: BlockId = rows.block().id;
        let steps: Vec<Step> = match plain.and_then(|plain| rows.steps(&plain)) {
            Ok(steps) => steps,
            Err(cause) => return vec![Self::Read(id, Err(cause))],
        };
        let mut leads: Vec<Lead> = Vec::new();
        let mut below: Vec<Self> = Vec::new();
        for step in steps {
            match step {
                Step::Rows(rows) => {
                    leads.push(Lead::Page {
                        first: rows.first().to_vec(),
                        id: rows.block().id,
                    });
                    below.push(Self::Unread(rows, pattern));
                }
                Step::Event(Event::Begin(entry)) => {
                    let Entry { name, content, .. } = *entry;
                    let bytes: u64 = content.size();
                    if let Content::Directory(Directory(page)) = content {
                        leads.push(Lead::Directory {
                            name,
                            bytes,
                            top: page.map(|it| it.block.id),
                        });
                        below.extend(page.map(|it| Self::Unread(Rows::top(it).into(), pattern)));
                    } else if pattern.may_match(&name, false) {
                        leads.push(Lead::Other { name, bytes });
                    }
                }
                Step::Event(_) | Step::Extents { .. } => {}
            }
        }
        below.insert(0, Self::Read(id, Ok(codec::encode(&leads))));
        below
    }

    fn heap_bytes(&self) -> usize {
        match self {
            Self::Unread(rows, _) => size_of::<Rows>() + 2 * rows.first().len(),
            Self::Read(_, leads) => leads.as_ref().map_or(0, Vec::len),
        }
    }
}
