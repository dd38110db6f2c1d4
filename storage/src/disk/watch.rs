//! Learning that files may have changed without asking the disk, which may be asleep.

use std::{os::fd::OwnedFd, path::PathBuf};

use rustix::{
    fs::inotify::{self, CreateFlags, WatchFlags},
    io::Errno,
};

/// About a thousand events. Any more are read at the next calls, which then say `true` too.
const READ_BYTES: usize = 64 << 10;
/// Everything but reading.
const CHANGES: WatchFlags = WatchFlags::ATTRIB
    .union(WatchFlags::CREATE)
    .union(WatchFlags::DELETE)
    .union(WatchFlags::DELETE_SELF)
    .union(WatchFlags::MODIFY)
    .union(WatchFlags::MOVE)
    .union(WatchFlags::MOVE_SELF);

/// Watches the entries of some directories, by inotify. It sees only what is done through this
/// machine's kernel, so not what another client of a network file system does.
pub struct DirectoryWatch {
    directories: Vec<PathBuf>,
    /// `None` where the kernel has no more to give.
    inotify: Option<OwnedFd>,
    is_armed: bool,
}

impl DirectoryWatch {
    /// A directory after the first may be missing for a time, if the one before it is its parent.
    pub fn new(directories: Vec<PathBuf>) -> Self {
        Self {
            directories,
            inotify: inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).ok(),
            is_armed: false,
        }
    }

    /// Whether anything may have changed since the last call, this process's own writes included.
    /// It is `true` at first, and for as long as the watch does not work. Only then does it touch
    /// the disk.
    pub fn take_change(&mut self) -> bool {
        let Some(inotify) = &self.inotify else {
            return true;
        };
        // What the events say does not matter, and an overflow of their queue is one too.
        let mut events: Vec<u8> = vec![0; READ_BYTES];
        let is_quiet: bool = rustix::io::read(inotify, &mut events[..]) == Err(Errno::AGAIN);
        if is_quiet && self.is_armed {
            return false;
        }
        // A directory may have been made or replaced. The caller looks after this, so misses nothing.
        self.is_armed = true;
        for (index, directory) in self.directories.iter().enumerate() {
            self.is_armed &= match inotify::add_watch(inotify, directory, CHANGES) {
                Ok(_) => true,
                Err(cause) => index > 0 && cause == Errno::NOENT,
            };
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn every_change_is_told_and_no_read() {
        let top = tempfile::tempdir().unwrap();
        let (inner, file) = (top.path().join("inner"), top.path().join("inner/file"));
        let mut watch = DirectoryWatch::new(vec![top.path().into(), inner.clone()]);
        let changes: [&dyn Fn(); 7] = [
            &|| {},
            &|| fs::create_dir(&inner).unwrap(),
            &|| fs::write(&file, "a").unwrap(),
            &|| fs::write(&file, "b").unwrap(),
            &|| fs::remove_dir_all(&inner).unwrap(),
            &|| fs::create_dir(&inner).unwrap(),
            &|| fs::write(&file, "c").unwrap(),
        ];
        for change in changes {
            change();
            assert!(watch.take_change());
            let _ = fs::read(&file);
            assert!(!watch.take_change());
        }
        top.close().unwrap();
        assert!((0..3).all(|_| watch.take_change()));
    }
}
