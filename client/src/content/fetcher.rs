//! Fetches the bytes of extents, and shares each pack among the files that lie in it.
//!
//! A pack is fetched whole once several of its members are wanted. Otherwise one holder is asked for
//! the member's range alone, so that a single file, or one whose pack has left the cache, costs
//! its own size. If that answer is missing or wrong, the whole pack is fetched and verified like any
//! block.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use bytes::Bytes;
use dhtfs_storage::BlockId;
use parking_lot::Mutex;

use super::extent::Extent;
use super::frontier::FETCH_BYTES;
use super::pack::{Location, MemberRef};
use super::seal::BlockRef;
use crate::blocks::{BlockSource, FetchFailure, Pending};
use crate::error::{Error, Result};

/// A tree that has changed a little every night has its files in about a hundred runs of packs, and
/// a reader needs one pack of each at a time.
pub(crate) const TREE_CACHE_BYTES: usize = 48 << 20;
/// A pack is fetched whole once `pack_bytes / FIRST_SHARE` bytes have been asked for in ranges.
const FIRST_SHARE: u32 = 8;
/// The divisor for a pack that has been evicted from the cache, and may well be evicted again.
const LATER_SHARE: u32 = 2;
const MAX_DEMANDS: usize = 32 << 10;

/// A pack's id, and its length as a manifest states it. With the length in the key, a forged one
/// cannot make another reader's fetch of that pack fail.
type PackKey = (BlockId, u32);

/// Holds only sealed bytes, so readers with different links may share it.
pub(crate) struct Fetcher {
    limit: usize,
    table: Mutex<Table>,
}

#[derive(Default)]
struct Table {
    /// Each with the time of its last use.
    packs: HashMap<PackKey, (SharedPack, u64)>,
    by_use: BTreeMap<u64, PackKey>,
    time: u64,
    bytes: usize,
    /// Of packs that are not in `packs`.
    demands: HashMap<PackKey, Demand>,
}

#[derive(Clone, Copy, Default)]
struct Demand {
    ranged_bytes: u32,
    was_cached: bool,
}

type SharedPack = Arc<Mutex<Pack>>;

pub(crate) enum Pack {
    Fetching(Pending),
    Done(Result<Bytes, FetchFailure>),
}

/// The bytes of an extent on their way.
pub(crate) enum Arriving {
    Chunk(BlockRef, Pending),
    InPack {
        member: MemberRef,
        pack: SharedPack,
        is_first: bool,
    },
    Range(MemberRef, Pending),
}

impl Arriving {
    /// The length of the plain bytes.
    pub fn length(&self) -> u32 {
        match self {
            Self::Chunk(block, _) => block.length,
            Self::InPack { member, .. } | Self::Range(member, _) => member.identity.length,
        }
    }

    /// What it counts for against a bound on reading ahead.
    pub fn cost(&self) -> usize {
        let bytes: u32 = match self {
            Self::Chunk(block, _) => block.length,
            Self::InPack {
                member,
                is_first: true,
                ..
            } => member.location.pack_bytes,
            Self::InPack { .. } => 0,
            Self::Range(member, _) => member.location.bytes,
        };
        bytes as usize + FETCH_BYTES
    }
}

impl Fetcher {
    /// Keeps the packs that were used last, up to `cache_bytes`.
    pub fn new(cache_bytes: usize) -> Self {
        Self {
            limit: cache_bytes,
            table: Mutex::default(),
        }
    }

    /// Starts fetching `extent`, unless its bytes lie in no block. Never waits.
    pub fn fetch(&self, source: &dyn BlockSource, extent: &Extent) -> Option<Arriving> {
        match extent {
            Extent::Chunk(block) => Some(Arriving::Chunk(*block, block.fetch(source))),
            Extent::Packed(member) => Some(self.fetch_member(source, member)),
            Extent::Hole(_) | Extent::Inline(_) | Extent::Page(_) => None,
        }
    }

    pub fn fetch_member(&self, source: &dyn BlockSource, member: &MemberRef) -> Arriving {
        let location: &Location = &member.location;
        if self.table.lock().prefers_whole(location) {
            return self.in_pack(source, member);
        }
        let pending: Pending = source.fetch_range(location.pack, location.offset, location.bytes);
        Arriving::Range(*member, pending)
    }

    /// Starts fetching the pack of `member` into the cache.
    pub fn prefetch(&self, source: &dyn BlockSource, member: &MemberRef) {
        self.in_pack(source, member);
    }

