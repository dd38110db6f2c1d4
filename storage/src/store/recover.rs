//! Starting from whatever is on the disk: by the checkpoint where it holds, or else from scratch.

use parking_lot::{Mutex, RwLock};

use super::{
    Options, Store,
    group::Group,
    replay::{Pass, Replay},
    state::{State, Writer},
};
use crate::{
    Error, Result,
    checkpoint::{Checkpoint, Marks},
    clock::Clock,
    disk::{Disk, Mode, SEGMENTS, ignore_read_only, is_damage},
    index::Index,
    journal::{Appender, HEADER, Position, Segment, SegmentName, Segments},
    limits::OPENING_SCRUB_BYTES,
};

const END: Position = Position {
    segment: u32::MAX,
    offset: u32::MAX,
};

impl Store {
    pub(super) fn recover(disk: Box<dyn Disk>, options: &Options) -> Result<Self> {
        // Both refuse a newer format, before anything is written.
        let names = SegmentName::list(&*disk)?;
        let checkpoint = Checkpoint::load(&*disk)?;

        let is_new = checkpoint.is_none() && names.is_empty();
        sync_newest(&*disk, &names)?;
        // Opening sled writes, and the disk may be full.
        disk.lend_reserve(u64::MAX);
        let clock = Clock::load(&*disk);
        let now = clock.now(&*disk);
        let known = checkpoint.as_ref().map(|checkpoint| {
            (
                checkpoint.position,
                checkpoint.marks,
                checkpoint.segments.clone(),
            )
        });
        let (position, marks, segments) = known.unwrap_or_default();
        let files = find_files(&*disk, &names, &segments)?;
        // Resume from the checkpoint if it fits the files. Otherwise replay the whole journal.
        let resumed = checkpoint.ok_or_else(|| Error::index("it has no checkpoint"));
        let state = match resumed.and_then(|checkpoint| resume(&*disk, checkpoint, &files, now)) {
            Err(error @ Error::Index { .. }) => {
                if !is_new {
                    tracing::warn!(%error, "rebuilding the index from the journal");
                }
                rebuild(&*disk, marks, &segments, &files, now)?
            }
            state => state?,
        };

        let store = Self {
            capacity: options.capacity.unwrap_or(u64::MAX),
            clock,
            writer: Mutex::new(Writer {
                appender: appender(&state.segments, &files, position),
                ..Writer::default()
            }),
            state: RwLock::new(state),
            last_seen: Mutex::default(),
            writes: Group::new(),
            disk,
        };
        let ceiling = store.space_now().opening_ceiling();
        store.state.write().ceiling = ceiling;
        store.with_sound_index(|| {
            store.scrub_suspects(OPENING_SCRUB_BYTES)?;
            let is_rebuilt = store.state.read().marks.generation != marks.generation;
            Ok(is_rebuilt && store.try_flush(&mut store.writer.lock())?)
        })?;
        store.restore_reserve();
        store.overview();
        Ok(store)
    }

    /// Rebuilds the index of an open store, unless another thread has replaced `generation`.
    pub(super) fn rebuild(&self, generation: u64, cause: &Error) -> Result<()> {
        let writer = &mut *self.writer.lock();
        if self.state.read().marks.generation != generation {
            return Ok(());
        }
        self.check_readable()?;
        tracing::warn!(error = %cause, "rebuilding the index from the journal");
        self.overview();
        self.replace_index(writer)
    }

    fn replace_index(&self, writer: &mut Writer) -> Result<()> {
        let mut state = self.state.write();
        let disk = &*self.disk;
        writer.appender.cut_back(disk)?;
        let files = find_files(disk, &SegmentName::list(disk)?, &state.segments)?;
        // If the rebuild fails, an index without its table fails too, and so brings on another.
        state.index.close_table();
        disk.lend_reserve(u64::MAX);
        let rebuilt = rebuild(disk, state.marks, &state.segments, &files, self.now_ms())?;
        *state = State {
            ceiling: state.ceiling,
            ..rebuilt
        };
        *writer = Writer {
            appender: appender(&state.segments, &files, writer.appender.end()),
            ..Writer::default()
        };
        drop(state);
        self.try_flush(writer).map(drop)
    }
}

/// A killed process may have left entries that are readable and not yet durable. Once replayed
/// they would be acknowledged to the next writer of the same block.
fn sync_newest(disk: &dyn Disk, names: &[SegmentName]) -> Result<()> {
    let Some(path) = names.last().map(SegmentName::path) else {
        return Ok(());
    };
    match disk.open(&path, Mode::Read) {
        Ok(file) => file
            .sync()
            .or_else(ignore_read_only)
            .map_err(|error| disk.error("sync", &path, error))?,
        Err(error) if is_damage(&error) => {}
        Err(error) => return Err(disk.error("read", &path, error)),
    }
    disk.sync_directory(SEGMENTS)
        .or_else(ignore_read_only)
        .map_err(|error| disk.error("sync", SEGMENTS, error))
}

