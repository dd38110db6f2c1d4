//! Gives restored entries their owner, extended attributes, mode and time.

use std::os::fd::{BorrowedFd, OwnedFd};
use std::sync::atomic::Ordering;

use rustix::fs::{self, AtFlags, Gid, Mode, Timespec, Timestamps, UTIME_OMIT, Uid, XattrFlags};
use rustix::io::Errno;

use super::Job;
use crate::error::Error;
use crate::tree::cursor::{Cursor, path_through};
use crate::tree::metadata::Metadata;

const ACCESS_ACL: &[u8] = b"system.posix_acl_access";
const DEFAULT_ACL: &[u8] = b"system.posix_acl_default";
const SET_UID: u32 = 0o4000;
const SET_GID: u32 = 0o2000;
/// A destination that cannot hold owners or attributes fails alike for every entry.
const MAX_WARNINGS: u32 = 10;

#[derive(Clone, Copy)]
pub(super) enum Target<'a> {
    File(BorrowedFd<'a>),
    Directory(BorrowedFd<'a>),
    /// Something we have just made, which cannot be opened.
    Named {
        parent: BorrowedFd<'a>,
        name: &'a [u8],
        is_symlink: bool,
    },
}

/// Readies a directory to be filled. Its own mode and lists are put back by [`apply`]; if this
/// fails, so will the writes, and they are reported.
pub(super) fn prepare_directory(directory: &OwnedFd) {
    // What is made inside must not inherit an access list that the original did not have.
    let _ = fs::fremovexattr(directory, DEFAULT_ACL);
    if let Ok(stat) = fs::fstat(directory)
        && stat.st_mode & 0o700 != 0o700
    {
        let _ = fs::fchmod(directory, Mode::from_raw_mode(stat.st_mode | 0o700));
    }
}

/// Applies all that it can. As with `cp -a`, a mode or time that cannot be set is a problem,
/// while an owner or attribute that cannot be is worth only a warning.
///
/// The order matters: a new owner clears set-id bits and capabilities, user attributes need write
/// permission, and an access list changes the mode.
pub(super) fn apply(
    target: Target,
    metadata: &Metadata,
    cursor: &mut Cursor,
    name: &[u8],
    job: &Job,
) {
    let mut warn = |action, error: Errno| {
        if job.attribute_warnings.fetch_add(1, Ordering::Relaxed) < MAX_WARNINGS {
            job.reporter
                .progress
                .warning(&Error::io(action, cursor.path(name), error));
        }
    };

    // Set-id bits are kept only with the id they were meant for.
    let mut mode = metadata.mode;
    let user = rustix::process::geteuid();
    let owner = (metadata.uid != u32::MAX).then(|| Uid::from_raw(metadata.uid));
    let group = (metadata.gid != u32::MAX).then(|| Gid::from_raw(metadata.gid));
    let owned = target.set_owner(owner.filter(|_| user.is_root()), group);
    if owner != Some(user) && !(user.is_root() && owner.is_some() && owned.is_ok()) {
        mode &= !SET_UID;
    }
    if group.is_none() || owned.is_err() {
        mode &= !SET_GID;
    }
    if let (Err(error), true) = (owned, user.is_root()) {
        warn("set the owner of", error);
    }

    if let Target::Directory(directory) = target {
        // It may have inherited one, or have been there before. Usually there is none to remove.
        let _ = fs::fremovexattr(directory, ACCESS_ACL);
    }
    for lists in [false, true] {
        for (key, value) in metadata
            .xattrs
            .iter()
            .filter(|(key, _)| (key == ACCESS_ACL) == lists)
        {
            if let Err(error) = target.set_xattr(key, value) {
                warn("set an extended attribute of", error);
            }
        }
    }

    let times = Timestamps {
        last_access: Timespec {
            tv_sec: 0,
            tv_nsec: UTIME_OMIT,
        },
        last_modification: Timespec {
            tv_sec: metadata.mtime.seconds,
            tv_nsec: metadata.mtime.nanos.into(),
        },
    };
    if let Err(error) = target
        .set_mode(Mode::from_raw_mode(mode))
        .and(target.set_times(&times))
    {
        job.reporter.flawed(Error::io(
            "set the mode and time of",
            cursor.path(name),
            error,
        ));
    }
}

impl Target<'_> {
    fn set_owner(self, owner: Option<Uid>, group: Option<Gid>) -> Result<(), Errno> {
        match self {
            Self::File(open) | Self::Directory(open) => fs::fchown(open, owner, group),
            Self::Named { parent, name, .. } => {
                fs::chownat(parent, name, owner, group, AtFlags::SYMLINK_NOFOLLOW)
            }
        }
    }

    fn set_xattr(self, key: &[u8], value: &[u8]) -> Result<(), Errno> {
        let flags = XattrFlags::empty();
        match self {
            Self::File(open) | Self::Directory(open) => fs::fsetxattr(open, key, value, flags),
            Self::Named { parent, name, .. } => {
                fs::lsetxattr(path_through(parent, name), key, value, flags)
            }
        }
    }

    fn set_mode(self, mode: Mode) -> Result<(), Errno> {
        match self {
            Self::File(open) | Self::Directory(open) => fs::fchmod(open, mode),
            Self::Named {
                is_symlink: true, ..
            } => Ok(()),
            Self::Named { parent, name, .. } => fs::chmodat(parent, name, mode, AtFlags::empty()),
        }
    }

    fn set_times(self, times: &Timestamps) -> Result<(), Errno> {
        match self {
            Self::File(open) | Self::Directory(open) => fs::futimens(open, times),
            Self::Named { parent, name, .. } => {
                fs::utimensat(parent, name, times, AtFlags::SYMLINK_NOFOLLOW)
            }
        }
    }
}
