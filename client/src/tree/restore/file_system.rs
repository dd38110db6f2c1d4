//! What a file system in the destination can be relied on to do.

use std::ffi::c_int;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, IntoRawFd, OwnedFd};
use std::sync::OnceLock;

use rustix::fs::{fstat, fstatfs, fsync, symlinkat};
use rustix::io::Errno;

use super::partial;
use super::target::Target;
use crate::tree::metadata::Timestamp;

/// The numbers by which `statfs` names the file systems that count as local.
const LOCAL_KINDS: [u32; 12] = [
    0x0000_ef53, // ext2, ext3, ext4
    0x5846_5342, // XFS
    0x9123_683e, // btrfs
    0x2fc1_2fc1, // ZFS
    0xf2f5_2010, // F2FS
    0xca45_1a4e, // bcachefs
    0x0102_1994, // tmpfs
    0x8584_58f6, // ramfs
    0x794c_7630, // overlayfs
    0x0000_4d44, // FAT
    0x2011_bab0, // exFAT
    0x7366_746e, // ntfs3
];

pub(super) struct FileSystem {
    pub device: u64,
    /// One `syncfs` makes all its files durable and reports any failure, and an inode number names
    /// a file. FUSE and network file systems promise neither.
    pub is_local: bool,
    has_symlink_metadata: OnceLock<bool>,
}

impl FileSystem {
    pub fn of(directory: &OwnedFd) -> io::Result<Self> {
        let kind = fstatfs(directory).map(|system| system.f_type as u32);
        Ok(Self {
            device: fstat(directory)?.st_dev,
            is_local: kind.is_ok_and(|kind| LOCAL_KINDS.contains(&kind)),
            has_symlink_metadata: OnceLock::new(),
        })
    }

    /// Whether a symbolic link can be given an owner and a time. sshfs gives them to the link's
    /// target, which may be any file on the server. Finding out uses the free name `temporary`.
    pub fn has_symlink_metadata(&self, parent: &OwnedFd, temporary: &[u8]) -> bool {
        let works_on_dangling_link = || {
            let probe = Target::Named {
                parent: parent.as_fd(),
                name: temporary,
            };
            let worked = symlinkat([temporary, b".absent"].concat(), parent, temporary)
                .and_then(|()| probe.set_mtime(Timestamp::default()));
            partial::remove(parent, temporary);
            worked.is_ok()
        };
        self.is_local
            || *self
                .has_symlink_metadata
                .get_or_init(works_on_dangling_link)
    }
}

/// Has a FUSE or network file system send what it holds back of `file`, and returns the errors
/// that it reports only to `close`. It does so whenever any descriptor of the file is closed.
#[allow(unsafe_code, reason = "std and rustix drop the result of `close`")]
pub(super) fn flush(file: &File) -> io::Result<()> {
    unsafe extern "C" {
        fn close(descriptor: c_int) -> c_int;
    }
    let duplicate = file.try_clone()?.into_raw_fd();
    // SAFETY: `into_raw_fd` gave up the only owner of the descriptor, and it is not used again.
    if unsafe { close(duplicate) } == 0 {
        Ok(())
    } else {
        Err(io::Error::last_os_error())
    }
}

/// Makes one file or directory durable.
pub(super) fn sync(open: impl AsFd) -> io::Result<()> {
    tolerate_no_sync(fsync(open))
}

/// Some file systems have no such operation, and nothing more can be done on them.
pub(super) fn tolerate_no_sync(result: Result<(), Errno>) -> io::Result<()> {
    match result {
        Err(Errno::INVAL | Errno::NOSYS | Errno::NOTSUP) => Ok(()),
        result => Ok(result?),
    }
}