/// The segments as their files are now. Of two with one number, the one already known counts.
fn find_files(disk: &dyn Disk, names: &[SegmentName], known: &Segments) -> Result<Segments> {
    let mut files = Segments::default();
    for rivals in names.chunk_by(|a, b| a.number == b.number) {
        let is_known = |name: &&SegmentName| {
            known
                .get(name.number)
                .is_some_and(|known| known.name == **name)
        };
        let name = *rivals.iter().find(is_known).unwrap_or(&rivals[0]);
        for ignored in rivals.iter().filter(|rival| **rival != name) {
            tracing::warn!(
                file = ignored.path(),
                "ignoring a segment that has another's number"
            );
        }
        files.insert(Segment {
            stat: name.stat(disk)?,
            ..Segment::new(name)
        });
    }
    Ok(files)
}

/// Fails with [`Error::Index`] where the checkpoint, the table and the files do not fit together.
fn resume(disk: &dyn Disk, checkpoint: Checkpoint, files: &Segments, now: u64) -> Result<State> {
    let Checkpoint {
        position,
        marks,
        mut segments,
        accounts,
        buckets,
    } = checkpoint;
    for known in segments
        .clone()
        .iter()
        .filter(|known| files.get(known.name.number).is_none())
    {
        match known.live {
            0 => segments.remove(known.name.number),
            _ => segments.update(known.name.number, |segment| segment.suspect = true),
        }
    }
    for file in files.iter() {
        let known = segments
            .get(file.name.number)
            .unwrap_or(Segment::new(file.name));
        let has_grown = file.stat.len > known.stat.len;
        if known.name != file.name || (has_grown && file.name.number < position.segment) {
            // Compaction would take all that the index does not know for garbage.
            return Err(Error::index(format_args!(
                "it does not cover {}",
                file.name.path()
            )));
        }
        let suspect = known.suspect || (known.stat.len > 0 && known.stat != file.stat);
        segments.insert(Segment {
            stat: if has_grown { file.stat } else { known.stat },
            suspect,
            ..known
        });
    }

    disk.remove_tables(Some(marks.generation));
    let index = Index::new(Some(disk.open_table(marks.generation)?), buckets, accounts);
    // The table may lag behind the checkpoint, which is written first. Replay from the table's
    // marker to the checkpoint, and then the tail after it.
    let marker = index.marker()?.filter(|&marker| marker <= position);
    let marker = marker.ok_or_else(|| Error::index("it does not match the checkpoint"))?;
    let mut state = State::new(index, segments, marks);
    if marker < position {
        Replay {
            disk,
            state: &mut state,
            pass: Pass::CatchUp,
        }
        .run(marker, position)?;
    }
    let lost_entries = Replay {
        disk,
        state: &mut state,
        pass: Pass::Tail,
    }
    .run(position, END)?;
    // A segment that had rows is deleted only after a checkpoint, so these numbers have no gap.
    let tail = files.starting_at(position.segment);
    let lost_segments = tail
        .zip(position.segment..)
        .any(|(file, number)| file.name.number != number);
    if lost_entries || lost_segments {
        doubt(&mut state, now);
    }
    Ok(state)
}

/// Reads the whole journal. `known` is what the segments were, to tell whether some are lost.
fn rebuild(
    disk: &dyn Disk,
    marks: Marks,
    known: &Segments,
    files: &Segments,
    now: u64,
) -> Result<State> {
    let marks = Marks {
        generation: marks.generation.wrapping_add(1),
        scrub_cursor: Position::default(),
        scrubbed_at: now,
        doubted_at: marks.doubted_at,
    };
    let attempt = |pass| {
        disk.remove_tables(None);
        let mut state = State::new(
            Index::new(None, Default::default(), Default::default()),
            files.clone(),
            marks,
        );
        state.dirty = true;
        let lost_entries = Replay {
            disk,
            state: &mut state,
            pass,
        }
        .run(Position::default(), END)?;
        Ok((state, lost_entries))
    };
    let (mut state, lost_entries) = match attempt(Pass::Rebuild) {
        Err(error @ Error::Index { .. }) => {
            tracing::warn!(%error, "keeping the index in memory until it can be written");
            attempt(Pass::RebuildInMemory)?
        }
        result => result?,
    };
    let is_lost = |known: Segment| {
        let file = state.segments.get(known.name.number);
        known.live > 0 && file.is_none_or(|file| file.stat.len < known.stat.len || file.damaged)
    };
    if lost_entries || known.iter().any(is_lost) {
        doubt(&mut state, now);
    }
    Ok(state)
}

/// Holds the trash for [`crate::limits::TRASH_HOLD`]: a lost claim may have been all that kept a
/// block live.
fn doubt(state: &mut State, now: u64) {
    tracing::warn!("damage to the journal may have cost claims; the trash is kept for a day");
    state.marks.doubted_at = Some(now);
    state.dirty = true;
}

/// The appender for a recovered store. It continues the newest segment if that is intact, and never
/// writes before `floor`.
fn appender(segments: &Segments, files: &Segments, floor: Position) -> Appender {
    let Some(newest) = segments.iter().next_back() else {
        return Appender::at(Position {
            segment: floor.segment.saturating_add((floor.offset > 0).into()),
            offset: 0,
        });
    };
    let end = Position {
        segment: newest.name.number,
        offset: newest.end(),
    };
    let is_whole = !newest.damaged
        && newest.stat.len >= HEADER.len() as u64
        && files
            .get(end.segment)
            .is_some_and(|file| file.stat.len == newest.stat.len);
    let mut appender = Appender::at(end.max(floor));
    if (end >= floor && !is_whole) || (end < floor && floor.offset > 0) {
        appender.close(appender.end().segment);
    }
    appender
}
