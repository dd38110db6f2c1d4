//! Giving space back: copying what is still needed out of a segment, and deleting it.
//!
//! A copy is always the row's present state, never an old entry. So compaction cannot bring an
//! old claim, release or discard to the end of the journal, where it would win a replay.

use std::{collections::BTreeSet, io};

use super::{Store, commit::Change, mend::JournalRanges, state::Writer};
use crate::{
    MAX_BLOCK_BYTES, Result,
    disk::SEGMENTS,
    journal::{Found, HEADER, Key, Scanner, Segment},
    space::Purpose,
};

/// The most segments with nothing to copy that one step deletes.
const MAX_DELETED_SEGMENTS: usize = 64;

impl Store {
    /// Frees some space, by copying at most one segment or the index. Returns the size of what it
    /// removed, and zero when nothing is worth doing or there is no room to do it.
    pub fn compact(&self) -> Result<u64> {
        match self.with_sound_index(|| self.compact_once()) {
            Err(error) if error.is_full() => Ok(0),
            result => result,
        }
    }

    fn compact_once(&self) -> Result<u64> {
        let mut writer = self.writer.lock();
        // First choice: segments with nothing to copy. The checkpoint must be written before they
        // go.
        let is_dead = |segment: &Segment| segment.kept() == 0;
        let dead: Vec<_> = self
            .state
            .read()
            .segments
            .iter()
            .filter(is_dead)
            .take(MAX_DELETED_SEGMENTS)
            .collect();
        if self.salvage_from(&mut writer, &dead)? {
            drop(writer);
            return self.compact_once();
        } else if !dead.is_empty() {
            dead.iter()
                .for_each(|segment| writer.appender.close(segment.name.number));
            self.force_flush(&mut writer)?;
            return self.delete(&dead);
        }
        // Otherwise copy the live rows out of one segment, or else shrink the index's table.
        let victim = match self.victim() {
            None if self.is_tight() && self.flush_for_room(&mut writer)? => self.victim(),
            victim => victim,
        };
        let Some(victim) = victim else {
            return self.shrink_table(&mut writer);
        };

        if self.salvage_from(&mut writer, &[victim])? {
            drop(writer);
            return self.compact_once();
        }

        // Without a checkpoint, discards would only be copied round and round.
        if victim.garbage() == 0 && !victim.damaged && !self.force_flush(&mut writer)? {
            return Ok(0);
        }

        let number = victim.name.number;
        writer.appender.close(number);
        let (rows, discards) = self.keys_in(&victim)?;
        let mut whole = JournalRanges::default();
        whole.add(number, 0..u32::MAX);
        self.rewrite(&mut writer, &rows, &whole, Self::commit_copies)?;
        let is_needed = || {
            self.state
                .read()
                .segments
                .get(number)
                .is_some_and(|segment| segment.live > 0)
        };
        if is_needed() {
            // Some rows' entries are damaged, so only the index knows them.
            drop(writer);
            self.rewrite_rows_in(&whole)?;
            writer = self.writer.lock();
        }
        if is_needed() {
            return Err(self.full());
        }

        // A discard must outlive every older entry of its row, and the row in the table.
        let flushed = self.force_flush(&mut writer)?;
        let is_oldest = self
            .state
            .read()
            .segments
            .iter()
            .all(|segment| segment.name.number >= number);
        if !(flushed && is_oldest) {
            let mut changes = Vec::new();
            for key in discards {
                if self.stored(key)?.is_none() {
                    changes.push(Change {
                        key,
                        old: None,
                        new: None,
                        body: None,
                    });
                }
            }
            self.commit_copies(&mut writer, &changes)?;
        }
        self.delete(&[victim])
    }

    /// Rescues copies from the doubtful ones of `doomed`, and says whether there were any. A read
    /// error may have been transient, and a good copy must not be deleted as garbage.
    fn salvage_from(&self, writer: &mut Writer, doomed: &[Segment]) -> Result<bool> {
        let mut doubtful = doomed.iter().filter(|it| it.damaged || it.suspect);
        doubtful.try_fold(false, |any, it| Ok(self.salvage(writer, it.name)? || any))
    }

