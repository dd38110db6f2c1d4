//! A store's directory on the real file system.

use std::{
    fs::{self, TryLockError},
    io::{self, IoSlice, Seek, Write},
    num::NonZeroU64,
    os::unix::fs::{FileExt, MetadataExt},
    path::{Path, PathBuf},
    time::{Duration, Instant, SystemTime},
};

use parking_lot::Mutex;
use rustix::fs::{Advice, fadvise};

use super::{
    DirectoryWatch, Disk, File, LARGEST_PAGE_BYTES, Mode, ROOT, SEGMENTS, Stat, Table, Volume,
    direct, ignore_read_only, reserve::Reserve, sled::SledTable,
};
use crate::{Error, Result, limits::LOCK_TIMEOUT};

const INDEX: &str = "index";

/// Below this capacity, sled's usual unit of allocation would be a large share of the store.
const SMALL_STORE_BYTES: u64 = 64 << 20;

pub(crate) struct RealDisk {
    root: PathBuf,
    small: bool,
    reserve: Reserve,
    last_volume: Mutex<Volume>,
    watch: Mutex<DirectoryWatch>,
    /// The store's directory, locked for as long as it is open.
    directory: fs::File,
}

impl RealDisk {
    pub fn open(root: &Path, capacity: Option<u64>) -> Result<Self> {
        let failed = |action| {
            move |cause: io::Error| Error::Io {
                action,
                path: root.to_owned(),
                cause: cause.into(),
            }
        };
        let segments = root.join(SEGMENTS);
        let created = segments
            .ancestors()
            .take_while(|path| !path.exists())
            .count();
        fs::create_dir_all(&segments).map_err(failed("create"))?;
        // A new directory is durable only once its parent is synced.
        for parent in segments.ancestors().skip(1).take(created) {
            let parent = if parent.as_os_str().is_empty() {
                Path::new(".")
            } else {
                parent
            };
            fs::File::open(parent)
                .and_then(|parent| parent.sync_all())
                .map_err(failed("sync"))?;
        }

        let directory = fs::File::open(root).map_err(failed("open"))?;
        let deadline = Instant::now() + LOCK_TIMEOUT;
        loop {
            match directory.try_lock() {
                Ok(()) => break,
                Err(TryLockError::Error(cause)) => return Err(failed("lock")(cause)),
                Err(_) if Instant::now() > deadline => {
                    return Err(Error::Locked {
                        path: root.to_owned(),
                    });
                }
                Err(_) => std::thread::sleep(Duration::from_millis(10)),
            }
        }
        let disk = Self {
            root: root.to_owned(),
            small: capacity.is_some_and(|bytes| bytes < SMALL_STORE_BYTES),
            reserve: Reserve::open(root, &directory),
            watch: Mutex::new(DirectoryWatch::new(vec![root.to_owned(), segments])),
            last_volume: Mutex::new(Volume::UNLIMITED),
            directory,
        };
        disk.sync_directory(ROOT)
            .or_else(ignore_read_only)
            .map_err(failed("sync"))?;
        Ok(disk)
    }

    /// A file is not lost while its whole directory is away, as on a disk that has been unmounted.
    fn unless_away(&self, error: io::Error) -> io::Error {
        if error.kind() == io::ErrorKind::NotFound && !self.root.join(SEGMENTS).is_dir() {
            io::Error::other("the journal's directory is gone; is its disk mounted?")
        } else {
            error
        }
    }

    /// The size of the file system and its free space, as `statvfs` shows them.
    fn shown_volume(&self) -> Volume {
        match rustix::fs::fstatvfs(&self.directory) {
            // Some network and user-space file systems report no size at all.
            Ok(volume) if volume.f_blocks > 0 => Volume {
                size: volume.f_blocks.saturating_mul(volume.f_frsize),
                available: volume.f_bavail.saturating_mul(volume.f_frsize),
            },
            _ => Volume::UNLIMITED,
        }
    }
}

impl Disk for RealDisk {
    fn root(&self) -> &Path {
        &self.root
    }

