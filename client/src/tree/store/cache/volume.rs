//! What the cache must know about the file system of a file: how well its times follow writes,
//! and which other file systems are snapshots of the same one.

use std::collections::HashMap;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use rustix::fs::{Stat, fstatfs, fstatvfs};
use rustix::ioctl::{Getter, Opcode, ioctl, opcode};
use sha2::{Digest, Sha256};

use crate::tree::metadata::Timestamp;
use crate::tree::store::mounts::{self, BTRFS_PLACEHOLDER_INODE};

// The types that `statfs` gives, from linux/magic.h.
const BTRFS: u32 = 0x9123_683e;
const CRAMFS: u32 = 0x28cd_3d45;
const EROFS: u32 = 0xe0f5_e1e2;
const EXFAT: u32 = 0x2011_bab0;
const EXT4: u32 = 0xef53;
const F2FS: u32 = 0xf2f5_2010;
const FAT: u32 = 0x4d44;
const HUGETLBFS: u32 = 0x9584_58f6;
const ISO9660: u32 = 0x9660;
const OVERLAY: u32 = 0x794c_7630;
const PROC: u32 = 0x9fa0;
const RAMFS: u32 = 0x8584_58f6;
const SQUASHFS: u32 = 0x7371_7368;
const SYSFS: u32 = 0x6265_6572;
const TMPFS: u32 = 0x0102_1994;
const XFS: u32 = 0x5846_5342;
const ZFS: u32 = 0x2fc1_2fc1;

/// From when on every write to a file changes its times.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Tracking {
    /// Once the writeback of its dirty pages has been started.
    AfterWriteback,
    /// After `fdatasync`, which alone an overlay passes on to the file below.
    AfterSync,
    /// Once the writeback window has passed.
    AfterWindow,
    /// Never. Pages in memory are not written back, and an image has whatever times it was given.
    Unreliable,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Volume {
    pub tracking: Tracking,
    /// What a file system shares with its snapshots and with no other, if that is known.
    pub lineage: Option<u64>,
    /// A digest of the lineage and of the upload's path.
    place: u64,
    is_btrfs: bool,
}

impl Volume {
    /// What two files must share for equal inode numbers and change times to show one content.
    ///
    /// Two disks that are filled at once get the same numbers and times, so a file is recognised
    /// at a new path only within a lineage. Whole seconds do not suffice for that either: they may
    /// come from a tool that builds images with fixed times and a fixed UUID.
    pub fn origin(&self, changed: Timestamp) -> u64 {
        let lineage = self.lineage.filter(|_| changed.nanos != 0);
        lineage.unwrap_or(self.place)
    }

    /// Whether the directory with `stat` is empty only because snapshots stop at subvolumes.
    pub fn is_placeholder(&self, stat: &Stat) -> bool {
        self.is_btrfs && stat.st_ino == BTRFS_PLACEHOLDER_INODE
    }
}

/// The volumes that one upload has met, by device number.
pub(crate) struct Volumes {
    source: PathBuf,
    known: Mutex<HashMap<u64, Volume>>,
}

impl Volumes {
    pub fn new(source: &Path) -> Self {
        Self {
            source: source.to_owned(),
            known: Mutex::default(),
        }
    }

    pub fn known(&self, device: u64) -> Option<Volume> {
        self.known.lock().get(&device).copied()
    }

    /// The volume of `open`, a file or directory on `device`.
    pub fn of(&self, device: u64, open: impl AsFd) -> Volume {
        self.known(device).unwrap_or_else(|| {
            let volume = self.examine(device, open.as_fd());
            *self.known.lock().entry(device).or_insert(volume)
        })
    }

    fn examine(&self, device: u64, open: BorrowedFd) -> Volume {
        let kind = fstatfs(open).map_or(0, |found| found.f_type as u32);
        let tracking = match kind {
            BTRFS | EXFAT | EXT4 | F2FS | FAT | XFS => Tracking::AfterWriteback,
            OVERLAY => Tracking::AfterSync,
            HUGETLBFS | PROC | RAMFS | SYSFS | TMPFS => Tracking::Unreliable,
            CRAMFS | EROFS | ISO9660 | SQUASHFS => Tracking::Unreliable,
            _ => Tracking::AfterWindow,
        };
        let identity = match kind {
            BTRFS => btrfs_origin(open).map(Vec::from),
            // It is derived from the UUID, which a snapshot of the block device keeps.
            EXT4 => fstatvfs(open).ok().map(|it| it.f_fsid.to_le_bytes().into()),
            XFS => xfs_uuid(open).map(Vec::from),
            ZFS => mounts::zfs_dataset(device),
            _ => None,
        };
        let identity = identity.filter(|bytes: &Vec<u8>| bytes.iter().any(|&byte| byte != 0));
        let lineage = identity.map(|identity| digest(&[&kind.to_le_bytes(), &identity]));
        let place = digest(&[
            &lineage.unwrap_or(kind.into()).to_le_bytes(),
            self.source.as_os_str().as_bytes(),
        ]);
        Volume {
            tracking,
            lineage,
            place,
            is_btrfs: kind == BTRFS,
        }
    }
}

/// The first eight bytes of the SHA-256 of `parts`.
pub(crate) fn digest(parts: &[&[u8]]) -> u64 {
    let digest = Sha256::digest(parts.concat());
    digest.first_chunk().copied().map_or(0, u64::from_le_bytes)
}

/// The UUID of the subvolume that this one is a snapshot of, or else its own.
#[allow(unsafe_code, reason = "an ioctl has no safe form")]
fn btrfs_origin(open: BorrowedFd) -> Option<[u8; 16]> {
    /// `btrfs_ioctl_get_subvol_info_args` of linux/btrfs.h.
    #[repr(C)]
    struct SubvolumeInfo {
        _before: [u64; 37],
        uuid: [u8; 16],
        parent_uuid: [u8; 16],
        _after: [u64; 22],
    }
    const GET_SUBVOL_INFO: Opcode = opcode::read::<SubvolumeInfo>(0x94, 60);
    // SAFETY: `open` is on btrfs, which fills in the whole structure, and any bytes are valid for
    // it. The opcode includes the size, so a kernel that expects another refuses the call.
    let info = unsafe { ioctl(open, Getter::<GET_SUBVOL_INFO, SubvolumeInfo>::new()) }.ok()?;
    let is_snapshot = info.parent_uuid != [0; 16];
    Some(if is_snapshot {
        info.parent_uuid
    } else {
        info.uuid
    })
}

#[allow(unsafe_code, reason = "an ioctl has no safe form")]
fn xfs_uuid(open: BorrowedFd) -> Option<[u8; 16]> {
    /// `xfs_fsop_geom_v1` of xfs/xfs_fs.h.
    #[repr(C)]
    struct Geometry {
        _before: [u64; 8],
        uuid: [u8; 16],
        _after: [u32; 7],
    }
    const FSGEOMETRY_V1: Opcode = opcode::read::<Geometry>(b'X', 100);
    // SAFETY: as in `btrfs_origin`, with `open` on XFS.
    let geometry = unsafe { ioctl(open, Getter::<FSGEOMETRY_V1, Geometry>::new()) }.ok()?;
    Some(geometry.uuid)
}
