//! Opens what an upload reads: past a lease, and without changing the access time.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::thread;
use std::time::{Duration, Instant};

use rustix::fs::{OFlags, fcntl_setfl};
use rustix::io::Errno;

use super::cache::trust::sysctl;
use crate::blocks::Progress;
use crate::tree::cursor::open_file;

const LEASE_POLL_INTERVAL: Duration = Duration::from_millis(10);
/// The kernel takes a lease away after `fs.lease-break-time`, by default this many seconds.
const DEFAULT_LEASE_BREAK_SECONDS: u64 = 45;
const MAX_LEASE_BREAK_SECONDS: u64 = 300;
const LEASE_MARGIN: Duration = Duration::from_secs(5);

/// Opens a regular file. If a file server holds a write lease on it, the first try asks for the
/// lease back, and this waits while the holder writes out its changes.
///
/// It polls, since a blocking open could not be cancelled and would hang on a file that has just
/// become a named pipe.
pub(super) fn open_to_read(
    parent: &OwnedFd,
    name: &[u8],
    progress: &dyn Progress,
) -> io::Result<File> {
    let mut deadline = None;
    loop {
        match open_without_access_time(parent, name) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            opened => return opened,
        }
        let deadline = *deadline.get_or_insert_with(|| Instant::now() + lease_timeout());
        if progress.cancelled() || Instant::now() >= deadline {
            let cause = "another program does not give up its lease on it";
            return Err(io::Error::new(io::ErrorKind::TimedOut, cause));
        }
        thread::sleep(LEASE_POLL_INTERVAL);
    }
}

/// Has reading from an open directory or disk leave its access time alone, if that is allowed.
pub(super) fn keep_access_time(open: impl AsFd) {
    // Only the owner and root may ask for it.
    let _ = fcntl_setfl(open, OFlags::NOATIME);
}

/// Fails at once if another program has a lease on the file.
pub(super) fn open_without_access_time(parent: &OwnedFd, name: &[u8]) -> io::Result<File> {
    match open_file(parent, name, OFlags::RDONLY | OFlags::NOATIME) {
        // Only the owner and root may ask for it. Some file servers refuse it with `EACCES`.
        Err(error)
            if matches!(
                Errno::from_io_error(&error),
                Some(Errno::PERM | Errno::ACCESS)
            ) =>
        {
            open_file(parent, name, OFlags::RDONLY)
        }
        opened => opened,
    }
}

fn lease_timeout() -> Duration {
    // Zero means that the kernel never takes a lease away.
    let seconds = sysctl("fs/lease-break-time").filter(|&seconds| seconds > 0);
    let seconds = seconds.unwrap_or(DEFAULT_LEASE_BREAK_SECONDS);
    Duration::from_secs(seconds.min(MAX_LEASE_BREAK_SECONDS)) + LEASE_MARGIN
}
