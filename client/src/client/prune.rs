//! Releasing the blocks that no listed version reaches.
//!
//! One view of the catalog decides both what is marked and up to which number each device's
//! claims may be released. A version missing from that view has an unfinished number in it, so
//! its claims stand. Nothing else is needed for safety: no lock, clock or quorum.

use std::collections::{BTreeMap, BTreeSet};

use dhtfs_chord::NodeId;
use dhtfs_rpc::sign_release;
use dhtfs_storage::{BlockId, Claim, Row};

use super::Client;
use super::attempt::finish_abandoned;
use super::marks::Marks;
use crate::blocks::Progress;
use crate::catalog::DeviceId;
use crate::catalog::{Catalog, Entry, Index, Version, View};
use crate::device::UploadSequencer;
use crate::error::{Error, Result};
use crate::owner::Owner;
use crate::tree::{self, Role, Visitor};

/// What a prune did, or in a dry run would do.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Pruned {
    /// The distinct blocks that the owner no longer claims.
    pub blocks: u64,
    /// The size of one copy of each.
    pub bytes: u64,
    /// The bytes that no listed version reaches, but that an unfinished upload of a device claims.
    pub unfinished: BTreeMap<DeviceId, u64>,
    /// Nodes that were not reached. They get the releases from their neighbours.
    pub silent: BTreeSet<NodeId>,
}

impl Client {
    /// Releases what no version needs. The nodes free it once their grace period has passed.
    /// It is safe beside uploads and other prunes, and at whatever point it is killed.
    pub fn prune(&self, dry_run: bool, progress: &dyn Progress) -> Result<Pruned> {
        let Some(catalog) = self.catalog()? else {
            return Ok(Pruned::default());
        };
        // Finish as many upload numbers as possible first: only claims under finished ones are
        // released.
        let mut closed = BTreeSet::new();
        if !dry_run {
            catalog.sync()?;
            self.recover(progress);
            let sequencer = UploadSequencer::new(&self.home, &catalog.owner);
            if let Err(cause) = finish_abandoned(catalog, &sequencer, catalog.sync()?) {
                progress.warning(
                    &cause.within("this home's interrupted uploads keep their blocks for now"),
                );
            }
            closed = close_retired(catalog)?;
        }
        // From here on, one view of the catalog decides both what is kept and which numbers are
        // finished.
        let index = self.view()?.index;
        if let Some(id) = index.unknown() {
            return Err(Error::UnknownRecord { id });
        }
        // A void version that could not be recorded anew keeps the claims of its void number.
        for version in index.void() {
            closed.remove(&version.device());
        }
        let finished = index
            .devices()
            .map(|(device, history)| (device, history.finished_through(closed.contains(&device))));
        let mut sweep = Sweep {
            owner: &catalog.owner,
            finished: finished.collect(),
            reached: self.mark(&index, progress)?,
            counted: Marks::default(),
            pruned: Pruned::default(),
        };
        // Sweep: list this owner's claims on each node, and release those on blocks that were not
        // marked.
        let mut answered = BTreeSet::new();
        let silent = self
            .ring
            .claimed(catalog.owner.key().public().0, &mut |node, rows| {
                if progress.cancelled() {
                    return Err(Error::Interrupted);
                }
                answered.insert(node);
                let releases: Vec<_> = rows.iter().flat_map(|row| sweep.releases(row)).collect();
                if !dry_run
                    && !releases.is_empty()
                    && !sweep.pruned.silent.contains(&node)
                    && let Err(cause) = self.ring.release(node, releases)
                {
                    progress.warning(&cause);
                    sweep.pruned.silent.insert(node);
                }
                Ok(())
            })?;
        sweep.pruned.silent.extend(silent);
        if answered.is_subset(&sweep.pruned.silent) && !sweep.pruned.silent.is_empty() {
            Err(Error::NoNodePruned)
        } else {
            Ok(sweep.pruned)
        }
    }

