//! Sealing anew what too many devices have claimed.
//!
//! A node keeps [`MAX_CLAIMS`] claims and releases for a block, one for each device, and none can
//! safely make way for another. So an owner with more devices than that seals with another key. The
//! same bytes then give other blocks, which have all their places free.

use dhtfs_storage::MAX_CLAIMS;

use crate::catalog::Index;
use crate::content::Convergence;

/// The rest of a block's places are for older devices that still upload, and for those that
/// claimed it and left no record.
const DEVICES_PER_GENERATION: usize = MAX_CLAIMS - 32;

/// Which of an owner's convergence keys an upload uses. No reader needs to know.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Generation(u64);

impl Generation {
    /// The one to try first. Devices that see about the same catalog agree, and so share blocks.
    pub fn of(index: &Index) -> Self {
        Self((index.devices().count() / DEVICES_PER_GENERATION) as u64)
    }

    /// The one to try when a block of this one has no place left.
    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }

    /// The key of this generation. That of generation 0 is `first`.
    pub fn convergence(self, first: Convergence) -> Convergence {
        if self.0 == 0 {
            return first;
        }
        let label = [&b"dhtfs-generation-v1"[..], &self.0.to_le_bytes()].concat();
        Convergence::private(first.derive(&label))
    }
}
