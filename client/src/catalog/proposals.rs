//! What a locked device has signed, and what the owner has decided about it.
//!
//! A thief may have the device's key, so none of its records lets anything be removed or released
//! until the owner has accepted it. "Locked devices" in `docs/format-catalog.md` has the argument.

use std::collections::{BTreeMap, BTreeSet};

use dhtfs_storage::BlockId;
use serde::{Deserialize, Serialize};

use super::pins::{Pin, Pins};
use super::{DeviceId, Entry};

/// Ids of records.
pub(crate) type Ids = BTreeSet<BlockId>;

/// The body of a record of kind 7.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Ruling {
    pub device: DeviceId,
    pub decision: Decision,
    /// For later releases. It is written empty, and ignored.
    more: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Decision {
    /// The device was made at this time. As a record of a new kind, this also stops the prunes of
    /// format 1, which do not see the device's versions.
    Granted { seconds: i64 },
    /// The versions among `records` count for retention. Unless `through` is 0, the records also
    /// finish their numbers, and each number up to it was finished exactly once.
    Accepted { records: Ids, through: u64 },
    /// The device must stop.
    Stopped { is_suspect: bool },
    /// A part of the versions that outlast the device.
    Kept(Ids),
    /// Voids every version that none of these `Kept` records names.
    Closed(Ids),
    /// No version with a higher number is to be accepted.
    LastGood { number: u64 },
}

impl Decision {
    pub fn on(self, device: DeviceId) -> Entry {
        Entry::Ruling(Ruling {
            device,
            decision: self,
            more: Vec::new(),
        })
    }
}

/// One record of a locked device.
#[derive(Clone, Debug)]
pub(crate) enum Proposal {
    Version {
        number: u64,
    },
    Cancelled(Vec<u64>),
    Pin(Box<Pin>),
    /// What this release never signs on a locked device.
    Improper,
}

impl Proposal {
    /// The numbers that it finishes.
    fn numbers(&self) -> &[u64] {
        match self {
            Self::Version { number } => std::slice::from_ref(number),
            Self::Cancelled(numbers) => numbers,
            Self::Pin(pin) => std::slice::from_ref(&pin.number),
            Self::Improper => &[],
        }
    }
}

/// What the records say of one locked device, in any order of arrival.
#[derive(Clone, Debug, Default)]
pub(crate) struct Proposals {
    /// When it was made, in seconds since 1970.
    pub granted: Option<i64>,
    /// Whether the owner has stopped it as lost or stolen.
    pub is_suspect: bool,
    /// The last number that the owner takes for its own.
    pub last_good: Option<u64>,
    records: BTreeMap<BlockId, Proposal>,
    accepted: Ids,
    /// The accepted records that finish their numbers.
    settled: Ids,
    throughs: BTreeSet<u64>,
    /// By the id of each `Kept` record.
    kept: BTreeMap<BlockId, Ids>,
    closures: BTreeSet<Ids>,
}

impl Proposals {
    pub fn add(&mut self, id: BlockId, proposal: Proposal) {
        self.records.insert(id, proposal);
    }

    /// Applies the decision in the record `id`.
    pub fn decide(&mut self, id: BlockId, decision: Decision) {
        match decision {
            Decision::Granted { seconds } => self.granted = self.granted.max(Some(seconds)),
            Decision::Accepted { records, through } => {
                if through > 0 {
                    self.throughs.insert(through);
                    self.settled.extend(&records);
                }
                self.accepted.extend(records);
            }
            Decision::Stopped { is_suspect } => self.is_suspect |= is_suspect,
            Decision::LastGood { number } => {
                self.last_good = Some(self.last_good.map_or(number, |last| last.min(number)));
            }
            Decision::Kept(versions) => drop(self.kept.insert(id, versions)),
            Decision::Closed(lists) => drop(self.closures.insert(lists)),
        }
    }

    pub fn is_accepted(&self, id: BlockId) -> bool {
        self.accepted.contains(&id)
    }

    /// The records that do not yet count as finishing their numbers.
    pub fn unsettled(&self) -> impl Iterator<Item = BlockId> {
        let ids = self.records.keys().copied();
        ids.filter(|id| !self.settled.contains(id))
    }

    /// The ids of all its versions.
    pub fn versions(&self) -> impl Iterator<Item = BlockId> {
        let records = self.records.iter();
        records.filter_map(|(id, it)| matches!(it, Proposal::Version { .. }).then_some(*id))
    }

    /// The records that this release would not have signed.
    pub fn improper(&self) -> impl Iterator<Item = BlockId> {
        let records = self.records.iter();
        records.filter_map(|(id, it)| matches!(it, Proposal::Improper).then_some(*id))
    }

    /// The lists of versions of each closure whose `Kept` records are all in view.
    pub fn closures(&self) -> impl Iterator<Item = Vec<&Ids>> {
        let lists = |ids: &Ids| ids.iter().map(|id| self.kept.get(id)).collect();
        self.closures.iter().filter_map(lists)
    }

    pub fn voids(&self, version: BlockId) -> bool {
        let lacks = |lists: Vec<&Ids>| lists.iter().all(|list| !list.contains(&version));
        self.closures().any(lacks)
    }

    /// The number up to which prune may release its claims. `closed` says that every holder of the
    /// catalog has its closure.
    ///
    /// It is always the end of a whole acceptance. A thief can unpin under too low a number, so a
    /// number in between proves nothing about the versions after it.
    pub fn finished_through(&self, closed: bool) -> u64 {
        let has_all = |lists: Vec<&Ids>| {
            let mut versions = lists.into_iter().flatten();
            versions.all(|id| self.records.contains_key(id))
        };
        if closed && self.closures().any(has_all) {
            return u64::MAX;
        }
        let settled = self.settled_records().flat_map(|(_, it)| it.numbers());
        let numbers: BTreeSet<u64> = settled.copied().collect();
        let unbroken = (1..).take_while(|number| numbers.contains(number));
        let last: u64 = unbroken.last().unwrap_or(0);
        self.throughs.range(..=last).next_back().map_or(0, |it| *it)
    }

    /// The pins and unpins that prune goes by.
    pub fn settled_pins(&self) -> Pins {
        let mut pins: Pins = Pins::NONE;
        for (id, proposal) in self.settled_records() {
            if let Proposal::Pin(pin) = proposal {
                pins.add(id, Pin::clone(pin));
            }
        }
        pins
    }

    fn settled_records(&self) -> impl Iterator<Item = (BlockId, &Proposal)> {
        let ids = self.settled.iter();
        ids.filter_map(|id| Some((*id, self.records.get(id)?)))
    }
}
