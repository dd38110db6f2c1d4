//! What the trials are meant to bring about, and how often they did.

use std::collections::BTreeMap;

/// Declares [`Event`] with a list of its variants, so that none can be left out of the list.
macro_rules! events {
    ($($(#[$doc:meta])* $variant:ident,)*) => {
        /// A fault that took effect, or a check that had something to judge.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Event { $($(#[$doc])* $variant,)* }

        const EVENTS: &[Event] = &[$(Event::$variant,)*];
    };
}

events! {
    PowerCut,
    PowerCutInWrite,
    /// All holders of a block went down at once.
    HoldersDown,
    /// The nodes that were down came up, and the others went down.
    HalvesSwapped,
    AddressChanged,
    IndexLost,
    SegmentLost,
    DiskWiped,
    BitRot,
    DiskFull,
    NodeJoined,
    NodeLeft,
    NodeRetired,
    NodeScrapped,
    NodeClockJumped,
    Partition,
    OneWayPartition,
    Firewall,
    LossAndDelay,
    ReleasesReplayed,
    CacheLost,
    HomeLost,
    DeviceRetired,
    ClockJumped,
    CommandKilled,
    CopiesRaised,
    CopiesLowered,
    CallRelayed,
    /// Its relay died or its hole closed while it was under way.
    CallRepeated,
    HomeLocked,
    HomeUnlocked,
    /// A thief stored a record that it had signed with a locked home's key.
    RecordForged,

    CopiesAcknowledged,
    /// A client gave a block to its own node, and then to a coordinator.
    HouseServedFirst,
    CopyHandedOver,
    ReleaseForgotten,
    BadCopyFound,
    UploadAcknowledged,
    /// An upload was acknowledged with a block that it had not claimed.
    BlockInherited,
    OldClientRan,
    /// A prune was kept from seeing a record.
    RecordHidden,
    ProposalAccepted,
    ProposalRefused,
    DeviceShutOut,
    UploadFailed,
    VersionRemoved,
    VersionForgotten,
    BlocksPruned,
    NameResolved,
    SafeAndChecked,
    NotSafe,
    LossRecorded,
    VersionReadBack,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Coverage(BTreeMap<Event, u64>);

impl Coverage {
    pub fn note(&mut self, event: Event) {
        *self.0.entry(event).or_default() += 1;
    }

    pub fn count(&self, event: Event) -> u64 {
        self.0.get(&event).copied().unwrap_or(0)
    }

    pub fn add(&mut self, other: &Self) {
        for (&event, count) in &other.0 {
            *self.0.entry(event).or_default() += count;
        }
    }

    /// The events that never happened.
    pub fn missing(&self) -> Vec<Event> {
        let events = EVENTS.iter().copied();
        events.filter(|&event| self.count(event) == 0).collect()
    }
}
