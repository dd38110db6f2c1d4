//! Sizes, durations and percentages as people write them.

use std::time::Duration;

const DAY: u128 = 24 * 60 * 60 * 1000;
const MINUTES_OR_MONTHS: &str = "write min for minutes or mo for months";

/// Reads `4096`, `500M`, `1.5 GiB` or `2tb`. As in `cp` and `dd`, `M` and `MiB` are powers of
/// 1024 and `MB` is a power of 1000.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let scale = |unit: &str| {
        let mut letters = unit.chars();
        let Some(power) = letters.next().and_then(|c| "kmgtpe".find(c)) else {
            return matches!(unit, "" | "b").then_some(1);
        };
        match letters.as_str() {
            "" | "i" | "ib" => Some(1024u128.pow(power as u32 + 1)),
            "b" => Some(1000u128.pow(power as u32 + 1)),
            _ => None,
        }
    };
    match term(&text.to_lowercase(), scale) {
        Some((bytes, "")) => u64::try_from(bytes).map_err(|_| "the size is too large".to_owned()),
        _ => Err("not a size such as 4096, 500M, 1.5GiB or 2TB".to_owned()),
    }
}

/// Reads `90s`, `15m`, `7d`, `1h30m` or `2 weeks`. Only `0` needs no unit.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let scale = |unit: &str| match unit {
        "ms" => Some(1),
        "s" | "sec" | "secs" | "second" | "seconds" => Some(1000),
        "m" | "min" | "mins" | "minute" | "minutes" => Some(60 * 1000),
        "h" | "hr" | "hrs" | "hour" | "hours" => Some(60 * 60 * 1000),
        "d" | "day" | "days" => Some(DAY),
        "w" | "week" | "weeks" => Some(7 * DAY),
        "mo" | "month" | "months" => Some(30 * DAY),
        "y" | "year" | "years" => Some(365 * DAY),
        _ => None,
    };
    if has_unit(text, "M") {
        return Err(MINUTES_OR_MONTHS.to_owned());
    }
    let text = text.to_lowercase();
    let mut rest = text.trim();
    let mut milliseconds = 0u128;
    if rest == "0" {
        return Ok(Duration::ZERO);
    }
    loop {
        let (part, after) =
            term(rest, scale).ok_or("not a duration such as 90s, 15m, 1h30m or 7d")?;
        (rest, milliseconds) = (after, milliseconds.saturating_add(part));
        if rest.is_empty() {
            let total = u64::try_from(milliseconds).map_err(|_| "the duration is too long")?;
            return Ok(Duration::from_millis(total));
        }
    }
}

/// Reads how long versions are kept. Elsewhere `6m` is minutes, but to restic it is months.
pub fn parse_retention(text: &str) -> Result<Duration, String> {
    if has_unit(text, "m") {
        Err(MINUTES_OR_MONTHS.to_owned())
    } else {
        parse_duration(text)
    }
}

/// Reads `5%` or `0.5 %` as a part of one. The sign is needed, since `1` could be all or a hundredth.
pub fn parse_share(text: &str) -> Result<f64, String> {
    let percent = text
        .trim()
        .strip_suffix('%')
        .and_then(|it| it.trim().parse::<f64>().ok());
    match percent {
        Some(percent) if percent > 0.0 && percent <= 100.0 => Ok(percent / 100.0),
        _ => Err("not a percentage above 0 and up to 100, such as 5% or 0.5%".to_owned()),
    }
}

fn has_unit(text: &str, unit: &str) -> bool {
    let mut units = text.split(|c: char| !c.is_ascii_alphabetic());
    units.any(|found| found == unit)
}

/// The value of the number and unit at the start of `text`, and what follows them.
fn term(text: &str, scale: impl Fn(&str) -> Option<u128>) -> Option<(u128, &str)> {
    let (number, rest) = take(text, |c| c.is_ascii_digit() || c == '.');
    let (unit, rest) = take(rest, |c| c.is_ascii_alphabetic());
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits: u128 = [whole, fraction].concat().parse().ok()?;
    let divisor = 10u128.checked_pow(u32::try_from(fraction.len()).ok()?)?;
    Some((digits.checked_mul(scale(unit)?)? / divisor, rest.trim()))
}

fn take(text: &str, belongs: impl Fn(char) -> bool) -> (&str, &str) {
    let text = text.trim_start();
    text.split_at(text.find(|c| !belongs(c)).unwrap_or(text.len()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_read_in_any_case_and_spacing() {
        for (text, bytes) in [
            ("0", 0),
            (" 4096 B ", 4096),
            ("500M", 500 << 20),
            ("1.5 GiB", 3 << 29),
            ("1.5\u{a0}gib", 3 << 29),
            ("2tb", 2_000_000_000_000),
            ("18446744073709551615", u64::MAX),
        ] {
            assert_eq!(parse_size(text), Ok(bytes), "{text}");
        }
        for text in [
            "", "M", "-1", "1,5G", "1.2.3", "5 MiBs", "1G 2M", "16E", "1e3",
        ] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn months_are_never_taken_for_minutes() {
        assert_eq!(parse_retention("6mo"), parse_duration("180d"));
        assert_eq!(parse_retention("6min"), parse_duration("6m"));
        for refused in [parse_duration("6M"), parse_retention("1y6m3d")] {
            assert_eq!(refused.unwrap_err(), MINUTES_OR_MONTHS);
        }
    }

    #[test]
    fn durations_add_up_their_parts() {
        for (text, seconds) in [
            ("0", 0),
            ("90S", 90),
            ("1h 30m", 5400),
            ("1.5 days", 129_600),
        ] {
            assert_eq!(parse_duration(text), Ok(Duration::from_secs(seconds)));
        }
        for text in ["", "90", "1h30", "-1s", "1 fortnight", "99999999999999y"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }
}
