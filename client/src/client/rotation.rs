//! Which blocks a check of a part of the data reads: an arc of ids, which moves on each time.

use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use dhtfs_home::Home;
use dhtfs_rpc::{load_state, save_state};
use dhtfs_storage::BlockId;

use super::Selection;
use crate::environment::random;
use crate::error::Result;

/// Beyond this many, the cursors start afresh.
const MAX_CURSORS: usize = 1024;

/// The ids whose first eight bytes lie from `first` through `first + extent`, around the circle.
#[derive(Clone, Copy, Debug)]
pub(super) struct Subset {
    first: u64,
    extent: u64,
}

impl Subset {
    pub const ALL: Self = Self {
        first: 0,
        extent: u64::MAX,
    };

    pub fn contains(self, id: BlockId) -> bool {
        let start: [u8; 8] = std::array::from_fn(|at| id.as_bytes()[at]);
        u64::from_be_bytes(start).wrapping_sub(self.first) <= self.extent
    }
}

/// Where the checks of one source have got to.
pub(super) struct Rotation {
    path: PathBuf,
    /// A hash of what is checked. All versions of a name share it.
    key: BlockId,
}

impl Rotation {
    pub fn of(home: &Path, selection: Option<&Selection>) -> Self {
        let source = |it: &Selection| {
            let name: &[u8] = it
                .version()
                .map_or(it.link.root.as_bytes(), |version| version.name().as_bytes());
            [name, b"/", &it.path].concat()
        };
        Self {
            path: Home::at(home).check_cursors(),
            key: BlockId::of(&selection.map(source).unwrap_or_default()),
        }
    }

    /// A home that has no cursor starts anywhere, so one that cannot save it still reads all in time.
    pub fn next(&self, share: f64) -> Result<Subset> {
        let saved: Option<u64> = self.cursors().get(&self.key).copied();
        // Rounded up, so that twenty times 5% leave no gap. The cast saturates.
        let extent: u64 = (share.next_up() * u64::MAX as f64).next_up() as u64;
        Ok(Subset {
            first: saved.unwrap_or(u64::from_le_bytes(random()?)),
            extent,
        })
    }

    /// Notes that `subset` has been read.
    pub fn pass(&self, subset: Subset) -> Result<()> {
        let mut cursors: BTreeMap<BlockId, u64> = self.cursors();
        if cursors.len() >= MAX_CURSORS {
            cursors.clear();
        }
        cursors.insert(
            self.key,
            subset.first.wrapping_add(subset.extent).wrapping_add(1),
        );
        Ok(save_state(&self.path, &cursors)?)
    }

    fn cursors(&self) -> BTreeMap<BlockId, u64> {
        load_state(&self.path).ok().flatten().unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn twenty_checks_of_a_twentieth_read_each_block_once() {
        let home = tempfile::tempdir().unwrap();
        let ids: Vec<_> = (0..2000u32)
            .map(|n| BlockId::of(&n.to_le_bytes()))
            .collect();
        let mut reads = vec![0; ids.len()];
        for _ in 0..20 {
            let rotation = Rotation::of(home.path(), None);
            let subset = rotation.next(0.05).unwrap();
            for (count, id) in reads.iter_mut().zip(&ids) {
                *count += usize::from(subset.contains(*id));
            }
            rotation.pass(subset).unwrap();
        }
        assert_eq!(reads, vec![1; ids.len()]);
    }
}
