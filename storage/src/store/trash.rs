//! Giving up bodies and rows.

use std::{collections::BTreeMap, time::Duration};

use super::{Store, commit::Change, now_ms, state::Writer};
use crate::{
    Result, Row, Shelf,
    index::Bucket,
    journal::Key,
    limits::{MAX_MOVED_ROWS, TRASH_HOLD},
    space::Purpose,
};

impl Store {
    /// Durably drops each of `rows`, with its body, if its claims are still the given ones.
    /// Returns how many it dropped. It stops early when even the reserve has no room.
    pub fn discard(&self, shelf: Shelf, rows: &[Row]) -> Result<usize> {
        self.with_sound_index(|| {
            let writer = &mut *self.writer.lock();
            self.flush_if_due(writer)?;
            let mut changes = BTreeMap::new();
            for row in rows {
                let key = Key { shelf, id: row.id };
                if let Some(old) = self
                    .stored(key)?
                    .filter(|old| old.state.claims == row.claims)
                {
                    changes.insert(
                        key,
                        Change {
                            key,
                            old: Some(old),
                            new: None,
                            body: None,
                        },
                    );
                }
            }
            self.commit_within(
                writer,
                Purpose::Drop,
                &changes.into_values().collect::<Vec<_>>(),
            )
        })
    }

    /// Drops the bodies that have had no live claim for `grace`, and says how many bytes they had.
    /// Their rows stay, to keep the releases. [`Self::compact`] then gives the space back.
    ///
    /// For a day after damage that may have cost a claim, it drops nothing.
    pub fn empty_trash(&self, grace: Duration) -> Result<u64> {
        let mut dropped = 0;
        let mut from = Some(Bucket(0));
        while let Some(bucket) = from {
            let (bytes, next) =
                self.with_sound_index(|| self.empty_some(&mut self.writer.lock(), bucket, grace))?;
            dropped += bytes;
            from = next;
        }
        Ok(dropped)
    }

    /// Empties buckets from `first` on, up to one commit's worth. Returns where to go on.
    fn empty_some(
        &self,
        writer: &mut Writer,
        first: Bucket,
        grace: Duration,
    ) -> Result<(u64, Option<Bucket>)> {
        self.flush_if_due(writer)?;
        let now = now_ms(&*self.disk);
        let age = |since: u64| Duration::from_millis(now.saturating_sub(since));
        let state = self.state.read();
        let held = state
            .marks
            .doubted_at
            .is_some_and(|at| Duration::from_millis(now.abs_diff(at)) < TRASH_HOLD);
        if held || state.index.total(Shelf::Blocks).trash == 0 {
            writer.oldest_trash.clear();
            return Ok((0, None));
        }

        let (mut changes, mut next) = (Vec::new(), None);
        for (&bucket, _) in state
            .index
            .buckets()
            .range(first..)
            .filter(|(_, sums)| sums.trash > 0)
        {
            if changes.len() >= MAX_MOVED_ROWS {
                next = Some(bucket);
                break;
            }
            if writer
                .oldest_trash
                .get(&bucket)
                .is_some_and(|&oldest| oldest <= now && age(oldest) < grace)
            {
                continue;
            }
            let mut oldest = now;
            state
                .index
                .scan(bucket.shelf(), bucket.span(), |_| true, &mut |key, row| {
                    if row.state.body.is_some() && !row.state.is_live(key.shelf) {
                        oldest = oldest.min(row.state.trashed_at);
                        if age(row.state.trashed_at) >= grace {
                            let mut change = Change::restating(key, row.clone());
                            change.drop_body();
                            changes.push(change);
                        }
                    }
                    true
                })?;
            writer.oldest_trash.insert(bucket, oldest);
        }
        drop(state);

        let done = self.commit_within(writer, Purpose::Drop, &changes)?;
        let bytes = changes[..done]
            .iter()
            .flat_map(|change| &change.new)
            .map(|state| u64::from(state.bytes));
        Ok((bytes.sum(), next.filter(|_| done == changes.len())))
    }
}
