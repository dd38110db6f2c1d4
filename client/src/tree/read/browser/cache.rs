//! Blocks that have been opened or are on their way, up to a number of bytes.
//!
//! The oldest goes first, however recently it was used. Were use to count, what has been read
//! would push out what was fetched ahead and is still to be read.

use std::collections::{HashMap, VecDeque};
use std::hash::Hash;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use crate::blocks::{BlockSource, Pending};
use crate::content::frontier::FETCH_BYTES;
use crate::content::seal::BlockRef;
use crate::error::Result;

pub(super) struct Cache<K, V> {
    source: Arc<dyn BlockSource>,
    limit: usize,
    table: Mutex<Table<K, V>>,
}

struct Table<K, V> {
    /// Each with the bytes that it counts for.
    slots: HashMap<K, (SharedSlot<V>, usize)>,
    order: VecDeque<K>,
    bytes: usize,
}

type SharedSlot<V> = Arc<Mutex<Slot<V>>>;

enum Slot<V> {
    /// Not fetched yet, or the fetch failed: failures are not cached.
    Empty,
    Fetching(Pending),
    Ready(V),
}

impl<K: Clone + Eq + Hash, V: Clone> Cache<K, V> {
    pub fn new(source: Arc<dyn BlockSource>, limit: usize) -> Self {
        let table = Mutex::new(Table {
            slots: HashMap::new(),
            order: VecDeque::new(),
            bytes: 0,
        });
        Self {
            source,
            limit,
            table,
        }
    }

    /// Starts fetching `block` unless that has been done. Never waits.
    pub fn prefetch(&self, key: &K, block: &BlockRef) {
        if let Some(mut slot) = self.slot(key, block).try_lock()
            && matches!(*slot, Slot::Empty)
        {
            *slot = Slot::Fetching(block.fetch(&*self.source));
        }
    }

    /// What `decode` makes of the block, which also says how much memory that takes. Readers
    /// that want it at the same time share one fetch.
    pub fn get(
        &self,
        key: &K,
        block: &BlockRef,
        decode: impl FnOnce(Bytes) -> Result<(V, usize)>,
    ) -> Result<V> {
        let slot = self.slot(key, block);
        let mut slot = slot.lock();
        let plain = match std::mem::replace(&mut *slot, Slot::Empty) {
            Slot::Ready(value) => {
                *slot = Slot::Ready(value.clone());
                return Ok(value);
            }
            Slot::Fetching(pending) => block.open(pending)?,
            Slot::Empty => block.open(block.fetch(&*self.source))?,
        };
        let (value, bytes) = decode(plain)?;
        *slot = Slot::Ready(value.clone());
        self.table.lock().charge(key, bytes, self.limit);
        Ok(value)
    }

    fn slot(&self, key: &K, block: &BlockRef) -> SharedSlot<V> {
        let mut table = self.table.lock();
        if let Some((slot, _)) = table.slots.get(key) {
            return Arc::clone(slot);
        }
        let slot = Arc::new(Mutex::new(Slot::Empty));
        table.slots.insert(key.clone(), (Arc::clone(&slot), 0));
        table.order.push_back(key.clone());
        table.charge(key, block.length as usize, self.limit);
        slot
    }
}

impl<K: Eq + Hash, V> Table<K, V> {
    fn charge(&mut self, key: &K, bytes: usize, limit: usize) {
        if let Some((_, charged)) = self.slots.get_mut(key) {
            self.bytes -= *charged;
            *charged = bytes + FETCH_BYTES;
            self.bytes += *charged;
        }
        while self.bytes > limit
            && let Some(oldest) = self.order.pop_front()
        {
            self.bytes -= self.slots.remove(&oldest).map_or(0, |(_, bytes)| bytes);
        }
    }
}
