//! Block ids, and the one place that computes them.

use std::{fmt, str::FromStr};

use data_encoding::{HEXLOWER, HEXLOWER_PERMISSIVE};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

const DOMAIN: &[u8] = b"dhtfs-block-v1";
const PIECE_BYTES: usize = 16 << 10;

/// A pass over the SIMD lanes costs the same however many are filled, so fewer pieces than this
/// are hashed one by one.
const FEWEST_LANES: usize = 2;

/// The start of an id: short enough to send a million, and long enough that few blocks share one.
pub type IdPrefix = [u8; 6];

/// The name of a block: a point on the ring's circle that follows from the block's bytes.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct BlockId([u8; 32]);

impl BlockId {
    /// The first id.
    pub const MIN: Self = Self([0; 32]);
    /// The last id.
    pub const MAX: Self = Self([0xff; 32]);

    /// The id with these bytes, most significant first.
    pub const fn from_bytes(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }

    /// The id's bytes, most significant first.
    pub const fn as_bytes(&self) -> &[u8; 32] {
        &self.0
    }

    /// The id's first bytes.
    pub fn prefix(&self) -> IdPrefix {
        std::array::from_fn(|at| self.0[at])
    }

    /// The id after this one, unless this is the last.
    pub fn next(&self) -> Option<Self> {
        let mut bytes = self.0;
        let carry_stops = bytes.iter().rposition(|&byte| byte != 0xff)?;
        bytes[carry_stops] += 1;
        bytes[carry_stops + 1..].fill(0);
        Some(Self(bytes))
    }

    /// The id that a block of these bytes has.
    pub fn of(bytes: &[u8]) -> Self {
        let pieces: Vec<&[u8]> = bytes.chunks(PIECE_BYTES).collect();
        Self::of_pieces(bytes.len(), &hash_pieces(&pieces))
    }

    /// [`of`](Self::of) each of `blocks`. Short ones fill the SIMD lanes only together.
    pub fn of_each(blocks: &[&[u8]]) -> Vec<Self> {
        let pieces: Vec<&[u8]> = (blocks.iter())
            .flat_map(|block| block.chunks(PIECE_BYTES))
            .collect();
        let digests: Vec<[u8; 32]> = hash_pieces(&pieces);
        let mut rest: &[[u8; 32]] = &digests;
        let id = |block: &&[u8]| {
            let own: &[[u8; 32]];
            (own, rest) = rest.split_at(block.len().div_ceil(PIECE_BYTES));
            Self::of_pieces(block.len(), own)
        };
        blocks.iter().map(id).collect()
    }

    fn of_pieces(length: usize, digests: &[[u8; 32]]) -> Self {
        let mut root = Sha256::new();
        root.update(DOMAIN);
        root.update((length as u64).to_le_bytes());
        root.update(digests.as_flattened());
        Self(root.finalize().into())
    }

    /// The id that a record of these bytes has at `address`.
    pub(crate) fn of_record(address: [u8; 16], bytes: &[u8]) -> Self {
        let mut id = [0; 32];
        id[..16].copy_from_slice(&address);
        id[16..].copy_from_slice(&Self::of(bytes).0[..16]);
        Self(id)
    }

    /// The first half of the id, which all of one owner's records share.
    pub fn address(&self) -> [u8; 16] {
        std::array::from_fn(|i| self.0[i])
    }
}

/// The SHA-256 of each piece. Pieces of one length are hashed side by side.
fn hash_pieces(pieces: &[&[u8]]) -> Vec<[u8; 32]> {
    let mut digests: Vec<[u8; 32]> = vec![[0; 32]; pieces.len()];
    let mut order: Vec<usize> = (0..pieces.len()).collect();
    order.sort_by_key(|&at| pieces[at].len());
    let runs = order.chunk_by(|&a, &b| pieces[a].len() == pieces[b].len());
    for run in runs {
        let stragglers: usize = run.len() % tape_sha256::lane_width();
        let alone: usize = if stragglers < FEWEST_LANES {
            stragglers
        } else {
            0
        };
        let (singles, together): (&[usize], &[usize]) = run.split_at(alone);
        for &at in singles {
            digests[at] = Sha256::digest(pieces[at]).into();
        }
        let lanes: Vec<&[u8]> = together.iter().map(|&at| pieces[at]).collect();
        let mut hashed: Vec<[u8; 32]> = vec![[0; 32]; lanes.len()];
        tape_sha256::hash_many(&lanes, &mut hashed);
        for (&at, digest) in together.iter().zip(hashed) {
            digests[at] = digest;
        }
    }
    digests
}

impl fmt::Display for BlockId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&HEXLOWER.encode(&self.0))
    }
}

impl fmt::Debug for BlockId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "BlockId({self})")
    }
}

/// Text that is not a block id.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("a block id is 64 hexadecimal digits")]
pub struct ParseIdError;

impl FromStr for BlockId {
    type Err = ParseIdError;

    fn from_str(text: &str) -> Result<Self, ParseIdError> {
        let bytes = HEXLOWER_PERMISSIVE
            .decode(text.trim().as_bytes())
            .map_err(|_| ParseIdError)?;
        bytes.try_into().map(Self).map_err(|_| ParseIdError)
    }
}
