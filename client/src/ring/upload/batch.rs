//! The blocks on their way to the ring, and how they are cut into requests.

use bytes::Bytes;
use dhtfs_rpc::limits::{MAX_BATCH_ITEMS, MAX_UNANNOUNCED_BYTES};
use dhtfs_storage::{Block, BlockId};

/// This many ids, with a kibibyte for the rest of the header, can be sent without a send permit.
/// That saves a claim two of its four round trips.
const MAX_CLAIM_ITEMS: usize = (MAX_UNANNOUNCED_BYTES - 1024) / size_of::<BlockId>();

/// A block to place.
pub(crate) struct Item {
    pub id: BlockId,
    /// `None` if the block can only be claimed, because its bytes are not at hand.
    pub body: Option<Bytes>,
    /// Whether the next request carries the body.
    pub sends_body: bool,
    /// Whether it is going to the node that its route names as the successor.
    pub is_to_successor: bool,
}

impl Item {
    pub fn claim(id: BlockId) -> Self {
        Self {
            id,
            body: None,
            sends_body: false,
            is_to_successor: false,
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
pub(crate) fn batches(mut items: Vec<Item>, most_bytes: usize) -> Vec<Vec<Item>> {
    // In order of id, so that a node touches each page of its index once.
    items.sort_by_key(|item| (item.sends_body, item.id));
    let mut batches: Vec<Vec<Item>> = Vec::new();
    let mut bytes = 0;
    for item in items {
        let length = if item.sends_body { item.bytes() } else { 0 };
        let most_items = if item.sends_body {
            MAX_BATCH_ITEMS
        } else {
            MAX_CLAIM_ITEMS
        };
        bytes += length;
        match batches.last_mut() {
            Some(batch)
                if batch.len() < most_items
                    && bytes <= most_bytes
                    && batch[0].sends_body == item.sends_body =>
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
