//! Making changes of rows durable, and then visible.

use bytes::Bytes;

use super::{Store, state::Writer};
use crate::{
    Error, Result,
    index::{Stored, table_bytes},
    journal::{Entry, Key, Position, RowState, Segment},
    space::{Purpose, TABLE_GROWTH},
};

/// One row's change. A commit takes at most one for each key.
pub(super) struct Change {
    pub key: Key,
    /// The row as the index has it now.
    pub old: Option<Stored>,
    /// `None` discards the row.
    pub new: Option<RowState>,
    /// Bytes to write as the new state's body. The journal fills in their position.
    pub body: Option<Bytes>,
}

impl Change {
    /// A change that writes the row's present state again.
    pub fn restating(key: Key, row: Stored) -> Self {
        Self {
            key,
            new: Some(row.state.clone()),
            old: Some(row),
            body: None,
        }
    }

    pub fn drop_body(&mut self) {
        self.body = None;
        self.new.iter_mut().for_each(|state| state.body = None);
    }

    pub fn journal_bytes(&self) -> u64 {
        let head = self
            .new
            .as_ref()
            .map_or(Entry::DISCARD_BYTES, RowState::head_bytes);
        (head + self.body.as_ref().map_or(0, Bytes::len)) as u64
    }

    /// The room it takes, in the journal now and in the index later.
    pub fn cost(&self) -> u64 {
        self.journal_bytes()
            + self.new.as_ref().map_or(Key::BYTES as u64, table_bytes) * TABLE_GROWTH
    }

    /// The row after this change, if its entry is at `head` with `state`.
    pub fn stored(&self, head: Position, state: RowState) -> Stored {
        let inline = match &self.body {
            _ if !state.body.is_some_and(|body| body.inline) => None,
            // A copy, since a slice would keep its whole network buffer alive.
            Some(bytes) => Some(Bytes::copy_from_slice(bytes)),
            None => self.old.as_ref().and_then(|old| old.inline.clone()),
        };
        Stored {
            head,
            state,
            inline,
        }
    }
}

impl Store {
    /// Commits the changes in order, as far as there is room for `purpose`, and says how many.
    pub(super) fn commit_within(
        &self,
        writer: &mut Writer,
        purpose: Purpose,
        changes: &[Change],
    ) -> Result<usize> {
        let mut done = 0;
        while done < changes.len() {
            let mut room = self.space_now().room(purpose);
            let fitting = changes[done..]
                .iter()
                .map_while(|change| room.checked_sub(change.cost()).map(|left| room = left));
            let count = fitting.count();
            if count == 0 && !self.flush_for_room(writer)? {
                break;
            }
            self.commit(writer, purpose, &changes[done..done + count])?;
            done += count;
        }
        Ok(done)
    }

    /// Appends the changes to the journal, and makes each visible to readers only after its fsync.
    /// After a failure, some of the first may have been made. `purpose` is the lowest of their
    /// purposes.
    pub(super) fn commit(
        &self,
        writer: &mut Writer,
        purpose: Purpose,
        changes: &[Change],
    ) -> Result<()> {
        if changes.is_empty() {
            return Ok(());
        }
        self.leave_disturbed_segment(writer)?;
        let space = self.space_now();
        self.disk
            .lend_reserve(changes.iter().map(Change::cost).sum());
        let entry = |change: &Change| {
            let entry = Entry {
                key: change.key,
                state: change.new.clone(),
                has_body: change.body.is_some(),
            };
            (entry, change.body.clone().unwrap_or_default())
        };
        let mut entries: Vec<_> = changes.iter().map(entry).collect();

        let mut done = 0;
        while done < changes.len() {
            let mut append = || {
                let segments = &self.state.read().segments;
                let appender = &mut writer.appender;
                let rest = &mut entries[done..];
                let appended = appender.append(&*self.disk, segments, space.segment_bytes(), rest);
                appended.inspect_err(|error| self.learn_if_full(error))
            };
            let appended = match append() {
                // The disk had less room than it showed, and this is what the reserve is kept for.
                Err(error) if error.is_full() && purpose >= Purpose::Drop => {
                    self.disk.lend_reserve(u64::MAX);
                    append()
                }
                appended => appended,
            };
            let appended = appended.inspect_err(|_| self.restore_reserve())?;
            // These entries are durable, so the index may show them.
            let number = appended.name.number;
            let mut state = self.state.write();
            let segment = state
                .segments
                .get(number)
                .unwrap_or(Segment::new(appended.name));
            state.segments.insert(Segment {
                stat: appended.stat,
                ..segment
            });
            for head in appended.heads {
                let change = &changes[done];
                let new = entries[done]
                    .0
                    .state
                    .take()
                    .map(|new| change.stored(head, new));
                if new.is_none() {
                    state
                        .segments
                        .update(number, |segment| segment.discards += change.journal_bytes());
                }
                state.replace(change.key, change.old.as_ref(), new);
                writer.tail_bytes += change.journal_bytes();
                done += 1;
            }
        }
        self.restore_reserve();
        Ok(())
    }

    /// A disk may have less room than it shows, as under a quota. The next try then knows that.
    pub(super) fn learn_if_full(&self, error: &Error) {
        if error.is_full() {
            self.disk.found_full();
        }
    }

    /// Moves on to a new segment if the current one was cut, replaced or deleted from outside:
    /// entries added to it could be lost with it.
    fn leave_disturbed_segment(&self, writer: &mut Writer) -> Result<()> {
        writer.appender.cut_back(&*self.disk)?;
        let number = writer.appender.end().segment;
        let Some(segment) = self.state.read().segments.get(number) else {
            return Ok(());
        };
        let stat = segment.name.stat(&*self.disk)?;
        if stat != segment.stat {
            self.state.write().suspect(number);
        }
        if stat.len != segment.stat.len || segment.damaged {
            writer.appender.close(number);
        }
        Ok(())
    }
}
