//! Which versions a retention policy keeps.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use jiff::civil::DateTime;
use jiff::{Timestamp, ZonedDateTime};

use crate::catalog::Version;
use crate::error::{Error, Result};

/// What to keep of each name from each host. A version stays if any rule keeps it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Policy {
    /// The newest versions.
    pub last: usize,
    /// The newest version of each of the latest hours that have one.
    pub hourly: usize,
    /// The same for days.
    pub daily: usize,
    /// The same for weeks, which start on Monday.
    pub weekly: usize,
    /// The same for months.
    pub monthly: usize,
    /// The same for years.
    pub yearly: usize,
    /// Every version made within this long before the newest.
    pub within: Duration,
}

/// What a [`Policy`] makes of one version.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Verdict {
    /// The version.
    pub version: Version,
    /// The rules that keep it. With none, it is to be removed.
    pub reasons: Vec<&'static str>,
}

/// Names the stretch of the calendar that a time falls in.
type Period = fn(DateTime) -> (i16, i16, i8);

impl Policy {
    /// Refuses a policy that would remove everything.
    pub fn check(&self) -> Result<()> {
        match *self == Self::default() {
            true => Err(Error::EmptyPolicy),
            false => Ok(()),
        }
    }

    /// Judges `versions`, of which each name's must be oldest first. Periods are those of the
    /// time zone of `now`.
    pub fn apply(&self, versions: Vec<Version>, now: &ZonedDateTime) -> Result<Vec<Verdict>> {
        self.check()?;
        let mut groups = BTreeMap::<_, Vec<Verdict>>::new();
        for version in versions {
            let group = (version.name().to_owned(), version.host().to_owned());
            let reasons = Vec::new();
            groups
                .entry(group)
                .or_default()
                .push(Verdict { version, reasons });
        }
        groups.values_mut().for_each(|group| self.judge(group, now));
        Ok(groups.into_values().flatten().collect())
    }

    fn judge(&self, group: &mut [Verdict], now: &ZonedDateTime) {
        for verdict in group.iter_mut().rev().take(self.last) {
            verdict.reasons.push("last");
        }
        let rules: [(_, _, Period); 5] = [
            ("hourly", self.hourly, |t| {
                (t.year(), t.day_of_year(), t.hour())
            }),
            ("daily", self.daily, |t| (t.year(), t.day_of_year(), 0)),
            ("weekly", self.weekly, |t| {
                (t.iso_week_date().year(), 0, t.iso_week_date().week())
            }),
            ("monthly", self.monthly, |t| (t.year(), 0, t.month())),
            ("yearly", self.yearly, |t| (t.year(), 0, 0)),
        ];
        for (reason, count, period) in rules {
            let mut seen = HashSet::new();
            for verdict in group.iter_mut().rev() {
                let time = now.time_zone().to_datetime(verdict.version.time());
                if seen.len() < count && seen.insert(period(time)) {
                    verdict.reasons.push(reason);
                }
            }
        }
        if let Some(newest) = group.last().filter(|_| !self.within.is_zero()) {
            // The earlier of two clocks, so that one of them running ahead ages nothing out.
            let end = newest.version.time().min(now.timestamp());
            let start = end.checked_sub(self.within).unwrap_or(Timestamp::MIN);
            for verdict in group
                .iter_mut()
                .filter(|verdict| verdict.version.time() >= start)
            {
                verdict.reasons.push("within");
            }
        }
        // Backups of an unplugged disk must not push out the last one of its data.
        let filled = group
            .iter_mut()
            .rfind(|verdict| !verdict.version.is_empty());
        if let Some(verdict) = filled.filter(|verdict| verdict.reasons.is_empty()) {
            verdict.reasons.push("last with data");
        }
    }
}

#[cfg(test)]
mod tests {
    use jiff::tz::{TimeZone, offset};

    use super::*;
    use crate::catalog::entry::tests::upload;
    use crate::catalog::index::tests::index_of;
    use crate::catalog::{Entry, Upload};

