//! Accepting what locked devices have signed, so that retention and prune may go by it.
//!
//! One unusual version keeps all of its device's new versions pending, except those that the user
//! excuses. Junk that comes just before the first unusual record may look ordinary, and must not push
//! out a good version either.

use std::collections::BTreeSet;
use std::ffi::OsString;

use dhtfs_storage::BlockId;

use super::{Client, Selection};
use crate::blocks::Progress;
use crate::catalog::{
    Catalog, Decision, DeviceId, History, Ids, MAX_LISTED, Proposals, Version, View,
};
use crate::environment::now;
use crate::error::{Error, ErrorKind, Result};
use crate::retention::unusual::{Concern, ConcernKind, Run, contradictions, runs};
use crate::tree::{self, Lost, Node};

/// A tree of fewer files is judged by its bytes alone: the first extents of large files often change.
const MIN_FILES: u64 = 8;

/// What [`Client::review`] is to do.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ReviewOptions {
    /// Accept versions although they look unusual.
    pub accept_unusual: bool,
    /// Confines `accept_unusual` to these names, if there are any.
    pub names: Vec<OsString>,
    /// Confines `accept_unusual` to this host.
    pub host: Option<OsString>,
    /// Write nothing.
    pub dry_run: bool,
}

/// What became of one locked device's pending versions.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Review {
    /// The device.
    pub device: DeviceId,
    /// The versions that now count, or in a dry run would.
    pub accepted: Vec<Version>,
    /// Those that are still pending.
    pub pending: Vec<Version>,
    /// What looks unusual. The search ends once there is a reason to refuse.
    pub concerns: Vec<Concern>,
}

impl Review {
    /// Marks the accepted ones among `versions`, which were listed before a dry run.
    pub fn apply_to(&self, versions: &mut [Version]) {
        let accepted: Ids = self.accepted.iter().map(Version::id).collect();
        for version in versions.iter_mut().filter(|it| accepted.contains(&it.id())) {
            version.pending = false;
        }
    }
}

impl ReviewOptions {
    fn excuses(&self, version: &Version) -> bool {
        self.accept_unusual
            && self.host.as_ref().is_none_or(|host| host == version.host())
            && (self.names.is_empty() || self.names.iter().any(|it| it == version.name()))
    }
}

impl Client {
    /// Accepts the records of each locked device, unless something about them looks unusual. Call it
    /// before [`judge`](Self::judge), which leaves pending versions alone. It needs the owner's secret.
    pub fn review(&self, options: &ReviewOptions, progress: &dyn Progress) -> Result<Vec<Review>> {
        let Some(catalog) = self.catalog()? else {
            return Ok(Vec::new());
        };
        if !options.dry_run {
            catalog.owner.key()?;
        }
        let view: View = catalog.sync()?;
        if view.stale {
            return Err(Error::PartialCatalog);
        }
        let mut reviews: Vec<Review> = Vec::new();
        for (device, history) in view.index.devices() {
            let Some(proposals) = &history.proposals else {
                continue;
            };
            let review: Review = self.review_device(&view, device, options, progress)?;
            if !options.dry_run {
                accept(catalog, &view, history, proposals, &review)?;
            }
            if !(review.accepted.is_empty()
                && review.pending.is_empty()
                && review.concerns.is_empty())
            {
                reviews.push(review);
            }
        }
        Ok(reviews)
    }

    /// Whether `version` is a near-total rewrite of the one before it from the same source. It needs no secret.
    #[doc(hidden)]
    pub fn is_rewrite(&self, version: &Version, progress: &dyn Progress) -> Result<bool> {
        let versions: Vec<Version> = self.versions(Some(version.name()))?;
        let earlier = versions.iter().take_while(|it| it.id() != version.id());
        let Some(old) = earlier.filter(|it| it.series() == version.series()).last() else {
            return Ok(false);
        };
        // A dump or an archive may change throughout every night.
        if old.files() < MIN_FILES {
            return Ok(false);
        }
        match self.compare(old, version, progress)? {
            Some(ConcernKind::Unreadable) => Err(Error::TooLargeToCompare {
                title: version.title(),
            }),
            concern => Ok(concern.is_some()),
        }
    }

