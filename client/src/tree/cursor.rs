//! A position in a local directory tree, at any depth, with few descriptors.
//!
//! Every step down opens one name relative to its parent and refuses symbolic links, so nothing
//! reached through a cursor lies outside its top and no path is ever too long.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{Mode, OFlags, openat};

use super::problems::{as_path, shown};
use super::read::walk::Trail;

/// The innermost directories stay open, and so does every `STRIDE`th on the way to them, from
/// which the others are opened again when the cursor climbs back.
const INNERMOST: usize = 8;
const STRIDE: usize = 512;

pub(super) struct Cursor {
    top: Arc<OwnedFd>,
    levels: Vec<(Vec<u8>, Option<Arc<OwnedFd>>)>,
    trail: Trail,
    top_bytes: usize,
}

impl Cursor {
    /// Starts in `top`, which messages call `path`.
    pub fn new(top: Arc<OwnedFd>, path: &Path) -> Self {
        let mut trail = Trail::default();
        trail.push(path.as_os_str().as_bytes());
        Self {
            top,
            levels: Vec::new(),
            top_bytes: trail.bytes().len(),
            trail,
        }
    }

    /// Steps into `name`, which is opened only when [`directory`](Self::directory) is called.
    pub fn enter(&mut self, name: &[u8]) {
        self.enter_as(name, name);
    }

    /// Steps into `name`, which messages call `shown`.
    pub fn enter_as(&mut self, name: &[u8], shown: &[u8]) {
        self.levels.push((name.to_vec(), None));
        self.trail.push(shown);
    }

    pub fn leave(&mut self) {
        if self.levels.pop().is_some() {
            self.trail.pop();
        }
    }

    pub fn depth(&self) -> usize {
        self.levels.len()
    }

    /// The current directory.
    pub fn directory(&mut self) -> io::Result<Arc<OwnedFd>> {
        let mut above = self.levels.iter().enumerate().rev();
        let open = above.find_map(|(index, (_, open))| Some((index + 1, open.clone()?)));
        let (start, mut directory) = open.unwrap_or_else(|| (0, self.top.clone()));
        for index in start..self.levels.len() {
            directory = Arc::new(open_directory(&*directory, &self.levels[index].0)?);
            self.levels[index].1 = Some(directory.clone());
            if let Some(outer) = index.checked_sub(INNERMOST)
                && (outer + 1) % STRIDE != 0
            {
                self.levels[outer].1 = None;
            }
        }
        Ok(directory)
    }

    /// The path of `name` in the current directory, for a message. An empty name is the directory.
    pub fn path(&mut self, name: &[u8]) -> PathBuf {
        if name.is_empty() {
            return shown(self.trail.bytes());
        }
        self.with_paths(name, |whole, _| shown(whole.as_os_str().as_bytes()))
    }

    /// Calls `use_paths` with the path of `name` and with its part below the top.
    pub fn with_paths<T>(&mut self, name: &[u8], use_paths: impl FnOnce(&Path, &Path) -> T) -> T {
        self.trail.push(name);
        let whole = self.trail.bytes();
        let below = &whole[self.top_bytes..];
        let result = use_paths(
            as_path(whole),
            as_path(below.strip_prefix(b"/").unwrap_or(below)),
        );
        self.trail.pop();
        result
    }
}

pub(super) fn open_directory(parent: impl std::os::fd::AsFd, name: &[u8]) -> io::Result<OwnedFd> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    Ok(openat(parent, name, flags, Mode::empty())?)
}

/// Opens what should be a regular file. Should it be a link, a pipe or a terminal by now, it is
/// not followed, waited for or adopted.
pub(super) fn open_file(
    parent: &OwnedFd,
    name: &[u8],
    access: OFlags,
) -> io::Result<std::fs::File> {
    let flags = access | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
    Ok(openat(parent, name, flags, Mode::empty())?.into())
}

/// Opens the directory at a path that the user gave, following links. `access` is `RDONLY`, or
/// `PATH` if the directory need not be readable.
pub(super) fn open_top(path: &Path, access: OFlags) -> io::Result<Arc<OwnedFd>> {
    let path = if path.as_os_str().is_empty() {
        Path::new(".")
    } else {
        path
    };
    let flags = access | OFlags::DIRECTORY | OFlags::CLOEXEC;
    Ok(Arc::new(rustix::fs::open(path, flags, Mode::empty())?))
}

/// A short path to `name` in `parent`, for the calls that take no directory descriptor.
pub(super) fn path_through(parent: BorrowedFd, name: &[u8]) -> PathBuf {
    Path::new(&format!("/proc/self/fd/{}", parent.as_raw_fd())).join(as_path(name))
}
