//! The order of one name's versions, and how each relates to the others.
//!
//! Counters give the order. But a device that uploads while it can see only a part of the catalog
//! may take a counter that it has used before. Its upload numbers, which only rise, then decide.

use std::collections::BTreeMap;

use super::DeviceId;
use super::version::{Series, Version};

/// Those of `recorded` that are `shown`, oldest first. `recorded` has every version of a name,
/// removed ones too, by counter and id. The next upload takes the counter after `last_counter`.
pub(super) fn arrange(
    mut recorded: Vec<Version>,
    last_counter: u64,
    shown: impl Fn(&Version) -> bool,
) -> Vec<Version> {
    for peers in recorded.chunk_by_mut(|a, b| a.counter() == b.counter()) {
        let void: Vec<Version> = peers.iter().filter(|peer| peer.void).cloned().collect();
        // Nothing that is pending changes the place or the standing of another version.
        let counted: usize = peers.iter().filter(|peer| !peer.pending).count();
        let all: usize = peers.len();
        let is_tied = peers.iter().filter(|peer| shown(peer)).count() > 1;
        for version in peers {
            version.recovered = void.iter().any(|void| void.is_same_upload(version));
            // A recovered version has its counter from the void one, not from a partial view.
            let is_forked: bool = if version.pending {
                all > 1
            } else {
                counted > 1
            };
            version.forked = is_forked && !version.recovered;
            version.tied = is_tied;
        }
    }
    if recorded.iter().any(|version| version.forked) {
        recorded = with_reused_counters_moved_up(recorded, last_counter);
    }
    if recorded
        .windows(2)
        .any(|pair| pair[0].device != pair[1].device)
    {
        mark_turns(&mut recorded);
    }
    recorded.retain(shown);
    recorded
}

/// A home that becomes a new device never is the old one again, so a device that returns to a
/// series shares it with another machine.
fn mark_turns(versions: &mut [Version]) {
    let mut last: BTreeMap<Series, DeviceId> = BTreeMap::new();
    let mut has_returned: BTreeMap<(Series, DeviceId), bool> = BTreeMap::new();
    for version in versions
        .iter_mut()
        .filter(|it| !it.recovered && !it.pending)
    {
        // A forked version may be ranked too early, which would look like a turn.
        let follows_another = !version.forked
            && last.insert(version.series(), version.device) != Some(version.device);
        let entry = has_returned.entry((version.series(), version.device));
        version.takes_turns = *entry.and_modify(|it| *it |= follows_another).or_default();
    }
}

/// Moves each forked version behind the highest counter that its device had used before it, and
/// with it those of the device's later versions that it would overtake.
/// Overlapping uploads of one device take different counters, and so stay in the order of
/// finishing.
fn with_reused_counters_moved_up(mut versions: Vec<Version>, last_counter: u64) -> Vec<Version> {
    #[cfg(feature = "simulation")]
    if crate::simulation::Mistake::ReuseCounters.is_made() {
        return versions;
    }
    versions.sort_by_key(|version| version.upload.number);
    let mut highest: BTreeMap<(DeviceId, bool), u64> = BTreeMap::new();
    // For each device, the counter behind which its versions have been moved so far.
    let mut moved: BTreeMap<(DeviceId, bool), u64> = BTreeMap::new();
    let mut ranked = BTreeMap::new();
    for version in versions {
        if version.pending {
            // A pending version follows the device's accepted ones, and moves none of them.
            let accepted: u64 = highest.get(&(version.device, false)).map_or(0, |it| *it);
            let used: &mut u64 = highest.entry((version.device, true)).or_default();
            *used = accepted.max(*used);
        }
        let signer: (DeviceId, bool) = (version.device, version.pending);
        let used: &mut u64 = highest.entry(signer).or_default();
        let behind: &mut u64 = moved.entry(signer).or_default();
        if version.forked && version.counter() <= *used {
            *behind = *used;
        }
        let rank = if version.counter() <= *behind && !version.recovered {
            (*behind, version.upload.number, version.id)
        } else {
            (version.counter(), 0, version.id)
        };
        // A version that was moved behind a thief's counter would outrank every later upload.
        if version.counter() <= last_counter {
            *used = version.counter().max(*used);
        }
        ranked.insert(rank, version);
    }
    ranked.into_values().collect()
}

#[cfg(test)]
mod tests {
    use super::DeviceId;
    use crate::catalog::entry::Closure;
    use crate::catalog::index::tests::{DEVICE, id, index_of, version};
    use crate::catalog::{Entry, Index};

    fn numbers(index: &Index) -> Vec<u64> {
        index.shown().map(|it| it.upload.number).collect()
    }

    #[test]
    fn a_counter_that_a_device_used_again_does_not_make_its_newest_version_an_old_one() {
        let uploads = [(1, 1), (2, 2), (3, 3), (4, 4), (2, 5), (3, 6)];
        let mut index = index_of(uploads.map(|(counter, number)| version("a", counter, number)));
        assert_eq!(numbers(&index), [1, 2, 3, 4, 5, 6]);
        index.add(id(10), DEVICE, Entry::Removed(vec![id(1), id(2)]));
        assert_eq!(numbers(&index), [1, 4, 5, 6]);
        index.add(id(11), DEVICE, version("a", 5, 7));
        assert_eq!(numbers(&index), [1, 4, 5, 6, 7]);
    }

    #[test]
    fn uploads_that_overlap_are_in_the_order_in_which_they_finished() {
        let index = index_of([version("a", 2, 1), version("a", 1, 2)]);
        assert_eq!(numbers(&index), [2, 1]);
    }

    #[test]
    fn a_version_that_is_moved_up_overtakes_no_later_one_of_its_device() {
        // Number 1 began first and finished last, and another device also took counter 1.
        let mut index = index_of([version("a", 3, 1), version("a", 1, 2), version("a", 2, 3)]);
        index.add(id(10), DeviceId([9; 32]), version("a", 1, 9));
        assert_eq!(numbers(&index), [9, 1, 2, 3]);
    }

    #[test]
    fn a_void_version_is_shown_and_keeps_its_place_when_it_is_recorded_anew() {
        let device = DeviceId([9; 32]);
        let last = 0;
        let gaps = Vec::new();
        let closed = Entry::Closed(Closure { device, last, gaps });
        let mut index = index_of([closed, version("a", 2, 7)]);
        index.add(id(10), device, version("a", 1, 1));
        assert_eq!(numbers(&index), [1, 7]);
        assert_eq!(index.versions().count(), 1);

        index.add(id(11), DEVICE, version("a", 1, 8));
        index.add(id(12), DEVICE, Entry::Removed(vec![id(10)]));
        assert_eq!(numbers(&index), [8, 7]);
        let recovered: Vec<bool> = index.versions().map(|it| it.is_recovered()).collect();
        assert_eq!(recovered, [true, false]);
    }

    #[test]
    fn no_version_is_moved_behind_a_counter_that_uploads_ignore() {
        let mut index = Index::default();
        for (at, (counter, number)) in [(u64::MAX, 1), (1, 2), (1, 3)].into_iter().enumerate() {
            index.propose(id(at as u8), DEVICE, Some(version("a", counter, number)));
        }
        let other = DeviceId([8; 32]);
        index.add(id(3), other, Entry::Removed(vec![id(0)]));
        index.add(id(4), other, version("a", 2, 9));
        assert_eq!(numbers(&index), [2, 3, 9]);
    }
}
