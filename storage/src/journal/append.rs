//! Adding entries to the end of the journal, durably or not at all.

use std::io;

use bytes::Bytes;

use super::{Entry, HEADER, Position, Segment, SegmentName, Segments};
use crate::{
    Result,
    disk::{Disk, LARGEST_PAGE_BYTES, Mode, SEGMENTS, Stat},
};

/// An append of this much leaves only its end in the page cache. Backups are seldom read soon, and
/// filling the same few pages again costs the kernel far less than finding new ones.
const BULK_BYTES: u64 = 256 << 10;

/// The journal's writing end.
#[derive(Default)]
pub(crate) struct Appender {
    /// Where the durable entries end. At offset zero, that segment is yet to be made.
    end: Position,
    /// A file that a failed append left bytes in, and the length to cut it back to.
    spoiled: Option<(SegmentName, u32)>,
}

/// What one append made durable.
pub(crate) struct Appended {
    pub name: SegmentName,
    pub stat: Stat,
    /// Where the entries went. There may be fewer than were offered.
    pub heads: Vec<Position>,
}

impl Appender {
    pub fn at(end: Position) -> Self {
        Self { end, spoiled: None }
    }

    pub fn end(&self) -> Position {
        self.end
    }

    /// Sends further entries to a new segment, if they were going to segment `number`.
    pub fn close(&mut self, number: u32) {
        if self.end.segment == number {
            self.end = Position {
                segment: number.saturating_add(1),
                offset: 0,
            };
        }
    }

    /// Writes and fsyncs as many of `entries` as fit in one segment, and at least one. Each body
    /// that follows a head gets its position filled in.
    pub fn append(
        &mut self,
        disk: &dyn Disk,
        segments: &Segments,
        segment_bytes: u64,
        entries: &mut [(Entry, Bytes)],
    ) -> Result<Appended> {
        self.cut_back(disk)?;
        let len = |(entry, body): &(Entry, Bytes)| (entry.head_bytes() + body.len()) as u64;
        let fits =
            |offset: u32, entry: &(Entry, Bytes)| u64::from(offset) + len(entry) <= segment_bytes;
        if self.end.offset > 0
            && !entries
                .first()
                .is_some_and(|first| fits(self.end.offset, first))
        {
            self.close(self.end.segment);
        }
        let Position {
            segment: number,
            offset: start,
        } = self.end;
        let name = match segments.get(number) {
            Some(Segment { name, .. }) => name,
            None => SegmentName {
                number,
                salt: disk
                    .salt()
                    .map_err(|error| disk.error("name a file in", SEGMENTS, error))?,
            },
        };

        let mut offset = start.max(HEADER.len() as u32);
        let mut heads = Vec::new();
        let mut encoded = Vec::new();
        for pair in entries.iter_mut() {
            if !heads.is_empty() && !fits(offset, pair) {
                break;
            }
            let (entry, bytes) = pair;
            let body_offset = offset + entry.head_bytes() as u32;
            if entry.has_body
                && let Some(body) = entry.state.as_mut().and_then(|state| state.body.as_mut())
            {
                body.at = Position {
                    segment: number,
                    offset: body_offset,
                };
            }
            heads.push(Position {
                segment: number,
                offset,
            });
            encoded.push(entry.encode(&name, offset));
            offset = body_offset + bytes.len() as u32;
        }
        // One vectored write and one fsync for all the entries. `end` moves only if both succeed.
        let header: &[u8] = if start == 0 { HEADER } else { &[] };
        let pairs = encoded
            .iter()
            .zip(entries.iter())
            .flat_map(|(head, (_, body))| [&head[..], &body[..]]);
        let parts: Vec<&[u8]> = [header].into_iter().chain(pairs).collect();

        match write_durably(disk, &name.path(), start, &parts) {
            Ok(stat) => {
                self.end.offset = offset;
                Ok(Appended {
                    name,
                    stat: Stat {
                        len: offset.into(),
                        ..stat
                    },
                    heads,
                })
            }
            Err(error) => {
                self.spoiled = Some((name, start));
                // If this fails too, the next append tries again before it writes anything.
                let _ = self.cut_back(disk);
                Err(disk.error("write", &name.path(), error))
            }
        }
    }

    /// Removes what a failed append left. After a failed fsync those bytes can be read back, and
    /// yet no later fsync writes them: a replay would take them for durable.
    pub fn cut_back(&mut self, disk: &dyn Disk) -> Result<()> {
        let Some((name, len)) = self.spoiled else {
            return Ok(());
        };
        let result = match len {
            0 => disk
                .remove(&name.path())
                .or_else(ignore_missing)
                .and_then(|()| disk.sync_directory(SEGMENTS)),
            _ => disk.open(&name.path(), Mode::Write).and_then(|file| {
                file.truncate(len.into())?;
                file.sync()
            }),
        };
        result
            .or_else(ignore_missing)
            .map_err(|error| disk.error("cut back", &name.path(), error))?;
        self.spoiled = None;
        Ok(())
    }
}

fn write_durably(disk: &dyn Disk, path: &str, offset: u32, parts: &[&[u8]]) -> io::Result<Stat> {
    let file = disk.open(
        path,
        if offset == 0 {
            Mode::Create
        } else {
            Mode::Write
        },
    )?;
    file.write_at(offset.into(), parts)?;
    file.sync()?;
    let bytes: u64 = parts.iter().map(|part| part.len() as u64).sum();
    if bytes >= BULK_BYTES {
        // The next append goes on in the last page, and would first have to read it again.
        let end: u64 = u64::from(offset) + bytes;
        file.uncache(end - end % LARGEST_PAGE_BYTES);
    }
    if offset == 0 {
        disk.sync_directory(SEGMENTS)?;
    }
    disk.stat(path)
}

fn ignore_missing(error: io::Error) -> io::Result<()> {
    if error.kind() == io::ErrorKind::NotFound {
        Ok(())
    } else {
        Err(error)
    }
}
