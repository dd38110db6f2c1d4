//! Turns a plain chunk into a block (compress, pad, encrypt) and a block back into its chunk.

use std::cell::RefCell;
use std::fmt;

use aws_lc_rs::hmac;
use bytes::{Bytes, BytesMut};
use dhtfs_storage::{Block, BlockId};
use zstd::zstd_safe::{self, CCtx, DCtx};

use super::layout::{Flaw, Input, put_number};
use crate::blocks::{BlockSource, Pending};
use crate::error::{Error, Result};
use crate::siv;

/// No chunk or manifest page is longer.
pub(crate) const MAX_PLAIN_BYTES: usize = 4 << 20;

/// The only storage class so far: whole copies on the holders of the block's id.
pub(crate) const REPLICATED: u8 = 0;

const VERSION: u8 = 1;
const RAW: u8 = 0;
const ZSTD: u8 = 1;
const ZSTD_LEVEL: i32 = 3;
const QUICK_ZSTD_LEVEL: i32 = 1;
/// The payload's length, the codec and the version. They go last so that a chunk can be sealed
/// and opened where it lies.
const TRAILER_BYTES: usize = 6;
const TAG_BYTES: usize = 16;

/// Chunks at least this long are sampled before compression is tried on the whole.
const SAMPLE_FROM_BYTES: usize = 128 << 10;
const SAMPLES: usize = 16;
const SAMPLE_BYTES: usize = 1024;

thread_local! {
    static COMPRESSOR: RefCell<CCtx<'static>> = RefCell::new(CCtx::create());
    static DECOMPRESSOR: RefCell<DCtx<'static>> = RefCell::new(DCtx::create());
}

/// What decides a chunk's cut points and key, and so who shares blocks with whom.
#[derive(Clone)]
pub struct Convergence {
    secret: hmac::Key,
    seed: u64,
    compress: bool,
}

impl Convergence {
    /// Equal chunks give equal blocks for holders of `secret` and nobody else.
    pub fn private(secret: [u8; 32]) -> Self {
        let secret = hmac::Key::new(hmac::HMAC_SHA256, &secret);
        let mut convergence = Self {
            secret,
            seed: 0,
            compress: true,
        };
        let [a, b, c, d, e, f, g, h, ..] = convergence.derive(b"dhtfs-cut-points-v1");
        convergence.seed = u64::from_le_bytes([a, b, c, d, e, f, g, h]);
        convergence
    }

    /// Equal bytes give everyone the same link. Nothing is compressed, because zstd's output
    /// may differ between its versions.
    pub fn public() -> Self {
        Self {
            secret: hmac::Key::new(hmac::HMAC_SHA256, &[]),
            seed: 0,
            compress: false,
        }
    }

    pub(crate) fn seed(&self) -> u64 {
        self.seed
    }

    /// A key for `label`. Chunk keys take every 32-byte label, so others must not be that long.
    pub(crate) fn derive(&self, label: &[u8]) -> [u8; 32] {
        let mut key = [0; 32];
        key.copy_from_slice(hmac::sign(&self.secret, label).as_ref());
        key
    }

    pub(crate) fn seal(&self, plain: Vec<u8>) -> Result<(BlockRef, Block)> {
        self.seal_under(self.key_of(&plain), plain)
    }

    pub(crate) fn key_of(&self, plain: &[u8]) -> [u8; 32] {
        self.derive(BlockId::of(plain).as_bytes())
    }

    /// `key` must be the [`key_of`](Self::key_of) `plain`.
    pub(crate) fn seal_under(&self, key: [u8; 32], plain: Vec<u8>) -> Result<(BlockRef, Block)> {
        self.seal_at(key, plain, ZSTD_LEVEL)
    }

    /// For a chunk that is mostly keys, in which a longer search finds nothing more.
    pub(crate) fn seal_quickly(&self, plain: Vec<u8>) -> Result<(BlockRef, Block)> {
        self.seal_at(self.key_of(&plain), plain, QUICK_ZSTD_LEVEL)
    }

