//! The system calls that read and set the metadata of one entry in the destination.

use std::os::fd::BorrowedFd;

use rustix::fs::{self, AtFlags, Gid, Mode, Stat, Timespec, Timestamps, Uid, XattrFlags};
use rustix::io::Errno;

use crate::tree::cursor::path_through;
use crate::tree::metadata::{Timestamp, read_xattr_bytes};

#[derive(Clone, Copy)]
pub(super) enum Target<'a> {
    Open(BorrowedFd<'a>),
    /// What cannot be opened: a symbolic link, a special file, or a directory closed to its owner.
    Named {
        parent: BorrowedFd<'a>,
        name: &'a [u8],
    },
}

impl Target<'_> {
    pub fn stat(self) -> Result<Stat, Errno> {
        match self {
            Self::Open(open) => fs::fstat(open),
            Self::Named { parent, name } => fs::statat(parent, name, AtFlags::SYMLINK_NOFOLLOW),
        }
    }

    pub fn set_owner(self, owner: Option<Uid>, group: Option<Gid>) -> Result<(), Errno> {
        match self {
            Self::Open(open) => fs::fchown(open, owner, group),
            Self::Named { parent, name } => {
                fs::chownat(parent, name, owner, group, AtFlags::SYMLINK_NOFOLLOW)
            }
        }
    }

    /// Not for a symbolic link, which it would follow.
    pub fn set_mode(self, mode: u32) -> Result<(), Errno> {
        let mode = Mode::from_raw_mode(mode);
        match self {
            Self::Open(open) => fs::fchmod(open, mode),
            Self::Named { parent, name } => fs::chmodat(parent, name, mode, AtFlags::empty()),
        }
    }

    /// Sets the access time too, to now: exfat-fuse and its like ignore a call that omits one.
    pub fn set_mtime(self, mtime: Timestamp) -> Result<(), Errno> {
        let times = Timestamps {
            last_access: Timespec {
                tv_sec: 0,
                tv_nsec: fs::UTIME_NOW,
            },
            last_modification: Timespec {
                tv_sec: mtime.seconds,
                tv_nsec: mtime.nanos.into(),
            },
        };
        match self {
            Self::Open(open) => fs::futimens(open, &times),
            Self::Named { parent, name } => {
                fs::utimensat(parent, name, &times, AtFlags::SYMLINK_NOFOLLOW)
            }
        }
    }

    /// The names of its extended attributes. A file system that has no such thing gives none.
    pub fn xattr_names(self) -> Result<Vec<Vec<u8>>, Errno> {
        let listed = read_xattr_bytes(|buffer| match self {
            Self::Open(open) => fs::flistxattr(open, buffer),
            Self::Named { parent, name } => fs::llistxattr(path_through(parent, name), buffer),
        });
        let names = match listed {
            // `NOENT`: there is no /proc to reach it through.
            Err(Errno::NOTSUP | Errno::NOSYS | Errno::NOENT) => Vec::new(),
            names => names?,
        };
        let names = names.split(|&byte| byte == 0);
        let names = names.filter(|name| !name.is_empty());
        Ok(names.map(<[u8]>::to_vec).collect())
    }

    pub fn xattr(self, key: &[u8]) -> Result<Vec<u8>, Errno> {
        read_xattr_bytes(|buffer| match self {
            Self::Open(open) => fs::fgetxattr(open, key, buffer),
            Self::Named { parent, name } => fs::lgetxattr(path_through(parent, name), key, buffer),
        })
    }

    pub fn set_xattr(self, key: &[u8], value: &[u8]) -> Result<(), Errno> {
        let flags = XattrFlags::empty();
        match self {
            Self::Open(open) => fs::fsetxattr(open, key, value, flags),
            Self::Named { parent, name } => {
                fs::lsetxattr(path_through(parent, name), key, value, flags)
            }
        }
    }

    pub fn remove_xattr(self, key: &[u8]) -> Result<(), Errno> {
        match self {
            Self::Open(open) => fs::fremovexattr(open, key),
            Self::Named { parent, name } => fs::lremovexattr(path_through(parent, name), key),
        }
    }
}
