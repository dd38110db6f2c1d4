//! When each name was last backed up from each host, and whether that is late by its own habit.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::time::Duration;

use dhtfs_storage::BlockId;
use jiff::{SignedDuration, Timestamp};

use crate::catalog::{Index, Version};

/// How many of the last intervals make the usual one.
const RECENT_GAPS: usize = 15;
/// Uploads this close together count as one, so that a few by hand set no habit.
const SAME_SITTING: SignedDuration = SignedDuration::from_mins(45);
/// A version this far ahead of the clock says nothing of when its host last ran.
const FUTURE: SignedDuration = SignedDuration::from_hours(24);

/// The backups of one name from one host.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Backup {
    /// The last of them.
    pub last: Version,
    /// The median of the recent intervals, once there have been two.
    pub usual_interval: Option<Duration>,
    /// Whether more than twice the usual interval has passed, and that has not been dismissed.
    pub is_late: bool,
    /// Whether the wait for a version after `last` has been dismissed.
    pub is_dismissed: bool,
}

/// One for each name and host that has a version, in that order. `dismissed` has ids of last versions.
pub(crate) fn backups(index: &Index, dismissed: &BTreeSet<BlockId>, now: Timestamp) -> Vec<Backup> {
    let shown: Vec<Version> = index.shown().collect();
    let mut by_source: BTreeMap<(&OsStr, &OsStr), &Version> = BTreeMap::new();
    let is_past = |it: &Version| it.time().duration_since(now) < FUTURE;
    for version in &shown {
        let last: &mut &Version = by_source
            .entry((version.name(), version.host()))
            .or_insert(version);
        // A disk that is not mounted gives empty versions, which are no backup of what it had.
        let is_hollow: bool = version.is_empty() && !last.is_empty();
        if (is_past(version) && !is_hollow) || !is_past(last) {
            *last = version;
        }
    }
    let backup = |last: &Version| {
        // Removed versions count, since retention thins a series out.
        let recorded = index.recorded_of(&last.upload.name).iter();
        let own = recorded.filter(|it| it.host() == last.host() && is_past(it));
        let mut times: Vec<Timestamp> = own.map(Version::time).collect();
        times.sort_unstable();
        times.dedup_by(|later, kept| later.duration_since(*kept) < SAME_SITTING);
        let usual: Option<SignedDuration> = median_gap(times);
        let is_dismissed: bool = dismissed.contains(&last.id());
        Backup {
            last: last.clone(),
            usual_interval: usual.map(SignedDuration::unsigned_abs),
            is_late: !is_dismissed
                && usual.is_some_and(|usual| now.duration_since(last.time()) / 2 > usual),
            is_dismissed,
        }
    };
    by_source.into_values().map(backup).collect()
}

/// The median of the last intervals between `times`, which must be in order. It takes two.
pub(crate) fn median_gap(
    times: impl IntoIterator<Item = Timestamp, IntoIter: DoubleEndedIterator>,
) -> Option<SignedDuration> {
    let recent: Vec<Timestamp> = times.into_iter().rev().take(RECENT_GAPS + 1).collect();
    let gaps = recent
        .windows(2)
        .map(|pair| pair[0].duration_since(pair[1]));
    let mut gaps: Vec<SignedDuration> = gaps.collect();
    gaps.sort_unstable();
    (gaps.len() >= 2).then(|| gaps[gaps.len() / 2])
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::catalog::entry::tests::upload;
    use crate::catalog::index::tests::{DEVICE, id, index_of};
    use crate::catalog::{Entry, Upload};

    const HOUR: i64 = 3600;

    fn made_at(seconds: &[i64]) -> Index {
        index_of((1..).zip(seconds).map(|(number, &seconds)| {
            Entry::Version(Box::new(Upload {
                seconds,
                ..upload("a", number, number)
            }))
        }))
    }

    fn is_late(index: &Index, hour: i64) -> bool {
        backups(
            index,
            &BTreeSet::new(),
            Timestamp::from_second(hour * HOUR).unwrap(),
        )[0]
        .is_late
    }

    #[test]
    fn a_nightly_backup_is_late_after_two_days_however_it_was_thinned_out() {
        let mut index = made_at(&[0, 24, 48, 72, 96].map(|hour| hour * HOUR));
        index.add(id(99), DEVICE, Entry::Removed(vec![id(1), id(2), id(3)]));
        assert_eq!([144, 145].map(|hour| is_late(&index, hour)), [false, true]);
        let now = Timestamp::from_second(200 * HOUR).unwrap();
        assert!(!backups(&index, &[id(4)].into(), now)[0].is_late);
        assert!(backups(&index, &[id(0)].into(), now)[0].is_late);
    }

    #[test]
    fn uploads_in_one_sitting_set_no_habit_and_spoil_none() {
        assert!(!is_late(&made_at(&[0, 5, 60, 90, 600]), 1000));
        let day = 24 * HOUR;
        let index = made_at(&[
            0,
            day,
            2 * day,
            2 * day + 5,
            2 * day + 9,
            2 * day + 20,
            2 * day + 30,
        ]);
        assert_eq!([90, 100].map(|hour| is_late(&index, hour)), [false, true]);
    }

    #[test]
    fn a_version_from_the_future_hides_no_silence() {
        let index = made_at(&[0, 24, 48, 9000].map(|hour| hour * HOUR));
        assert!(is_late(&index, 100));
    }
}
