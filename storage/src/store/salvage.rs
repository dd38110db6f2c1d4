//! Taking back copies that were given up while their file was away or could not be read.

use super::{Store, commit::Change, state::Writer};
use crate::{
    Block, Result,
    journal::{Body, Entry, Found, Scanner, Segment, SegmentName},
    space::Purpose,
};

impl Store {
    /// Points the live rows that have no body at the good copies in a segment's file, however
    /// short the store believes that to be. Says whether there were any.
    pub(super) fn salvage(&self, writer: &mut Writer, name: SegmentName) -> Result<bool> {
        let is_known = self.state.read().segments.get(name.number).is_some();
        if !is_known || self.state.read().index.grand_total().wanted == 0 {
            return Ok(false);
        }
        let stat = name.stat(&*self.disk)?;
        let file = Segment {
            stat,
            ..Segment::new(name)
        };
        let mut scanner = Scanner::new(&*self.disk, &file, 0)?;
        let mut changes = Vec::new();
        while let Some(found) = scanner.next()? {
            if let Found::Entry(_, entry) = found {
                changes.extend(self.adoption(name, entry)?);
            }
        }
        changes.sort_by_key(|change| change.key);
        changes.dedup_by_key(|change| change.key);
        if changes.is_empty() {
            return Ok(false);
        }
        writer.appender.close(name.number);
        self.state.write().segments.update(name.number, |segment| {
            if stat.len > segment.stat.len {
                segment.stat = stat;
            }
        });
        if self.commit_within(writer, Purpose::Compaction, &changes)? < changes.len() {
            return Err(self.full());
        }
        tracing::warn!(copies = changes.len(), "lost copies can be read again");
        Ok(true)
    }

    /// The change that gives the row of `entry` its body, if it lacks one and this one is good.
    fn adoption(&self, name: SegmentName, entry: Entry) -> Result<Option<Change>> {
        let key = entry.key;
        let written = entry.state.filter(|_| entry.has_body);
        let Some((body, bytes)) = written.and_then(|state| Some((state.body?, state.bytes))) else {
            return Ok(None);
        };
        let wanted = self.stored(key)?;
        let Some(row) =
            wanted.filter(|row| row.state.body.is_none() && row.state.is_live(key.keyspace))
        else {
            return Ok(None);
        };
        let copy = name.read(&*self.disk, body, bytes)?;
        if copy.is_none_or(|copy| Block::verify(key.keyspace, key.id, copy).is_err()) {
            return Ok(None);
        }
        let mut change = Change::restating(key, row);
        if let Some(state) = &mut change.new {
            let inline = false;
            (state.bytes, state.body) = (bytes, Some(Body { inline, ..body }));
        }
        Ok(Some(change))
    }
}