    /// The segment most worth compacting, among those that there is room to compact.
    pub(super) fn victim(&self) -> Option<Segment> {
        let is_tight = self.is_tight();
        let state = self.state.read();
        let space = self.space(&state);
        let sum = |field: fn(&Segment) -> u64| {
            state
                .segments
                .iter()
                .map(|segment| field(&segment))
                .sum::<u64>()
        };
        let live = sum(|segment| segment.live);
        let garbage = sum(Segment::garbage);
        let discards = sum(|segment| segment.discards);
        let slack = space.segment_bytes() / if is_tight { 32 } else { 4 };
        let tolerated = if !is_tight {
            slack + live / 12
        } else if space.room(Purpose::Release) < slack {
            // Deletion is about to stall, so any garbage is worth its copying.
            0
        } else {
            slack + live / 100
        };

        let fits = |segment: &Segment| segment.kept() <= space.room(Purpose::Compaction);
        let candidates = || state.segments.iter().filter(fits);
        let sparsest = candidates()
            .rev()
            .max_by_key(|segment| (segment.garbage() << 16) / segment.stat.len.max(1));
        let is_worth_it = |segment: &Segment| {
            let fair_share = u128::from(segment.garbage())
                * u128::from(2 * (live + garbage + discards))
                >= u128::from(garbage) * u128::from(segment.stat.len);
            (garbage > tolerated && fair_share) || segment.garbage() > segment.kept().max(slack)
        };
        let oldest = state.segments.iter().next().filter(fits);
        (candidates().find(|segment| segment.damaged))
            .or(sparsest.filter(is_worth_it))
            // Discards go only from the oldest segment, so with many of them the journal is turned
            // over.
            .or(oldest.filter(|oldest| {
                discards > slack.max(tolerated / 2) || oldest.discards > oldest.live.max(slack)
            }))
    }

    /// Whether space is worth more copying than usual.
    fn is_tight(&self) -> bool {
        let space = self.space_now();
        space.room(Purpose::Block) < (MAX_BLOCK_BYTES as u64).min(space.segment_bytes() * 4)
    }

    /// The rows that have entries in `segment`, and those that it discards.
    fn keys_in(&self, segment: &Segment) -> Result<(Vec<Key>, BTreeSet<Key>)> {
        let mut rows = BTreeSet::new();
        let mut discards = BTreeSet::new();
        let mut scanner = Scanner::new(&*self.disk, segment, 0)?;
        while let Some(found) = scanner.next()? {
            if let Found::Entry(_, entry) = found {
                if entry.state.is_some() {
                    &mut rows
                } else {
                    &mut discards
                }
                .insert(entry.key);
            }
        }
        Ok((rows.into_iter().collect(), discards))
    }

    /// Flushes even if no row has changed, since the journal's end has moved to a new segment.
    fn force_flush(&self, writer: &mut Writer) -> Result<bool> {
        self.state.write().dirty = true;
        self.try_flush(writer)
    }

    fn commit_copies(&self, writer: &mut Writer, changes: &[Change]) -> Result<()> {
        let done = self.commit_within(writer, Purpose::Compaction, changes)?;
        if done == changes.len() {
            Ok(())
        } else {
            Err(self.full())
        }
    }

    /// The segments are forgotten only once they are durably gone: until then, discards must stay.
    fn delete(&self, segments: &[Segment]) -> Result<u64> {
        for path in segments.iter().map(|segment| segment.name.path()) {
            match self.disk.remove(&path) {
                Err(error) if error.kind() != io::ErrorKind::NotFound => {
                    return Err(self.disk.error("remove", &path, error));
                }
                _ => {}
            }
        }
        self.disk
            .sync_directory(SEGMENTS)
            .map_err(|error| self.disk.error("sync", SEGMENTS, error))?;
        let mut state = self.state.write();
        segments
            .iter()
            .for_each(|segment| state.segments.remove(segment.name.number));
        state.dirty = true;
        drop(state);
        self.restore_reserve();
        Ok(segments
            .iter()
            .map(|segment| segment.stat.len.max(HEADER.len() as u64))
            .sum())
    }
}
