//! Choosing the format of an upload, so that an owner's machines can be upgraded one by one.

use std::collections::BTreeMap;

use jiff::{SignedDuration, Timestamp};

use crate::catalog::{DeviceId, Index, Version};

/// A device that has not uploaded for this long is not waited for.
const RECENT: SignedDuration = SignedDuration::from_hours(30 * 24);

/// What an upload may write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// Only what every release can read. Each upload claims every block anew.
    V1,
    /// Also packs of small files, and pins, by which the next upload inherits unchanged blocks.
    /// Releases of format 1 then refuse to read those files, and to prune.
    V2,
}

/// The last version of another host that still backs up with a release of format 1. Once the owner
/// has a pin, such hosts cannot prune anyway, and none is waited for.
pub(super) fn old_device<'a>(index: &'a Index, host: &[u8], now: Timestamp) -> Option<&'a Version> {
    if index.devices().any(|(_, history)| !history.pins.is_empty()) {
        return None;
    }
    let mut last: BTreeMap<DeviceId, &Version> = BTreeMap::new();
    for version in index.all_recorded() {
        let known: &mut &Version = last.entry(version.device()).or_insert(version);
        if version.upload.number > known.upload.number {
            *known = version;
        }
    }
    // A host that has become a new device has not left an old one running.
    let is_upgraded = |old: &Version| {
        let mut others = last.values().filter(|other| other.host() == old.host());
        others.any(|other| other.upload.knows_format_2 && other.time() > old.time())
    };
    last.values().copied().find(|version| {
        !version.upload.knows_format_2
            && version.upload.host != host
            && now.duration_since(version.time()) < RECENT
            && !index.history(version.device()).retired
            && !index.history(version.device()).is_locked()
            && !is_upgraded(version)
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::catalog::entry::tests::upload;
    use crate::catalog::index::tests::{DEVICE, id, index_of};
    use crate::catalog::{Entry, Upload};

    #[test]
    fn only_another_host_that_recently_uploaded_with_format_1_is_waited_for() {
        let old = Entry::Version(Box::new(Upload {
            knows_format_2: false,
            ..upload("a", 1, 1)
        }));
        let today = Timestamp::UNIX_EPOCH + SignedDuration::from_hours(1);
        let waits = |index: &Index, host: &[u8], now| old_device(index, host, now).is_some();
        let index = index_of([old.clone()]);
        assert!(waits(&index, b"other", today));
        assert!(!waits(&index, b"host", today));
        assert!(!waits(&index, b"other", today + RECENT));

        let upgraded = Entry::Version(upload("b", 1, 2).into());
        for later in [upgraded, Entry::Retired(DEVICE)] {
            assert!(!waits(&index_of([old.clone(), later]), b"other", today));
        }
        let mut renewed = index;
        let version = Upload {
            seconds: 5,
            ..upload("a", 2, 1)
        };
        renewed.add(id(9), DeviceId([8; 32]), Entry::Version(version.into()));
        assert!(!waits(&renewed, b"other", today));
    }
}
