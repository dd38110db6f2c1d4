//! Which versions a retention policy keeps.

mod safeguards;
#[cfg(test)]
mod tests;
pub(crate) mod unusual;
mod window;

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::time::Duration;

use jiff::ZonedDateTime;
use jiff::civil::DateTime;

use self::safeguards::IsIntact;
use crate::catalog::{Series, Version};
use crate::error::{Error, Result};

/// What to keep of each series: one name from one host and, unless the user chose the name, one
/// path. A version stays if any rule keeps it, or if no later one that stays can stand in for it.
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
    /// Every version made within this long before the newest. After a longer gap, the window
    /// before the gap stays until a new one is full.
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
        if *self == Self::default() {
            Err(Error::EmptyPolicy)
        } else {
            Ok(())
        }
    }

    /// Judges `versions`, of which each name's must be oldest first. Periods are those of the
    /// time zone of `now`. It takes all versions to be restorable; [`Client::judge`] makes sure.
    ///
    /// [`Client::judge`]: crate::Client::judge
    pub fn apply(&self, versions: Vec<Version>, now: &ZonedDateTime) -> Result<Vec<Verdict>> {
        self.apply_checking(versions, now, &mut |_| Ok(true))
    }

    pub(crate) fn apply_checking(
        &self,
        versions: Vec<Version>,
        now: &ZonedDateTime,
        is_intact: IsIntact,
    ) -> Result<Vec<Verdict>> {
        self.check()?;
        // Versions that may not be whole, or not be the owner's, form groups apart, so that they push out no others.
        let mut groups: BTreeMap<(Series, bool), Vec<Verdict>> = BTreeMap::new();
        let mut in_doubt: BTreeSet<Series> = BTreeSet::new();
        for version in versions {
            let exemption: Option<&'static str> = if version.pending {
                in_doubt.insert(version.series());
                Some("not accepted")
            } else if in_doubt.contains(&version.series()) {
                // A home that is unlocked after ransomware uploads the same wreck.
                Some("after one not accepted")
            } else {
                version.void.then_some("recovered")
            };
            let group = groups
                .entry((version.series(), exemption.is_some()))
                .or_default();
            let reasons = Vec::from_iter(exemption);
            group.push(Verdict { version, reasons });
        }
        for ((_, is_exempt), group) in &mut groups {
            if !is_exempt {
                self.judge(group, now);
                safeguards::keep_last_of_devices(group);
                safeguards::keep_unreplaced(group, is_intact)?;
            }
        }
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
        if !self.within.is_zero() {
            window::keep_within(group, self.within, now.timestamp());
        }
    }
}
