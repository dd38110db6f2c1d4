//! Small private files that are replaced whole or not at all, and that survive power loss.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, Read, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, UNIX_EPOCH};

use sha2::{Digest, Sha256};
use tempfile::NamedTempFile;

/// Far above any file that these functions are meant for.
const MAX_FILE_BYTES: u64 = 16 << 20;
const TEMPORARY_PREFIX: &str = ".tmp";

/// The contents of `path`, or `None` if there is no such file.
pub fn read(path: &Path) -> Result<Option<Vec<u8>>, FileError> {
    let file = match File::open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        opened => opened.map_err(FileError::of("read", path))?,
    };
    let mut bytes = Vec::new();
    file.take(MAX_FILE_BYTES + 1)
        .read_to_end(&mut bytes)
        .and_then(|length| match length as u64 {
            0..=MAX_FILE_BYTES => Ok(()),
            _ => Err(io::ErrorKind::FileTooLarge.into()),
        })
        .map_err(FileError::of("read", path))?;
    Ok(Some(bytes))
}

/// Replaces `path` atomically and durably with `bytes`. Only its owner can read the file.
pub fn write(path: &Path, bytes: &[u8]) -> Result<(), FileError> {
    create_directory(parent(path))?;
    write_atomically(path, bytes, true).map_err(FileError::of("write", path))
}

/// [`write()`] in a directory that exists. Unless `overwrite`, it fails if `path` exists.
pub fn write_atomically(path: &Path, bytes: &[u8], overwrite: bool) -> io::Result<()> {
    // The file is synced before the rename, and the directory after it, so a power cut leaves the
    // old contents or the new.
    let mut file: NamedTempFile = NamedTempFile::with_prefix_in(TEMPORARY_PREFIX, parent(path))?;
    file.write_all(bytes)?;
    file.as_file().sync_all()?;
    if overwrite {
        file.persist(path)?;
    } else {
        persist_new(file, path)?;
    }
    sync_directory(parent(path))
}

fn sync_directory(directory: &Path) -> io::Result<()> {
    match File::open(directory)?.sync_all() {
        // Some file systems cannot sync a directory.
        Err(cause)
            if matches!(
                cause.kind(),
                io::ErrorKind::InvalidInput | io::ErrorKind::Unsupported
            ) =>
        {
            Ok(())
        }
        synced => synced,
    }
}

/// Gives `file` the name `path`, which must be free.
fn persist_new(file: NamedTempFile, path: &Path) -> io::Result<()> {
    let Err(failed) = file.persist_noclobber(path) else {
        return Ok(());
    };
    // FAT, exFAT and others under FUSE have neither hard links nor a rename that refuses to
    // replace. There, an empty file takes the name first.
    File::create_new(path)?;
    failed.file.persist(path).map(drop).map_err(|failed| {
        let _ = fs::remove_file(path);
        failed.error
    })
}

/// Removes `path` if it is there.
pub fn remove(path: &Path) -> Result<(), FileError> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        removed => removed.map_err(FileError::of("remove", path)),
    }
}

/// Removes what writes that were cut short have left in `directory`, and makes every removal there
/// durable.
pub fn remove_unfinished(directory: &Path) -> Result<(), FileError> {
    for entry in fs::read_dir(directory).map_err(FileError::of("list", directory))? {
        let entry: fs::DirEntry = entry.map_err(FileError::of("list", directory))?;
        if entry
            .file_name()
            .as_encoded_bytes()
            .starts_with(TEMPORARY_PREFIX.as_bytes())
        {
            remove(&entry.path())?;
        }
    }
    sync_directory(directory).map_err(FileError::of("sync", directory))
}

/// Makes `path` and its missing ancestors, durably and for their owner only.
pub fn create_directory(path: &Path) -> Result<(), FileError> {
    if path.is_dir() {
        return Ok(());
    }
    if parent(path) != path {
        create_directory(parent(path))?;
    }
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(path)
        .and_then(|()| File::open(parent(path))?.sync_all())
        .map_err(FileError::of("create the directory", path))
}

/// Opens the lock file `path` without taking the lock. The kernel drops such a lock with the
/// process that holds it, so it cannot go stale.
///
/// NFS takes a shared lock only on a file that is open for reading, and an exclusive one only on a
/// file that is open for writing. Local file systems ask for neither, so on a read-only one a lock
/// file that exists is opened for reading alone.
pub fn open_lock(path: &Path) -> Result<File, FileError> {
    create_directory(parent(path))?;
    let mut options = File::options();
    options.read(true).append(true).create(true).mode(0o600);
    let opened = match options.open(path) {
        Err(cause) if is_unwritable(&cause) => File::open(path).map_err(|_| cause),
        opened => opened,
    };
    opened.map_err(FileError::of("open", path))
}

