//! The index's table in sled: the one file that names it.

use std::{
    cell::Cell,
    fs,
    panic::{AssertUnwindSafe, PanicHookInfo, catch_unwind},
    path::PathBuf,
    time::{Duration, Instant},
};

use super::{Table, Visitor};
use crate::{Error, Result, limits::LOCK_TIMEOUT};

/// sled's real use of memory is several times this.
const CACHE_BYTES: u64 = 2 << 20;

/// The unit in which sled's file grows. A page above a quarter of it goes to a file of its own
/// that is never fsynced; a page of rows with inline bodies stays below that.
const LOG_SEGMENT_BYTES: usize = 256 << 10;
const SMALL_LOG_SEGMENT_BYTES: usize = 32 << 10;

pub(super) struct SledTable {
    path: PathBuf,
    /// `None` only while dropping.
    db: Option<sled::Db>,
}

impl SledTable {
    pub fn open(path: PathBuf, small: bool) -> Result<Self> {
        // A table keeps the unit that it was made with, and sled reports that only in words.
        match Self::open_as(path.clone(), small) {
            Err(error) if error.to_string().contains("io buffer size") => {
                Self::open_as(path, !small)
            }
            opened => opened,
        }
    }

    fn open_as(path: PathBuf, small: bool) -> Result<Self> {
        let deadline = Instant::now() + LOCK_TIMEOUT;
        loop {
            // The background flusher would wake and fsync twice a second for ever. Rows are
            // written only at a checkpoint, which flushes.
            let config = sled::Config::new()
                .path(&path)
                .cache_capacity(CACHE_BYTES)
                .segment_size(if small {
                    SMALL_LOG_SEGMENT_BYTES
                } else {
                    LOG_SEGMENT_BYTES
                })
                .flush_every_ms(None);
            match contained(|| config.open()) {
                Ok(db) => return Ok(Self { path, db: Some(db) }),
                // sled's own threads keep its lock for a moment after it is dropped, and it
                // reports a taken lock only in words.
                Err(error)
                    if error.to_string().contains("could not acquire lock")
                        && Instant::now() < deadline =>
                {
                    std::thread::sleep(Duration::from_millis(5));
                }
                Err(error) => return Err(error),
            }
        }
    }

    fn with<T>(&self, operation: impl FnOnce(&sled::Db) -> sled::Result<T>) -> Result<T> {
        let db = self
            .db
            .as_ref()
            .ok_or_else(|| Error::index("it is closed"))?;
        contained(|| operation(db))
    }
}

/// sled answers some kinds of damage with a panic. The table is thrown away after any failure, so
/// no state that the panic broke is used again.
fn contained<T>(operation: impl FnOnce() -> sled::Result<T>) -> Result<T> {
    let was_inside = IS_INSIDE.replace(true);
    let result = catch_unwind(AssertUnwindSafe(operation));
    IS_INSIDE.set(was_inside);
    match result {
        Ok(result) => result.map_err(Error::index),
        Err(_) => Err(Error::index("its files are damaged")),
    }
}

thread_local! {
    static IS_INSIDE: Cell<bool> = const { Cell::new(false) };
}

/// For a panic hook: whether this is only the index's database meeting damage, here or on a
/// thread of its own. The store reports that itself, and rebuilds the index.
pub fn is_index_damage(panic: &PanicHookInfo<'_>) -> bool {
    let is_in_sled = |at: &std::panic::Location| at.file().contains("/sled-");
    IS_INSIDE.get() || panic.location().is_some_and(is_in_sled)
}

impl Table for SledTable {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.with(|db| Ok(db.get(key)?.map(|value| value.to_vec())))
    }

    fn scan(&self, first: &[u8], last: &[u8], visit: &mut Visitor<'_>) -> Result<()> {
        let mut pairs = self.with(|db| Ok(db.range(first..=last)))?;
        while let Some((key, value)) = contained(|| pairs.next().transpose())? {
            if !visit(&key, &value)? {
                break;
            }
        }
        Ok(())
    }

    // One row at a time: sled's batches take gigabytes of memory on scattered keys.
    fn set(&self, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        self.with(|db| {
            match value {
                Some(value) => db.insert(key, value)?,
                None => db.remove(key)?,
            };
            // sled splits and merges a page on its next visit. Left to a reader, that would be a
            // write for which nobody has made room.
            db.get(key).map(drop)
        })
    }

    fn flush(&self) -> Result<()> {
        // sled's flush is no fsync. Without one, a power cut would often cost a rebuild.
        self.with(|db| {
            db.flush()?;
            Ok(fs::File::open(self.path.join("db"))?.sync_data()?)
        })
    }

    fn disk_bytes(&self) -> u64 {
        [self.path.clone(), self.path.join("blobs")]
            .into_iter()
            .flat_map(fs::read_dir)
            .flatten()
            .filter_map(|entry| entry.ok()?.metadata().ok())
            .map(|file| file.len())
            .sum()
    }
}

impl Drop for SledTable {
    fn drop(&mut self) {
        let db = self.db.take();
        // Closing unwraps an fsync.
        let _ = contained(|| {
            drop(db);
            Ok(())
        });
    }
}