    fn open(&self, name: &str, mode: Mode) -> io::Result<Box<dyn File>> {
        let mut options = fs::File::options();
        options
            .read(true)
            .write(mode != Mode::Read)
            .create(mode == Mode::Create);
        let file = options.open(self.root.join(name));
        Ok(Box::new(file.map_err(|error| self.unless_away(error))?))
    }

    fn stat(&self, name: &str) -> io::Result<Stat> {
        let file = fs::metadata(self.root.join(name)).map_err(|error| self.unless_away(error))?;
        let modified = file
            .mtime()
            .wrapping_mul(1_000_000_000)
            .wrapping_add(file.mtime_nsec());
        Ok(Stat {
            len: file.len(),
            modified: modified as u64,
        })
    }

    fn list(&self, directory: &str) -> io::Result<Vec<String>> {
        fs::read_dir(self.root.join(directory))?
            .map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()))
            .collect()
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.root.join(from), self.root.join(to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.root.join(name)).map_err(|error| self.unless_away(error))
    }

    fn sync_directory(&self, directory: &str) -> io::Result<()> {
        fs::File::open(self.root.join(directory))?.sync_all()
    }

    fn open_table(&self, generation: u64) -> Result<Box<dyn Table>> {
        let index = self.root.join(INDEX);
        let table = SledTable::open(index.join(generation.to_string()), self.small)?;
        // The index can be rebuilt, so a failure here costs time at worst.
        let _ = self
            .sync_directory(INDEX)
            .and_then(|()| self.sync_directory(ROOT));
        Ok(Box::new(table))
    }

    fn remove_tables(&self, keep: Option<u64>) {
        let keep = keep.map(|generation| generation.to_string());
        for name in self.list(INDEX).unwrap_or_default() {
            let path = self.root.join(INDEX).join(&name);
            if name.parse::<u64>().is_ok()
                && Some(name) != keep
                && let Err(error) = fs::remove_dir_all(&path).or_else(|_| fs::remove_file(&path))
            {
                tracing::warn!(path = %path.display(), %error, "cannot remove an old index");
            }
        }
    }

    fn volume(&self) -> Volume {
        let mut volume = self.shown_volume();
        volume.available = self.reserve.available(volume.available);
        *self.last_volume.lock() = volume;
        volume
    }

    fn last_volume(&self) -> Volume {
        *self.last_volume.lock()
    }

    fn set_reserve(&self, bytes: u64) {
        (self.reserve).restore(bytes, &|| self.shown_volume().available);
        self.volume();
    }

    fn lend_reserve(&self, bytes: u64) {
        self.reserve.lend(bytes, self.shown_volume().available);
    }

    fn found_full(&self) {
        self.reserve.measure(self.shown_volume().available);
    }

    fn take_segments_change(&self) -> bool {
        self.watch.lock().take_change()
    }

    fn uptime(&self) -> (u128, Duration) {
        super::uptime::uptime()
    }

    fn now(&self) -> Duration {
        SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
    }

    fn salt(&self) -> io::Result<[u8; 16]> {
        let mut salt = [0; 16];
        getrandom::fill(&mut salt).map_err(|error| io::Error::other(error.to_string()))?;
        Ok(salt)
    }
}

impl File for fs::File {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.read_exact_at(buffer, offset)
    }

    fn write_at(&self, offset: u64, parts: &[&[u8]]) -> io::Result<()> {
        if parts.iter().map(|part| part.len()).sum::<usize>() >= direct::MIN_DIRECT_BYTES {
            return direct::write_at(self, offset, parts);
        }
        let mut file = self;
        file.seek(io::SeekFrom::Start(offset))?;
        let mut slices: Vec<_> = parts
            .iter()
            .filter(|part| !part.is_empty())
            .map(|part| IoSlice::new(part))
            .collect();
        let mut rest = &mut slices[..];
        while !rest.is_empty() {
            match file.write_vectored(rest) {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(written) => IoSlice::advance_slices(&mut rest, written),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        self.set_len(len)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }

    fn uncache(&self, len: u64) {
        // Only whole pages are dropped.
        if let Some(len) = NonZeroU64::new(len.next_multiple_of(LARGEST_PAGE_BYTES)) {
            let _ = fadvise(self, 0, Some(len), Advice::DontNeed);
        }
    }
}
