//! The rule that keeps a stretch of time, which must hold up when a clock jumps or backups pause.

use std::time::Duration;

use jiff::Timestamp;

use super::Verdict;

/// Keeps what `series` made in its last `window`. A *run* is a stretch of versions with no gap
/// longer than the window, and is *full* if it spans one. Until the newest run is full, earlier
/// ones stay too: a clock that has jumped ahead cannot be told from a long pause.
pub(super) fn keep_within(series: &mut [Verdict], window: Duration, now: Timestamp) {
    let Some(newest) = series.last() else {
        return;
    };
    // The earlier of two clocks, so that one of them running ahead ages nothing out.
    let end: Timestamp = newest.version.time().min(now);
    keep_since(series, end, window, "within");

    let mut runs = series.chunk_by_mut(|a, b| apart(a, b) <= window).rev();
    if runs.next().is_none_or(|newest| span(newest) >= window) {
        return;
    }
    // The run before the gap may be a stray version between two jumps, so the longest one stays
    // too. Keeping every short run would keep all of a series that is rarer than the window.
    let mut longest: Option<Duration> = None;
    let mut chosen: Vec<&mut [Verdict]> = Vec::new();
    for run in runs {
        let length: Duration = span(run).min(window);
        if longest < Some(length) {
            longest = Some(length);
            chosen.truncate(1);
            chosen.push(run);
        }
    }
    for run in chosen {
        if let Some(end) = run.last().map(|last| last.version.time()) {
            keep_since(run, end, window, "before a gap");
        }
    }
}

fn keep_since(versions: &mut [Verdict], end: Timestamp, window: Duration, reason: &'static str) {
    let start: Timestamp = end.checked_sub(window).unwrap_or(Timestamp::MIN);
    for verdict in versions {
        if verdict.version.time() >= start && !verdict.reasons.contains(&"within") {
            verdict.reasons.push(reason);
        }
    }
}

fn span(run: &[Verdict]) -> Duration {
    let ends = run.first().zip(run.last());
    ends.map_or(Duration::ZERO, |(first, last)| apart(first, last))
}

fn apart(a: &Verdict, b: &Verdict) -> Duration {
    a.version
        .time()
        .duration_since(b.version.time())
        .unsigned_abs()
}
