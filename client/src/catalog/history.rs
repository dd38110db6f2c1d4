//! What the records say of one device: which numbers it has finished, and whether it must stop.

use std::borrow::Cow;
use std::collections::BTreeSet;

use dhtfs_storage::BlockId;

use super::entry::{Closure, MAX_LISTED};
use super::{DeviceId, Pins, Proposals};
use crate::environment::is_first_release;

/// One device's records. For a locked device, `finished` and `pins` have all that it has signed,
/// accepted or not: the device itself goes by those, and prune by `proposals`.
#[derive(Clone, Debug, Default)]
pub(crate) struct History {
    /// Each finished number, with each record that finishes it.
    pub(super) finished: BTreeSet<(u64, BlockId)>,
    pub retired: bool,
    pub closures: Vec<Closure>,
    pub pins: Pins,
    /// `None` unless the device is locked.
    pub proposals: Option<Box<Proposals>>,
}

impl History {
    pub(super) const BLANK: Self = Self {
        finished: BTreeSet::new(),
        retired: false,
        closures: Vec::new(),
        pins: Pins::NONE,
        proposals: None,
    };

    pub fn is_locked(&self) -> bool {
        self.proposals.is_some()
    }

    /// Notes that the device is locked. Records of kinds 4 and 5 then do not apply: a release of
    /// format 1 sees none of its versions, and would void them all.
    pub(super) fn lock(&mut self) -> &mut Proposals {
        if !self.is_locked() {
            self.retired = false;
            self.closures.clear();
        }
        self.proposals.get_or_insert_default()
    }

    /// The pins that prune goes by.
    pub fn trusted_pins(&self) -> Cow<'_, Pins> {
        match &self.proposals {
            Some(proposals) if !trusts_proposals() => Cow::Owned(proposals.settled_pins()),
            _ => Cow::Borrowed(&self.pins),
        }
    }

    /// The lowest number that more than one record finishes.
    pub fn finished_twice(&self) -> Option<u64> {
        let numbers = || self.finished.iter().map(|(number, _)| *number);
        let mut pairs = numbers().zip(numbers().skip(1));
        pairs.find_map(|(number, next)| (number == next).then_some(number))
    }

    /// Whether a locked device's version with this number may be a thief's, whatever the owner accepts:
    /// the number was finished twice, or lies outside those that the owner has called good.
    pub fn is_disowned(&self, number: u64) -> bool {
        let last_good: Option<u64> = self.proposals.as_ref().and_then(|it| it.last_good);
        self.finishers(number).nth(1).is_some()
            || last_good.is_some_and(|last| !(1..=last).contains(&number))
    }

    /// Whether each number up to the last is finished.
    pub fn has_no_gap(&self) -> bool {
        self.last_before_gap(false) == self.last()
    }

    pub fn is_finished(&self, number: u64) -> bool {
        self.finishers(number).next().is_some()
    }

    /// The highest finished number, or 0.
    pub fn last(&self) -> u64 {
        self.finished.last().map_or(0, |(number, _)| *number)
    }

    /// Whether a prune that has not seen `record` could release the claims under `number`: the
    /// device is retired, or another record finishes that number.
    pub fn is_spoiled(&self, number: u64, record: Option<BlockId>) -> bool {
        self.retired || self.finishers(number).any(|id| Some(id) != record)
    }

    /// The number up to which all are finished. Void ones count only if `closed`, which says
    /// that every holder of the catalog knows them to be void, and then only if no other number is
    /// unfinished: a void one may be the pin of a version that is out of view.
    pub fn finished_through(&self, closed: bool) -> u64 {
        if let Some(proposals) = self.proposals.as_ref().filter(|_| !trusts_proposals()) {
            return proposals.finished_through(closed);
        }
        let with_void: u64 = self.last_before_gap(closed);
        #[cfg(feature = "simulation")]
        if crate::simulation::Mistake::CountVoidNumbersEarly.is_made() {
            return with_void;
        }
        if with_void == u64::MAX || is_first_release() {
            with_void
        } else {
            self.last_before_gap(false)
        }
    }

    /// The number before the first that is not over. A void one is over if `closed`.
    fn last_before_gap(&self, closed: bool) -> u64 {
        let last = self.closures.iter().map(|closure| closure.last).min();
        let mut through = 0;
        loop {
            if closed && last.is_some_and(|last| through >= last) {
                return u64::MAX;
            }
            let next: u64 = through + 1;
            let is_over: bool = if self.voids(next) {
                closed
            } else {
                self.is_finished(next)
            };
            if !is_over {
                return through;
            }
            through = next;
        }
    }

    /// Voids all that is unfinished. `None` if that does not fit in a record.
    pub fn closure(&self, device: DeviceId) -> Option<Closure> {
        let last = self.last();
        let gaps = (1..last).filter(|number| !self.is_finished(*number));
        let gaps: Vec<u64> = gaps.take(MAX_LISTED + 1).collect();
        (gaps.len() <= MAX_LISTED).then_some(Closure { device, last, gaps })
    }

    pub fn voids(&self, number: u64) -> bool {
        self.closures.iter().any(|closure| closure.voids(number))
    }

    fn finishers(&self, number: u64) -> impl Iterator<Item = BlockId> {
        let range = (number, BlockId::MIN)..=(number, BlockId::MAX);
        self.finished.range(range).map(|(_, id)| *id)
    }
}

fn trusts_proposals() -> bool {
    #[cfg(feature = "simulation")]
    if crate::simulation::Mistake::TrustProposals.is_made() {
        return true;
    }
    false
}
