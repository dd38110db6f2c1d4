//! What an open store keeps in memory.

use std::collections::BTreeMap;

use crate::{
    Keyspace,
    checkpoint::{Checkpoint, Marks},
    clock,
    disk::Volume,
    index::{Bucket, Index, Stored, Summary},
    journal::{Appender, Key, RowState, Segments},
    space::{Space, TABLE_GROWTH},
};

/// What readers see. It shows only what is durable.
pub(super) struct State {
    pub index: Index,
    pub segments: Segments,
    pub marks: Marks,
    /// See [`Space::ceiling`].
    pub ceiling: u64,
    /// The size of the last block that found no room, until one does.
    pub refused_bytes: u64,
    /// There are changes that the checkpoint does not have.
    pub dirty: bool,
}

/// What only the holder of the writer's lock uses.
#[derive(Default)]
pub(super) struct Writer {
    pub appender: Appender,
    /// The journal bytes written or scrubbed since a checkpoint was last tried.
    pub tail_bytes: u64,
    /// The size of the rows that the last checkpoint failed to flush.
    pub stuck_bytes: u64,
    /// When the segments were last compared with their files.
    pub surveyed_at: u64,
    /// Whether no segment is known to have been touched since then.
    pub is_surveyed: bool,
    /// The table's size on disk, and that of its rows, when it was last copied.
    pub copied: Option<(u64, u64)>,
    /// For buckets with trash, a time that none of it is older than.
    pub oldest_trash: BTreeMap<Bucket, u64>,
}

impl State {
    pub fn new(index: Index, segments: Segments, marks: Marks) -> Self {
        Self {
            index,
            segments,
            marks,
            ceiling: u64::MAX,
            refused_bytes: 0,
            dirty: false,
        }
    }

    /// Replaces a row, and counts the journal bytes that it needs in place of the old one's.
    pub fn replace(&mut self, key: Key, old: Option<&Stored>, new: Option<Stored>) {
        for (at, bytes) in new.iter().flat_map(Stored::extents) {
            self.segments
                .update(at.segment, |segment| segment.live += bytes);
        }
        for (at, bytes) in old.into_iter().flat_map(Stored::extents) {
            self.segments.update(at.segment, |segment| {
                segment.live = segment.live.saturating_sub(bytes)
            });
        }
        self.index.replace(key, old, new);
        self.dirty = true;
    }

    /// Has the next scrub look at a segment first.
    pub fn suspect(&mut self, number: u32) {
        self.segments
            .update(number, |segment| segment.suspect = true);
        self.dirty = true;
    }

    pub fn space(&self, volume: Volume, capacity: u64) -> Space {
        let checkpoint = Checkpoint::estimate(
            self.segments.count(),
            self.index.accounts().0.len(),
            self.index.buckets().len(),
        );
        let journal_bytes = self.segments.bytes();
        let flushed =
            (self.index.grand_total().table_bytes).saturating_sub(self.index.unflushed_bytes());
        let blocks = self.index.total(Keyspace::Blocks);
        Space {
            live_claim_bytes: live_claim_bytes(blocks),
            has_trash: blocks.trash > 0,
            volume,
            capacity,
            ceiling: self.ceiling,
            journal_bytes,
            table_headroom: (flushed * TABLE_GROWTH).saturating_sub(self.index.disk_bytes()),
            used: journal_bytes + self.index.disk_bytes() + checkpoint + clock::FILE_BYTES as u64,
            owed: self.index.unflushed_bytes() * TABLE_GROWTH + checkpoint,
        }
    }
}

/// About how many bytes the claims of live rows take. The sums count only all rows' together.
fn live_claim_bytes(blocks: &Summary) -> u64 {
    let bare_rows = blocks.rows * RowState::default().head_bytes() as u64;
    let claims = (blocks.table_bytes).saturating_sub(blocks.inline_bytes + bare_rows);
    claims / blocks.rows.max(1) * (blocks.held + blocks.wanted)
}
