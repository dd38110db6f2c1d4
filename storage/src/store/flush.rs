//! Checkpoints: moving the changed rows from memory to the table, and copying a bloated table.

use super::{Store, state::Writer};
use crate::{
    Error, Result,
    checkpoint::{Checkpoint, Marks},
    limits::{MAX_TAIL_BYTES, MAX_UNFLUSHED_BYTES, TABLE_UNIT_BYTES},
    space::Purpose,
};

/// A table that has just been copied is smaller than this many times its rows.
const FRESH_TABLE_FACTOR: u64 = 4;

impl Store {
    /// Saves the index, so that a start after a crash replays little, and looks for segments that
    /// changed behind the store's back. It writes nothing in an idle store: call it now and then.
    pub fn checkpoint(&self) -> Result<()> {
        self.with_sound_index(|| {
            let writer = &mut *self.writer.lock();
            self.survey_if_due(writer)?;
            let flushed = match self.flush(writer) {
                // The journal has everything, and the rows wait in memory for room.
                Err(error) if error.is_full() => Ok(()),
                result => result,
            };
            self.restore_reserve();
            flushed
        })
    }

    /// Looks again how much room the disk has. Under a quota, nothing else shows that others have
    /// freed some before the next checkpoint does.
    pub fn remeasure(&self) {
        let _writer = self.writer.lock();
        self.restore_reserve();
    }

    pub(super) fn flush_if_due(&self, writer: &mut Writer) -> Result<()> {
        let unflushed = self.state.read().index.unflushed_bytes();
        if unflushed > writer.stuck_bytes + MAX_UNFLUSHED_BYTES
            || writer.tail_bytes > MAX_TAIL_BYTES
        {
            self.try_flush(writer)?;
        }
        Ok(())
    }

    /// Unflushed rows are counted at their worst, so flushing them may show that there is more
    /// room. Says whether any were flushed.
    pub(super) fn flush_for_room(&self, writer: &mut Writer) -> Result<bool> {
        let unflushed = self.state.read().index.unflushed_bytes();
        Ok(unflushed > 0 && self.try_flush(writer)?)
    }

    /// Flushes, and says whether that worked. It fails only if the index needs rebuilding.
    pub(super) fn try_flush(&self, writer: &mut Writer) -> Result<bool> {
        match self.flush(writer) {
            Ok(()) => Ok(true),
            Err(error @ Error::Index { .. }) => Err(error),
            Err(error) if error.is_full() => Ok(false),
            Err(error) => {
                tracing::warn!(%error, "cannot save the index; its changes stay in memory");
                Ok(false)
            }
        }
    }

    /// The checkpoint file goes first. If the table then gets only some of the rows, its marker
    /// is still the old one, and the next start replays the journal from there.
    pub(super) fn flush(&self, writer: &mut Writer) -> Result<()> {
        if !self.state.read().dirty {
            return Ok(());
        }
        writer.tail_bytes = 0;
        writer.stuck_bytes = self.state.read().index.unflushed_bytes();
        // sled stays broken after a failed write, so it is not led into one.
        let space = self.space_now();
        if space.owed > space.volume.available {
            return Err(self.full());
        }
        self.disk.lend_reserve(space.owed + TABLE_UNIT_BYTES);
        self.clock.save_if_due(&*self.disk);

        let marks = self.state.read().marks;
        let open = || self.disk.open_table(marks.generation);
        if !self.state.read().index.has_table() {
            self.state
                .write()
                .index
                .open_table(open)
                .map_err(|error| self.unsaved(error))?;
        }
        self.save_checkpoint(writer, &marks)?;
        let flushed = self.state.read().index.flush(Some(writer.appender.end()));
        let mut state = self.state.write();
        if let Err(error) = flushed {
            state.index.open_table(open)?;
            return Err(self.unsaved(error));
        }
        state.index.mark_flushed();
        state.dirty = false;
        state.ceiling = self.space(&state).lowered_ceiling();
        drop(state);
        writer.stuck_bytes = 0;
        self.restore_reserve();
        Ok(())
    }

    /// Copies the table if it has grown far beyond its rows, since sled's file hardly ever
    /// shrinks. Returns the bytes freed.
    pub(super) fn shrink_table(&self, writer: &mut Writer) -> Result<u64> {
        let state = self.state.read();
        let space = self.space(&state);
        let before = state.index.disk_bytes();
        let rows = state.index.grand_total().table_bytes;
        let fresh = rows * FRESH_TABLE_FACTOR;
        let copied_in_vain = writer
            .copied
            .is_some_and(|(size, of_rows)| before < 2 * size && rows > of_rows / 2);
        let slack = space.segment_bytes() / 4;
        if before <= fresh + slack
            || copied_in_vain
            || space.room(Purpose::Compaction) < fresh + slack
        {
            return Ok(0);
        }
        writer.copied = Some((before, rows));
        self.disk.lend_reserve(fresh + slack + TABLE_UNIT_BYTES);

        let marks = Marks {
            generation: state.marks.generation + 1,
            ..state.marks
        };
        self.disk.remove_tables(Some(state.marks.generation));
        let table = self.disk.open_table(marks.generation)?;
        state.index.copy_to(&*table, writer.appender.end())?;
        drop(state);
        self.save_checkpoint(writer, &marks)?;

        let mut state = self.state.write();
        state.marks = marks;
        state.index.open_table(|| Ok(table))?;
        state.index.mark_flushed();
        self.disk.remove_tables(Some(marks.generation));
        writer.copied = Some((state.index.disk_bytes(), rows));
        Ok(before.saturating_sub(state.index.disk_bytes()))
    }

    fn save_checkpoint(&self, writer: &Writer, marks: &Marks) -> Result<()> {
        let state = self.state.read();
        let encoded = Checkpoint::encode(
            writer.appender.end(),
            marks,
            &state.segments,
            state.index.accounts(),
            state.index.buckets(),
        );
        drop(state);
        Checkpoint::save(&*self.disk, &encoded).inspect_err(|error| self.learn_if_full(error))
    }

    /// A table that cannot be written is no reason to rebuild it.
    fn unsaved(&self, error: Error) -> Error {
        self.disk
            .error("write", "index", std::io::Error::other(error))
    }
}
