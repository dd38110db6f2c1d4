//! What stays of a series whatever the policy says, because it may be the last copy of something.

use std::collections::BTreeSet;

use super::Verdict;
use crate::catalog::{DeviceId, Version};
use crate::error::Result;

/// Says whether a version can be restored just now.
pub(crate) type IsIntact<'a> = &'a mut dyn FnMut(&Version) -> Result<bool>;

/// Keeps a device's last version where the counters may not show it to be outdated:
///
/// - A new device that saw only a part of the catalog gives its version too low a counter,
///   and no clock is trusted to tell.
/// - Devices that take turns are different machines that share a host name.
pub(super) fn keep_last_of_devices(series: &mut [Verdict]) {
    let mut seen: BTreeSet<DeviceId> = BTreeSet::new();
    for Verdict { version, reasons } in series.iter_mut().rev() {
        let is_last = seen.insert(version.device());
        if is_last && reasons.is_empty() && (version.forked || version.takes_turns) {
            reasons.push("last from its device");
        }
    }
}

/// Keeps each version for which no later one that stays can stand in: those have shrunk to almost
/// nothing, as backups of an unplugged disk do, or have skipped more entries, or are damaged.
pub(super) fn keep_unreplaced(series: &mut [Verdict], is_intact: IsIntact) -> Result<()> {
    let mut kept: Vec<&Version> = Vec::new();
    for Verdict { version, reasons } in series.iter_mut().rev() {
        if reasons.is_empty() {
            reasons.extend(reason_to_keep(version, &kept, is_intact)?);
        }
        if !reasons.is_empty() {
            kept.push(version);
        }
    }
    Ok(())
}

fn reason_to_keep(
    version: &Version,
    later: &[&Version],
    is_intact: IsIntact,
) -> Result<Option<&'static str>> {
    if version.is_empty() {
        return Ok(None);
    }
    let with_data = || later.iter().filter(|it| !it.is_shrunk_from(version));
    let stand_ins = || with_data().filter(|it| !it.has_skipped_more_than(version));
    for stand_in in stand_ins() {
        if is_intact(stand_in)? {
            return Ok(None);
        }
    }
    Ok(Some(if stand_ins().next().is_some() {
        "later ones cannot be restored"
    } else if with_data().next().is_none() {
        "last with data"
    } else if version.skipped() == 0 {
        "last whole"
    } else {
        "later ones skipped more"
    }))
}
