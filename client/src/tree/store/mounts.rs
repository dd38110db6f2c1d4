//! Recognises mount points without asking the mounted file system, which may be dead, hung or
//! another user's.

use std::collections::HashSet;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::{fs, io};

use rustix::fs::{AtFlags, FileType, Stat, Statx, StatxAttributes, StatxFlags, makedev, statx};

use crate::blocks::Omission;
use crate::tree::metadata::{Metadata, Timestamp, Xattrs};
use crate::tree::problems::as_path;

/// Answer from what the kernel has cached, and neither follow a link nor trigger an automount.
const WITHOUT_ASKING: AtFlags = AtFlags::STATX_DONT_SYNC
    .union(AtFlags::SYMLINK_NOFOLLOW)
    .union(AtFlags::NO_AUTOMOUNT);
const BTRFS_SUBVOLUME_INODE: u64 = 256;
/// The inode number of the empty directory that stands for a subvolume in a btrfs snapshot.
pub(super) const BTRFS_PLACEHOLDER_INODE: u64 = 2;

/// The last components of all mount points. Only an entry with such a name needs a careful look.
pub(super) struct MountNames(HashSet<Vec<u8>>);

impl MountNames {
    pub fn read() -> Self {
        let name = |mount: Mount| Some(mount.point.file_name()?.as_bytes().to_vec());
        Self(mounts().into_iter().filter_map(name).collect())
    }

    pub fn contains(&self, name: &[u8]) -> bool {
        self.0.contains(name)
    }
}

/// What the kernel knows of `name` already.
pub(super) fn cached_stat(parent: impl AsFd, name: &[u8]) -> io::Result<Statx> {
    Ok(statx(
        parent,
        name,
        WITHOUT_ASKING,
        StatxFlags::BASIC_STATS,
    )?)
}

/// The device of `name`, unless it is known to be no directory.
pub(super) fn device_of_directory(parent: impl AsFd, name: &[u8]) -> Option<u64> {
    // FUSE tells other users the device of a mount, but only if they ask for nothing else.
    let stat = statx(parent, name, WITHOUT_ASKING, StatxFlags::empty()).ok()?;
    let kind = FileType::from_raw_mode(stat.stx_mode.into());
    matches!(kind, FileType::Directory | FileType::Unknown)
        .then(|| makedev(stat.stx_dev_major, stat.stx_dev_minor))
}

/// What a directory on another device than its parent is, if btrfs made it so and no mount did.
pub(super) fn as_subvolume(stat: &Statx) -> Option<Omission> {
    // Before Linux 5.8 nothing tells the root of a mount, which on ext4 is inode 2 as well.
    let is_told = (stat.stx_attributes_mask).contains(StatxAttributes::MOUNT_ROOT);
    match stat.stx_ino {
        _ if stat.stx_attributes.contains(StatxAttributes::MOUNT_ROOT) => None,
        BTRFS_SUBVOLUME_INODE => Some(Omission::Subvolume),
        BTRFS_PLACEHOLDER_INODE if is_told => Some(Omission::NestedSubvolume),
        _ => None,
    }
}

/// The metadata for the empty directory that stands for a mount. If the mount does not tell its
/// own, that directory is private to the owner of `top`.
pub(super) fn mount_point_metadata(stat: Option<Statx>, top: &Stat) -> Metadata {
    // A FUSE mount that has never been asked has no permissions at all.
    match stat.filter(|stat| stat.stx_mode & 0o777 != 0) {
        Some(stat) => Metadata {
            mode: u32::from(stat.stx_mode) & 0o7777,
            uid: stat.stx_uid,
            gid: stat.stx_gid,
            mtime: Timestamp {
                seconds: stat.stx_mtime.tv_sec,
                nanos: stat.stx_mtime.tv_nsec,
            },
            xattrs: Xattrs::new(),
        },
        None => Metadata {
            mode: 0o700,
            ..Metadata::of(top, Xattrs::new())
        },
    }
}

/// Whether `dhtfs mount` serves `device`.
pub(super) fn is_dhtfs(device: u64) -> bool {
    mounts()
        .iter()
        .any(|mount| mount.device == device && mount.is_dhtfs())
}

/// The ZFS dataset that `device` is, or is a snapshot of.
pub(super) fn zfs_dataset(device: u64) -> Option<Vec<u8>> {
    let mount = mounts().into_iter().find(|mount| mount.device == device)?;
    Some(mount.source.split(|&byte| byte == b'@').next()?.to_vec())
}

#[derive(Debug, PartialEq)]
pub(super) struct Mount {
    /// The kernel's number for the mount, which a later mount may get again.
    pub id: u64,
    pub device: u64,
    pub point: PathBuf,
    kind: Vec<u8>,
    source: Vec<u8>,
}

impl Mount {
    pub fn is_dhtfs(&self) -> bool {
        // Mounted by root, without `fusermount3`, it has no subtype.
        self.kind == b"fuse.dhtfs" || (self.kind == b"fuse" && self.source == b"dhtfs")
    }
}

/// The mounts of this moment; none where there is no `/proc`.
pub(super) fn mounts() -> Vec<Mount> {
    let table = fs::read("/proc/self/mountinfo").unwrap_or_default();
    table
        .split(|&byte| byte == b'\n')
        .filter_map(parse)
        .collect()
}

/// Reads a line as proc_pid_mountinfo(5) describes it.
fn parse(line: &[u8]) -> Option<Mount> {
    let mut fields = line.split(|&byte| byte == b' ');
    let id = str::from_utf8(fields.next()?).ok()?.parse().ok()?;
    let (major, minor) = str::from_utf8(fields.nth(1)?).ok()?.split_once(':')?;
    let point = fields.nth(1)?;
    fields.find(|field| *field == b"-")?;
    Some(Mount {
        id,
        device: makedev(major.parse().ok()?, minor.parse().ok()?),
        point: as_path(&unescape(point)).into(),
        kind: unescape(fields.next()?),
        source: unescape(fields.next()?),
    })
}

/// The kernel writes blanks and backslashes as a backslash and three octal digits.
fn unescape(mut field: &[u8]) -> Vec<u8> {
    let mut plain = Vec::new();
    while let Some(&byte) = field.split_off_first() {
        let digits = field.get(..3).filter(|_| byte == b'\\');
        let escaped =
            digits.and_then(|digits| u8::from_str_radix(str::from_utf8(digits).ok()?, 8).ok());
        plain.push(escaped.unwrap_or(byte));
        if escaped.is_some() {
            field = &field[3..];
        }
    }
    plain
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_of_the_mount_table_is_read_with_its_escapes() {
        let line = br"36 35 0:52 / /mnt/my\040disk\134 rw shared:1 master:2 - zfs tank/a@b rw";
        let expected = Mount {
            id: 36,
            device: makedev(0, 52),
            point: r"/mnt/my disk\".into(),
            kind: b"zfs".to_vec(),
            source: b"tank/a@b".to_vec(),
        };
        assert_eq!(parse(line), Some(expected));
    }
}
