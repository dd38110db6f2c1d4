//! The versions and device histories that a set of records describes. The order in which the
//! records arrive makes no difference.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use dhtfs_rpc::Record;
use dhtfs_storage::BlockId;

use super::entry::{Entry, Unread, is_proposal};
use super::order::arrange;
use super::proposals::{Decision, Proposal};
use super::version::Version;
use super::{DeviceId, History, check_name};
use crate::owner::Owner;
use crate::ring::Digest;

/// Starts the name of a version that keeps the target of a label. No user's name has it.
pub(crate) const PUBLICATION: u8 = b'/';
/// A locked device's counter is ignored if it is further than this above those before it. Otherwise
/// one record could use up all of a name's counters.
const MAX_COUNTER_STEP: u64 = 1024;

/// The records seen so far, which may be any part of those that exist.
#[derive(Clone, Debug, Default)]
pub(crate) struct Index {
    ids: HashSet<BlockId>,
    digest: Digest,
    /// Removed and void ones too, by name, counter and id.
    versions: BTreeMap<Vec<u8>, Vec<Version>>,
    removed: HashSet<BlockId>,
    devices: BTreeMap<DeviceId, History>,
    unknown: BTreeSet<BlockId>,
}

impl Index {
    pub fn has(&self, id: &BlockId) -> bool {
        self.ids.contains(id)
    }

    pub fn ids(&self) -> impl Iterator<Item = &BlockId> {
        self.ids.iter()
    }

    pub fn digest(&self) -> &Digest {
        &self.digest
    }

    /// Takes in a record whose signatures hold.
    pub fn absorb(&mut self, owner: &Owner, id: BlockId, record: &Record) {
        let device: DeviceId = DeviceId(record.grant.device.0);
        match Entry::open(owner, record) {
            opened if is_proposal(record) => self.propose(id, device, opened.ok()),
            Ok(entry) => self.add(id, device, entry),
            Err(unread) => {
                self.note(id);
                self.unknown
                    .extend((unread == Unread::Unknown).then_some(id));
            }
        }
    }

    /// Takes in a locked device's record, which has no `entry` if it does not open.
    pub fn propose(&mut self, id: BlockId, device: DeviceId, entry: Option<Entry>) {
        let proposal: Proposal = match &entry {
            Some(Entry::Version(upload)) if check_name(OsStr::from_bytes(&upload.name)).is_ok() => {
                Proposal::Version {
                    number: upload.number,
                }
            }
            Some(Entry::Cancelled(numbers)) => Proposal::Cancelled(numbers.clone()),
            Some(Entry::Pin(pin)) => Proposal::Pin(pin.clone()),
            _ => Proposal::Improper,
        };
        match entry.filter(|_| !matches!(proposal, Proposal::Improper)) {
            Some(entry) => self.add(id, device, entry),
            None => drop(self.note(id)),
        }
        self.history_mut(device).lock().add(id, proposal);
    }

    pub fn add(&mut self, id: BlockId, device: DeviceId, entry: Entry) {
        if !self.note(id) {
            return;
        }
        match entry {
            Entry::Version(upload) => {
                self.history_mut(device)
                    .finished
                    .insert((upload.number, id));
                let versions = self.versions.entry(upload.name.clone()).or_default();
                let at = versions.partition_point(|v| (v.counter(), v.id) < (upload.counter, id));
                versions.insert(
                    at,
                    Version {
                        id,
                        device,
                        upload: Arc::from(upload),
                        tied: false,
                        forked: false,
                        takes_turns: false,
                        void: false,
                        recovered: false,
                        pending: false,
                    },
                );
            }
            Entry::Cancelled(numbers) => {
                let finished = numbers.into_iter().map(|number| (number, id));
                self.history_mut(device).finished.extend(finished);
            }
            Entry::Pin(pin) => {
                let history = self.history_mut(device);
                history.finished.insert((pin.number, id));
                history.pins.add(id, *pin);
            }
            Entry::Removed(ids) => self.removed.extend(ids),
            Entry::Ruling(ruling) => {
                let history: &mut History = self.history_mut(ruling.device);
                let stops: bool = matches!(
                    ruling.decision,
                    Decision::Stopped { .. } | Decision::Closed(_)
                );
                history.lock().decide(id, ruling.decision);
                history.retired |= stops;
            }
            Entry::Retired(device) if self.history(device).is_locked() => {}
            Entry::Closed(closure) if self.history(closure.device).is_locked() => {}
            Entry::Retired(device) => self.history_mut(device).retired = true,
            Entry::Closed(closure) => {
                let history = self.history_mut(closure.device);
                history.retired = true;
                history.closures.push(closure);
            }
        }
    }

