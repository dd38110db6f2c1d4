//! What stays of a series whatever the policy says, because it may be the last copy of something.

use super::Verdict;
use crate::catalog::Version;

/// A new device that saw only a part of the catalog gives its version too low a counter, and no
/// record says which came first. So a forked version stays while it is its device's last, and
/// later by the clock than all that are ranked above it.
pub(super) fn keep_latest_by_the_clock(series: &mut [Verdict]) {
    let versions: Vec<&Version> = series.iter().map(|verdict| &verdict.version).collect();
    let outranked: Vec<usize> = (0..versions.len())
        .filter(|&at| versions[at].may_be_newer_than(versions[at + 1..].iter().copied()))
        .collect();
    for at in outranked {
        if series[at].reasons.is_empty() {
            series[at].reasons.push("latest by the clock");
        }
    }
}

/// Keeps each version for which no later one that stays can stand in: those have shrunk to almost
/// nothing, as backups of an unplugged disk do, or have skipped more entries.
pub(super) fn keep_unreplaced(series: &mut [Verdict]) {
    let mut kept: Vec<&Version> = Vec::new();
    for Verdict { version, reasons } in series.iter_mut().rev() {
        if reasons.is_empty() {
            reasons.extend(reason_to_keep(version, &kept));
        }
        if !reasons.is_empty() {
            kept.push(version);
        }
    }
}

fn reason_to_keep(version: &Version, later: &[&Version]) -> Option<&'static str> {
    if version.is_empty() {
        return None;
    }
    let mut with_data = later
        .iter()
        .filter(|it| !it.is_shrunk_from(version))
        .peekable();
    if with_data.peek().is_none() {
        Some("last with data")
    } else if with_data.any(|it| it.skipped() <= version.skipped()) {
        None
    } else if version.skipped() == 0 {
        Some("last whole")
    } else {
        Some("last with fewer skipped")
    }
}
