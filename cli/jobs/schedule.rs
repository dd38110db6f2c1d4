//! When a job is next to run.

use std::time::Duration;

use jiff::civil::{Date, DateTime, Time};
use jiff::tz::TimeZone;
use jiff::{SignedDuration, Span, Timestamp};

use super::state::State;

const DAY: Duration = Duration::from_secs(24 * 60 * 60);
/// The wait after a first failure. It doubles with each further one.
const FIRST_BACKOFF: Duration = Duration::from_secs(10 * 60);
const MAX_BACKOFF: Duration = Duration::from_secs(3 * 60 * 60);
/// A timer that fires this much too early must not cost a whole further interval.
const MAX_EARLINESS: Duration = Duration::from_secs(60);
/// A run that starts this much too late still counts as on time, so that the hour does not drift.
const MAX_LATENESS: Duration = Duration::from_secs(60 * 60);

#[derive(Clone, Copy, Debug)]
pub struct Schedule {
    /// Whole days are days of the calendar, so a change of summer time moves no run.
    pub every: Duration,
    /// The local time of day. Without it, the interval counts from the last run.
    at: Option<Time>,
}

impl Schedule {
    pub fn new(every: Duration, at: Option<Time>) -> Result<Self, &'static str> {
        let schedule: Self = Self { every, at };
        if every < Duration::from_secs(1) || every > 3660 * DAY {
            Err("the interval must be between a second and ten years")
        } else if at.is_some() && schedule.days().is_none() {
            Err("with `at`, the interval must be whole days")
        } else {
            Ok(schedule)
        }
    }

    pub fn daily_at(at: Time) -> Self {
        Self {
            every: DAY,
            at: Some(at),
        }
    }

    /// When the job is next to be tried. A time that has passed means at once.
    pub fn next(self, state: &State, now: Timestamp, zone: &TimeZone) -> Timestamp {
        let regular: Timestamp = self.next_regular(state, now, zone);
        let Some(last) = state.last.as_ref().filter(|_| state.failures > 0) else {
            return regular;
        };
        let doubled: Duration = FIRST_BACKOFF.saturating_mul(1 << (state.failures - 1).min(16));
        let failed: Timestamp = last.ended.into();
        // A clock that was set back must not put the job off.
        let retry: Timestamp = if failed > now {
            now
        } else {
            after(failed, doubled.min(MAX_BACKOFF).min(self.every))
        };
        if state.unfinished.is_some() {
            retry.min(regular)
        } else {
            retry
        }
    }

    pub fn is_due(self, state: &State, now: Timestamp, zone: &TimeZone) -> bool {
        self.next(state, now, zone) <= after(now, self.earliness())
    }

    /// Whether a new version is due, and not only the rest of a run that failed.
    pub fn is_upload_due(self, state: &State, now: Timestamp, zone: &TimeZone) -> bool {
        self.next_regular(state, now, zone) <= after(now, self.earliness())
    }

    /// The time from which the next interval counts, for a run that begins `now`.
    pub fn anchor(self, state: &State, now: Timestamp, zone: &TimeZone) -> Timestamp {
        let due: Timestamp = self.next_regular(state, now, zone);
        let is_on_time: bool = due <= after(now, self.earliness())
            && now <= after(due, MAX_LATENESS.min(self.every / 2));
        if is_on_time { due } else { now }
    }

    pub fn is_overdue(self, since: Timestamp, now: Timestamp) -> bool {
        now > after(since, (self.every * 2).max(MAX_LATENESS))
    }

    fn next_regular(self, state: &State, now: Timestamp, zone: &TimeZone) -> Timestamp {
        let last: Option<Timestamp> = state.anchor.map(Timestamp::from);
        // One in the future comes from a clock that was wrong.
        let last: Option<Timestamp> = last.filter(|last| *last <= after(now, self.earliness()));
        last.and_then(|last| self.following(last, zone))
            .unwrap_or(now)
    }

    fn following(self, last: Timestamp, zone: &TimeZone) -> Option<Timestamp> {
        let Some(days) = self.days() else {
            return Some(after(last, self.every));
        };
        let local: DateTime = zone.to_datetime(last);
        let time: Time = self.at.unwrap_or(local.time());
        let on = |date: Date| zone.to_timestamp(date.to_datetime(time)).ok();
        // A run before the day's hour made up for the day before.
        let is_early: bool = self.at.is_some() && last < on(local.date())?;
        let ahead: Span = Span::new().try_days(days - i64::from(is_early)).ok()?;
        on(local.date().checked_add(ahead).ok()?)
    }

    fn days(self) -> Option<i64> {
        let is_whole: bool = self.every.as_millis().is_multiple_of(DAY.as_millis());
        is_whole.then(|| (self.every.as_secs() / DAY.as_secs()) as i64)
    }

    fn earliness(self) -> Duration {
        MAX_EARLINESS.min(self.every / 20)
    }
}