    /// Waits for the plain bytes, and verifies them.
    pub fn open(&self, source: &dyn BlockSource, arriving: Arriving) -> Result<Bytes> {
        match arriving {
            Arriving::Chunk(block, pending) => block.open(pending),
            Arriving::Range(member, pending) => {
                match pending.wait().and_then(|range| member.open(range.bytes())) {
                    // No id vouches for a range, and a node that has the link could seal other bytes under its key.
                    Ok(plain) if member.identity.matches(&plain) => Ok(plain),
                    _ => self.open(source, self.in_pack(source, &member)),
                }
            }
            Arriving::InPack { member, pack, .. } => {
                let id: BlockId = member.location.pack;
                let bytes: Bytes = pack.lock().wait(id)?;
                let reason: &str = "it is shorter than its manifest states";
                let sealed = bytes.get(member.location.range());
                member.open(sealed.ok_or(Error::Malformed { id, reason })?)
            }
        }
    }

    fn in_pack(&self, source: &dyn BlockSource, member: &MemberRef) -> Arriving {
        let key: PackKey = (member.location.pack, member.location.pack_bytes);
        let mut table = self.table.lock();
        // A failure is for those who were waiting. Whoever comes later tries again.
        let has_failed = |pack: &SharedPack| {
            pack.try_lock()
                .is_some_and(|it| matches!(*it, Pack::Done(Err(_))))
        };
        let cached: Option<SharedPack> = table.remove(key).filter(|pack| !has_failed(pack));
        let is_first: bool = cached.is_none();
        let pack: SharedPack = cached.unwrap_or_else(|| {
            let (id, bytes): PackKey = key;
            let pending: Pending = source.fetch(id, bytes).at_most(bytes as usize);
            Arc::new(Mutex::new(Pack::Fetching(pending)))
        });
        table.insert(key, Arc::clone(&pack), self.limit);
        Arriving::InPack {
            member: *member,
            pack,
            is_first,
        }
    }
}

impl Table {
    /// Notes that the member at `location` is wanted, and says whether to read it from its pack.
    fn prefers_whole(&mut self, location: &Location) -> bool {
        let key: PackKey = (location.pack, location.pack_bytes);
        if self.packs.contains_key(&key) {
            return true;
        }
        let demand: &mut Demand = self.demand(key);
        demand.ranged_bytes = demand.ranged_bytes.saturating_add(location.bytes);
        if demand.was_cached {
            demand.ranged_bytes >= location.pack_bytes / LATER_SHARE
        } else {
            // Whoever wants the first member usually goes on through the rest.
            location.offset == 0 || demand.ranged_bytes >= location.pack_bytes / FIRST_SHARE
        }
    }

    fn demand(&mut self, key: PackKey) -> &mut Demand {
        if self.demands.len() >= MAX_DEMANDS {
            self.demands.clear();
        }
        self.demands.entry(key).or_default()
    }

    fn remove(&mut self, key: PackKey) -> Option<SharedPack> {
        let (pack, used): (SharedPack, u64) = self.packs.remove(&key)?;
        self.by_use.remove(&used);
        self.bytes -= cost(key);
        Some(pack)
    }

    fn insert(&mut self, key: PackKey, pack: SharedPack, limit: usize) {
        while self.bytes + cost(key) > limit
            && let Some((_, &oldest)) = self.by_use.first_key_value()
        {
            self.remove(oldest);
            *self.demand(oldest) = Demand {
                ranged_bytes: 0,
                was_cached: true,
            };
        }
        self.time += 1;
        self.packs.insert(key, (pack, self.time));
        self.by_use.insert(self.time, key);
        self.bytes += cost(key);
    }
}

fn cost((_, bytes): PackKey) -> usize {
    bytes as usize + FETCH_BYTES
}

impl Pack {
    fn wait(&mut self, id: BlockId) -> Result<Bytes> {
        let outcome: Result<Bytes, FetchFailure> =
            match std::mem::replace(self, Self::Done(Err(FetchFailure::Interrupted))) {
                Self::Done(outcome) => outcome,
                Self::Fetching(pending) => match pending.wait() {
                    Ok(block) if block.id() == id => Ok(block.into_bytes()),
                    Ok(_) => Err(FetchFailure::Damaged),
                    Err(error) => Err(FetchFailure::of(&error)),
                },
            };
        *self = Self::Done(outcome.clone());
        outcome.map_err(|failure| failure.error(id))
    }
}
