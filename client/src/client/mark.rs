//! The first half of a prune: finding every block that a version or a pin still needs.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use dhtfs_storage::BlockId;

use super::marks::Marks;
use crate::blocks::{BlockSource, Progress};
use crate::catalog::{DeviceId, Index, PinnedTree, Version};
use crate::content::Link;
use crate::error::{Error, Result};
use crate::spill::{Scratch, SpillMap};
use crate::tree::{self, Role, Visitor};

/// The blocks to keep. They are kept whichever device's claim they have: a version may be whole only
/// by the claim of another.
pub(super) struct Marked {
    /// What versions reach.
    pub listed: Marks,
    /// What only pins reach, each with a device that pins it.
    pub pinned: SpillMap<32, 32>,
}

/// Marks by one view of the catalog, in which each device's numbers are `finished` up to the one
/// given. A device whose pinned tree cannot be read has that number set to 0. The pins of `unpinning`
/// on removed versions are passed over, which only a dry run may ask for.
///
/// It fails if a listed version's manifest cannot be read, since the blocks below that would look
/// unused.
pub(super) fn mark(
    source: &dyn BlockSource,
    index: &Index,
    finished: &mut BTreeMap<DeviceId, u64>,
    unpinning: Option<DeviceId>,
    scratch: &Scratch,
    progress: &dyn Progress,
) -> Result<Marked> {
    let mut marker: Marker = Marker {
        progress,
        marked: Marked {
            listed: Marks::new(scratch),
            pinned: SpillMap::new(scratch),
        },
        whole: Marks::new(scratch),
        entered: Marks::new(scratch),
        device: None,
        unreadable: None,
    };
    let (pending, counted): (Vec<Version>, Vec<Version>) =
        index.kept().partition(Version::is_pending);
    for version in counted {
        if let Some(cause) = marker.walk(source, version.roots())? {
            return Err(Error::Unmarkable {
                title: version.title(),
                cause: cause.into(),
            });
        }
    }
    marker.whole = std::mem::replace(&mut marker.entered, Marks::new(scratch));
    // What is left of a void version is kept.
    for version in index.void() {
        marker.walk(source, version.roots())?;
    }
    for (device, through) in finished {
        // A pending version may be junk, so it stops no prune. Until its device is closed, its claims
        // and that device's pins keep it anyway.
        marker.device = None;
        if index.history(*device).is_locked() {
            marker.entered = Marks::new(scratch);
        }
        for version in pending.iter().filter(|it| it.device() == *device) {
            let Some(cause) = marker.walk(source, version.roots())? else {
                continue;
            };
            if *through == u64::MAX {
                progress.warning(&Error::UnmarkablePending {
                    device: *device,
                    title: version.title(),
                    cause: cause.into(),
                });
                *through = 0;
            }
        }
        // Every device that reaches an unreadable manifest must find that out, so each walks anew.
        if !is_walk_shared() {
            marker.entered = Marks::new(scratch);
        }
        marker.device = Some(*device);
        let mut trees: Vec<PinnedTree> = pinned_trees(index, *device, *through);
        trees.retain(|tree| unpinning != Some(*device) || !index.is_removed(tree.version));
        for tree in trees {
            if let Some(cause) = marker.walk(source, [tree.link].into_iter())? {
                let name: OsString = OsString::from_vec(tree.name.clone());
                progress.warning(&Error::UnmarkablePin {
                    device: *device,
                    name,
                    cause: cause.into(),
                });
                *through = 0;
            }
        }
    }
    Ok(marker.marked)
}

/// The pins of a device whose numbers are finished up to `through`. Once all are, and it can take no
/// more, its pins have lapsed.
pub(super) fn pinned_trees(index: &Index, device: DeviceId, through: u64) -> Vec<PinnedTree> {
    let history = index.history(device);
    let has_lapsed: bool = through == u64::MAX;
    #[cfg(feature = "simulation")]
    let has_lapsed: bool = has_lapsed
        || crate::simulation::Mistake::IgnorePins.is_made()
        || (history.retired && crate::simulation::Mistake::LapseOnRetirement.is_made());
    let pins = history.trusted_pins();
    let standing = pins.standing(through).filter(|_| !has_lapsed);
    standing.map(|(_, tree)| tree.clone()).collect()
}

fn is_walk_shared() -> bool {
    #[cfg(feature = "simulation")]
    if crate::simulation::Mistake::HoldBackOneDevice.is_made() {
        return true;
    }
    false
}

struct Marker<'a> {
    progress: &'a dyn Progress,
    marked: Marked,
    /// Manifests below which everything is marked. They are kept apart from the marked blocks, since
    /// a file may hold the very bytes of a manifest.
    whole: Marks,
    /// Manifests that have been walked, though perhaps not all below them could be read.
    entered: Marks,
    /// The device whose pin is being walked.
    device: Option<DeviceId>,
    unreadable: Option<Error>,
}

impl Marker<'_> {
    /// Marks all that can be read below `roots`, and returns why a part cannot be, if so.
    fn walk(
        &mut self,
        source: &dyn BlockSource,
        mut roots: impl Iterator<Item = Link>,
    ) -> Result<Option<Error>> {
        roots.try_for_each(|root| tree::visit(source, &root, self))?;
        Ok(self.unreadable.take())
    }
}

impl Visitor for Marker<'_> {
    fn descend(&mut self, manifest: BlockId) -> bool {
        !self.whole.surely_contains(manifest) && self.entered.insert(manifest)
    }

    fn block(&mut self, _: &[u8], id: BlockId, _: Role, length: u32) -> Result<()> {
        match self.device {
            Some(device) => self.marked.pinned.insert(*id.as_bytes(), device.0),
            None if self.marked.listed.insert(id) => self.progress.advance(length.into()),
            None => {}
        }
        if self.progress.cancelled() {
            Err(Error::Interrupted)
        } else {
            Ok(())
        }
    }

    fn unreadable(&mut self, _: &[u8], _: BlockId, cause: Error) -> Result<()> {
        self.unreadable.get_or_insert(cause);
        Ok(())
    }
}