    /// Some record that this release cannot read, if there is one.
    /// A locked device's counts only if the owner has accepted it.
    pub fn unknown(&self) -> Option<BlockId> {
        let locked = self.devices.values().flat_map(|it| it.proposals.as_deref());
        let accepted = locked.flat_map(|it| it.improper().filter(|id| it.is_accepted(*id)));
        self.unknown.iter().copied().chain(accepted).next()
    }

    /// The versions of `name` that users see, oldest first: the listed ones, and void ones that
    /// nobody has removed, which may have been acknowledged.
    pub fn shown_of(&self, name: &[u8]) -> Vec<Version> {
        let mut versions = self.versions.get(name).cloned().unwrap_or_default();
        for version in &mut versions {
            let history: &History = self.history(version.device);
            if let Some(proposals) = &history.proposals {
                version.pending = !proposals.is_accepted(version.id);
                version.void = proposals.voids(version.id);
            } else {
                version.void = history.voids(version.upload.number);
            }
        }
        // What a device signs after it was shut out is no version at all.
        versions.retain(|version| !(version.pending && version.void));
        arrange(versions, self.last_counter(name), |version| {
            !self.removed.contains(&version.id)
        })
    }

    /// All that users see, by name and then oldest first.
    pub fn shown(&self) -> impl Iterator<Item = Version> {
        self.names().flat_map(|name| self.shown_of(name))
    }

    /// The void versions that nobody has removed, those of labels too.
    pub fn void(&self) -> Vec<Version> {
        if self.devices.values().all(|it| !it.retired) {
            return Vec::new();
        }
        let all = self.versions.keys().flat_map(|name| self.shown_of(name));
        all.filter(|version| version.void).collect()
    }

    /// The listed versions of `name`, oldest first.
    pub fn versions_of(&self, name: &[u8]) -> Vec<Version> {
        let mut versions = self.shown_of(name);
        versions.retain(|version| !version.void);
        versions
    }

    /// All listed versions, by name and then oldest first.
    pub fn versions(&self) -> impl Iterator<Item = Version> {
        self.names().flat_map(|name| self.versions_of(name))
    }

    /// The listed versions that keep what labels point at, by label and then oldest first.
    pub fn publications(&self) -> impl Iterator<Item = Version> {
        let hidden = self.versions.keys().filter(|name| is_hidden(name));
        hidden.flat_map(|name| self.versions_of(name))
    }

    /// All whose blocks must be kept.
    pub fn kept(&self) -> impl Iterator<Item = Version> {
        self.versions().chain(self.publications())
    }

    fn names(&self) -> impl Iterator<Item = &Vec<u8>> {
        self.versions.keys().filter(|name| !is_hidden(name))
    }

    /// A version, even if it has been removed.
    pub fn recorded(&self, name: &[u8], id: BlockId) -> Option<Version> {
        self.versions
            .get(name)?
            .iter()
            .rfind(|version| version.id == id)
            .cloned()
    }

    pub fn is_removed(&self, version: BlockId) -> bool {
        self.removed.contains(&version)
    }

    /// Every version that `name` has ever had, by counter.
    pub fn recorded_of(&self, name: &[u8]) -> &[Version] {
        self.versions.get(name).map_or(&[], Vec::as_slice)
    }

    /// Every version that there has ever been, in no order.
    pub fn all_recorded(&self) -> impl Iterator<Item = &Version> {
        self.versions.values().flatten()
    }

    /// How many versions there have ever been.
    pub fn version_records(&self) -> usize {
        self.names().map(|name| self.versions[name].len()).sum()
    }

