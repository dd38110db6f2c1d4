//! A rate that depends on the time of day.

use std::num::NonZeroU64;

use jiff::Timestamp;
use jiff::tz::TimeZone;
use serde::{Deserialize, Serialize};

/// Bytes a second, or no limit, for each time of the local day. The default is never a limit.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Timetable {
    /// The minute of the day at which each rate begins, in order.
    changes: Vec<(u16, Option<NonZeroU64>)>,
}

impl Timetable {
    /// The same all day.
    pub fn constant(rate: Option<NonZeroU64>) -> Self {
        Self::new(Vec::from_iter(rate.map(|_| (0, rate))))
    }

    /// Each rate holds from its minute of the day until the next, and the last through midnight.
    pub fn new(mut changes: Vec<(u16, Option<NonZeroU64>)>) -> Self {
        changes.sort_unstable();
        Self { changes }
    }

    /// Whether the time of day makes no difference.
    pub fn is_constant(&self) -> bool {
        self.changes.len() <= 1
    }

    /// The lowest of its limits.
    pub fn lowest(&self) -> Option<NonZeroU64> {
        self.changes.iter().filter_map(|(_, rate)| *rate).min()
    }

    /// The rate at `minute` of the day.
    pub fn at(&self, minute: u16) -> Option<NonZeroU64> {
        let begun = self.changes.iter().rfind(|(start, _)| *start <= minute);
        begun.or(self.changes.last())?.1
    }

    /// The rate just now, in the machine's time zone.
    pub fn now(&self) -> Option<NonZeroU64> {
        if self.is_constant() {
            return self.at(0);
        }
        let now = Timestamp::now().to_zoned_datetime(TimeZone::system());
        self.at(now.hour() as u16 * 60 + now.minute() as u16)
    }
}
