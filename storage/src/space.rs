//! How much room is left, and who may use the last of it.

use crate::{
    disk::Volume,
    limits::{MAX_SEGMENT_BYTES, MIN_SEGMENT_BYTES},
};

/// How many bytes the table may grow by for each byte of rows that is flushed to it.
pub(crate) const TABLE_GROWTH: u64 = 5;

/// What a write is for. Each purpose may go deeper into the reserve than those before it, so
/// whatever fills a store, the steps that empty it still have room.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Purpose {
    /// The body of a block.
    Block,
    /// A claim, a record, or the mending of a row.
    Claim,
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
    /// What stands for the capacity when all but blocks are written. It is higher only in a store
    /// that was opened over its capacity, which needs room to shrink.
    pub ceiling: u64,
    pub journal_bytes: u64,
    /// The journal, the index and the checkpoint.
    pub used: u64,
    /// What the next checkpoint may add.
    pub owed: u64,
    /// What the table may still grow by, with no new row, as its rows are rewritten.
    pub table_headroom: u64,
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
        self.free(limit)
            .saturating_sub(self.owed)
            .saturating_sub(self.kept_from(purpose))
    }

    /// The room that only the later purposes may use.
    pub fn kept_from(&self, purpose: Purpose) -> u64 {
        let segment = self.segment_bytes();
        let margin = (segment / 2)
            .min(1 << 20)
            .max(self.journal_bytes / 32)
            .min(256 << 20);
        match purpose {
            Purpose::Block => segment + margin + self.table_headroom,
            Purpose::Claim => segment + margin * 3 / 4 + self.table_headroom / 2,
            Purpose::Release => segment,
            Purpose::Drop => segment * 3 / 4,
            Purpose::Compaction => 0,
        }
    }

    /// How much to keep from other programs while `bytes` are written.
    pub fn reserve_beside(&self, bytes: u64) -> u64 {
        // Compaction never needs more room than there is journal.
        let unneeded = self
            .segment_bytes()
            .saturating_sub(self.journal_bytes + bytes);
        let wanted = self.kept_from(Purpose::Block) - unneeded + self.owed;
        wanted.min(self.free(self.ceiling).saturating_sub(bytes))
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
