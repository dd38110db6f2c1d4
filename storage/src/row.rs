//! What callers hand to a store, and what it tells them back.

use serde::{Deserialize, Serialize};

use crate::{Block, BlockId, Claim, Keyspace};

/// What a store knows about one id.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Row {
    /// The block's id.
    pub id: BlockId,
    /// The length of the body, also after it was lost or dropped.
    pub bytes: u32,
    /// Whether there is a body that is not known to be bad.
    pub present: bool,
    /// One claim per owner and device, sorted.
    pub claims: Vec<Claim>,
}

impl Row {
    /// Whether the block is to be kept.
    pub fn is_live(&self, keyspace: Keyspace) -> bool {
        keyspace.keeps(&self.claims)
    }
}

/// A change to one row: a body, claims and releases, or both.
#[derive(Debug, Clone)]
pub struct Write {
    /// The row to change.
    pub id: BlockId,
    /// The body, if the caller has it. Its id must be `id`.
    pub body: Option<Block>,
    /// Claims and releases to merge into the row.
    pub claims: Vec<Claim>,
}

/// What became of one [`Write`].
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outcome {
    /// The store has the body, with these claims after the merge. If none is live, it is trash.
    Held(Vec<Claim>),
    /// The store has no good body; it has these claims after the merge.
    Missing(Vec<Claim>),
    /// Nothing was written: there is no room, or the write would pass [`crate::MAX_CLAIMS`] or
    /// [`crate::MAX_ACCOUNTS`].
    Full,
}

/// A summary of the rows in a span that are both present and live, with their live claims.
///
/// Two stores that agree on those rows give equal fingerprints.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fingerprint {
    /// A digest of the ids and live claims.
    pub digest: [u8; 16],
    /// How many rows there are.
    pub count: u64,
    /// The total length of their bodies.
    pub bytes: u64,
}

/// How much a store holds.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    /// Blocks that are live and present.
    pub blocks: u64,
    /// The total length of those blocks.
    pub bytes: u64,
    /// Records that are present.
    pub records: u64,
    /// The total length of the bodies that have no live claim.
    pub trash_bytes: u64,
    /// The size of the journal and the index.
    pub disk_bytes: u64,
    /// Live rows, in both keyspaces, that have no good body.
    pub wanted: u64,
    /// Whether new blocks are being refused for want of room.
    pub full: bool,
}
