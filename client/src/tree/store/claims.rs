//! Holds scanned items back until the blocks they reuse are claimed, many at a time.

use dhtfs_storage::BlockId;

use super::scan::Item;
use crate::blocks::BlockSink;
use crate::error::Result;
use crate::tree::queue::Producer;

/// Blocks are claimed once this many are known, or this much waits for the answer.
const BATCH_IDS: usize = 8192;
const BATCH_BYTES: usize = 12 << 20;
/// Items go on in groups of this many, since waking the reading thread costs more than most do.
const GROUP_ITEMS: usize = 512;

pub(super) struct Claims<'a> {
    sink: &'a dyn BlockSink,
    out: Producer<Item>,
    waiting: Vec<Item>,
    bytes: usize,
    /// The blocks that have to be claimed.
    ids: Vec<BlockId>,
    /// For each block in `waiting`, whether it is among `ids`.
    is_asked: Vec<bool>,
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
            is_asked: Vec::new(),
            is_whole: true,
        }
    }

    pub fn push(&mut self, item: Item) -> Result<()> {
        if let Item::Reached(id) = item {
            let is_asked: bool = !self.sink.is_inherited(id)?;
            self.ids.extend(is_asked.then_some(id));
            self.is_asked.push(is_asked);
        }
        let is_read: bool = matches!(item, Item::Read { .. });
        self.bytes += size_of::<Item>() + item.queued_bytes();
        self.waiting.push(item);
        let is_due: bool = if self.ids.is_empty() {
            is_read || self.waiting.len() >= GROUP_ITEMS
        } else {
            self.ids.len() >= BATCH_IDS
        };
        if is_due || self.bytes >= BATCH_BYTES {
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
        let mut is_asked = self.is_asked.drain(..);
        let mut items = self.waiting.drain(..).map(|mut item| {
            match item {
                Item::Offer(..) => self.is_whole = true,
                Item::Reached(_) => {
                    self.is_whole &= is_asked.next() == Some(false) || held.next() == Some(true);
                }
                Item::Reuse(entry, id) if !self.is_whole => {
                    item = Item::Read {
                        name: entry.name,
                        id,
                        prefetched_bytes: 0,
                    }
                }
                _ => {}
            }
            let bytes: usize = item.queued_bytes();
            (item, bytes)
        });
        while items.len() > 0 {
            self.out.push_all(items.by_ref().take(GROUP_ITEMS))?;
        }
        Ok(())
    }
}
