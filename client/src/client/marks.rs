//! A set of block ids that stays small with millions of them.

use std::collections::BTreeSet;

use dhtfs_storage::BlockId;

/// Keeps half of each id, which is still too much for two blocks to share. A tree, unlike a
/// hash table, never holds two copies of itself while it grows.
#[derive(Default)]
pub(super) struct Marks(BTreeSet<u128>);

impl Marks {
    /// Whether `id` is new.
    pub fn insert(&mut self, id: BlockId) -> bool {
        self.0.insert(half(id))
    }

    pub fn contains(&self, id: BlockId) -> bool {
        self.0.contains(&half(id))
    }

    /// Adds all of `other`, in time that depends on the smaller of the two.
    pub fn merge(&mut self, mut other: Self) {
        if other.0.len() > self.0.len() {
            std::mem::swap(self, &mut other);
        }
        self.0.extend(other.0);
    }
}

fn half(id: BlockId) -> u128 {
    u128::from_be_bytes(std::array::from_fn(|i| id.as_bytes()[i]))
}
