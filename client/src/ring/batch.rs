//! The blocks on their way to the ring, and how they are cut into requests.

use bytes::Bytes;
use dhtfs_rpc::limits::MAX_BATCH_ITEMS;
use dhtfs_storage::{Block, BlockId};

/// A block to place.
pub(super) struct Item {
    pub id: BlockId,
    pub body: Option<Bytes>,
    /// Whether the next request carries the body.
    pub send: bool,
    /// Whether it is going to the node that its route names as the successor.
    pub direct: bool,
}

impl Item {
    pub fn claim(id: BlockId) -> Self {
        Self {
            id,
            body: None,
            send: false,
            direct: false,
        }
    }

    pub fn put(block: Block) -> Self {
        Self {
            body: Some(block.bytes().clone()),
            ..Self::claim(block.id())
        }
    }

    pub fn bytes(&self) -> usize {
        self.body.as_ref().map_or(0, Bytes::len)
    }
}

/// Cuts `items` into requests, each with all of its bodies or none.
pub(super) fn batches(mut items: Vec<Item>, most_bytes: usize) -> Vec<Vec<Item>> {
    items.sort_by_key(|item| item.send);
    let mut batches: Vec<Vec<Item>> = Vec::new();
    let mut bytes = 0;
    for item in items {
        let length = if item.send { item.bytes() } else { 0 };
        bytes += length;
        match batches.last_mut() {
            Some(batch)
                if batch.len() < MAX_BATCH_ITEMS
                    && bytes <= most_bytes
                    && batch[0].send == item.send =>
            {
                batch.push(item);
            }
            _ => {
                bytes = length;
                batches.push(vec![item]);
            }
        }
    }
    batches
}
