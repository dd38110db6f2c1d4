//! Unfinished entries: their temporary names, and what an interrupted restore left in them.
//!
//! No note of progress is kept or trusted. Local bytes count only if they seal to the block that
//! the manifest names.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::sync::Arc;

use data_encoding::HEXLOWER;
use rustix::fs::{self, AtFlags, Dir, FallocateFlags, FileType, FlockOperation, Mode, OFlags};
use rustix::io::Errno;
use sha2::{Digest, Sha256};

use crate::content::extent::Extent;
use crate::error::{Error, Result};
use crate::tree::cursor::{open_directory, open_file};
use crate::tree::entry::Content;

const PREFIX: &str = ".dhtfs-";
const SUFFIX: &str = ".partial";
const DIGEST_BYTES: usize = 12;

/// Temporary names are the same for every restore of one content, so that the next finds them.
/// They depend on a hash of that content, so no entry in it can bear one.
pub(in crate::tree) struct Naming {
    content: [u8; 16],
    /// Shared by all restores to one place, whatever their content.
    prefix: String,
}

impl Naming {
    pub fn new(content: &Content) -> Self {
        Self {
            content: content.digest(),
            prefix: PREFIX.into(),
        }
    }

    /// For one entry that is restored as `name`, beside other downloads that it must leave alone.
    pub fn for_single(content: &Content, name: &[u8]) -> Self {
        let place = HEXLOWER.encode(&Sha256::digest(name)[..8]);
        Self {
            prefix: format!("{PREFIX}{place}-"),
            ..Self::new(content)
        }
    }

    pub fn temporary(&self, name: &[u8]) -> Vec<u8> {
        let digest = Sha256::new()
            .chain_update(self.content)
            .chain_update(name)
            .finalize();
        let digest = HEXLOWER.encode(&digest[..DIGEST_BYTES]);
        format!("{}{digest}{SUFFIX}", self.prefix).into_bytes()
    }

    /// Whether a restore to the same place, of any content, may have made `name`.
    pub fn is_temporary(&self, name: &[u8]) -> bool {
        name.strip_prefix(self.prefix.as_bytes())
            .and_then(|rest| rest.strip_suffix(SUFFIX.as_bytes()))
            .is_some_and(|hex| {
                HEXLOWER
                    .decode(hex)
                    .is_ok_and(|it| it.len() == DIGEST_BYTES)
            })
    }
}

/// Creates a temporary file. It stays private until it is given the mode it is to have.
pub(super) fn create(parent: &OwnedFd, temporary: &[u8], has_mode: bool) -> io::Result<File> {
    let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
    let mode = Mode::from_raw_mode(if has_mode { 0o600 } else { 0o666 });
    Ok(fs::openat(parent, temporary, flags, mode)?.into())
}

/// Opens a file that [`create`] made, unless somebody has put another in its place since.
pub(super) fn reopen(parent: &OwnedFd, temporary: &[u8], inode: Option<u64>) -> io::Result<File> {
    let file = open_file(parent, temporary, OFlags::WRONLY)?;
    let found = file.metadata()?;
    if !found.is_file() || found.len() > 0 || inode.is_some_and(|inode| inode != found.ino()) {
        return Err(io::Error::other("its temporary file was replaced"));
    }
    Ok(file)
}

/// Removes a temporary name. If it stays, whatever next needs the name reports that.
pub(super) fn remove(parent: &OwnedFd, temporary: &[u8]) {
    let _ = fs::unlinkat(parent, temporary, AtFlags::empty());
}

/// Removes a temporary file, staged directory or table of links, and says whether it could.
pub(super) fn remove_leftover(parent: &OwnedFd, temporary: &[u8]) -> bool {
    let Ok(table) = open_directory(parent, temporary) else {
        return fs::unlinkat(parent, temporary, AtFlags::empty()).is_ok();
    };
    for entry in Dir::read_from(&table).into_iter().flatten().flatten() {
        remove(&table, entry.file_name().to_bytes());
    }
    fs::unlinkat(parent, temporary, AtFlags::REMOVEDIR).is_ok()
}

/// Keeps a second restore away, where the file system has locks.
pub(super) struct Lock(OwnedFd);

