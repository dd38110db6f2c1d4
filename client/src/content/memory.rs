//! Blocks kept in memory, and inputs, for tests of files and trees.

use std::collections::BTreeMap;

use dhtfs_storage::{Block, BlockId};
use parking_lot::Mutex;
use proptest::test_runner::{Config, RngSeed};
use sha2::{Digest, Sha256};

use crate::blocks::{BlockSink, BlockSource, Pending};
use crate::error::{Error, Result};

/// A sink and a source that logs what passes through it.
#[derive(Default)]
pub(crate) struct Memory {
    pub blocks: Mutex<BTreeMap<BlockId, Block>>,
    /// Blocks that were not held when they were put, with their lengths.
    pub sent: Mutex<Vec<(BlockId, usize)>>,
    /// Every id that was put or claimed.
    pub claimed: Mutex<Vec<BlockId>>,
    pub fetched: Mutex<Vec<BlockId>>,
    /// The lengths of the ranges that were fetched.
    pub ranges: Mutex<Vec<u32>>,
    /// Whether ranges come back with a wrong byte.
    pub spoils_ranges: Mutex<bool>,
    /// Blocks whose holders do not answer.
    pub unreachable: Mutex<Vec<BlockId>>,
}

impl Memory {
    /// The bytes sent since the last call.
    pub fn take_sent(&self) -> usize {
        self.sent.lock().drain(..).map(|(_, bytes)| bytes).sum()
    }

    /// The ids fetched since the last call.
    pub fn take_fetched(&self) -> Vec<BlockId> {
        std::mem::take(&mut self.fetched.lock())
    }
}

impl BlockSink for Memory {
    fn put(&self, block: Block) -> Result<()> {
        let id = block.id();
        let bytes = block.bytes().len();
        self.claimed.lock().push(id);
        if self.blocks.lock().insert(id, block).is_none() {
            self.sent.lock().push((id, bytes));
        }
        Ok(())
    }

    fn put_manifest(&self, block: Block) -> Result<()> {
        self.put(block)
    }

    fn claim(&self, ids: &[BlockId]) -> Result<Vec<bool>> {
        self.claimed.lock().extend(ids);
        Ok(self
            .present(ids)?
            .into_iter()
            .map(|copies| copies > 0)
            .collect())
    }

    fn flush(&self) -> Result<()> {
        Ok(())
    }
}

impl BlockSource for Memory {
    fn fetch(&self, id: BlockId, _size_hint: u32) -> Pending {
        if self.unreachable.lock().contains(&id) {
            return Pending::ready(Err(Error::BlockUnreachable { id }));
        }
        self.fetched.lock().push(id);
        Pending::ready(
            self.blocks
                .lock()
                .get(&id)
                .cloned()
                .ok_or(Error::BlockAbsent { id }),
        )
    }

    fn fetch_range(&self, id: BlockId, offset: u32, bytes: u32) -> Pending {
        let block = self.blocks.lock().get(&id).cloned();
        let block = block.filter(|_| !self.unreachable.lock().contains(&id));
        let part = block.map(|block| {
            self.ranges.lock().push(bytes);
            let mut part = block.bytes()[offset as usize..][..bytes as usize].to_vec();
            part[0] ^= u8::from(*self.spoils_ranges.lock());
            Block::new(part.into())
        });
        Pending::ready(part.ok_or(Error::BlockUnreachable { id }))
    }

    fn present(&self, ids: &[BlockId]) -> Result<Vec<usize>> {
        let blocks = self.blocks.lock();
        Ok(ids
            .iter()
            .map(|id| usize::from(blocks.contains_key(id)))
            .collect())
    }
}

/// Bytes that do not compress.
pub(crate) fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// The input of the vectors in `docs/format.md`.
pub(crate) fn vector_stream(length: usize) -> Vec<u8> {
    let mut bytes = Vec::new();
    for counter in 0..length.div_ceil(32) as u64 {
        bytes.extend_from_slice(&Sha256::digest(counter.to_le_bytes()));
    }
    bytes.truncate(length);
    bytes
}

/// Settings for a quick property test that runs the same cases every time.
pub(crate) fn seeded() -> Config {
    Config {
        cases: 256,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    }
}
