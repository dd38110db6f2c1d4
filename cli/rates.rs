//! Rates as people write them, and holding a command to one that changes with the time of day.

use std::num::NonZeroU64;
use std::time::Duration;

use dhtfs_home::Timetable;
use tokio::time::sleep;

use crate::context::Context;
use crate::units::parse_size;

const POLL_INTERVAL: Duration = Duration::from_secs(1);
const EXAMPLE: &str = r#"write a rate such as 2M, or a timetable such as "08:00 500K, 23:00 off""#;

/// Reads bytes a second, `off`, or times of day with one of those each: `08:00 500K, 23:00 off`.
pub fn parse_rate(text: &str) -> Result<Timetable, String> {
    if !text.contains(':') {
        return parse_limit(text).map(Timetable::constant);
    }
    let mut changes: Vec<(u16, Option<NonZeroU64>)> = Vec::new();
    for entry in text
        .split([',', ';', '\n'])
        .map(str::trim)
        .filter(|it| !it.is_empty())
    {
        let (time, rate) = entry.split_once(char::is_whitespace).unwrap_or((entry, ""));
        let minute: u16 =
            parse_time(time).ok_or(format!("{time:?} is no time of day; {EXAMPLE}"))?;
        if changes.iter().any(|(other, _)| *other == minute) {
            return Err(format!("{time} has two rates"));
        }
        let rate =
            parse_limit(rate).map_err(|cause| format!("after {time}: {cause}; {EXAMPLE}"))?;
        changes.push((minute, rate));
    }
    Ok(Timetable::new(changes))
}

fn parse_limit(text: &str) -> Result<Option<NonZeroU64>, String> {
    if text.trim().eq_ignore_ascii_case("off") {
        return Ok(None);
    }
    let size: u64 = parse_size(text.trim().trim_end_matches("/s"))?;
    let rate: NonZeroU64 = NonZeroU64::new(size).ok_or("a rate must be above zero")?;
    Ok(Some(rate))
}

/// The minute of the day at `8:00` or `23:59`. `24:00` is midnight.
pub fn parse_time(text: &str) -> Option<u16> {
    let (hour, minute) = text
        .split_once(':')
        .filter(|(_, minute)| minute.len() == 2)?;
    match (hour.parse::<u16>().ok()?, minute.parse::<u16>().ok()?) {
        (hour @ ..24, minute @ ..60) => Some(hour * 60 + minute),
        (24, 0) => Some(0),
        _ => None,
    }
}

/// Calls `limit` with the rate of `timetable` now, and again whenever that changes.
pub fn follow(
    context: &Context,
    timetable: Option<Timetable>,
    limit: impl Fn(Option<NonZeroU64>) + Send + 'static,
) {
    let timetable: Timetable = timetable.unwrap_or_default();
    let mut rate: Option<NonZeroU64> = timetable.now();
    limit(rate);
    if !timetable.is_constant() {
        context.runtime.spawn(async move {
            loop {
                sleep(POLL_INTERVAL).await;
                if timetable.now() != rate {
                    rate = timetable.now();
                    limit(rate);
                }
            }
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rate_holds_from_its_time_until_the_next_and_through_midnight() {
        for text in ["08:00 500K, 23:00 off", "23:00\u{a0}OFF;8:00  500 KiB/s,"] {
            let timetable = parse_rate(text).unwrap();
            let rates = [0, 479, 480, 1379, 1380].map(|minute| timetable.at(minute).map(u64::from));
            assert_eq!(
                rates,
                [None, None, Some(512_000), Some(512_000), None],
                "{text}"
            );
        }
        assert_eq!(
            parse_rate("22:00 1M, 06:00 2M").unwrap().at(0),
            NonZeroU64::new(1 << 20)
        );
        assert_eq!(parse_rate("2M").unwrap().at(700), NonZeroU64::new(2 << 20));
    }

    #[test]
    fn a_mistake_in_a_timetable_is_named() {
        for (text, cause) in [
            ("0", "above zero"),
            ("25:00 1M", "\"25:00\" is no time"),
            ("8:5 1M", "no time"),
            ("08:00", "after 08:00"),
            ("08:00 1M 23:00 off", "after 08:00"),
            ("08:00 1,5M", "\"5M\" is no time"),
            ("0:00 1M, 24:00 off", "two rates"),
        ] {
            assert!(parse_rate(text).unwrap_err().contains(cause), "{text}");
        }
    }
}
