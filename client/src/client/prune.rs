//! Releasing the blocks that no listed version reaches.
//!
//! One view of the catalog decides both what is marked and up to which number each device's
//! claims may be released. A version missing from that view has an unfinished number in it, so
//! its claims stand, and so does the pin of whatever it inherited. Nothing else is needed for safety: no lock, clock or quorum.

use std::collections::{BTreeMap, BTreeSet};

use dhtfs_certs::SecretKey;
use dhtfs_chord::NodeId;
use dhtfs_storage::{Claim, Row};

use super::attempt::{finish_abandoned, if_writable};
use super::closing::close_retired;
use super::mark::{Marked, mark};
use super::marks::Marks;
use super::release::{Release, Releaser};
use super::{Client, Review, ReviewOptions};
use crate::blocks::Progress;
use crate::catalog::DeviceId;
use crate::catalog::{Catalog, Entry, Index};
use crate::device::UploadSequencer;
use crate::error::{Error, Result, RingError, Shortage};
use crate::owner::Owner;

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
    /// The bytes of removed versions that a device's pin keeps for its next upload. They can be
    /// released once that device has uploaded or pruned, or has been retired.
    pub pinned: BTreeMap<DeviceId, u64>,
    /// The bytes that no listed version reaches, but that a locked device claims under records which
    /// the owner has not accepted.
    pub unaccepted: BTreeMap<DeviceId, u64>,
    /// What became of locked devices' pending versions. A dry run looks at none.
    pub reviews: Vec<Review>,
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
        let mut reviews: Vec<Review> = Vec::new();
        if !dry_run {
            catalog.owner.key()?;
            catalog.sync()?;
            self.recover(progress);
            let sequencer = UploadSequencer::new(&self.home, &catalog.owner);
            if let Err(cause) = finish_abandoned(catalog, &sequencer, catalog.sync()?) {
                if is_for_want_of_room(&cause) && retire_if_holding_space(catalog, &sequencer)? {
                    progress.warning(&cause.within(
                        "this home's device is retired, so that its interrupted uploads and removed versions can be freed",
                    ));
                } else {
                    progress.warning(&cause.within(
                        "this home's interrupted and pinned uploads keep their blocks for now",
                    ));
                }
            }
            if catalog.local().devices().any(|(_, it)| it.is_locked()) {
                match self.review(&ReviewOptions::default(), progress) {
                    Ok(done) => reviews = done,
                    Err(cause) => progress
                        .warning(&cause.within("locked homes' new records are not accepted")),
                }
            }
            closed = close_retired(catalog, |_| true)?;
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
        let mut finished: BTreeMap<DeviceId, u64> = finished.collect();
        let scratch = self.scratch();
        // A dry run has ended no pin, so it goes by those that a real one would leave.
        let unpinning: Option<DeviceId> = if dry_run {
            UploadSequencer::new(&self.home, &catalog.owner)
                .device(&index)
                .unwrap_or(None)
        } else {
            None
        };
        let mut sweep = Sweep {
            owner: &catalog.owner,
            index: &index,
            marked: mark(
                &self.ring.source(),
                &index,
                &mut finished,
                unpinning,
                &scratch,
                progress,
            )?,
            finished,
            counted: Marks::new(&scratch),
            pruned: Pruned {
                reviews,
                ..Pruned::default()
            },
        };
        // Sweep: list this owner's claims on each node, and release those on blocks that were not
        // marked.
        let mut answered = BTreeSet::new();
        let key: Option<&SecretKey> = (!dry_run).then(|| catalog.owner.key()).transpose()?;
        let mut releaser: Option<Releaser> =
            key.map(|key| Releaser::new(&self.ring, key, progress));
        let silent = self
            .ring
            .claimed(catalog.owner.public().0, &mut |node, rows| {
                if progress.cancelled() {
                    return Err(Error::Interrupted);
                }
                answered.insert(node);
                let mut releases: Vec<Release> = Vec::new();
                for row in &rows {
                    releases.extend(sweep.releases(row)?);
                }
                #[cfg(feature = "simulation")]
                releases.extend(sweep.releases_by_device(&rows));
                if let Some(releaser) = &mut releaser {
                    releaser.send(node, releases);
                }
                Ok(())
            })?;
        sweep.pruned.silent.extend(silent);
        sweep
            .pruned
            .silent
            .extend(releaser.into_iter().flat_map(Releaser::finish));
        if answered.is_subset(&sweep.pruned.silent) && !sweep.pruned.silent.is_empty() {
            Err(Error::NoNodePruned)
        } else {
            Ok(sweep.pruned)
        }
    }
}

