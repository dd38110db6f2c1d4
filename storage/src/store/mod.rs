//! The store: opening it, and the questions it answers.
//!
//! One writer at a time plans a change, makes it durable, and only then shows it in the shared
//! state. So a reader never sees what a crash could take back, and a failed write undoes nothing.

mod claimed;
mod commit;
mod compact;
mod flush;
mod group;
mod mend;
mod probe;
mod recover;
mod replay;
mod salvage;
mod scrub;
mod state;
mod trash;
mod write;

use std::{
    collections::BTreeMap,
    path::Path,
    time::{Duration, SystemTime},
};

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};
pub use scrub::Scrubbed;

use self::{
    group::Group,
    state::{State, Writer},
    write::Request,
};
use crate::{
    Account, Block, BlockId, Charge, Error, FakeDisk, Fingerprint, Keyspace, Outcome, Result, Row,
    Span, Usage,
    clock::Clock,
    disk::{Disk, RealDisk},
    index::{Stored, Summary},
    journal::Key,
    limits::MAX_ROW_BODY_BYTES,
    space::{Purpose, Space},
};

/// How long [`Store::usage`] and the like wait for the state's lock before they answer from
/// `last_seen`.
const STATE_LOCK_TIMEOUT: Duration = Duration::from_millis(10);

/// A store's settings.
#[derive(Debug, Clone, Default)]
pub struct Options {
    /// The most bytes that the store's files may take together.
    pub capacity: Option<u64>,
}

/// One node's blocks, records and claims. Every method may block on the disk.
pub struct Store {
    capacity: u64,
    clock: Clock,
    /// Taken before `state`, and held for the whole of any change.
    writer: Mutex<Writer>,
    state: RwLock<State>,
    /// The last overview that was read, for while `state` is locked.
    last_seen: Mutex<Overview>,
    writes: Group<Request, Result<Vec<Outcome>>>,
    /// Last, so that the directory stays locked until the index is closed.
    disk: Box<dyn Disk>,
}

#[derive(Clone, Copy, Default)]
struct Overview {
    usage: Usage,
    scrubbed_at: u64,
}

impl Store {
    /// Opens or creates the store in `directory`. Damage does not keep it from opening.
    pub fn open(directory: impl AsRef<Path>, options: Options) -> Result<Self> {
        Self::recover(
            Box::new(RealDisk::open(directory.as_ref(), options.capacity)?),
            &options,
        )
    }

    /// Opens or creates the store on `disk`. Only the files and sled are replaced.
    pub fn simulated(disk: FakeDisk, options: Options) -> Result<Self> {
        Self::recover(Box::new(disk.mount()), &options)
    }

    /// A body that passes its checksum, from the trash too. A bad copy is marked as missing.
    pub fn read(&self, keyspace: Keyspace, id: BlockId) -> Result<Option<Bytes>> {
        self.read_checked(Key { keyspace, id }, &|_| true)
    }

    /// Whether there is a body that hashes to `id`. A bad copy is marked as missing.
    pub fn verify(&self, keyspace: Keyspace, id: BlockId) -> Result<bool> {
        let hashes = |bytes: &Bytes| Block::verify(keyspace, id, bytes.clone()).is_ok();
        Ok(self.read_checked(Key { keyspace, id }, &hashes)?.is_some())
    }

    /// What is known about `id`.
    pub fn row(&self, keyspace: Keyspace, id: BlockId) -> Result<Option<Row>> {
        let key = Key { keyspace, id };
        self.with_sound_index(|| Ok(self.stored(key)?.map(|row| row.to_row(key))))
    }

    /// The first `limit` rows of `span` in the order of their ids, trash and bodiless ones too.
    pub fn rows(&self, keyspace: Keyspace, span: Span, limit: usize) -> Result<Vec<Row>> {
        self.select(keyspace, Some(span), limit, |sums| sums.rows, |_| true)
    }

    /// The id of the first of those rows. Like a fingerprint, it is read from the disk again only
    /// after a change nearby.
    pub fn first_id(&self, keyspace: Keyspace, span: Span) -> Result<Option<BlockId>> {
        self.with_sound_index(|| self.state.read().index.first(keyspace, span))
    }

    /// The first `limit` rows above `after` that are live and have no good body.
    pub fn wanted(
        &self,
        keyspace: Keyspace,
        after: Option<BlockId>,
        limit: usize,
    ) -> Result<Vec<Row>> {
        self.select(
            keyspace,
            above(after),
            limit,
            |sums| sums.wanted,
            |row| !row.present && row.is_live(keyspace),
        )
    }

    /// The first `limit` rows above `after` that have no body and no live claim: only releases.
    pub fn spent(&self, after: Option<BlockId>, limit: usize) -> Result<Vec<Row>> {
        let keyspace = Keyspace::Blocks;
        self.select(keyspace, above(after), limit, Summary::spent, |row| {
            !row.present && !row.is_live(keyspace)
        })
    }