    fn seal_at(&self, key: [u8; 32], plain: Vec<u8>, level: i32) -> Result<(BlockRef, Block)> {
        let length = plain.len() as u32;
        let block =
            Block::new(encrypt_padded(&key, plain, self.compress.then_some(level), padme)?.into());
        Ok((
            BlockRef {
                id: block.id(),
                key,
                length,
            },
            block,
        ))
    }
}

impl fmt::Debug for Convergence {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Convergence").finish_non_exhaustive()
    }
}

/// All that is needed to find a block and read it.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct BlockRef {
    pub id: BlockId,
    pub key: [u8; 32],
    /// Of the plain chunk.
    pub length: u32,
}

impl BlockRef {
    pub fn write(&self, out: &mut Vec<u8>) {
        out.push(REPLICATED);
        out.extend_from_slice(self.id.as_bytes());
        out.extend_from_slice(&self.key);
        put_number(out, self.length);
    }

    pub fn read(input: &mut Input) -> Result<Self, Flaw> {
        if input.byte()? != REPLICATED {
            return Err("it names a storage class that only a newer dhtfs knows");
        }
        let id = BlockId::from_bytes(input.array()?);
        let block = Self {
            id,
            key: input.array()?,
            length: input.number()?,
        };
        if block.length == 0 || block.length as usize > MAX_PLAIN_BYTES {
            return Err("a block's length is out of range");
        }
        Ok(block)
    }

    pub fn fetch(&self, source: &dyn BlockSource) -> Pending {
        source
            .fetch(self.id, self.length)
            .at_most(sealed_length(self.length as usize))
    }

    /// Waits for the block and returns its plain chunk.
    pub fn open(&self, pending: Pending) -> Result<Bytes> {
        let plain = open(self.id, &self.key, pending.wait()?, self.length as usize)?;
        if plain.len() != self.length as usize {
            return Err(self.malformed("its length is not the one its manifest states"));
        }
        Ok(plain)
    }

    /// Whether `plain` is this block's chunk, found by sealing it again: that needs neither the
    /// block nor its owner's secret. A chunk that another zstd version compressed may be missed.
    pub fn matches(&self, plain: &[u8]) -> bool {
        [true, false].into_iter().any(|compress| {
            let mut copy = buffer_for(plain.len());
            copy.extend_from_slice(plain);
            encrypt(&self.key, copy, compress).is_ok_and(|sealed| BlockId::of(&sealed) == self.id)
        })
    }

    pub fn malformed(&self, reason: Flaw) -> Error {
        Error::Malformed {
            id: self.id,
            reason,
        }
    }
}

impl fmt::Debug for BlockRef {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "BlockRef({}, {})", self.id, self.length)
    }
}

/// An empty buffer in which a chunk of this length can be sealed without moving.
pub(crate) fn buffer_for(length: usize) -> Vec<u8> {
    Vec::with_capacity(sealed_length(length))
}

fn sealed_length(payload: usize) -> usize {
    padme(payload + TRAILER_BYTES) + TAG_BYTES
}

/// Checks that `block` is the one asked for, and decrypts it to at most `limit` bytes.
pub(crate) fn open(id: BlockId, key: &[u8; 32], block: Block, limit: usize) -> Result<Bytes> {
    if block.id() != id {
        return Err(Error::BlockDamaged { id });
    }
    decrypt(key, block.into_bytes().into(), limit).map_err(|refusal| refusal.of_block(id))
}

pub(crate) fn encrypt(key: &[u8; 32], plain: Vec<u8>, compress: bool) -> Result<Vec<u8>> {
    encrypt_padded(key, plain, compress.then_some(ZSTD_LEVEL), padme)
}

/// For a member of a pack, which is padded as a whole. In files this short, the quick level takes
/// a quarter less time and 4% more space.
pub(crate) fn encrypt_unpadded(key: &[u8; 32], plain: Vec<u8>) -> Result<Vec<u8>> {
    let level: Option<i32> = (!looks_random(&plain)).then_some(QUICK_ZSTD_LEVEL);
    encrypt_padded(key, plain, level, std::convert::identity)
}

