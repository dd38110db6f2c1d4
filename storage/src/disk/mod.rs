//! All that a store asks of its machine, so that one body of code runs on real and fake disks.

mod direct;
mod fake;
mod real;
mod reserve;
mod sled;
mod uptime;
mod watch;

use std::{io, path::Path, sync::Arc, time::Duration};

pub use self::sled::is_index_damage;
pub use fake::FakeDisk;
pub(crate) use real::RealDisk;
use rustix::io::Errno;
pub use watch::DirectoryWatch;

use crate::{Error, Result};

/// The directory of the journal's segments. Like all names here, it is relative to the store's.
pub(crate) const SEGMENTS: &str = "segments";

/// The name of the store's own directory.
pub(crate) const ROOT: &str = "";

/// A multiple of the size of a memory page, on every usual CPU.
pub(crate) const LARGEST_PAGE_BYTES: u64 = 64 << 10;

/// A store's directory. Nothing is durable before its file and its directory are synced.
pub(crate) trait Disk: Send + Sync {
    fn root(&self) -> &Path;
    fn open(&self, name: &str, mode: Mode) -> io::Result<Box<dyn File>>;
    fn stat(&self, name: &str) -> io::Result<Stat>;
    /// The names of the files in `directory`, without the directory's own.
    fn list(&self, directory: &str) -> io::Result<Vec<String>>;
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    fn remove(&self, name: &str) -> io::Result<()>;
    fn sync_directory(&self, directory: &str) -> io::Result<()>;

    /// Opens or creates one generation of the index's table.
    fn open_table(&self, generation: u64) -> Result<Box<dyn Table>>;
    /// Removes the tables, which must be closed, of every generation but `keep`.
    fn remove_tables(&self, keep: Option<u64>);

    fn volume(&self) -> Volume;
    /// What [`Self::volume`] last said. It cannot block.
    fn last_volume(&self) -> Volume {
        self.volume()
    }
    /// Keeps other programs from taking `bytes` of the free space, and lets go of any more.
    fn set_reserve(&self, bytes: u64);
    /// Lets go of as much of the reserve as a write of `bytes` needs.
    fn lend_reserve(&self, bytes: u64);
    /// Reports that a write found no room, whatever [`Self::volume`] said.
    fn found_full(&self) {}
    /// Whether a segment's file may have changed since the last call.
    fn take_segments_change(&self) -> bool {
        true
    }

    /// The time since the Unix epoch.
    fn now(&self) -> Duration;
    /// Which boot of the machine this is, or zero if that is unknown, and how long it has lasted.
    fn uptime(&self) -> (u128, Duration);
    /// Bytes that no user of the store can predict.
    fn salt(&self) -> io::Result<[u8; 16]>;

    /// Names the file in an error.
    fn error(&self, action: &'static str, name: &str, cause: io::Error) -> Error {
        Error::Io {
            action,
            path: self.root().join(name),
            cause: Arc::new(cause),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mode {
    Read,
    Write,
    /// Write, making the file if there is none.
    Create,
}

pub(crate) trait File {
    /// Fills `buffer`, or fails.
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;
    fn write_at(&self, offset: u64, parts: &[&[u8]]) -> io::Result<()>;
    fn truncate(&self, len: u64) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
    /// Lets the system reuse the memory that caches the first `len` bytes, which are synced.
    fn uncache(&self, _len: u64) {}
}

/// An ordered map on disk that may lose or mangle anything. Every failure is [`Error::Index`].
pub(crate) trait Table: Send + Sync {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>>;
    /// Visits the keys from `first` to `last` in order, for as long as `visit` returns true.
    fn scan(&self, first: &[u8], last: &[u8], visit: &mut Visitor<'_>) -> Result<()>;
    fn set(&self, key: &[u8], value: Option<&[u8]>) -> Result<()>;
    fn flush(&self) -> Result<()>;
    fn disk_bytes(&self) -> u64;
}

pub(crate) type Visitor<'a> = dyn FnMut(&[u8], &[u8]) -> Result<bool> + 'a;

/// Enough of a file's metadata to notice that someone else changed it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Stat {
    pub len: u64,
    pub modified: u64,
}

/// The size of the file system, and how much of it the store may still take, its reserve included.
#[derive(Clone, Copy)]
pub(crate) struct Volume {
    pub size: u64,
    pub available: u64,
}

impl Volume {
    const UNLIMITED: Self = Self {
        size: u64::MAX,
        available: u64::MAX,
    };
}

/// Whether a failed write means that nothing may be written there.
pub(crate) fn is_read_only(error: &io::Error) -> bool {
    use io::ErrorKind::{PermissionDenied, ReadOnlyFilesystem};
    matches!(error.kind(), ReadOnlyFilesystem | PermissionDenied)
}

/// Ignores the failure of a sync on a file system that takes no writes. Some have no sync at all.
pub(crate) fn ignore_read_only(error: io::Error) -> io::Result<()> {
    match Errno::from_io_error(&error) {
        Some(Errno::ROFS | Errno::INVAL) => Ok(()),
        _ => Err(error),
    }
}

/// Whether a failed read means that the bytes are gone, and not that this process is short of
/// descriptors, memory or rights. Only the first may cost a copy.
pub(crate) fn is_damage(error: &io::Error) -> bool {
    // File systems report their own failed checksums as EBADMSG or EUCLEAN.
    #[cfg(target_os = "linux")]
    if Errno::from_io_error(error) == Some(Errno::UCLEAN) {
        return true;
    }
    matches!(
        error.kind(),
        io::ErrorKind::NotFound | io::ErrorKind::UnexpectedEof
    ) || matches!(Errno::from_io_error(error), Some(Errno::IO | Errno::BADMSG))
}
