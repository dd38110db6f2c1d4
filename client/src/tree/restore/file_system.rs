//! What a file system in the destination can be relied on to do.

use std::ffi::c_int;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, IntoRawFd, OwnedFd};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::fs::{Stat, flistxattr, fstat, fstatfs, fsync, major, symlinkat};
use rustix::io::Errno;

use super::target::Target;
use super::{acl, partial};
use crate::tree::metadata::{Metadata, Timestamp};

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

const FUSE_KIND: u32 = 0x6573_5546;
/// The years 1980 to 2107 in Unix time, less a day at each end, since FAT counts in local time.
const FAT_SECONDS: Range<i64> = 315_619_200..4_354_732_800;

pub(super) struct FileSystem {
    pub device: u64,
    /// One `syncfs` makes all its files durable and reports any failure, and an inode number names
    /// a file. FUSE and network file systems promise neither.
    pub is_local: bool,
    has_symlink_metadata: OnceLock<bool>,
    /// A server may apply ACLs that cannot be seen from here, and the user has not been told yet.
    hides_acls: AtomicBool,
}

impl FileSystem {
    pub fn of(directory: &OwnedFd) -> io::Result<Self> {
        let kind = fstatfs(directory).map(|system| system.f_type as u32);
        let is_local = kind.is_ok_and(|kind| LOCAL_KINDS.contains(&kind));
        let itself = Target::Named {
            parent: directory.as_fd(),
            name: b".",
        };
        let is_unsupported = |name: &[u8]| itself.xattr(name) == Err(Errno::NOTSUP);
        // For a FUSE server without extended attributes, Linux answers that there is no list.
        let hides_acls = !is_local
            && (is_unsupported(acl::DEFAULT)
                || (kind == Ok(FUSE_KIND) && is_unsupported(b"user.dhtfs")));
        Ok(Self {
            device: fstat(directory)?.st_dev,
            is_local,
            hides_acls: hides_acls.into(),
            has_symlink_metadata: OnceLock::new(),
        })
    }

    /// Whether this is the first entry here that an unseen, inherited ACL could lay open.
    ///
    /// The group's bits become the mask of such a list, whenever and however they are set, so those
    /// whom it names gain what the group has and others lack.
    pub fn is_first_at_risk_from_acls(&self, metadata: &Metadata) -> bool {
        metadata.mode >> 3 & !metadata.mode & 7 != 0
            && self.hides_acls.swap(false, Ordering::Relaxed)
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

/// Whether `time` reads back from the entry now, but will not after the next mount.
///
/// exfat-fuse answers from memory, and fits the time into FAT's range only on disk. It is known by
/// being FUSE on a block device and, unlike ntfs-3g, having no extended attributes.
pub(super) fn forgets_time(target: Target, found: &Stat, time: Timestamp) -> bool {
    let (Target::Open(open) | Target::Named { parent: open, .. }) = target;
    !FAT_SECONDS.contains(&time.seconds)
        && major(found.st_dev) != 0
        && fstatfs(open).is_ok_and(|system| system.f_type as u32 == FUSE_KIND)
        && flistxattr(open, &mut [0u8; 0]) == Err(Errno::NOTSUP)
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