    fn review_device(
        &self,
        view: &View,
        device: DeviceId,
        options: &ReviewOptions,
        progress: &dyn Progress,
    ) -> Result<Review> {
        let history: &History = view.index.history(device);
        let runs: Vec<Run> = runs(&view.index, device);
        let mut concerns: Vec<Concern> = Vec::new();
        if !runs.is_empty() || !history.retired {
            let is_suspect: bool = history.proposals.iter().any(|it| it.is_suspect);
            let kinds = contradictions(history)
                .into_iter()
                .chain(is_suspect.then_some(ConcernKind::ShutOut));
            concerns.extend(kinds.map(|kind| Concern {
                kind,
                version: None,
            }));
        }
        concerns.extend(runs.iter().flat_map(|run| run.concerns(&view.index, now())));
        let is_refusal = |it: &Concern| {
            it.version
                .as_ref()
                .is_none_or(|version| !options.excuses(version))
        };
        for run in runs
            .iter()
            .filter(|run| !run.versions.iter().all(|it| options.excuses(it)))
        {
            if !concerns.iter().any(is_refusal) {
                concerns.extend(self.inspect_contents(run, progress)?);
            }
        }
        let is_ordinary: bool = !concerns.iter().any(is_refusal);
        let mut review: Review = Review {
            device,
            accepted: Vec::new(),
            pending: Vec::new(),
            concerns,
        };
        for run in runs {
            let last_counter: u64 = view.index.last_counter(&run.versions[0].upload.name);
            for version in run.versions {
                let is_acceptable: bool = version.counter() <= last_counter
                    && !history.is_disowned(version.upload.number);
                if is_acceptable && (is_ordinary || options.excuses(&version)) {
                    review.accepted.push(version);
                } else {
                    review.pending.push(version);
                }
            }
        }
        Ok(review)
    }

    /// The first version of `run` that is not whole or has lost most of an earlier one's data.
    fn inspect_contents(&self, run: &Run, progress: &dyn Progress) -> Result<Option<Concern>> {
        let selections: Vec<Selection> =
            run.versions.iter().cloned().map(Selection::from).collect();
        let damage = self.check_each(selections, None, progress)?.damage;
        if let Some(version) = damage.iter().find_map(|it| it.version.as_ref()) {
            return Ok(Some(Concern::about(version, ConcernKind::Unreadable)));
        }
        // The last is also held against the first, since several steps can add up to a rewrite.
        let first: Option<&Version> = run.baseline.as_ref().or(run.versions.first());
        let overall = first
            .zip(run.versions.last())
            .filter(|_| run.pairs().count() > 1);
        for (old, new) in run.pairs().chain(overall) {
            let kind: Option<ConcernKind> = match self.compare(old, new, progress) {
                Err(cause) if cause.kind() != ErrorKind::Interrupted => Some(ConcernKind::Rewrite),
                compared => compared?,
            };
            if let Some(kind) = kind {
                return Ok(Some(Concern::about(new, kind)));
            }
        }
        Ok(None)
    }

    fn compare(
        &self,
        old: &Version,
        new: &Version,
        progress: &dyn Progress,
    ) -> Result<Option<ConcernKind>> {
        if old.link() == new.link() {
            return Ok(None);
        }
        let before: Node = self.stat(&old.clone().into())?;
        let after: Node = self.stat(&new.clone().into())?;
        let lost: Option<Lost> = tree::lost(
            &self.ring.source(),
            &before,
            &after,
            &self.scratch(),
            progress,
        )?;
        let Some(lost) = lost else {
            return Ok(Some(ConcernKind::Unreadable));
        };
        let is_most = |part: u64, whole: u64| part > whole - whole.div_ceil(4);
        let is_rewrite: bool = is_most(lost.bytes, before.content.totals().data)
            || (old.files() >= MIN_FILES && is_most(lost.files, old.files()));
        Ok(is_rewrite.then_some(ConcernKind::Rewrite))
    }
}

/// Writes the acceptance that `review` calls for.
///
/// It also lets prune go past the device's numbers, if every holder of the catalog has shown that
/// each was finished exactly once, and no version stays pending.
fn accept(
    catalog: &Catalog,
    view: &View,
    history: &History,
    proposals: &Proposals,
    review: &Review,
) -> Result<()> {
    let is_settled: bool = view.complete
        && !history.retired
        && review.pending.is_empty()
        && history.has_no_gap()
        && contradictions(history).is_empty();
    let (records, through): (Vec<BlockId>, u64) = if is_settled {
        (proposals.unsettled().collect(), history.last())
    } else {
        (review.accepted.iter().map(Version::id).collect(), 0)
    };
    let decisions = records.chunks(MAX_LISTED).map(|ids| Decision::Accepted {
        records: BTreeSet::from_iter(ids.iter().copied()),
        through,
    });
    if !records.is_empty() {
        catalog.put_as_owner(decisions.map(|decision| decision.on(review.device)))?;
    }
    Ok(())
}