fn after(time: Timestamp, wait: Duration) -> Timestamp {
    let wait: SignedDuration = wait.try_into().unwrap_or(SignedDuration::MAX);
    time.checked_add(wait).unwrap_or(Timestamp::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::jobs::state::{Outcome, Verdict};

    const HOUR: Duration = Duration::from_secs(3600);

    fn berlin() -> TimeZone {
        TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap()
    }

    /// The local times at which a timer, firing every 15 minutes for `days`, starts the job.
    fn starts(
        schedule: Schedule,
        from: &str,
        days: u32,
        is_on: impl Fn(&str) -> bool,
        works: impl Fn(&str) -> bool,
    ) -> Vec<String> {
        let zone = berlin();
        let first = zone.to_timestamp(from.parse().unwrap()).unwrap();
        let mut state = State::default();
        let mut starts = Vec::new();
        for tick in 0..days * 96 {
            let now = after(
                first,
                HOUR / 4 * tick + Duration::from_secs(u64::from(tick * 7 % 30)),
            );
            let local = zone.to_datetime(now).strftime("%m-%d %H:%M").to_string();
            if is_on(&local) && schedule.is_due(&state, now, &zone) {
                let verdict = if works(&local) {
                    Verdict::Success
                } else {
                    Verdict::Failure
                };
                if works(&local) {
                    state.anchor = Some(schedule.anchor(&state, now, &zone).into());
                }
                state.record(Outcome {
                    verdict,
                    ..Outcome::begun(now)
                });
                starts.push(local);
            }
        }
        starts
    }

    #[test]
    fn a_time_that_summer_time_skips_or_repeats_comes_once() {
        let schedule = Schedule::daily_at(Time::constant(2, 30, 0, 0));
        let spring = starts(schedule, "2030-03-29T12:00", 3, |_| true, |_| true);
        assert_eq!(
            spring,
            ["03-29 12:00", "03-30 02:30", "03-31 03:30", "04-01 02:30"]
        );
        let autumn = starts(schedule, "2030-10-25T12:00", 3, |_| true, |_| true);
        assert_eq!(
            autumn,
            ["10-25 12:00", "10-26 02:30", "10-27 02:30", "10-28 02:30"]
        );
    }

    #[test]
    fn a_daily_job_keeps_its_hour_through_a_month_with_a_change_of_time() {
        let all = starts(
            Schedule::new(DAY, None).unwrap(),
            "2030-03-10T22:00",
            30,
            |_| true,
            |_| true,
        );
        assert_eq!(all.len(), 31);
        assert!(all.iter().all(|it| it.ends_with("22:00")), "{all:?}");
    }

    #[test]
    fn nights_that_are_slept_through_are_made_up_once() {
        let schedule = Schedule::daily_at(Time::constant(3, 0, 0, 0));
        let is_on = |time: &str| !("01-01 23:00".."01-04 01:00").contains(&time);
        let all = starts(schedule, "2030-01-01T03:00", 4, is_on, |_| true);
        assert_eq!(all, ["01-01 03:00", "01-04 01:00", "01-04 03:00"]);
    }

    #[test]
    fn failures_are_tried_again_ever_more_rarely_but_never_given_up() {
        let schedule = Schedule::daily_at(Time::constant(3, 0, 0, 0));
        let all = starts(
            schedule,
            "2030-01-01T03:00",
            1,
            |_| true,
            |time| time > "01-01 14:00",
        );
        let hours: Vec<_> = all.iter().map(|it| &it[6..]).collect();
        assert_eq!(
            hours,
            [
                "03:00", "03:15", "03:45", "04:30", "06:00", "08:45", "11:45", "14:45"
            ]
        );
    }

    #[test]
    fn a_clock_that_was_a_year_ahead_puts_nothing_off() {
        let (schedule, now) = (Schedule::new(DAY, None).unwrap(), Timestamp::UNIX_EPOCH);
        let mut state = State {
            anchor: Some(after(now, 365 * DAY).into()),
            ..State::default()
        };
        assert!(schedule.is_due(&state, now, &berlin()));
        state.record(Outcome::begun(after(now, 365 * DAY)));
        assert!(schedule.is_due(&state, now, &berlin()));
    }
}