fn is_for_want_of_room(cause: &Error) -> bool {
    cause.is_local_io()
        || matches!(
            cause,
            Error::Ring(RingError::TooFewCopies {
                shortage: Shortage::Full | Shortage::Quota,
                ..
            })
        )
}

/// Retires this home's device if it has an interrupted upload or pins a removed version, and says
/// whether it did.
///
/// A cancel or an unpin needs room in the home and on the nodes, and a prune is how room is made. The
/// owner's records need none in the home, and nodes keep a reserve for them.
fn retire_if_holding_space(catalog: &Catalog, sequencer: &UploadSequencer) -> Result<bool> {
    // A locked home could not make itself another.
    if catalog.owner.is_locked() {
        return Ok(false);
    }
    let Some(device) = if_writable(sequencer.device_holding_space(&catalog.local()))? else {
        return Ok(false);
    };
    catalog.put_as_owner([Entry::Retired(device)]).map(|_| true)
}

struct Sweep<'a> {
    owner: &'a Owner,
    index: &'a Index,
    finished: BTreeMap<DeviceId, u64>,
    marked: Marked,
    counted: Marks,
    pruned: Pruned,
}

impl Sweep<'_> {
    /// The releases that one node's row calls for.
    fn releases(&mut self, row: &Row) -> Result<Vec<Release>> {
        let live = row
            .claims
            .iter()
            .filter(|claim| claim.is_live() && claim.owner == self.owner.public().0);
        if live.clone().next().is_none() || self.marked.listed.contains(row.id)? {
            return Ok(Vec::new());
        }
        if let Some(device) = self.marked.pinned.get(row.id.as_bytes())? {
            if self.counted.insert(row.id) {
                *self.pruned.pinned.entry(DeviceId(device)).or_default() += u64::from(row.bytes);
            }
            return Ok(Vec::new());
        }
        let through = |claim: &Claim| self.finished.get(&DeviceId(claim.device)).map_or(0, |n| *n);
        let (finished, unfinished): (Vec<&Claim>, Vec<_>) =
            live.partition(|claim| claim.number <= through(claim));
        if self.counted.insert(row.id) {
            for claim in &unfinished {
                let device: DeviceId = DeviceId(claim.device);
                let held: &mut BTreeMap<DeviceId, u64> = if self.index.history(device).is_locked() {
                    &mut self.pruned.unaccepted
                } else {
                    &mut self.pruned.unfinished
                };
                *held.entry(device).or_default() += u64::from(row.bytes);
            }
            if unfinished.is_empty() {
                self.pruned.blocks += 1;
                self.pruned.bytes += u64::from(row.bytes);
            }
        }
        let release = |claim: &Claim| (row.id, claim.device, through(claim));
        Ok(finished.into_iter().map(release).collect())
    }

    /// What marking for each device apart would release too: the claims of devices that have no
    /// version and no pin.
    #[cfg(feature = "simulation")]
    fn releases_by_device(&self, rows: &[Row]) -> Vec<Release> {
        let index: &Index = self.index;
        let mut releases: Vec<Release> = Vec::new();
        let is_made: bool = crate::simulation::Mistake::MarkPerDevice.is_made();
        for (device, &through) in self.finished.iter().filter(|_| is_made) {
            let has_pin: bool = index
                .history(*device)
                .pins
                .standing(through)
                .next()
                .is_some();
            if !has_pin && index.kept().all(|version| version.device() != *device) {
                let claimed = rows
                    .iter()
                    .filter(|row| row.claims.iter().any(|it| it.device == device.0));
                releases.extend(claimed.map(|row| (row.id, device.0, through)));
            }
        }
        releases
    }
}
