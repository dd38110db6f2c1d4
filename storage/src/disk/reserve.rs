//! The reserve: a file of empty space, which keeps other programs from taking the room that
//! deletion needs.
//!
//! It is also how the store measures a limit that `statvfs` does not show, such as a quota: what
//! can be allocated is what there is.

use std::{
    fs::{self, File},
    io,
    path::{Path, PathBuf},
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use rustix::{
    fs::{FallocateFlags, fallocate},
    io::Errno,
};

const NAME: &str = "reserve";
const TRIAL_NAME: &str = "reserve.trial";

/// With more free space than this, and no quota, a disk is seldom filled between two of the store's
/// looks at it. Only this part of the reserve is then kept: enough to begin deleting.
const AMPLE_BYTES: u64 = 2 << 30;
const AMPLE_DIVISOR: u64 = 8;

/// The reserve is a multiple of this, so that it is not resized with every write.
const STEP_BYTES: u64 = 32 << 10;

/// What the file system may need for its own records of a write.
const OVERHEAD_BYTES: u64 = 64 << 10;
const COPY_ON_WRITE_OVERHEAD_BYTES: u64 = 1 << 20;

/// A reserve that cannot be cut shorter is made anew once it is too large by this much.
const MAX_EXCESS_BYTES: u64 = 1 << 20;

/// The sizes that are tried beside the reserve under a hidden limit. If the first fits, the limit
/// is out of the way.
const TRIAL_BYTES: [u64; 4] = [8 << 20, 4 << 20, 1 << 20, 256 << 10];

const NO_LIMIT: u64 = u64::MAX;

/// Only the store's writer changes it. `free` is always what `statvfs` shows.
pub(super) struct Reserve {
    root: PathBuf,
    /// Whether `statvfs` tells the whole truth, and cutting a file short frees its end. On btrfs
    /// neither holds.
    is_plain: bool,
    held: AtomicU64,
    /// The room that a hidden limit left when it was last measured, the reserve included.
    limit: AtomicU64,
}

impl Reserve {
    pub fn open(root: &Path, directory: &File) -> Self {
        // A crash may have left it.
        let _ = fs::remove_file(root.join(TRIAL_NAME));
        let reserve = Self {
            root: root.to_owned(),
            is_plain: is_plain(directory),
            held: AtomicU64::new(0),
            limit: AtomicU64::new(NO_LIMIT),
        };
        reserve.recount();
        reserve
    }

    /// How much the store may still take, the reserve included.
    pub fn available(&self, free: u64) -> u64 {
        let shown = free.saturating_add(self.held.load(Relaxed));
        shown.min(self.limit.load(Relaxed))
    }

    /// Gives up enough of the reserve that `bytes` can be written.
    pub fn lend(&self, bytes: u64, free: u64) {
        let held = self.held.load(Relaxed);
        let outside = self.available(free).saturating_sub(held);
        let overhead = if self.is_plain {
            OVERHEAD_BYTES
        } else {
            COPY_ON_WRITE_OVERHEAD_BYTES
        };
        let lacking = bytes.saturating_add(overhead).saturating_sub(outside);
        if lacking > 0 && held > 0 {
            self.shrink(held.saturating_sub(lacking));
        }
    }

    /// Brings the reserve to `bytes`, as far as there is room.
    pub fn restore(&self, bytes: u64, free: &dyn Fn() -> u64) {
        let is_limited = self.limit.load(Relaxed) != NO_LIMIT;
        let is_ample = self.is_plain && !is_limited && self.available(free()) > AMPLE_BYTES;
        let bytes = bytes / if is_ample { AMPLE_DIVISOR } else { 1 };
        let bytes = bytes - bytes % STEP_BYTES;
        // What a checkpoint owes comes and goes with every write. With plenty of room, the file
        // need not follow that.
        let excess = if self.is_plain && !is_ample {
            0
        } else {
            MAX_EXCESS_BYTES.min(bytes)
        };
        if self.held.load(Relaxed) > bytes + excess {
            self.shrink(bytes);
        }
        if !self.grow(bytes) || is_limited {
            self.measure(free());
        }
    }

    /// Finds out how much can really be allocated, and remembers it if that is less than `free`.
    pub fn measure(&self, free: u64) {
        let path = self.root.join(TRIAL_NAME);
        let fits = |bytes: &u64| {
            let result = allocate(&path, 0, *bytes);
            let _ = fs::remove_file(&path);
            // A file system that cannot allocate ahead cannot be measured either.
            !result.is_err_and(|error| is_out_of_room(&error))
        };
        let room = TRIAL_BYTES.into_iter().find(fits).unwrap_or(0);
        // Near its end, any file system has a little less than it shows.
        let refused = TRIAL_BYTES.into_iter().rfind(|&bytes| bytes > room);
        let is_hidden = refused.is_some_and(|refused| free > refused + MAX_EXCESS_BYTES);
        let limit = if is_hidden {
            self.held.load(Relaxed) + room
        } else {
            NO_LIMIT
        };
        self.limit.store(limit, Relaxed);
    }

    /// Allocates in ever smaller steps. Says whether it did not run out of room.
    fn grow(&self, bytes: u64) -> bool {
        let path = self.root.join(NAME);
        let mut held = self.held.load(Relaxed);
        if held >= bytes {
            return true;
        }
        let mut step = bytes - held;
        let mut had_room = true;
        while held < bytes && (had_room || step >= STEP_BYTES) {
            step = step.min(bytes - held);
            match allocate(&path, held, step) {
                Ok(()) => held += step,
                Err(error) if is_out_of_room(&error) => {
                    had_room = false;
                    step = step / 2 / STEP_BYTES * STEP_BYTES;
                }
                Err(error) => {
                    tracing::debug!(%error, bytes, "cannot enlarge the reserve");
                    break;
                }
            }
        }
        self.recount();
        had_room
    }

    /// Leaves at most `bytes`. Under a quota, removing a file works where truncating it does not.
    fn shrink(&self, bytes: u64) {
        let path = self.root.join(NAME);
        let truncate = || File::options().write(true).open(&path)?.set_len(bytes);
        if !(self.is_plain && bytes > 0 && truncate().is_ok())
            && let Err(error) = fs::remove_file(&path)
        {
            tracing::debug!(%error, "cannot release the reserve");
        }
        self.recount();
    }

    fn recount(&self) {
        let file = fs::metadata(self.root.join(NAME));
        self.held.store(file.map_or(0, |file| file.len()), Relaxed);
    }
}

fn allocate(path: &Path, offset: u64, bytes: u64) -> io::Result<()> {
    let mut options = File::options();
    let file = options
        .write(true)
        .create(true)
        .truncate(false)
        .open(path)?;
    Ok(fallocate(&file, FallocateFlags::empty(), offset, bytes)?)
}

fn is_out_of_room(error: &io::Error) -> bool {
    matches!(
        Errno::from_io_error(error),
        Some(Errno::NOSPC | Errno::DQUOT)
    )
}

/// Whether `directory` is on a file system that overwrites in place and was mounted with no quota.
#[cfg(target_os = "linux")]
fn is_plain(directory: &File) -> bool {
    const EXT4: u32 = 0xef53;
    const XFS: u32 = 0x5846_5342;
    const TMPFS: u32 = 0x0102_1994;
    const OVERLAY: u32 = 0x794c_7630;
    let (Ok(volume), Ok(stat)) = (rustix::fs::fstatfs(directory), rustix::fs::fstat(directory))
    else {
        return false;
    };
    let major = rustix::fs::major(stat.st_dev);
    let minor = rustix::fs::minor(stat.st_dev);
    let mounts = fs::read_to_string("/proc/self/mountinfo").unwrap_or_default();
    [EXT4, XFS, TMPFS, OVERLAY].contains(&(volume.f_type as u32))
        && !has_quota(&mounts, &format!("{major}:{minor}"))
}

#[cfg(not(target_os = "linux"))]
fn is_plain(_: &File) -> bool {
    false
}

/// Whether `mountinfo` shows a quota among the options of `device`, which are a line's last field.
#[cfg(target_os = "linux")]
fn has_quota(mountinfo: &str, device: &str) -> bool {
    let lines = mountinfo.lines();
    let mounts = lines.filter(|line| line.split(' ').nth(2) == Some(device));
    let mut options = mounts.flat_map(|line| line.rsplit(' ').next().unwrap_or("").split(','));
    options.any(|option| option.contains("quota") && option != "noquota")
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[test]
    fn a_quota_is_told_by_the_options_of_its_own_device() {
        let mountinfo = "\
            22 1 8:1 / /quota rw - ext4 /dev/sda1 rw,errors=remount-ro\n\
            23 1 8:2 / /home rw shared:2 - ext4 /dev/sda2 rw,quota,usrquota\n\
            24 1 8:3 / /srv rw - xfs /dev/sda3 rw,inode64,noquota\n";
        let found = ["8:1", "8:2", "8:3"].map(|device| has_quota(mountinfo, device));
        assert_eq!(found, [false, true, false]);
    }
}