    /// A summary of the rows of `span` that are present and live. It reads only the rows that
    /// share their first twelve bits with one of the span's ends.
    pub fn fingerprint(&self, keyspace: Keyspace, span: Span) -> Result<Fingerprint> {
        self.with_sound_index(|| self.state.read().index.fingerprint(keyspace, span))
    }

    /// How much the store holds. It waits neither for the disk nor for a rebuild of the index.
    pub fn usage(&self) -> Usage {
        self.overview().usage
    }

    fn overview(&self) -> Overview {
        let Some(state) = self.state.try_read_for(STATE_LOCK_TIMEOUT) else {
            return *self.last_seen.lock();
        };
        let overview = Overview {
            usage: self.usage_of(&state),
            scrubbed_at: state.marks.scrubbed_at,
        };
        *self.last_seen.lock() = overview;
        overview
    }

    fn usage_of(&self, state: &State) -> Usage {
        let blocks = state.index.total(Keyspace::Blocks);
        let records = state.index.total(Keyspace::Records);
        let space = state.space(self.disk.last_volume(), self.capacity);
        Usage {
            blocks: blocks.held,
            bytes: blocks.held_bytes,
            records: records.held,
            trash_bytes: blocks.trash_bytes,
            disk_bytes: space.used,
            wanted: blocks.wanted + records.wanted,
            full: space.room(Purpose::Block) < state.refused_bytes.max(MAX_ROW_BODY_BYTES as u64),
        }
    }

    /// What each account takes up. It reads no row.
    pub fn charges(&self) -> BTreeMap<Account, Charge> {
        self.state.read().index.accounts().0.clone()
    }

    /// When the last full scrub ended, or else when the store was made.
    pub fn last_scrub(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + self.clock.to_wall(&*self.disk, self.overview().scrubbed_at)
    }

    fn read_checked(&self, key: Key, is_good: &dyn Fn(&Bytes) -> bool) -> Result<Option<Bytes>> {
        self.with_sound_index(|| {
            let Some(row) = self.stored(key)?.filter(|row| row.state.body.is_some()) else {
                return Ok(None);
            };
            let copy = match row.intact_inline() {
                Some(bytes) => Some(bytes),
                None => self.read_from_journal(&row)?,
            };
            match copy.filter(is_good) {
                Some(bytes) => Ok(Some(bytes)),
                // Compaction may have moved the body meanwhile, so look again before judging it.
                None => self.reread_or_mark(&mut self.writer.lock(), key),
            }
        })
    }

    fn select(
        &self,
        keyspace: Keyspace,
        span: Option<Span>,
        limit: usize,
        count: impl Fn(&Summary) -> u64,
        keep: impl Fn(&Row) -> bool,
    ) -> Result<Vec<Row>> {
        self.with_sound_index(|| {
            let index = &self.state.read().index;
            let mut rows = Vec::new();
            if let Some(span) = span.filter(|_| limit > 0 && count(index.total(keyspace)) > 0) {
                index.scan(keyspace, span, |sums| count(sums) > 0, &mut |key, row| {
                    rows.extend(Some(row.to_row(key)).filter(&keep));
                    rows.len() < limit
                })?;
            }
            Ok(rows)
        })
    }

    fn stored(&self, key: Key) -> Result<Option<Stored>> {
        self.state.read().index.get(key)
    }

    fn read_from_journal(&self, row: &Stored) -> Result<Option<Bytes>> {
        let Some(body) = row.state.body else {
            return Ok(None);
        };
        let segment = self.state.read().segments.get(body.at.segment);
        segment.map_or(Ok(None), |segment| {
            segment.name.read(&*self.disk, body, row.state.bytes)
        })
    }

    /// Runs `operation`, which must hold no lock when it returns. If the index fails it, the index
    /// is rebuilt and it runs once more.
    fn with_sound_index<T>(&self, mut operation: impl FnMut() -> Result<T>) -> Result<T> {
        let generation = self.state.read().marks.generation;
        match operation() {
            Err(error @ Error::Index { .. }) => {
                self.rebuild(generation, &error)?;
                operation()
            }
            result => result,
        }
    }

    fn space(&self, state: &State) -> Space {
        state.space(self.disk.volume(), self.capacity)
    }

    fn space_now(&self) -> Space {
        self.space(&self.state.read())
    }

    fn restore_reserve(&self) {
        self.disk.set_reserve(self.space_now().reserve());
    }

    /// The time by the store's [`Clock`].
    fn now_ms(&self) -> u64 {
        self.clock.now(&*self.disk)
    }

    fn full(&self) -> Error {
        Error::Full {
            path: self.disk.root().to_owned(),
        }
    }
}

fn above(after: Option<BlockId>) -> Option<Span> {
    after.map_or(Some(Span::ALL), |id| Span::ALL.after(id))
}

impl Drop for Store {
    fn drop(&mut self) {
        // Without a last checkpoint the next start only takes longer.
        if !std::thread::panicking()
            && let Err(error) = self.flush(&mut self.writer.lock())
        {
            tracing::debug!(%error, "closing the store without a checkpoint");
        }
    }
}
