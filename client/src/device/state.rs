//! A device's key and numbers on disk, bound to the very file that they were written to.
//!
//! A save writes the spare one of two files, then a pointer with that file's inode and change
//! time. No copy or restore can reproduce those, and a crash leaves the earlier pair whole.
//! `chmod` and `chown` move the change time too, so then the file's birth time vouches for it.

use std::fs::{self, File, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use dhtfs_certs::{SecretKey, file};
use dhtfs_rpc::{StateError, load_state, save_state};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::environment::random;
use crate::error::{Error, Result};

const POINTER: &str = "current";
/// The longest that a save is taken to need from making a file to renaming it. A tight bound keeps
/// a clock that is set back from making a restored file look old enough.
const LONGEST_SAVE: Duration = Duration::from_secs(10);

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct State {
    seed: [u8; 32],
    /// The first number not yet issued.
    pub next: u64,
    /// Issued numbers for which no record is signed.
    pub open: Vec<u64>,
    /// Signed records that the ring has not acknowledged.
    pub outbox: Vec<Bytes>,
}

impl State {
    fn new(outbox: Vec<Bytes>) -> Result<Self> {
        Ok(Self {
            seed: random()?,
            next: 1,
            open: Vec::new(),
            outbox,
        })
    }

    pub fn key(&self) -> Result<SecretKey> {
        Ok(SecretKey::from_seed(self.seed)?)
    }

    /// Becomes a new device. The open numbers may be running elsewhere, so they are left as
    /// they are; a signed record is sent wherever it is found, so the outbox stays.
    pub fn renew(&mut self) -> Result<()> {
        *self = Self::new(std::mem::take(&mut self.outbox))?;
        Ok(())
    }
}

#[derive(Serialize, Deserialize)]
struct Pointer {
    slot: bool,
    inode: u64,
    changed: (i64, i64),
}

impl Pointer {
    /// Whether `file` is the very one that was saved, with the contents that it got then.
    fn matches(&self, file: &Metadata) -> bool {
        let is_untouched = (file.ctime(), file.ctime_nsec()) == self.changed;
        file.ino() == self.inode && (is_untouched || self.predates_save(file) == Some(true))
    }

    /// Whether `file` was made, then written, then saved, and has no second name. A copy is born
    /// after the save, and a restore in place is either that or written after it.
    fn predates_save(&self, file: &Metadata) -> Option<bool> {
        let (seconds, nanos) = self.changed;
        let since_epoch = Duration::from_secs(seconds.try_into().ok()?)
            .checked_add(Duration::from_nanos(nanos.try_into().ok()?))?;
        let saved: SystemTime = UNIX_EPOCH.checked_add(since_epoch)?;
        let born: SystemTime = file.created().ok()?;
        let is_written_by_save = (born..=saved).contains(&file.modified().ok()?);
        let took: Duration = saved.duration_since(born).ok()?;
        Some(file.nlink() == 1 && is_written_by_save && took <= LONGEST_SAVE)
    }
}

/// The state, which no other process reads or writes until this is dropped.
pub(super) struct StateGuard {
    pub state: State,
    /// Whether the files were found copied, restored or damaged.
    pub renewed: bool,
    directory: PathBuf,
    slot: bool,
    _lock: File,
}

impl StateGuard {
    pub fn open(directory: &Path) -> Result<Self> {
        let _lock = file::lock(&directory.join("lock"))?;
        let pointer: Option<Pointer> = load(&directory.join(POINTER))?;
        let slot = pointer.as_ref().is_some_and(|pointer| pointer.slot);
        let stored: Option<State> = load(&slot_path(directory, slot))?;
        let (state, renewed) = match (stored, pointer) {
            (Some(state), Some(pointer)) if pointer.matches(&stat(directory, slot)?) => {
                (state, false)
            }
            (Some(state), _) => (State::new(state.outbox)?, true),
            (None, pointer) => (State::new(Vec::new())?, pointer.is_some()),
        };
        let directory = directory.to_owned();
        Ok(Self {
            state,
            renewed,
            directory,
            slot,
            _lock,
        })
    }

    /// Makes the state durable.
    pub fn save(&mut self) -> Result<()> {
        let spare = slot_path(&self.directory, !self.slot);
        save_state(&spare, &self.state)?;
        // The rename set the change time, and a power cut must not take that back.
        let synced = File::open(&spare).and_then(|file| file.sync_all());
        synced.map_err(|cause| Error::io("write", &spare, cause))?;
        save_state(
            &self.directory.join(POINTER),
            &point_at(&self.directory, !self.slot)?,
        )?;
        self.slot = !self.slot;
        Ok(file::remove(&slot_path(&self.directory, !self.slot))?)
    }

    /// Removes the key from the disk, with any copy that a crash has left. The directory then counts as
    /// new.
    pub fn erase(&mut self) -> Result<()> {
        file::remove(&self.directory.join(POINTER))?;
        file::remove(&slot_path(&self.directory, false))?;
        file::remove(&slot_path(&self.directory, true))?;
        Ok(file::remove_unfinished(&self.directory)?)
    }
}

/// A damaged file counts as none: all it costs is a new device.
fn load<T: DeserializeOwned>(path: &Path) -> Result<Option<T>> {
    match load_state(path) {
        Err(StateError::Damaged(_)) => Ok(None),
        loaded => Ok(loaded?),
    }
}

fn stat(directory: &Path, slot: bool) -> Result<Metadata> {
    let path = slot_path(directory, slot);
    fs::metadata(&path).map_err(|cause| Error::io("read", &path, cause))
}

fn point_at(directory: &Path, slot: bool) -> Result<Pointer> {
    let file = stat(directory, slot)?;
    let inode = file.ino();
    let changed = (file.ctime(), file.ctime_nsec());
    Ok(Pointer {
        slot,
        inode,
        changed,
    })
}

fn slot_path(directory: &Path, slot: bool) -> PathBuf {
    directory.join(if slot { "b" } else { "a" })
}
