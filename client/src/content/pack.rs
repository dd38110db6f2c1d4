//! Packs: the sealed bytes of many small files, joined into one block.
//!
//! Each file is sealed under its own key, so whoever can read one member learns nothing of the
//! others. "Packs" in `docs/format.md` specifies them.

use std::fmt;
use std::ops::Range;

use bytes::{Bytes, BytesMut};
use dhtfs_storage::{Block, BlockId};
use sha2::{Digest, Sha256};

use super::layout::{Flaw, Input, put_number};
use super::seal::{self, Convergence, MAX_PLAIN_BYTES, REPLICATED, padme};
use crate::error::{Error, Result};
use crate::siv;

/// A shorter file lies in its directory's page: its entry would be hardly shorter if it did not.
pub(crate) const MIN_PACKED_BYTES: usize = 129;
/// A longer file is a block of its own.
pub(crate) const MAX_PACKED_BYTES: usize = 128 << 10;
const MIN_PACK_BYTES: usize = 128 << 10;
/// How far past its minimum a pack runs, on average.
const PACK_SPREAD_BYTES: u32 = 256 << 10;
/// A pack ends with the member that takes it this far.
const FULL_PACK_BYTES: usize = 1 << 20;

/// Where a member lies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Location {
    pub pack: BlockId,
    /// The length of the whole block.
    pub pack_bytes: u32,
    pub offset: u32,
    /// The length of the sealed member.
    pub bytes: u32,
}

/// What opens a member and proves its contents, wherever it lies.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Identity {
    pub key: [u8; 32],
    /// The first half of the block id of the plain bytes.
    pub digest: [u8; 16],
    /// Of the plain bytes.
    pub length: u32,
}

/// All that is needed to find a packed file and read it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct MemberRef {
    pub location: Location,
    pub identity: Identity,
}

/// A small file that has no pack yet.
pub(crate) struct Member {
    pub identity: Identity,
    bytes: Vec<u8>,
    is_sealed: bool,
}

impl Member {
    /// A member for each of `files`, which are hashed together.
    pub fn of_each(convergence: &Convergence, files: Vec<Vec<u8>>) -> impl Iterator<Item = Self> {
        let ids: Vec<BlockId> = BlockId::of_each(&Vec::from_iter(files.iter().map(Vec::as_slice)));
        files.into_iter().zip(ids).map(|(plain, id)| Self {
            identity: Identity {
                key: convergence.derive(id.as_bytes()),
                digest: half(id),
                length: plain.len() as u32,
            },
            bytes: plain,
            is_sealed: false,
        })
    }

    /// Its sealed bytes. The first call compresses and encrypts them.
    pub fn seal(&mut self) -> Result<&[u8]> {
        if !self.is_sealed {
            self.bytes =
                seal::encrypt_unpadded(&self.identity.key, std::mem::take(&mut self.bytes))?;
            self.is_sealed = true;
        }
        Ok(&self.bytes)
    }
}

impl Identity {
    /// Whether `plain` is this file.
    pub fn matches(&self, plain: &[u8]) -> bool {
        plain.len() == self.length as usize && half(BlockId::of(plain)) == self.digest
    }
}

impl fmt::Debug for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Identity({})", self.length)
    }
}

impl Location {
    pub fn range(&self) -> Range<usize> {
        self.offset as usize..self.offset as usize + self.bytes as usize
    }
}

impl MemberRef {
    pub fn write(&self, out: &mut Vec<u8>) {
        out.push(REPLICATED);
        out.extend_from_slice(self.location.pack.as_bytes());
        put_number(out, self.location.pack_bytes);
        put_number(out, self.location.offset);
        put_number(out, self.location.bytes);
        out.extend_from_slice(&self.identity.key);
        out.extend_from_slice(&self.identity.digest);
        put_number(out, self.identity.length);
    }

    pub fn read(input: &mut Input) -> Result<Self, Flaw> {
        if input.byte()? != REPLICATED {
            return Err("it names a storage class that only a newer dhtfs knows");
        }
        let location: Location = Location {
            pack: BlockId::from_bytes(input.array()?),
            pack_bytes: input.number()?,
            offset: input.number()?,
            bytes: input.number()?,
        };
        let identity: Identity = Identity {
            key: input.array()?,
            digest: input.array()?,
            length: input.number()?,
        };
        let end: u64 = u64::from(location.offset) + u64::from(location.bytes);
        if location.pack_bytes as usize > MAX_PLAIN_BYTES || end > location.pack_bytes.into() {
            return Err("a packed file lies outside its pack");
        }
        if identity.length == 0 || identity.length as usize > MAX_PLAIN_BYTES {
            return Err("a packed file's length is out of range");
        }
        Ok(Self { location, identity })
    }

    /// Decrypts the member's sealed bytes. Unless they come from a verified pack, the caller must
    /// check the result with [`Identity::matches`].
    pub fn open(&self, sealed: &[u8]) -> Result<Bytes> {
        let id: BlockId = self.location.pack;
        let Identity { key, length, .. } = &self.identity;
        let opened = seal::decrypt(key, BytesMut::from(sealed), *length as usize);
        let plain: Bytes = opened.map_err(|refusal| refusal.of_block(id))?;
        if plain.len() == *length as usize {
            Ok(plain)
        } else {
            let reason: Flaw = "a packed file has not the length that its manifest states";
            Err(Error::Malformed { id, reason })
        }
    }
}

/// A pack that is being filled.
#[derive(Default)]
pub(crate) struct PackBuilder {
    bytes: Vec<u8>,
    keys: Sha256,
    is_complete: bool,
}

impl PackBuilder {
    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    /// Whether the pack ends after its last member. That follows from the members' keys, so that
    /// the same files give the same packs on another device.
    pub fn is_complete(&self) -> bool {
        self.is_complete
    }

    /// Appends `member`, and returns where its sealed bytes lie.
    pub fn push(&mut self, mut member: Member) -> Result<Range<u32>> {
        let offset: u32 = self.bytes.len() as u32;
        let key: [u8; 32] = member.identity.key;
        let sealed: &[u8] = member.seal()?;
        self.bytes.extend_from_slice(sealed);
        self.keys.update(key);
        let draw: u32 = crc32fast::hash(&key) % PACK_SPREAD_BYTES;
        let is_boundary: bool = (draw as usize) < sealed.len();
        let length: usize = self.bytes.len();
        self.is_complete = length >= FULL_PACK_BYTES || (length >= MIN_PACK_BYTES && is_boundary);
        Ok(offset..length as u32)
    }

    /// Pads the pack with bytes that nodes cannot tell from members, and starts the next.
    pub fn finish(&mut self, convergence: &Convergence) -> Result<Block> {
        let label: Vec<u8> = [&b"dhtfs-pack-padding-v1"[..], &self.keys.finalize_reset()].concat();
        let length: usize = padme(self.bytes.len()) - self.bytes.len();
        let mut padding: Vec<u8> = vec![0; length];
        siv::seal(&convergence.derive(&label), &[], &mut padding)?;
        self.bytes.extend_from_slice(&padding[..length]);
        // Queues count a block by its length, so it must not hold on to more.
        let block: Block = Block::new(Bytes::copy_from_slice(&self.bytes));
        self.bytes.clear();
        self.is_complete = false;
        Ok(block)
    }
}

fn half(id: BlockId) -> [u8; 16] {
    std::array::from_fn(|at| id.as_bytes()[at])
}
