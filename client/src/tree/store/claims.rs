//! Holds scanned items back until the blocks they reuse are claimed, many at a time.

use dhtfs_storage::BlockId;

use super::scan::Item;
use crate::blocks::BlockSink;
use crate::error::Result;
use crate::tree::queue::Producer;

/// Blocks are claimed once this many are known, or this much waits for the answer.
const BATCH_IDS: usize = 8192;
const BATCH_BYTES: usize = 12 << 20;

pub(super) struct Claims<'a> {
    sink: &'a dyn BlockSink,
    out: Producer<Item>,
    waiting: Vec<Item>,
    bytes: usize,
    ids: Vec<BlockId>,
    /// Whether every block so far of the file on offer is still there.
    is_whole: bool,
}

impl<'a> Claims<'a> {
    pub fn new(sink: &'a dyn BlockSink, out: Producer<Item>) -> Self {
        Self {
            sink,
            out,
            waiting: Vec::new(),
            bytes: 0,
            ids: Vec::new(),
            is_whole: true,
        }
    }

    pub fn push(&mut self, item: Item) -> Result<()> {
        if let Item::Reached(id) = item {
            self.ids.push(id);
        }
        self.bytes += size_of::<Item>() + item.queued_bytes();
        self.waiting.push(item);
        if self.ids.is_empty() || self.ids.len() >= BATCH_IDS || self.bytes >= BATCH_BYTES {
            self.flush()?;
        }
        Ok(())
    }

    /// Claims, and passes on all that waits. A file that lost a block is to be read instead.
    pub fn flush(&mut self) -> Result<()> {
        let held = if self.ids.is_empty() {
            Vec::new()
        } else {
            self.sink.claim(&self.ids)?
        };
        let mut held = held.into_iter();
        self.ids.clear();
        self.bytes = 0;
        for mut item in self.waiting.drain(..) {
            match item {
                Item::Offer(..) => self.is_whole = true,
                Item::Reached(_) => self.is_whole &= held.next() == Some(true),
                Item::Reuse(entry, id) if !self.is_whole => {
                    item = Item::Read {
                        name: entry.name,
                        id,
                        prefetched_bytes: 0,
                    }
                }
                _ => {}
            }
            let bytes = item.queued_bytes();
            self.out.push(item, bytes)?;
        }
        Ok(())
    }
}