fn encrypt_padded(
    key: &[u8; 32],
    plain: Vec<u8>,
    level: Option<i32>,
    pad: fn(usize) -> usize,
) -> Result<Vec<u8>> {
    let (codec, mut body) = match level.and_then(|level| compressed(&plain, level)) {
        Some(smaller) => (ZSTD, smaller),
        None => (RAW, plain),
    };
    let length = body.len();
    let padded = pad(length + TRAILER_BYTES);
    body.reserve_exact(padded + TAG_BYTES - length);
    body.resize(padded - TRAILER_BYTES, 0);
    body.extend_from_slice(&(length as u32).to_le_bytes());
    body.extend_from_slice(&[codec, VERSION]);
    siv::seal(key, &[], &mut body)?;
    // Queues count a block by its length, so it must not hold on to more.
    body.shrink_to_fit();
    Ok(body)
}

/// Why sealed bytes cannot be read.
pub(crate) enum Refusal {
    Flaw(Flaw),
    Unknown(&'static str, u8),
}

impl Refusal {
    pub fn of_block(self, id: BlockId) -> Error {
        match self {
            Self::Flaw(reason) => Error::Malformed { id, reason },
            Self::Unknown(what, found) => Error::UnknownFormat { id, what, found },
        }
    }
}

pub(crate) fn decrypt(key: &[u8; 32], mut body: BytesMut, limit: usize) -> Result<Bytes, Refusal> {
    let opened = siv::open(key, &[], &mut body).ok_or(Refusal::Flaw("its key does not open it"))?;
    let (padded, &[a, b, c, d, codec, version]) = opened
        .split_last_chunk()
        .ok_or(Refusal::Flaw("it has no trailer"))?;
    if version != VERSION {
        return Err(Refusal::Unknown("sealing version", version));
    }
    let length = u32::from_le_bytes([a, b, c, d]) as usize;
    if length > padded.len().min(limit) {
        return Err(Refusal::Flaw("its payload is too long"));
    }
    body.truncate(length);
    match codec {
        RAW => Ok(body.freeze()),
        ZSTD => {
            // One-shot decompression stops at the buffer's capacity and allocates no window.
            let mut plain = Vec::with_capacity(limit);
            DECOMPRESSOR
                .with_borrow_mut(|context| context.decompress(&mut plain, &body))
                .map_err(|_| Refusal::Flaw("it does not decompress to the stated length"))?;
            Ok(plain.into())
        }
        _ => Err(Refusal::Unknown("codec", codec)),
    }
}

/// `plain` compressed, if that makes it smaller.
fn compressed(plain: &[u8], level: i32) -> Option<Vec<u8>> {
    let shrink = |bytes: &[u8]| {
        let mut out = buffer_for(zstd_safe::compress_bound(bytes.len()));
        let length = COMPRESSOR.with_borrow_mut(|zstd| zstd.compress(&mut out, bytes, level));
        (length.ok()? < bytes.len()).then_some(out)
    };
    if plain.len() >= SAMPLE_FROM_BYTES {
        let parts = plain.chunks_exact(plain.len() / SAMPLES);
        let samples: Vec<&[u8]> = parts.map(|part| &part[..SAMPLE_BYTES]).collect();
        shrink(&samples.concat())?;
    }
    shrink(plain)
}

/// Whether bytes from all over `plain` are spread as evenly as those of a file that is compressed
/// or encrypted already. That takes a twentieth of the time in which zstd finds the same.
fn looks_random(plain: &[u8]) -> bool {
    const PART_BYTES: usize = 64;
    const SAMPLED: usize = SAMPLES * PART_BYTES;
    // The squared counts of n random bytes add up to n + n(n - 1)/256, here 5,116 give or take 90.
    const MAX_SQUARES: usize = 5500;
    if plain.len() < SAMPLED {
        return false;
    }
    let mut counts: [u16; 256] = [0; 256];
    for part in plain.chunks_exact(plain.len() / SAMPLES).take(SAMPLES) {
        part[..PART_BYTES]
            .iter()
            .for_each(|&byte| counts[usize::from(byte)] += 1);
    }
    counts
        .iter()
        .map(|&count| usize::from(count).pow(2))
        .sum::<usize>()
        <= MAX_SQUARES
}

/// Rounds a length up so that only its leading O(log log n) bits are kept.
pub(crate) fn padme(length: usize) -> usize {
    let exponent = length.max(2).ilog2();
    length.next_multiple_of(1 << (exponent - exponent.ilog2() - 1))
}