/// Waits for the lock on `path`, which is held until the returned file is dropped.
pub fn lock(path: &Path) -> Result<File, FileError> {
    let file = open_lock(path)?;
    file.lock().map_err(FileError::of("lock", path))?;
    Ok(file)
}

/// Takes the lock on `path` if it is free.
pub fn try_lock(path: &Path) -> Result<Option<File>, FileError> {
    let file: File = open_lock(path)?;
    Ok(was_taken(file.try_lock(), path)?.then_some(file))
}

/// Whether any process holds the lock on `path`. Asking writes nothing, and makes [`try_lock`] fail
/// for a moment.
pub fn is_locked(path: &Path) -> Result<bool, FileError> {
    let file: File = match File::open(path) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(false),
        opened => opened.map_err(FileError::of("open", path))?,
    };
    Ok(!was_taken(file.try_lock_shared(), path)?)
}

fn was_taken(attempt: Result<(), TryLockError>, path: &Path) -> Result<bool, FileError> {
    match attempt {
        Ok(()) => Ok(true),
        Err(TryLockError::WouldBlock) => Ok(false),
        Err(TryLockError::Error(cause)) => Err(FileError::of("lock", path)(cause)),
    }
}

/// [`lock`], which gives up after `timeout` and then says who is `likely` to have it.
pub fn lock_within(path: &Path, timeout: Duration, likely: &str) -> Result<File, FileError> {
    const PAUSE: Duration = Duration::from_millis(10);
    let file: File = open_lock(path)?;
    let began: Instant = Instant::now();
    while !was_taken(file.try_lock(), path)? {
        if began.elapsed() >= timeout {
            let cause: io::Error = io::Error::new(io::ErrorKind::TimedOut, likely);
            return Err(FileError::of("lock", path)(cause));
        }
        std::thread::sleep(PAUSE);
    }
    Ok(file)
}

/// What tells a file or directory from a copy of it, even one at the same path: a hash of its
/// file system or btrfs subvolume, its inode and its time of birth.
///
/// A change of mode or owner leaves it as it is, unless the file system keeps no time of birth:
/// inodes are reused, so a file's change time stands in. An image of a whole disk has the same.
pub fn identity(path: &Path) -> Result<[u8; 32], FileError> {
    let stat = fs::metadata(path).map_err(FileError::of("read", path))?;
    let volume = rustix::fs::statvfs(path).map_or(0, |volume| volume.f_fsid);
    let birth = stat.created().ok();
    let nanoseconds = match birth.and_then(|time| time.duration_since(UNIX_EPOCH).ok()) {
        Some(since_epoch) => since_epoch.as_nanos() as i128,
        None if stat.is_dir() => 0,
        None => i128::from(stat.ctime()) * 1_000_000_000 + i128::from(stat.ctime_nsec()),
    };
    let hash = Sha256::new_with_prefix(volume.to_le_bytes())
        .chain_update(stat.ino().to_le_bytes())
        .chain_update(nanoseconds.to_le_bytes());
    Ok(hash.finalize().into())
}

fn is_unwritable(error: &io::Error) -> bool {
    use io::ErrorKind::{PermissionDenied, QuotaExceeded, ReadOnlyFilesystem, StorageFull};
    matches!(
        error.kind(),
        PermissionDenied | QuotaExceeded | ReadOnlyFilesystem | StorageFull
    )
}

fn parent(path: &Path) -> &Path {
    match path.parent() {
        Some(parent) if !parent.as_os_str().is_empty() => parent,
        _ => Path::new("."),
    }
}

/// A failed operation on a file.
#[derive(Debug, thiserror::Error)]
#[error("cannot {action} {path:?}: {cause}")]
pub struct FileError {
    action: &'static str,
    path: PathBuf,
    cause: io::Error,
}

impl FileError {
    /// Whether the place is read-only or full.
    pub fn is_unwritable(&self) -> bool {
        is_unwritable(&self.cause)
    }

    /// For `map_err`: names the `action` that failed and its `path`.
    pub fn of(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self {
            action,
            path: path.to_owned(),
            cause,
        }
    }
}
