//! Rewriting rows whose journal bytes are damaged, from what the index still knows.

use std::{collections::BTreeMap, ops::Range};

use bytes::Bytes;

use super::{Store, commit::Change, state::Writer};
use crate::{
    Block, Error, Result,
    index::{Bucket, Stored},
    journal::{Key, Position},
    limits::{MAX_MOVED_BYTES, MAX_MOVED_ROWS},
    space::Purpose,
};

/// With this many segments or fewer, every checkpoint compares their files with what the store
/// remembers.
const QUICK_SURVEY_SEGMENTS: usize = 256;

/// A larger journal waits this long between surveys, for each segment that it has.
const SURVEY_PAUSE_MS: u64 = 20;

/// Stretches of the journal that do not overlap: the offset where each ends, by its start.
#[derive(Default)]
pub(super) struct JournalRanges(BTreeMap<Position, u32>);

impl JournalRanges {
    pub fn add(&mut self, segment: u32, range: Range<u32>) {
        self.0.insert(
            Position {
                segment,
                offset: range.start,
            },
            range.end,
        );
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn contains(&self, at: Position) -> bool {
        let before = self.0.range(..=at).next_back();
        // The end counts too, since that is where an empty body lies.
        before.is_some_and(|(start, &end)| start.segment == at.segment && at.offset <= end)
    }
}

impl Store {
    /// After a failed read: finds a good copy of the body, or else marks it as missing.
    pub(super) fn reread_or_mark(&self, writer: &mut Writer, key: Key) -> Result<Option<Bytes>> {
        let Some(row) = self.stored(key)? else {
            return Ok(None);
        };
        let Some(body) = row.state.body else {
            return Ok(None);
        };
        let hashes = |bytes: &Bytes| Block::verify(key.keyspace, key.id, bytes.clone()).is_ok();
        if let Some(bytes) = self.read_from_journal(&row)?.filter(hashes) {
            return Ok(Some(bytes));
        }
        self.check_readable()?;
        let spare = row.intact_inline().filter(hashes);
        let mut change = Change::restating(key, row);
        change.body.clone_from(&spare);
        if spare.is_none() {
            tracing::warn!(id = %key.id, "a stored copy is damaged");
            change.drop_body();
        }
        self.state.write().suspect(body.at.segment);
        self.commit_mended(writer, &[change])?;
        Ok(spare)
    }

    pub(super) fn check_if_suspect(&self, writer: &mut Writer, key: Key) -> Result<()> {
        let Some(row) = self.stored(key)? else {
            return Ok(());
        };
        let segment = row
            .state
            .body
            .and_then(|body| self.state.read().segments.get(body.at.segment));
        if segment.is_some_and(|segment| segment.suspect) && self.read_from_journal(&row)?.is_none()
        {
            self.reread_or_mark(writer, key)?;
        }
        Ok(())
    }

    /// Rewrites every row that starts a head or a body in `ranges`, and says how many bodies
    /// were lost. No entry tells which rows those are, so it reads the whole index.
    pub(super) fn rewrite_rows_in(&self, ranges: &JournalRanges) -> Result<u64> {
        let buckets: Vec<Bucket> = self.state.read().index.buckets().keys().copied().collect();
        let mut keys = Vec::new();
        let mut lost = 0;
        for (at, bucket) in buckets.iter().enumerate() {
            self.state.read().index.scan(
                bucket.keyspace(),
                bucket.span(),
                |_| true,
                &mut |key, row| {
                    keys.extend(
                        row.extents()
                            .any(|(at, _)| ranges.contains(at))
                            .then_some(key),
                    );
                    true
                },
            )?;
            if keys.len() >= MAX_MOVED_ROWS || at + 1 == buckets.len() {
                lost +=
                    self.rewrite(&mut self.writer.lock(), &keys, ranges, Self::commit_mended)?;
                keys.clear();
            }
        }
        Ok(lost)
    }

    /// Writes the rows of `keys` again if they still touch `ranges`, with those of their bodies
    /// that lie there. Returns how many bodies had no good copy.
    pub(super) fn rewrite(
        &self,
        writer: &mut Writer,
        keys: &[Key],
        ranges: &JournalRanges,
        commit: fn(&Self, &mut Writer, &[Change]) -> Result<()>,
    ) -> Result<u64> {
        let mut changes = Vec::new();
        let mut bytes = 0;
        let mut lost = 0;
        for (at, &key) in keys.iter().enumerate() {
            let row = self
                .stored(key)?
                .filter(|row| row.extents().any(|(at, _)| ranges.contains(at)));
            if let Some(row) = row {
                let moves = row.state.body.is_some_and(|body| ranges.contains(body.at));
                let body = if moves { self.any_copy(&row)? } else { None };
                let mut change = Change {
                    body,
                    ..Change::restating(key, row)
                };
                if moves && change.body.is_none() {
                    change.drop_body();
                    lost += 1;
                }
                bytes += change.journal_bytes();
                changes.push(change);
            }
            if bytes >= MAX_MOVED_BYTES || changes.len() >= MAX_MOVED_ROWS || at + 1 == keys.len() {
                commit(self, writer, &std::mem::take(&mut changes))?;
                self.flush_if_due(writer)?;
                bytes = 0;
            }
        }
        if lost > 0 {
            tracing::warn!(copies = lost, "stored copies are damaged");
        }
        Ok(lost)
    }

    fn any_copy(&self, row: &Stored) -> Result<Option<Bytes>> {
        row.intact_inline()
            .map_or_else(|| self.read_from_journal(row), |bytes| Ok(Some(bytes)))
    }

    /// A bad copy must count as missing even when that cannot be journalled. The row then goes on
    /// pointing at its old entry, and compaction rewrites it once there is room.
    pub(super) fn commit_mended(&self, writer: &mut Writer, changes: &[Change]) -> Result<()> {
        match self.commit_within(writer, Purpose::Claim, changes) {
            Ok(done) if done == changes.len() => return Ok(()),
            Err(error @ Error::Index { .. }) => return Err(error),
            Err(error) => tracing::warn!(%error, "cannot record damage in the journal"),
            Ok(_) => {}
        }
        for change in changes
            .iter()
            .filter(|change| change.new.as_ref().is_some_and(|new| new.body.is_none()))
        {
            if let Some(old) = self
                .stored(change.key)?
                .filter(|row| row.state.body.is_some())
            {
                let mut new = Stored {
                    inline: None,
                    ..old.clone()
                };
                new.state.body = None;
                self.state
                    .write()
                    .replace(change.key, Some(&old), Some(new));
            }
        }
        Ok(())
    }

    /// Marks as suspect each segment whose file has another length or time than it was left with.
    pub(super) fn survey_if_due(&self, writer: &mut Writer) -> Result<()> {
        let now = self.now_ms();
        let count = self.state.read().segments.count();
        if count > QUICK_SURVEY_SEGMENTS
            && now.abs_diff(writer.surveyed_at) < count as u64 * SURVEY_PAUSE_MS
        {
            return Ok(());
        }
        // A survey that failed is repeated, though it has taken the news of the change.
        writer.is_surveyed &= !self.disk.take_segments_change();
        if writer.is_surveyed {
            return Ok(());
        }
        writer.surveyed_at = now;
        let segments: Vec<_> = self
            .state
            .read()
            .segments
            .iter()
            .filter(|segment| !segment.suspect)
            .collect();
        for segment in segments {
            let stat = segment.name.stat(&*self.disk)?;
            if stat.modified != segment.stat.modified || stat.len < segment.stat.len {
                self.state.write().suspect(segment.name.number);
            }
        }
        writer.is_surveyed = true;
        Ok(())
    }
}