    /// The highest counter that `name` has had, so that a removed version's is not used again.
    pub fn last_counter(&self, name: &[u8]) -> u64 {
        let versions = self.versions.get(name).into_iter().flatten();
        versions.fold(0, |last: u64, version: &Version| {
            let is_leap: bool = version.counter() > last.saturating_add(MAX_COUNTER_STEP);
            if is_leap && self.history(version.device).is_locked() {
                last
            } else {
                version.counter()
            }
        })
    }

    pub fn devices(&self) -> impl Iterator<Item = (DeviceId, &History)> {
        self.devices.iter().map(|(id, history)| (*id, history))
    }

    pub fn history(&self, device: DeviceId) -> &History {
        static BLANK: History = History::BLANK;
        self.devices.get(&device).unwrap_or(&BLANK)
    }

    /// Whether `id` is new.
    fn note(&mut self, id: BlockId) -> bool {
        let is_new = self.ids.insert(id);
        if is_new {
            self.digest.add(id);
        }
        is_new
    }

    fn history_mut(&mut self, device: DeviceId) -> &mut History {
        self.devices.entry(device).or_default()
    }
}

pub(crate) fn is_hidden(name: &[u8]) -> bool {
    name.first() == Some(&PUBLICATION)
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;
    use crate::catalog::entry::tests::upload;

    pub const DEVICE: DeviceId = DeviceId([7; 32]);

    pub fn id(of: u8) -> BlockId {
        BlockId::from_bytes([of; 32])
    }

    pub fn version(name: impl AsRef<[u8]>, counter: u64, number: u64) -> Entry {
        Entry::Version(upload(name, counter, number).into())
    }

    /// The records get the ids 0, 1, 2 and so on.
    pub fn index_of(entries: impl IntoIterator<Item = Entry>) -> Index {
        let mut index = Index::default();
        for (at, entry) in (0..=u8::MAX).zip(entries) {
            index.add(id(at), DEVICE, entry);
        }
        index
    }

    fn labels(index: &Index) -> Vec<String> {
        index.versions().map(|version| version.label()).collect()
    }

    #[test]
    fn versions_are_ordered_by_counter_in_any_order_of_arrival() {
        let removal = Entry::Removed(vec![id(3)]);
        let entries = [
            version("a", 2, 1),
            version("a", 1, 2),
            version("a", 2, 3),
            version("a", 3, 4),
            removal,
        ];
        let mut order = [0, 1, 2, 3, 4];
        for seed in 0..50 {
            fastrand::Rng::with_seed(seed).shuffle(&mut order);
            let mut index = Index::default();
            for at in order.into_iter().chain(order) {
                index.add(id(at), DEVICE, entries[usize::from(at)].clone());
            }
            assert_eq!(labels(&index), ["1", "2-00000000", "2-02020202"]);
            assert_eq!(index.last_counter(b"a"), 3);
        }
    }

    #[test]
    fn a_gap_holds_back_every_later_number() {
        let mut index = index_of([
            version("a", 1, 1),
            Entry::Cancelled(vec![2]),
            version("a", 2, 4),
        ]);
        assert_eq!(index.history(DEVICE).finished_through(true), 2);
        index.add(id(9), DEVICE, Entry::Retired(DEVICE));
        assert_eq!(index.history(DEVICE).finished_through(true), 2);
        index.add(id(10), DEVICE, version("a", 3, 3));
        assert_eq!(index.history(DEVICE).finished_through(true), 4);
    }

    #[test]
    fn a_closure_voids_late_versions_and_no_others() {
        let early = [version("a", 1, 1), version("a", 3, 3)];
        let closed = Entry::Closed(
            index_of(early.clone())
                .history(DEVICE)
                .closure(DEVICE)
                .unwrap(),
        );
        let late = [closed.clone(), version("a", 2, 2), version("a", 4, 4)];
        let index = index_of(early.into_iter().chain(late));
        assert_eq!(labels(&index), ["1", "3"]);
        assert_eq!(index.history(DEVICE).finished_through(true), u64::MAX);
        assert_eq!(index.history(DEVICE).finished_through(false), 1);

        let without_the_third = index_of([version("a", 1, 1), closed]);
        assert_eq!(without_the_third.history(DEVICE).finished_through(true), 1);
    }
}