    /// Every block that a kept version reaches. It fails if a listed version's manifest cannot be
    /// read, since the blocks below that would look unused.
    fn mark(&self, index: &Index, progress: &dyn Progress) -> Result<Marks> {
        let source = self.ring.source();
        let mut entered = Marks::default();
        let mut reached = Marks::default();
        for version in index.kept().chain(index.void()) {
            let mut marker = Marker {
                version: &version,
                progress,
                entered: &mut entered,
                reached: &mut reached,
            };
            version
                .roots()
                .try_for_each(|root| tree::visit(&source, &root, &mut marker))?;
        }
        Ok(reached)
    }
}

/// Voids the unfinished numbers of retired devices, and returns the devices for which every
/// holder of the catalog now knows so. With a holder away it returns none.
///
/// The retirement reaches every holder before they are read. So a version that the closure
/// misses was written after that, and its uploader, who reads after writing, acknowledged nothing.
fn close_retired(catalog: &Catalog) -> Result<BTreeSet<DeviceId>> {
    let retired = |index: &Index| -> BTreeSet<DeviceId> {
        let devices = index.devices().filter(|(_, history)| history.retired);
        devices.map(|(device, _)| device).collect()
    };
    let devices = retired(&catalog.local());
    if devices.is_empty()
        || !catalog.put_on_all_holders(devices.iter().copied().map(Entry::Retired))?
    {
        return Ok(BTreeSet::new());
    }
    let View {
        index,
        complete: true,
        ..
    } = catalog.sync()?
    else {
        return Ok(BTreeSet::new());
    };
    let closures = devices
        .iter()
        .flat_map(|&device| match index.history(device) {
            history if history.closures.is_empty() => Vec::from_iter(history.closure(device)),
            history => history.closures.clone(),
        });
    if catalog.put_on_all_holders(closures.map(Entry::Closed))? {
        Ok(devices)
    } else {
        Ok(BTreeSet::new())
    }
}

struct Marker<'a> {
    version: &'a Version,
    progress: &'a dyn Progress,
    /// The manifests that were walked. They are kept apart from `reached`, since a file may hold
    /// the very bytes of a manifest.
    entered: &'a mut Marks,
    reached: &'a mut Marks,
}

impl Visitor for Marker<'_> {
    fn descend(&mut self, manifest: BlockId) -> bool {
        self.entered.insert(manifest)
    }

    fn block(&mut self, _: &[u8], id: BlockId, _: Role, length: u32) -> Result<()> {
        if self.reached.insert(id) {
            self.progress.advance(length.into());
        }
        if self.progress.cancelled() {
            Err(Error::Interrupted)
        } else {
            Ok(())
        }
    }

    fn unreadable(&mut self, _: &[u8], _: BlockId, cause: Error) -> Result<()> {
        if self.version.void {
            return Ok(());
        }
        Err(Error::Unmarkable {
            title: self.version.title(),
            cause: cause.into(),
        })
    }
}

struct Sweep<'a> {
    owner: &'a Owner,
    finished: BTreeMap<DeviceId, u64>,
    reached: Marks,
    counted: Marks,
    pruned: Pruned,
}

impl Sweep<'_> {
    /// The releases that one node's row calls for.
    fn releases(&mut self, row: &Row) -> Vec<(BlockId, Claim)> {
        let key = self.owner.key();
        let live = row
            .claims
            .iter()
            .filter(|claim| claim.is_live() && claim.owner == key.public().0);
        if self.reached.contains(row.id) || live.clone().next().is_none() {
            return Vec::new();
        }
        let through = |claim: &Claim| self.finished.get(&DeviceId(claim.device)).map_or(0, |n| *n);
        let (finished, unfinished): (Vec<&Claim>, Vec<_>) =
            live.partition(|claim| claim.number <= through(claim));
        if self.counted.insert(row.id) {
            for claim in &unfinished {
                *self
                    .pruned
                    .unfinished
                    .entry(DeviceId(claim.device))
                    .or_default() += u64::from(row.bytes);
            }
            if unfinished.is_empty() {
                self.pruned.blocks += 1;
                self.pruned.bytes += u64::from(row.bytes);
            }
        }
        let release = |claim: &Claim| {
            (
                row.id,
                sign_release(key, row.id, claim.device, through(claim)),
            )
        };
        finished.into_iter().map(release).collect()
    }
}
