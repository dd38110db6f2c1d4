//! Pins: the trees that prune must keep because a device's next upload may inherit their blocks.
//! "Inheriting" in `docs/format-catalog.md` argues that they are enough.

use std::collections::{BTreeMap, BTreeSet};

use dhtfs_storage::BlockId;
use serde::{Deserialize, Serialize};

use crate::content::Link;

/// The body of a record of kind 6.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Pin {
    /// The number that it finishes.
    pub number: u64,
    pub tree: Option<PinnedTree>,
    /// The numbers of the signer's pins that it ends.
    pub unpins: Vec<u64>,
    /// For later releases. It is written empty, and ignored.
    pub more: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct PinnedTree {
    pub link: Link,
    pub name: Vec<u8>,
    /// The id of the record of the version that has this tree.
    pub version: BlockId,
}

/// What one device's records say of pins.
#[derive(Clone, Debug, Default)]
pub(crate) struct Pins {
    /// By number and record. A copied home can finish a number twice.
    trees: BTreeMap<(u64, BlockId), PinnedTree>,
    /// Each pin's number, with that of a record that unpins it.
    unpins: BTreeSet<(u64, u64)>,
}

impl Pins {
    pub const NONE: Self = Self {
        trees: BTreeMap::new(),
        unpins: BTreeSet::new(),
    };

    pub fn add(&mut self, record: BlockId, pin: Pin) {
        self.trees
            .extend(pin.tree.map(|tree| ((pin.number, record), tree)));
        self.unpins
            .extend(pin.unpins.into_iter().map(|ended| (ended, pin.number)));
    }

    pub fn is_empty(&self) -> bool {
        self.trees.is_empty()
    }

    /// The trees that are pinned, and not unpinned, by the records numbered up to `through`, with
    /// their numbers in order.
    pub fn standing(&self, through: u64) -> impl Iterator<Item = (u64, &PinnedTree)> {
        let trees = self.trees.iter().map(|((number, _), tree)| (*number, tree));
        let is_unpinned = move |number: u64| {
            self.unpins
                .range((number, 0)..=(number, through))
                .next()
                .is_some()
        };
        trees.filter(move |(number, _)| *number <= through && !is_unpinned(*number))
    }

    /// The last tree that was ever pinned under `name`.
    #[cfg(feature = "simulation")]
    pub fn last_of(&self, name: &[u8]) -> Option<(u64, &PinnedTree)> {
        let mut trees = self.trees.iter().map(|((number, _), tree)| (*number, tree));
        trees.rfind(|(_, tree)| tree.name == name)
    }
}
