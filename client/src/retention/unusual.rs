//! What about a locked device's records suggests that they are not the owner's.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use jiff::{SignedDuration, Timestamp};

use crate::catalog::{DeviceId, History, Index, Series, Version};
use crate::schedule::median_gap;

/// How far the clocks of two machines may differ.
const SKEW: SignedDuration = SignedDuration::from_hours(1);
/// This many versions of a series within its usual interval are a burst.
const BURST: usize = 10;
/// The usual interval of a series that has too few accepted versions to tell.
const FIRST_INTERVAL: SignedDuration = SignedDuration::from_hours(1);

/// A reason not to accept what a locked device has signed.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Concern {
    /// What was seen.
    pub kind: ConcernKind,
    /// Where it was first seen, unless it is about the device as a whole.
    pub version: Option<Version>,
}

/// What looks unusual.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ConcernKind {
    /// The device signed a removal, or something that does not decode.
    ImproperRecord,
    /// The device finished one upload number twice.
    NumberUsedTwice,
    /// The owner has retired the device.
    ShutOut,
    /// The version's counter is far above all others. It is never accepted.
    CounterLeap,
    /// The version is not after the one before it, by counter or by time.
    OutOfOrder,
    /// The version's time has not yet come.
    FromTheFuture,
    /// The version continues the series of another device that is in use.
    OtherDevice,
    /// The version begins ten or more within the series' usual interval.
    Burst,
    /// The version keeps under a quarter of an earlier one's bytes, or of its files.
    Rewrite,
    /// The version cannot be restored whole, or is too large to compare.
    Unreadable,
}

impl ConcernKind {
    /// A word for it that stays the same, for scripts.
    pub fn code(self) -> &'static str {
        self.words().0
    }

    fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::ImproperRecord => (
                "improper_record",
                "has signed records that only a thief or a newer dhtfs would",
            ),
            Self::NumberUsedTwice => (
                "number_used_twice",
                "has used an upload number twice, as a thief or a cloned disk would",
            ),
            Self::ShutOut => (
                "shut_out",
                "was retired before its last versions were accepted",
            ),
            Self::CounterLeap => ("counter_leap", "has a number far above all others"),
            Self::OutOfOrder => ("out_of_order", "is out of order by its time or its number"),
            Self::FromTheFuture => ("future", "has a time that has not yet come"),
            Self::OtherDevice => ("other_device", "continues the backups of another device"),
            Self::Burst => ("burst", "begins a burst of versions"),
            Self::Rewrite => ("rewrite", "is a near-total rewrite"),
            Self::Unreadable => ("unreadable", "cannot be restored whole"),
        }
    }
}

impl fmt::Display for Concern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (_, predicate) = self.kind.words();
        match &self.version {
            Some(version) => write!(f, "{:?} {predicate}", version.title()),
            None => write!(f, "it {predicate}"),
        }
    }
}

impl Concern {
    pub(crate) fn about(version: &Version, kind: ConcernKind) -> Self {
        Self {
            kind,
            version: Some(version.clone()),
        }
    }
}

/// A locked device's pending versions of one series.
pub(crate) struct Run {
    /// The series' last version that counts.
    pub baseline: Option<Version>,
    /// In the order of the device's numbers. There is at least one.
    pub versions: Vec<Version>,
}

/// The pending versions of `device`, by series.
pub(crate) fn runs(index: &Index, device: DeviceId) -> Vec<Run> {
    let mut baselines: BTreeMap<Series, Version> = BTreeMap::new();
    let mut pending: BTreeMap<Series, Vec<Version>> = BTreeMap::new();
    for version in index.versions() {
        if !version.pending {
            baselines.insert(version.series(), version);
        } else if version.device() == device {
            pending.entry(version.series()).or_default().push(version);
        }
    }
    let run = |(series, mut versions): (Series, Vec<Version>)| {
        versions.sort_by_key(|version| version.upload.number);
        let baseline: Option<Version> = baselines.remove(&series);
        Run { baseline, versions }
    };
    pending.into_iter().map(run).collect()
}

/// What shows that two parties have the device's key. Its numbers then vouch for nothing.
pub(crate) fn contradictions(history: &History) -> Vec<ConcernKind> {
    let has_improper: bool = (history.proposals.iter()).any(|it| it.improper().next().is_some());
    let kinds = [
        has_improper.then_some(ConcernKind::ImproperRecord),
        history
            .finished_twice()
            .map(|_| ConcernKind::NumberUsedTwice),
    ];
    kinds.into_iter().flatten().collect()
}

impl Run {
    /// What its records alone show, each kind once.
    pub fn concerns(&self, index: &Index, now: Timestamp) -> Vec<Concern> {
        let Some(first) = self.versions.first() else {
            return Vec::new();
        };
        let granted: Option<i64> =
            (index.history(first.device()).proposals.as_ref()).and_then(|it| it.granted);
        let is_before_grant =
            |it: &Version| granted.is_some_and(|at| it.time().as_second() < at - SKEW.as_secs());
        let is_in_use =
            |it: &Version| it.device() != first.device() && !index.history(it.device()).retired;
        let last_counter: u64 = index.last_counter(&first.upload.name);
        let disorder: Option<&Version> = self.pairs().find_map(|(before, it)| {
            let is_behind: bool = it.counter() <= before.counter() || it.time() < before.time();
            is_behind.then_some(it)
        });
        let find = |holds: &dyn Fn(&Version) -> bool| self.versions.iter().find(|it| holds(it));
        let found: [(ConcernKind, Option<&Version>); 5] = [
            (
                ConcernKind::CounterLeap,
                find(&|it| it.counter() > last_counter),
            ),
            (
                ConcernKind::OutOfOrder,
                disorder.or_else(|| find(&is_before_grant)),
            ),
            (
                ConcernKind::FromTheFuture,
                find(&|it| it.time().duration_since(now) > SKEW),
            ),
            (
                ConcernKind::OtherDevice,
                self.baseline.iter().any(is_in_use).then_some(first),
            ),
            (ConcernKind::Burst, self.burst(index, first)),
        ];
        let concern =
            |(kind, version): (ConcernKind, Option<&Version>)| Some(Concern::about(version?, kind));
        found.into_iter().filter_map(concern).collect()
    }

    /// Each version, after the one before it.
    pub fn pairs(&self) -> impl Iterator<Item = (&Version, &Version)> {
        let all = || self.baseline.iter().chain(&self.versions);
        all().zip(all().skip(1))
    }

    fn burst(&self, index: &Index, first: &Version) -> Option<&Version> {
        // Removed versions count, since retention thins a series out.
        let is_trusted = |it: &&Version| {
            let proposals = index.history(it.device()).proposals.as_ref();
            it.series() == first.series() && proposals.is_none_or(|all| all.is_accepted(it.id()))
        };
        let recorded = index.recorded_of(&first.upload.name).iter();
        let times: BTreeSet<Timestamp> = recorded.filter(is_trusted).map(Version::time).collect();
        let usual: SignedDuration = median_gap(times).unwrap_or(FIRST_INTERVAL);
        let is_burst =
            |window: &&[Version]| window[BURST - 1].time().duration_since(window[0].time()) < usual;
        self.versions.windows(BURST).find(is_burst)?.first()
    }
}