    const NONE: Policy = Policy {
        last: 0,
        hourly: 0,
        daily: 0,
        weekly: 0,
        monthly: 0,
        yearly: 0,
        within: Duration::ZERO,
    };

    fn uploads(times: &[&str]) -> Vec<Upload> {
        let made = |(counter, time): (u64, &&str)| Upload {
            seconds: format!("{time}:00Z")
                .parse::<Timestamp>()
                .unwrap()
                .as_second(),
            ..upload("a", counter, counter)
        };
        (1..).zip(times).map(made).collect()
    }

    fn kept(policy: Policy, uploads: &[Upload], hours_east: i8) -> Vec<u64> {
        let index = index_of(
            uploads
                .iter()
                .map(|upload| Entry::Version(upload.clone().into())),
        );
        let now: Timestamp = "2025-01-06T12:00Z".parse().unwrap();
        let now = now.to_zoned_datetime(TimeZone::fixed(offset(hours_east)));
        let verdicts = policy.apply(index.versions().collect(), &now).unwrap();
        let kept = verdicts
            .iter()
            .filter(|verdict| !verdict.reasons.is_empty());
        kept.map(|verdict| verdict.version.counter()).collect()
    }

    #[test]
    fn each_rule_keeps_the_newest_of_its_periods() {
        let uploads = uploads(&[
            "2024-11-30T10",
            "2024-12-29T10",
            "2024-12-31T10",
            "2025-01-05T10",
            "2025-01-05T23",
            "2025-01-06T10",
            "2025-01-06T10",
        ]);
        let kept = |policy, zone| kept(policy, &uploads, zone);
        assert_eq!(kept(Policy { last: 2, ..NONE }, 0), [6, 7]);
        assert_eq!(kept(Policy { hourly: 3, ..NONE }, 0), [4, 5, 7]);
        assert_eq!(kept(Policy { daily: 3, ..NONE }, 0), [3, 5, 7]);
        assert_eq!(kept(Policy { daily: 3, ..NONE }, 2), [3, 4, 7]);
        assert_eq!(kept(Policy { weekly: 3, ..NONE }, 0), [2, 5, 7]);
        assert_eq!(kept(Policy { monthly: 9, ..NONE }, 0), [1, 3, 7]);
        assert_eq!(
            kept(
                Policy {
                    yearly: 2,
                    last: 2,
                    ..NONE
                },
                0
            ),
            [3, 6, 7]
        );
        assert_eq!(
            kept(
                Policy {
                    within: Duration::from_secs(86_400),
                    ..NONE
                },
                0
            ),
            [4, 5, 6, 7]
        );
        assert_eq!(
            kept(
                Policy {
                    within: Duration::MAX,
                    ..NONE
                },
                0
            )
            .len(),
            7
        );
    }

    #[test]
    fn a_clock_a_year_off_neither_reorders_versions_nor_ages_them_out() {
        let week = Policy {
            within: Duration::from_secs(7 * 86_400),
            ..NONE
        };
        for wrong in ["2026-01-06T10", "2024-01-06T10"] {
            let last = uploads(&["2025-01-04T10", "2025-01-05T10", wrong]);
            assert_eq!(kept(week, &last, 0), [1, 2, 3]);
            assert_eq!(kept(Policy { last: 1, ..NONE }, &last, 0), [3]);
            let first = uploads(&[wrong, "2025-01-05T10"]);
            assert_eq!(kept(Policy { daily: 1, ..NONE }, &first, 0), [2]);
        }
    }

    #[test]
    fn neither_another_host_nor_an_empty_source_pushes_data_out() {
        let mut uploads = uploads(&["2025-01-01T10"; 5]);
        uploads[0].host = b"other".to_vec();
        (uploads[3].bytes, uploads[4].bytes) = (0, 0);
        assert_eq!(kept(Policy { last: 1, ..NONE }, &uploads, 0), [3, 5, 1]);
        assert!(matches!(NONE.check(), Err(Error::EmptyPolicy)));
    }
}
