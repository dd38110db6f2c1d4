//! Choosing, signing and ending this device's pins, all under its lock.
//!
//! A pin is ended only by a record whose number is not below that of any upload that chose it. The
//! newest number that has been issued is always such a one.

use dhtfs_storage::Block;

use super::state::State;
use super::{Signed, UploadSequencer};
use crate::catalog::{DeviceId, Entry, History, Index, MAX_LISTED, Pin, PinnedTree, Upload};
use crate::content::Link;
use crate::error::Result;

/// The last pin under `name`, if it is certain to stand.
///
/// The view may lack the record that ended it. So every later number must be finished in view, or
/// else be open, which means that nothing has been signed for it.
pub(super) fn choose(history: &History, state: &State, name: &[u8]) -> Option<(u64, Link)> {
    #[cfg(feature = "simulation")]
    if crate::simulation::Mistake::TrustCache.is_made() {
        return history
            .pins
            .last_of(name)
            .map(|(number, tree)| (number, tree.link));
    }
    let standing = history.pins.standing(u64::MAX);
    let (number, tree): (u64, &PinnedTree) =
        standing.filter(|(_, tree)| tree.name == name).last()?;
    let is_known = |later: u64| history.is_finished(later) || state.open.contains(&later);
    (number..state.next)
        .all(is_known)
        .then_some((number, tree.link))
}

impl UploadSequencer<'_> {
    /// Ends the pins of removed versions, so that their space can return. The record goes into the
    /// outbox.
    pub fn unpin_removed(&self, index: &Index) -> Result<()> {
        let mut guard = self.open(index)?;
        let unpins: Vec<u64> = self.outdated(&guard.state, index, None)?;
        if unpins.is_empty() {
            return Ok(());
        }
        self.sign_unpins(&mut guard.state, unpins)?;
        guard.save()
    }

    /// Queues a pin that finishes the number of `upload`, and its version under a new number. The
    /// name's earlier pins end.
    pub(super) fn sign_pinned(
        &self,
        state: &mut State,
        index: &Index,
        upload: Upload,
    ) -> Result<Signed> {
        let number: u64 = upload.number;
        let mut unpins: Vec<u64> = self.outdated(state, index, Some(&upload.name))?;
        let is_newest: bool = number + 1 == state.next;
        #[cfg(feature = "simulation")]
        let is_newest: bool = is_newest || crate::simulation::Mistake::UnpinEarly.is_made();
        let link: Link = upload.link;
        let name: Vec<u8> = upload.name.clone();
        let upload: Upload = Upload {
            number: state.next,
            ..upload
        };
        state.next += 1;
        let version: Block = Entry::Version(upload.into()).seal(self.owner, &state.key()?)?;
        let pin: Pin = Pin {
            number,
            tree: Some(PinnedTree {
                link,
                name,
                version: version.id(),
            }),
            unpins: if is_newest {
                std::mem::take(&mut unpins)
            } else {
                Vec::new()
            },
            more: Vec::new(),
        };
        let pin: Block = Entry::Pin(pin.into()).seal(self.owner, &state.key()?)?;
        state
            .outbox
            .extend([pin.bytes().clone(), version.bytes().clone()]);
        if !unpins.is_empty() {
            self.sign_unpins(state, unpins)?;
        }
        Ok(Signed {
            version,
            pin: Some(pin),
        })
    }

    fn sign_unpins(&self, state: &mut State, unpins: Vec<u64>) -> Result<()> {
        let pin: Pin = Pin {
            number: state.next,
            tree: None,
            unpins,
            more: Vec::new(),
        };
        let record: Block = Entry::Pin(pin.into()).seal(self.owner, &state.key()?)?;
        state.next += 1;
        state.outbox.push(record.into_bytes());
        Ok(())
    }

    /// The standing pins whose versions are removed, or that a new pin under `replaced` outdates.
    fn outdated(&self, state: &State, index: &Index, replaced: Option<&[u8]>) -> Result<Vec<u64>> {
        let is_outdated =
            |tree: &PinnedTree| index.is_removed(tree.version) || replaced == Some(&tree.name[..]);
        let standing = index
            .history(DeviceId::of(&state.key()?))
            .pins
            .standing(u64::MAX);
        let mut numbers: Vec<u64> = standing
            .filter(|(_, tree)| is_outdated(tree))
            .map(|(number, _)| number)
            .collect();
        // While the ring takes no records, each prune would otherwise sign the same again.
        for bytes in &state.outbox {
            let entry =
                dhtfs_rpc::Record::parse(bytes).map(|record| Entry::open(self.owner, &record));
            if let Some(Ok(Entry::Pin(pin))) = entry {
                numbers.retain(|number| !pin.unpins.contains(number));
            }
        }
        numbers.truncate(MAX_LISTED);
        Ok(numbers)
    }
}