impl Lock {
    pub fn take(open: impl AsFd, path: &Path) -> Result<Self> {
        let open = open.as_fd().try_clone_to_owned();
        let open = open.map_err(|error| Error::io("lock", path, error))?;
        match fs::flock(&open, FlockOperation::NonBlockingLockExclusive) {
            Err(Errno::WOULDBLOCK) => Err(Error::DestinationBusy { path: path.into() }),
            _ => Ok(Self(open)),
        }
    }
}

impl Drop for Lock {
    /// Closing is not enough: a process that another thread is starting may hold a copy.
    fn drop(&mut self) {
        let _ = fs::flock(&self.0, FlockOperation::Unlock);
    }
}

/// Local bytes that may spare fetching the start of a file.
pub(super) enum Salvage {
    Nothing,
    /// Our own unfinished file, which is written further.
    InPlace(Arc<File>),
    /// A file to copy matching chunks from.
    Copy(File),
}

/// What to do about an extent.
pub(super) enum Salvaged {
    AlreadyThere,
    Bytes(Vec<u8>),
    No,
}

impl Salvage {
    /// Takes over whatever has the temporary name. Only a plain file of our own is written to:
    /// anything else could lead outside the destination, and loses the name.
    pub fn of_temporary(parent: &OwnedFd, temporary: &[u8]) -> Self {
        let Ok(stat) = fs::statat(parent, temporary, AtFlags::SYMLINK_NOFOLLOW) else {
            return Self::Nothing;
        };
        let is_ours = |found: std::fs::Metadata| {
            found.is_file()
                && found.nlink() == 1
                && found.uid() == rustix::process::geteuid().as_raw()
        };
        let mut salvage = Self::Nothing;
        if FileType::from_raw_mode(stat.st_mode) == FileType::RegularFile {
            match open_file(parent, temporary, OFlags::RDWR) {
                Ok(file) if file.metadata().is_ok_and(is_ours) => {
                    return Self::InPlace(file.into());
                }
                _ => salvage = Self::of_existing(parent, temporary),
            }
        }
        remove(parent, temporary);
        salvage
    }

    /// A regular file that is about to be replaced.
    pub fn of_existing(parent: &OwnedFd, name: &[u8]) -> Self {
        open_file(parent, name, OFlags::RDONLY).map_or(Self::Nothing, Self::Copy)
    }

    /// Looks for the next extent. Salvage ends at the first that differs, where an unfinished
    /// file is cut off.
    pub fn take(&mut self, offset: u64, extent: &Extent) -> io::Result<Salvaged> {
        let salvaged = match (&*self, extent) {
            (Self::Nothing, _) | (Self::Copy(_), Extent::Hole(_) | Extent::Inline(_)) => {
                return Ok(Salvaged::No);
            }
            (Self::Copy(file), _) => read_matching(file, offset, extent).map(Salvaged::Bytes),
            (Self::InPlace(file), Extent::Hole(length)) => {
                let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
                fs::fallocate(file, punch, offset, *length)
                    .ok()
                    .map(|()| Salvaged::AlreadyThere)
            }
            (Self::InPlace(file), _) => {
                read_matching(file, offset, extent).map(|_| Salvaged::AlreadyThere)
            }
        };
        if salvaged.is_none()
            && let Self::InPlace(file) = std::mem::replace(self, Self::Nothing)
        {
            file.set_len(offset)?;
        }
        Ok(salvaged.unwrap_or(Salvaged::No))
    }
}

/// The bytes of `file` at `offset`, if they are those of `extent`.
pub(super) fn read_matching(file: &File, offset: u64, extent: &Extent) -> Option<Vec<u8>> {
    let read = |length| {
        let mut bytes = vec![0; length];
        file.read_exact_at(&mut bytes, offset).ok().map(|()| bytes)
    };
    match extent {
        Extent::Inline(wanted) => read(wanted.len()).filter(|bytes| bytes == wanted),
        Extent::Chunk(block) => read(block.length as usize).filter(|bytes| block.matches(bytes)),
        Extent::Packed(member) => {
            read(member.identity.length as usize).filter(|bytes| member.identity.matches(bytes))
        }
        Extent::Hole(_) | Extent::Page(_) => None,
    }
}
