//! A write lease, which holds an upload where it opens the file.

use std::fs::File;
use std::os::fd::AsRawFd;

use super::*;

pub struct Lease {
    pub file: File,
}

impl Lease {
    pub fn take(path: &Path) -> Self {
        let file = File::options().write(true).open(path).unwrap();
        // A child that another test has just forked may still have the file open from its writing.
        wait_until("the lease is granted", || {
            fcntl(&file, libc::F_SETLEASE, libc::F_WRLCK) == 0
        });
        // With no owner, the request for the lease sends this process no SIGIO.
        assert_eq!(fcntl(&file, libc::F_SETOWN, 0), 0);
        Self { file }
    }

    pub fn wait_until_wanted(&self) {
        wait_until("the upload asks for the lease", || {
            fcntl(&self.file, libc::F_GETLEASE, 0) != libc::F_WRLCK
        });
    }

    pub fn give_up(self) {
        assert_eq!(fcntl(&self.file, libc::F_SETLEASE, libc::F_UNLCK), 0);
    }
}

#[allow(unsafe_code, reason = "rustix has no leases")]
fn fcntl(file: &File, command: i32, argument: i32) -> i32 {
    // SAFETY: the commands for leases take an integer, and touch no memory.
    unsafe { libc::fcntl(file.as_raw_fd(), command, argument) }
}
