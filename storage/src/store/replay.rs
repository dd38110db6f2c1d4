//! Turning journal entries back into rows.

use super::state::State;
use crate::{
    Block, Result,
    disk::Disk,
    index::Stored,
    journal::{Body, Entry, Found, Key, Position, RowState, Scanner, Segment},
    limits::MAX_UNFLUSHED_BYTES,
};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Pass {
    /// Entries that the checkpoint's sums count, and that the table may lack.
    CatchUp,
    /// Entries after the checkpoint.
    Tail,
    /// Every entry, into an empty index.
    Rebuild,
    /// The same, when no table can be written.
    RebuildInMemory,
}

pub(super) struct Replay<'a> {
    pub disk: &'a dyn Disk,
    pub state: &'a mut State,
    pub pass: Pass,
}

impl Replay<'_> {
    /// Applies the entries from `from` up to `to`. Returns whether it met damage that may have
    /// hidden acknowledged entries, which a torn end of the journal does not.
    pub fn run(&mut self, from: Position, to: Position) -> Result<bool> {
        let segments: Vec<Segment> = self.state.segments.starting_at(from.segment).collect();
        let newest = segments.last().map(|segment| segment.name.number);
        let mut lost_entries = false;
        for segment in segments
            .iter()
            .take_while(|segment| segment.name.number <= to.segment)
        {
            let number = segment.name.number;
            let mut scanner = Scanner::new(
                self.disk,
                segment,
                if number == from.segment {
                    from.offset
                } else {
                    0
                },
            )?;
            while (Position {
                segment: number,
                offset: scanner.offset(),
            }) < to
                && let Some(found) = scanner.next()?
            {
                let is_last = Some(number) == newest && scanner.offset() == segment.end();
                let intact = match found {
                    Found::Entry(head, entry) => self.apply(&mut scanner, head, entry, is_last)?,
                    Found::Gap(_) => {
                        lost_entries |= !is_last;
                        false
                    }
                };
                if !intact {
                    self.state
                        .segments
                        .update(number, |segment| segment.damaged = true);
                    self.state.dirty = true;
                }
                self.flush_if_large()?;
            }
        }
        Ok(lost_entries)
    }

    /// Returns whether the entry is intact.
    fn apply(
        &mut self,
        scanner: &mut Scanner<'_>,
        head: Position,
        entry: Entry,
        is_last: bool,
    ) -> Result<bool> {
        let key = entry.key;
        let old = match self.pass {
            Pass::CatchUp => self.state.index.get_unverified(key)?,
            _ => self.state.index.get(key)?,
        };
        let intact = !entry.has_body || scanner.body_is_intact(&entry)?;
        if !intact && is_last && old.is_none() {
            // A torn write, which was never acknowledged.
            return Ok(false);
        }
        let inline = if entry.has_body && intact {
            scanner.inline_body(&entry)?
        } else {
            None
        };
        let new = match entry.state {
            Some(state) if entry.has_body && intact => Some(Stored {
                head,
                state,
                inline,
            }),
            Some(state) => Some(self.with_good_body(
                key,
                Stored {
                    head,
                    state,
                    inline,
                },
                old.as_ref(),
            )?),
            None => None,
        };

        if self.pass == Pass::CatchUp {
            self.state.index.restore(key, new);
            self.state.dirty = true;
            return Ok(intact);
        }
        if new.is_none() {
            self.state.segments.update(head.segment, |segment| {
                segment.discards += Entry::DISCARD_BYTES as u64
            });
        }
        self.state.replace(key, old.as_ref(), new);
        Ok(intact)
    }

    /// Gives `row` the body that it names if that is good, and otherwise the one it had before.
    /// That is the copy which a torn compaction left behind, or one whose segment has come back.
    fn with_good_body(&self, key: Key, mut row: Stored, old: Option<&Stored>) -> Result<Stored> {
        let named = row.state.body;
        if let Some(old) = old.filter(|old| named.is_some() && old.state.body == named) {
            row.inline.clone_from(&old.inline);
        } else if named.is_some() || row.state.is_live(key.keyspace) {
            row.state.body = None;
            for body in [named, old.and_then(|old| old.state.body)]
                .into_iter()
                .flatten()
            {
                if self.is_good(key, body, &row.state)? {
                    row.state.body = Some(body);
                    break;
                }
            }
        }
        Ok(row)
    }

    fn is_good(&self, key: Key, body: Body, state: &RowState) -> Result<bool> {
        let Some(segment) = self.state.segments.get(body.at.segment) else {
            return Ok(false);
        };
        let bytes = segment.name.read(self.disk, body, state.bytes)?;
        Ok(bytes.is_some_and(|bytes| Block::verify(key.keyspace, key.id, bytes).is_ok()))
    }

    /// Bounds the memory of a long replay. The tail is left out: it is short, and its rows may
    /// reach the table only with a checkpoint that counts them.
    fn flush_if_large(&mut self) -> Result<()> {
        let index = &mut self.state.index;
        if matches!(self.pass, Pass::CatchUp | Pass::Rebuild)
            && index.unflushed_bytes() > MAX_UNFLUSHED_BYTES
        {
            if !index.has_table() {
                index.open_table(|| self.disk.open_table(self.state.marks.generation))?;
            }
            index.flush(None)?;
            index.mark_flushed();
        }
        Ok(())
    }
}
