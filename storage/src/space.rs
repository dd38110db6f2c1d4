//! How much room is left, and who may use the last of it.

use crate::{
    disk::Volume,
    limits::{MAX_SEGMENT_BYTES, MIN_SEGMENT_BYTES},
};

/// How many bytes the table may grow by for each byte of rows that is flushed to it.
pub(crate) const TABLE_GROWTH: u64 = 5;

/// How many bytes are kept for releases for each byte of live claims. A release adds 64 bytes to a
/// claim's 73, once in the journal and [`TABLE_GROWTH`] times in the table.
const RELEASE_GROWTH: u64 = (1 + TABLE_GROWTH) * 64 / 73;

/// Less room than this takes hardly a row.
const NEGLIGIBLE_BYTES: u64 = 16 << 10;

/// What a write is for. Each purpose may go deeper into the reserve than those before it, so
/// whatever fills a store, the steps that empty it still have room.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Purpose {
    /// The body of a block.
    Block,
    /// A claim, or the mending of a row.
    Claim,
    /// A record that ends an upload. Prune frees nothing of a failed upload without one.
    Record,
    /// A record that removes versions or retires a device.
    Removal,
    Release,
    /// Emptying the trash, or a discard.
    Drop,
    Compaction,
}

/// The store's size against its limits, at one moment.
#[derive(Clone, Copy)]
pub(crate) struct Space {
    pub volume: Volume,
    pub capacity: u64,
    /// The limit for writes other than block bodies. It is above `capacity` only in a store that
    /// was opened over its capacity, which needs room to shrink.
    pub ceiling: u64,
    pub journal_bytes: u64,
    /// The journal, the index and the checkpoint.
    pub used: u64,
    /// What the next checkpoint may add.
    pub owed: u64,
    /// What the table may still grow by, with no new row, as its rows are rewritten.
    pub table_headroom: u64,
    /// What the claims of live rows take. Releasing them all would about double that.
    pub live_claim_bytes: u64,
    pub has_trash: bool,
}

impl Space {
    /// A small store has small segments, since it must keep room to compact one.
    pub fn segment_bytes(&self) -> u64 {
        (self.capacity.min(self.volume.size) / 16).clamp(MIN_SEGMENT_BYTES, MAX_SEGMENT_BYTES)
    }

    /// How many bytes may be written for `purpose`.
    pub fn room(&self, purpose: Purpose) -> u64 {
        let limit = if purpose == Purpose::Block {
            self.capacity
        } else {
            self.ceiling
        };
        let kept = self.owed + self.kept_from(purpose);
        let within_limit = limit.saturating_sub(self.used).saturating_sub(kept);
        let mut on_volume = self.volume.available.saturating_sub(kept);
        if on_volume < NEGLIGIBLE_BYTES {
            on_volume = on_volume.max(self.emergency_room(purpose));
        }
        within_limit.min(on_volume)
    }

    /// The share of the last room that deletion gets on a disk where other programs have taken
    /// part of the reserve. Refusing it would keep the store full for ever.
    fn emergency_room(&self, purpose: Purpose) -> u64 {
        let available = self.volume.available.saturating_sub(self.owed);
        // The store itself never leaves so little. With more, releases wait for the trash to go.
        let is_starved = available < self.compaction_bytes() / 2;
        match purpose {
            Purpose::Record if is_starved => available / 8,
            Purpose::Removal => available / 4,
            Purpose::Release if is_starved || !self.has_trash => available / 2,
            Purpose::Drop if is_starved => available / 2,
            _ => 0,
        }
    }

    /// The room that only the later purposes may use.
    pub fn kept_from(&self, purpose: Purpose) -> u64 {
        let segment = self.segment_bytes();
        let margin = (segment / 2)
            .min(1 << 20)
            .max(self.journal_bytes / 32)
            .min(256 << 20);
        let compaction = self.compaction_bytes();
        let releases = self.live_claim_bytes * RELEASE_GROWTH;
        match purpose {
            Purpose::Block => segment + releases + margin + self.table_headroom,
            Purpose::Claim => compaction + releases + margin * 3 / 4 + self.table_headroom / 2,
            Purpose::Record => compaction + releases + margin / 2 + self.table_headroom / 4,
            Purpose::Removal => compaction + margin / 8,
            Purpose::Release => compaction,
            Purpose::Drop => compaction * 3 / 4,
            Purpose::Compaction => 0,
        }
    }

    /// The most that compaction copies before it frees anything.
    fn compaction_bytes(&self) -> u64 {
        self.segment_bytes().min(self.journal_bytes)
    }

    /// How much to keep from other programs.
    pub fn reserve(&self) -> u64 {
        let unneeded = self.segment_bytes() - self.compaction_bytes();
        let wanted = self.kept_from(Purpose::Block) - unneeded + self.owed;
        wanted.min(self.free(self.ceiling))
    }

    /// The ceiling for a store that has just been opened.
    pub fn opening_ceiling(&self) -> u64 {
        if self.used + self.segment_bytes() / 2 > self.capacity {
            self.needed_to_shrink()
        } else {
            self.capacity
        }
    }

    /// The ceiling, brought back toward the capacity as far as the store has shrunk.
    pub fn lowered_ceiling(&self) -> u64 {
        let fits = self.used + self.owed + self.kept_from(Purpose::Block) <= self.capacity;
        if fits {
            self.capacity
        } else {
            self.ceiling.min(self.needed_to_shrink()).max(self.capacity)
        }
    }

    fn free(&self, limit: u64) -> u64 {
        limit.saturating_sub(self.used).min(self.volume.available)
    }

    /// Segments written under a larger capacity may be of the largest size.
    fn needed_to_shrink(&self) -> u64 {
        self.used
            + self.owed
            + self.kept_from(Purpose::Block)
            + MAX_SEGMENT_BYTES.min(self.journal_bytes)
    }
}
