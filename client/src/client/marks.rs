//! A set of block ids that takes little memory, however many there are.

use dhtfs_storage::BlockId;

use crate::error::Result;
use crate::spill::{BlockSet, Scratch};

pub(super) struct Marks(BlockSet);

impl Marks {
    pub fn new(scratch: &Scratch) -> Self {
        Self(BlockSet::new(scratch))
    }

    /// Whether `id` is new, or may be because the set cannot be read.
    pub fn insert(&mut self, id: BlockId) -> bool {
        let is_new: bool = !self.surely_contains(id);
        if is_new {
            self.0.insert(*id.as_bytes(), []);
        }
        is_new
    }

    pub fn contains(&self, id: BlockId) -> Result<bool> {
        Ok(self.0.get(id.as_bytes())?.is_some())
    }

    /// `false` also if the set cannot be read, so use it only where that just costs more work.
    pub fn surely_contains(&self, id: BlockId) -> bool {
        self.contains(id).unwrap_or(false)
    }

    /// In order of id.
    pub fn iter(&self) -> impl Iterator<Item = Result<BlockId>> {
        self.0
            .iter()
            .map(|pair| pair.map(|(id, [])| BlockId::from_bytes(id)))
    }

    /// Adds all of `other`, in time that depends on the smaller of the two.
    pub fn merge(&mut self, mut other: Self) -> Result<()> {
        if other.0.size() > self.0.size() {
            std::mem::swap(self, &mut other);
        }
        self.0.extend(&other.0)
    }
}
