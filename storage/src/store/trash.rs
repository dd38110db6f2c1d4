//! Giving up bodies and rows.

use std::{collections::BTreeMap, time::Duration};

use super::{Store, commit::Change, state::Writer};
use crate::{
    Keyspace, Result, Row,
    index::Bucket,
    journal::Key,
    limits::{MAX_MOVED_ROWS, TRASH_HOLD},
    space::Purpose,
};

/// The bodies that one call drops at the expense of compaction's room.
const LAST_RESORT_ROWS: usize = 64;

impl Store {
    /// Durably drops each of `rows`, with its body, if its claims are still the given ones.
    /// Returns how many it dropped. It stops early when even the reserve has no room.
    pub fn discard(&self, keyspace: Keyspace, rows: &[Row]) -> Result<usize> {
        self.with_sound_index(|| {
            let writer = &mut *self.writer.lock();
            self.flush_if_due(writer)?;
            let mut changes = BTreeMap::new();
            for row in rows {
                let key = Key {
                    keyspace,
                    id: row.id,
                };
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
        let now = self.now_ms();
        let age = |since: u64| Duration::from_millis(now.saturating_sub(since));
        if self.usage().trash_bytes > 0 {
            self.clock.save_if_due(&*self.disk);
        }
        let state = self.state.read();
        let held = state
            .marks
            .doubted_at
            .is_some_and(|at| Duration::from_millis(now.abs_diff(at)) < TRASH_HOLD);
        if held || state.index.total(Keyspace::Blocks).trash == 0 {
            writer.oldest_trash.clear();
            return Ok((0, None));
        }

        let mut changes = Vec::new();
        let mut next = None;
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
            state.index.scan(
                bucket.keyspace(),
                bucket.span(),
                |_| true,
                &mut |key, row| {
                    if row.state.body.is_some() && !row.state.is_live(key.keyspace) {
                        let stamp = row.state.trashed_at;
                        let is_plausible = self.clock.is_plausible(stamp, now);
                        let since = if is_plausible { stamp } else { now };
                        let is_due = age(since) >= grace;
                        // An implausible stamp has its bucket read again, in case its row finds no
                        // room.
                        oldest = oldest.min(if is_plausible { stamp } else { 0 });
                        if is_due || !is_plausible {
                            let mut change = Change::restating(key, row.clone());
                            change.new.iter_mut().for_each(|new| new.trashed_at = since);
                            if is_due {
                                change.drop_body();
                            }
                            changes.push(change);
                        }
                    }
                    true
                },
            )?;
            writer.oldest_trash.insert(bucket, oldest);
        }
        drop(state);

        // Drop in journal order. If the room runs out, whole segments have then become garbage,
        // rather than a little of each.
        changes.sort_by_key(|change| Some(change.old.as_ref()?.state.body?.at));
        let mut done = self.commit_within(writer, Purpose::Drop, &changes)?;
        if done == 0 && !changes.is_empty() && self.victim().is_none() {
            // The room that is kept for compaction serves nothing until there is garbage. If the
            // table has outgrown its estimate and taken that too, the store may pass its capacity
            // in order to shrink, as it would after a restart.
            let ceiling = self.space_now().opening_ceiling();
            let mut state = self.state.write();
            state.ceiling = state.ceiling.max(ceiling);
            drop(state);
            let first = &changes[..changes.len().min(LAST_RESORT_ROWS)];
            done = self.commit_within(writer, Purpose::Compaction, first)?;
        }
        let bytes = changes[..done]
            .iter()
            .flat_map(|change| &change.new)
            .filter(|state| state.body.is_none())
            .map(|state| u64::from(state.bytes));
        Ok((bytes.sum(), next.filter(|_| done == changes.len())))
    }
}
