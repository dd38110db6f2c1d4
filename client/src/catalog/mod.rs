//! The owner's records: the union of what the ring holds and what this home has seen before.
//! `docs/format-catalog.md` specifies them.

mod cache;
mod device_id;
pub(crate) mod entry;
mod history;
pub(crate) mod index;
pub(crate) mod names;
mod order;
mod pins;
mod proposals;
mod source;
mod version;

use std::path::Path;
use std::sync::Arc;

use dhtfs_rpc::Record;
use dhtfs_storage::{Block, BlockId};
use parking_lot::Mutex;

use self::cache::Cache;
pub use self::device_id::DeviceId;
pub(crate) use self::entry::{Entry, MAX_LISTED, RootMetadata, Upload};
pub(crate) use self::history::History;
pub(crate) use self::index::{Index, PUBLICATION};
pub(crate) use self::pins::{Pin, PinnedTree, Pins};
pub(crate) use self::proposals::{Decision, Ids, Proposals};
pub use self::source::check_name;
pub(crate) use self::version::Series;
pub use self::version::Version;
use crate::error::{Error, ErrorKind, Result};
use crate::owner::Owner;
use crate::ring::{Records, Ring};

pub(crate) struct Catalog {
    pub owner: Owner,
    ring: Ring,
    known: Mutex<Known>,
}

struct Known {
    cache: Cache,
    index: Arc<Index>,
}

/// The catalog at one moment. Drop it before the catalog next changes, or the index is copied.
#[derive(Default)]
pub(crate) struct View {
    pub index: Arc<Index>,
    /// Whether every holder gave all that it has.
    pub complete: bool,
    /// Whether an acknowledged record could be missing.
    pub stale: bool,
}

impl View {
    /// Turns "not found" into "unreachable" where the catalog cannot tell.
    pub fn doubt(&self, error: Error) -> Error {
        if self.stale && error.kind() == ErrorKind::NotFound {
            Error::StaleCatalog(error.into())
        } else {
            error
        }
    }
}

impl Catalog {
    pub fn new(home: &Path, owner: Owner, ring: Ring) -> Self {
        let cache = Cache::new(home, owner.address());
        let index = Arc::default();
        Self {
            owner,
            ring,
            known: Mutex::new(Known { cache, index }),
        }
    }

    /// Fetches the records that are new.
    pub fn sync(&self) -> Result<View> {
        let before = self.local();
        let records = self
            .ring
            .records(self.owner.address(), before.digest(), &|id| before.has(id))?;
        if records.is_complete() {
            self.give_back(&before, &records);
        }
        drop(before);
        Ok(View {
            index: self.learn(&records.new),
            complete: records.is_complete(),
            stale: records.may_be_stale(),
        })
    }

    /// What this home's processes have seen, without asking the ring.
    pub fn local(&self) -> Arc<Index> {
        self.learn(&[])
    }

    /// Stores records, and says on how many nodes.
    pub fn put(&self, records: Vec<Block>, min_copies: Option<usize>) -> Result<usize> {
        let copies = self.ring.put_records(records.clone(), min_copies)?;
        self.learn(&records);
        Ok(copies)
    }

    /// Stores records that finish no number. The owner's own key signs them, so they need no
    /// device and no room on this disk.
    pub fn put_as_owner(&self, entries: impl IntoIterator<Item = Entry>) -> Result<usize> {
        self.put(self.sign(entries)?, None)
    }

    /// Stores owner-signed records, and returns whether every holder of the catalog now has them.
    /// Equal entries give equal records, so repeating it adds nothing.
    pub fn put_on_all_holders(&self, entries: impl IntoIterator<Item = Entry>) -> Result<bool> {
        let records = self.sign(entries)?;
        let ids: Vec<BlockId> = records.iter().map(Block::id).collect();
        Ok(self.put(records, Some(1)).is_ok()
            && self.ring.all_hold_records(self.owner.address(), &ids))
    }

    /// The owner-signed records of `entries`.
    pub fn sign(&self, entries: impl IntoIterator<Item = Entry>) -> Result<Vec<Block>> {
        let seal = |entry: Entry| entry.seal(&self.owner, self.owner.key()?);
        entries.into_iter().map(seal).collect()
    }

    /// Adds `records` to the cache and the index, with any that other processes have cached. They
    /// must have been verified, or signed here.
    fn learn(&self, records: &[Block]) -> Arc<Index> {
        let Known { cache, index } = &mut *self.known.lock();
        let new = records.iter().filter(|block| !index.has(&block.id()));
        let new: Vec<Block> = new.cloned().collect();
        let mut absorb = |id, bytes| {
            if let Some(record) = Record::parse(&bytes).filter(|_| !index.has(&id)) {
                Arc::make_mut(index).absorb(&self.owner, id, &record);
            }
        };
        cache.exchange(&new, &mut absorb);
        new.into_iter()
            .for_each(|block| absorb(block.id(), block.into_bytes()));
        index.clone()
    }

    /// Returns to the ring the records that all its holders have lost or withhold, so that what
    /// this home lists can also be restored without it.
    fn give_back(&self, index: &Index, records: &Records) {
        let is_lost = |id: &BlockId| index.has(id) && !records.is_held(*id);
        if !index.ids().any(is_lost) {
            return;
        }
        let mut lost = Vec::new();
        self.known.lock().cache.scan(|id, bytes| {
            lost.extend(is_lost(&id).then(|| Block::record(self.owner.address(), bytes)));
        });
        if let Err(cause) = self.ring.put_records(lost, Some(1)) {
            self.ring
                .warn(&cause.within("the ring lacks records that this home cannot give back"));
        }
    }
}
