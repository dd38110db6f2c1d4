//! Bytes that are known to match their id.

use std::fmt;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{BlockId, Claim};

/// One of a store's two id spaces.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Keyspace {
    /// Data blocks and manifests, kept while someone claims them.
    Blocks,
    /// Catalog records: they have no claims, are always live and never go to the trash.
    Records,
}

impl Keyspace {
    /// Both keyspaces.
    pub const ALL: [Self; 2] = [Self::Blocks, Self::Records];

    /// Whether a row with these claims is live.
    pub(crate) fn keeps(self, claims: &[Claim]) -> bool {
        self == Self::Records || claims.iter().any(Claim::is_live)
    }
}

/// Bytes with the id that they hash to.
#[derive(Clone, PartialEq, Eq)]
pub struct Block {
    keyspace: Keyspace,
    id: BlockId,
    bytes: Bytes,
}

impl Block {
    /// Hashes `bytes` into a block for [`Keyspace::Blocks`].
    pub fn new(bytes: Bytes) -> Self {
        Self {
            keyspace: Keyspace::Blocks,
            id: BlockId::of(&bytes),
            bytes,
        }
    }

    /// Hashes `bytes` into a block for [`Keyspace::Records`]. Its id starts with `address`, so that
    /// one owner's records are neighbours on the ring.
    pub fn record(address: [u8; 16], bytes: Bytes) -> Self {
        Self {
            keyspace: Keyspace::Records,
            id: BlockId::of_record(address, &bytes),
            bytes,
        }
    }

    /// Accepts `bytes` only if they hash to `id`.
    pub fn verify(keyspace: Keyspace, id: BlockId, bytes: Bytes) -> Result<Self, Mismatch> {
        let block = match keyspace {
            Keyspace::Blocks => Self::new(bytes),
            Keyspace::Records => Self::record(id.address(), bytes),
        };
        if block.id == id {
            Ok(block)
        } else {
            Err(Mismatch { id })
        }
    }

    /// The id that the bytes hash to.
    pub fn id(&self) -> BlockId {
        self.id
    }

    /// The id space that the id belongs to.
    pub fn keyspace(&self) -> Keyspace {
        self.keyspace
    }

    /// The same as [`keyspace`](Self::keyspace).
    #[deprecated(note = "renamed to `keyspace`")]
    pub fn shelf(&self) -> Keyspace {
        self.keyspace
    }

    /// The stored bytes.
    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    /// The stored bytes.
    pub fn into_bytes(self) -> Bytes {
        self.bytes
    }
}

impl fmt::Debug for Block {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "Block({:?}, {}, {} bytes)",
            self.keyspace,
            self.id,
            self.bytes.len()
        )
    }
}

/// Bytes that do not hash to the id they came under.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("the bytes of block {id} do not match its id")]
pub struct Mismatch {
    /// The id that was expected.
    pub id: BlockId,
}
